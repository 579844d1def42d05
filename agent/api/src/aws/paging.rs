//! Paging by position in a fixed order, which stays right while items come and go.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use keyward_base::bounded::Number;
use keyward_core::Error;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// One page of one listing, whose order is by a position of type `P`.
pub struct Page<P> {
    listing: String,
    size: u32,
    /// The position of the last item already returned.
    pub after: Option<P>,
}

impl<P: Serialize + DeserializeOwned> Page<P> {
    /// `listing` names what is listed, so that a token from another listing is refused.
    pub fn new<const MAX: i64>(
        listing: String,
        token: Option<&str>,
        wanted: Option<Number<1, MAX>>,
        largest: u32,
    ) -> Result<Self, Error> {
        let decode = |token| {
            let (issued_for, position): (String, P) =
                serde_json::from_slice(&URL_SAFE_NO_PAD.decode(token).ok()?).ok()?;
            (issued_for == listing).then_some(position)
        };
        let after =
            token.map(|token| decode(token).ok_or_else(Error::invalid_page_token)).transpose()?;
        let size = wanted
            .and_then(|Number(size)| u32::try_from(size).ok())
            .map_or(largest, |size| size.min(largest));
        Ok(Self { listing, size, after })
    }

    /// The position to list from.
    pub fn start(&self) -> P
    where
        P: Clone + Default,
    {
        self.after.clone().unwrap_or_default()
    }

    pub fn size(&self) -> u32 {
        self.size
    }

    /// How many to fetch: one more than fits, to learn whether another page follows.
    pub fn fetch_limit(&self) -> u32 {
        self.size + 1
    }

    /// Cuts `items` to the page, and returns the token for the next if there is one.
    pub fn finish<T>(&self, items: &mut Vec<T>, position: impl Fn(&T) -> P) -> Option<String> {
        let has_more = items.len() > self.size as usize;
        items.truncate(self.size as usize);
        self.token(position(items.last().filter(|_| has_more)?))
    }

    /// The token for the page that follows `position`.
    pub fn token(&self, position: P) -> Option<String> {
        serde_json::to_vec(&(&self.listing, position))
            .ok()
            .map(|token| URL_SAFE_NO_PAD.encode(token))
    }
}
