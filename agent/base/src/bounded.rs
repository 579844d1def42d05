//! Types that check their limits as they are read, so that an error can name the member.

use std::ops::Deref;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use zeroize::Zeroizing;

use crate::secret::SecretBytes;

/// A string of `MIN` to `MAX` characters.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Text<const MIN: usize, const MAX: usize>(pub String);

/// `MIN` to `MAX` bytes, sent as base64.
#[derive(Clone, PartialEq, Eq)]
pub struct Blob<const MIN: usize, const MAX: usize>(pub Vec<u8>);

/// A string of 1 to `MAX` bytes that is wiped after use. Serializing it exposes it.
#[derive(Clone)]
pub struct SecretText<const MAX: usize>(pub SecretBytes);

/// The same, sent as base64.
#[derive(Clone)]
pub struct SecretBlob<const MAX: usize>(pub SecretBytes);

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct List<T, const MIN: usize, const MAX: usize>(pub Vec<T>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Number<const MIN: i64, const MAX: i64>(pub i64);

fn check_length<E: Error>(length: usize, min: usize, max: usize, unit: &str) -> Result<(), E> {
    if !(min..=max).contains(&length) {
        return Err(E::custom(format!("must have from {min} to {max} {unit}")));
    }
    Ok(())
}

impl<'de, const MIN: usize, const MAX: usize> Deserialize<'de> for Text<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        check_length(text.chars().count(), MIN, MAX, "characters").map(|()| Self(text))
    }
}

impl<const MIN: usize, const MAX: usize> Deref for Text<MIN, MAX> {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl<const MIN: usize, const MAX: usize> From<Text<MIN, MAX>> for String {
    fn from(text: Text<MIN, MAX>) -> Self {
        text.0
    }
}

impl<T, const MIN: usize, const MAX: usize> List<T, MIN, MAX> {
    pub fn convert<U: From<T>>(self) -> Vec<U> {
        self.0.into_iter().map(U::from).collect()
    }
}

impl<'de, const MIN: usize, const MAX: usize> Deserialize<'de> for Blob<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = STANDARD
            .decode(Zeroizing::new(String::deserialize(deserializer)?))
            .map_err(|_| D::Error::custom("must be base64"))?;
        check_length(bytes.len(), MIN, MAX, "bytes").map(|()| Self(bytes))
    }
}

impl<const MIN: usize, const MAX: usize> Serialize for Blob<MIN, MAX> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&STANDARD.encode(&self.0))
    }
}

impl<'de, T: Deserialize<'de>, const MIN: usize, const MAX: usize> Deserialize<'de>
    for List<T, MIN, MAX>
{
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let items = Vec::deserialize(deserializer)?;
        check_length(items.len(), MIN, MAX, "items").map(|()| Self(items))
    }
}

impl<'de, const MIN: i64, const MAX: i64> Deserialize<'de> for Number<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match i64::deserialize(deserializer)? {
            number if (MIN..=MAX).contains(&number) => Ok(Self(number)),
            _ if MAX == i64::MAX => Err(D::Error::custom(format!("must be at least {MIN}"))),
            _ => Err(D::Error::custom(format!("must be from {MIN} to {MAX}"))),
        }
    }
}

impl<'de, const MAX: usize> Deserialize<'de> for SecretText<MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = SecretBytes::from(String::deserialize(deserializer)?.into_bytes());
        check_length(text.expose().len(), 1, MAX, "bytes").map(|()| Self(text))
    }
}

impl<const MAX: usize> Serialize for SecretText<MAX> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer
            .serialize_str(std::str::from_utf8(self.0.expose()).map_err(serde::ser::Error::custom)?)
    }
}

impl<'de, const MAX: usize> Deserialize<'de> for SecretBlob<MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Blob::<1, MAX>::deserialize(deserializer).map(|blob| Self(blob.0.into()))
    }
}

impl<const MAX: usize> Serialize for SecretBlob<MAX> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&Zeroizing::new(STANDARD.encode(self.0.expose())))
    }
}
