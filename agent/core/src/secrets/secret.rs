//! A secret as it is stored, and the ways of naming one.

use jiff::Timestamp;
use keyward_base::arn::Arn;
use keyward_base::random;
use keyward_store::{StoreError, Tx};

use super::errors::invalid_request;
use super::rotation::Rotation;
use super::stages::Stages;
use crate::Error;
use crate::call::Attributes;
use crate::policy::Policy;
use crate::tags::Tags;

pub const SUFFIX_CHARS: usize = 6;

#[derive(Clone)]
pub struct Secret {
    /// Never shown. Its values are bound to it.
    pub id: String,
    pub region: String,
    pub name: String,
    pub suffix: String,
    pub description: Option<String>,
    pub kms_key_id: Option<String>,
    pub data_key_id: String,
    pub tags: Tags,
    pub policy: Option<Policy>,
    pub stages: Stages,
    pub rotation: Option<Rotation>,
    pub creation_token: Option<String>,
    pub primary_region: Option<String>,
    pub replica_link: Option<String>,
    pub revision: i64,
    pub created_at: Timestamp,
    pub changed_at: Timestamp,
    /// The start of the day of the last read, or of 1970.
    pub accessed_at: Timestamp,
    pub deleted_at: Option<Timestamp>,
    pub purge_at: Option<Timestamp>,
    pub prune_at: Option<Timestamp>,
}

impl Secret {
    /// An empty secret, still without its data key.
    pub(super) fn new(region: &str, name: &str, now: Timestamp) -> Result<Self, Error> {
        if !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/_+=.@-!".contains(&byte)) {
            return Err(Error::invalid("Name: may hold only letters, digits and / _ + = . @ - !"));
        }
        Ok(Self {
            id: random::ordered_id(),
            region: region.to_owned(),
            name: name.to_owned(),
            suffix: random::text(random::ALPHANUMERIC, SUFFIX_CHARS),
            description: None,
            kms_key_id: None,
            data_key_id: String::new(),
            tags: Tags::new(),
            policy: None,
            stages: Stages::default(),
            rotation: None,
            creation_token: None,
            primary_region: None,
            replica_link: None,
            revision: 1,
            created_at: now,
            changed_at: now,
            accessed_at: Timestamp::UNIX_EPOCH,
            deleted_at: None,
            purge_at: None,
            prune_at: None,
        })
    }

    pub fn attributes(&self) -> Attributes {
        let key = |name: &str, value: &String| (format!("secretsmanager:{name}"), value.clone());
        let mut keys =
            vec![key("SecretPrimaryRegion", self.primary_region.as_ref().unwrap_or(&self.region))];
        keys.extend(
            self.rotation
                .iter()
                .map(|rotation| key("resource/AllowRotationLambdaArn", &rotation.function)),
        );
        keys.extend(
            self.tags.iter().map(|(name, value)| key(&format!("ResourceTag/{name}"), value)),
        );
        Attributes { tags: self.tags.clone(), policy: self.policy.clone(), keys }
    }

    /// The function of its rotation, if that is turned on.
    pub fn rotating_function(&self) -> Option<&str> {
        let rotation = self.rotation.as_ref().filter(|rotation| rotation.enabled)?;
        Some(&rotation.function)
    }

    /// Its recovery window has ended, though the purge may not have run yet.
    pub fn is_gone(&self, now: Timestamp) -> bool {
        self.purge_at.is_some_and(|time| time <= now)
    }

    pub fn require_not_deleted(&self) -> Result<(), Error> {
        match self.deleted_at {
            Some(_) => Err(invalid_request(
                "You can't perform this operation on the secret because it was marked for \
                 deletion.",
            )),
            None => Ok(()),
        }
    }

    pub fn require_not_replica(&self) -> Result<(), Error> {
        match &self.primary_region {
            Some(region) => Err(invalid_request(format!(
                "Operation not permitted on a replica secret. Make the call in its primary \
                 region, {region}, or promote it."
            ))),
            None => Ok(()),
        }
    }

    pub fn require_writable(&self) -> Result<(), Error> {
        self.require_not_deleted().and_then(|()| self.require_not_replica())
    }
}

/// A `SecretId`: a name, a full ARN, or an ARN without its suffix.
#[derive(PartialEq, Eq, Hash)]
pub struct Locator {
    region: String,
    /// Each name that it could mean, best first, with the suffix that the secret must then have.
    candidates: Vec<(String, Option<String>)>,
}

impl Locator {
    pub fn new(account: &str, region: &str, secret_id: &str) -> Self {
        let candidates = match Arn::parse(secret_id) {
            None => vec![(secret_id.to_owned(), None)],
            Some(arn) => {
                let name = arn
                    .resource
                    .strip_prefix("secret:")
                    .filter(|_| arn == Arn::new(super::SERVICE, region, account, arn.resource));
                let full = name
                    .and_then(|name| name.rsplit_once('-'))
                    .map(|(name, suffix)| (name.to_owned(), Some(suffix.to_owned())));
                full.into_iter().chain(name.map(|name| (name.to_owned(), None))).collect()
            }
        };
        Self { region: region.to_owned(), candidates }
    }

    pub fn find(&self, tx: &Tx<'_>, now: Timestamp) -> Result<Option<Secret>, StoreError> {
        for (name, suffix) in &self.candidates {
            let fits = |secret: &Secret| {
                suffix.as_ref().is_none_or(|suffix| *suffix == secret.suffix)
                    && !secret.is_gone(now)
            };
            if let Some(secret) = Secret::named(tx, &self.region, name)?.filter(fits) {
                return Ok(Some(secret));
            }
        }
        Ok(None)
    }
}
