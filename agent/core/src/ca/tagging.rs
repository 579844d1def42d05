//! A CA's tags.

use super::{Authorities, DEVICE_TAG, OnCa};
use crate::call::{Call, Resource};
use crate::tags::{Tag, Tags};
use crate::{Error, ErrorKind, tags};

impl Authorities {
    /// `tags` are those that the call adds or removes.
    pub async fn authorize_tagging<'a>(
        &self,
        call: &'a Call,
        arn: &str,
        tags: &Tags,
    ) -> Result<OnCa<'a>, Error> {
        self.authorize_with(
            call,
            arn,
            Resource::default().with_request_tags(tags),
            &[call.action()],
        )
        .await
    }

    pub async fn tag(&self, ca: OnCa<'_>, added: Tags) -> Result<(), Error> {
        let device = &ca.key.device;
        if added.get(DEVICE_TAG).is_some_and(|wanted| wanted != device) {
            let message =
                format!("{DEVICE_TAG}: the CA's key is in {device:?}, and cannot be moved");
            return Err(Error::new(ErrorKind::InvalidTag, message));
        }
        self.change(&ca, move |tx, mut authority| {
            authority.require_not_deleted()?;
            tags::merge(&mut authority.tags, added)?;
            Ok(authority.save_tags(tx)?)
        })
        .await
    }

    /// A tag that is given with a value is removed only if it has that value.
    pub async fn untag(&self, ca: OnCa<'_>, removed: Vec<Tag>) -> Result<(), Error> {
        self.change(&ca, move |tx, mut authority| {
            authority.require_not_deleted()?;
            for Tag { key, value } in removed {
                if value.is_none() || value.as_ref() == authority.tags.get(&key) {
                    authority.tags.remove(&key);
                }
            }
            Ok(authority.save_tags(tx)?)
        })
        .await
    }
}
