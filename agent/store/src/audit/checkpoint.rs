//! A device key's signature on the log up to some line.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keyward_pki::public_key::{PublicKey, SignatureKind};
use serde::{Deserialize, Serialize};

use super::Head;

/// What a signature says. Each is over a text of its own, so that none passes for another.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Purpose {
    /// The log was like this up to the line that it covers.
    #[default]
    Checkpoint,
    /// The log's limits have removed the lines up to that one.
    Removal,
    /// An operator has accepted that the lines after the previous one, up to that one, are lost.
    Loss,
}

impl Purpose {
    pub const ALL: [Self; 3] = [Self::Checkpoint, Self::Removal, Self::Loss];

    /// Of its line in the log.
    pub fn action(self) -> &'static str {
        match self {
            Self::Checkpoint => "keyward:Checkpoint",
            Self::Removal => "keyward:AuditLinesRemoved",
            Self::Loss => "keyward:AuditLinesLost",
        }
    }

    fn word(self) -> &'static str {
        match self {
            Self::Checkpoint => "checkpoint",
            Self::Removal => "removal",
            Self::Loss => "loss",
        }
    }
}

/// Each names the one before, so that the agent never signs over a gap without saying so.
#[derive(Clone, Serialize, Deserialize)]
pub struct Checkpoint {
    #[serde(skip)]
    pub purpose: Purpose,
    #[serde(with = "as_text")]
    pub covers: Head,
    #[serde(with = "as_text")]
    pub previous: Head,
    pub signed_at: String,
    /// The key's fingerprint.
    pub key: String,
    pub signature: String,
}

impl Checkpoint {
    pub fn message(&self) -> String {
        let Self { purpose, covers, previous, signed_at, .. } = self;
        format!("keyward audit {} {covers} {previous} {signed_at}", purpose.word())
    }

    pub fn with_signature(self, signature: &[u8]) -> Self {
        Self { signature: STANDARD.encode(signature), ..self }
    }

    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        let (Some(algorithm), Ok(signature)) =
            (key.key_algorithm(), STANDARD.decode(&self.signature))
        else {
            return false;
        };
        key.verifies(
            SignatureKind::Sha2(algorithm.usual_signing_algorithm()),
            self.message().as_bytes(),
            &signature,
        )
    }

    /// As the `details` of its line.
    pub fn details(&self) -> BTreeMap<&'static str, String> {
        [
            ("covers", self.covers.to_string()),
            ("previous", self.previous.to_string()),
            ("signed_at", self.signed_at.clone()),
            ("key", self.key.clone()),
            ("signature", self.signature.clone()),
        ]
        .into()
    }
}

impl fmt::Display for Head {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.seq, self.hash)
    }
}

impl FromStr for Head {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim().split_once(':').map(|(seq, hash)| (seq.parse(), hash)) {
            Some((Ok(seq), hash))
                if hash.len() == 64 && hash.bytes().all(|byte| byte.is_ascii_hexdigit()) =>
            {
                Ok(Self { seq, hash: hash.to_ascii_lowercase() })
            }
            _ => Err("expected a line's number, a colon and its 64-digit hash"),
        }
    }
}

mod as_text {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use super::Head;

    pub fn serialize<S: Serializer>(head: &Head, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(head)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Head, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
    }
}
