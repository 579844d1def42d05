//! Secret values, in clear and sealed, and the keys that seal them.

use jiff::Timestamp;
use keyward_device::{DataKey, DeviceError};
use keyward_store::{StoreError, Tx};

use super::errors::{decryption_failure, encryption_failure};
use super::queries::versions::{self, Version};
use super::{DEFAULT_KEY, Secret, Secrets};
use crate::Error;
use crate::call::Resource;
use crate::keys::envelope::{KeyVersion, Rewrapped, WrappedKey};
use crate::keys::management::{find_key, key_arn};

pub const MAX_VALUE_BYTES: usize = 65536;

#[derive(Clone, PartialEq)]
pub struct Value {
    pub is_binary: bool,
    pub bytes: keyward_base::secret::SecretBytes,
}

/// One secret's data key. What it seals opens only as the same version of the same secret.
#[derive(Clone)]
pub struct Sealer {
    key: DataKey,
    secret_id: String,
}

impl Sealer {
    pub fn seal(&self, version_id: &str, value: &Value, now: Timestamp) -> Result<Version, Error> {
        let sealed = self
            .key
            .seal(&self.context(version_id, value.is_binary), value.bytes.expose())
            .map_err(encryption_failure)?;
        Ok(Version {
            id: version_id.to_owned(),
            number: 0,
            is_binary: value.is_binary,
            created_at: now,
            accessed_at: Timestamp::UNIX_EPOCH,
            sealed,
        })
    }

    pub fn open(&self, version: &Version) -> Result<Value, Error> {
        let bytes: Result<_, DeviceError> =
            self.key.open(&self.context(&version.id, version.is_binary), &version.sealed);
        Ok(Value { is_binary: version.is_binary, bytes: bytes.map_err(decryption_failure)? })
    }

    fn context<'a>(&'a self, version_id: &'a str, is_binary: bool) -> [&'a str; 4] {
        ["secretsmanager", &self.secret_id, version_id, if is_binary { "binary" } else { "string" }]
    }
}

impl Secrets {
    /// Gives a new secret its data key. Insert the wrapped key with the secret.
    pub(super) async fn new_sealer(
        &self,
        secret: &mut Secret,
    ) -> Result<(Sealer, WrappedKey), Error> {
        let wrapper = self.wrapping_key(&secret.region, secret.kms_key_id.as_deref()).await?;
        let (key, wrapped) =
            self.core.envelope.new_data_key(wrapper).await.map_err(encryption_failure)?;
        secret.data_key_id.clone_from(&wrapped.id);
        Ok((Sealer { key, secret_id: secret.id.clone() }, wrapped))
    }

    pub(super) async fn sealer_for_reading(
        &self,
        secret: &Secret,
        wrapped: &WrappedKey,
    ) -> Result<Sealer, Error> {
        Ok(Sealer {
            key: self.core.envelope.unwrap(wrapped).await.map_err(decryption_failure)?,
            secret_id: secret.id.clone(),
        })
    }

    pub(super) async fn sealer_for_writing(&self, secret: &Secret) -> Result<Sealer, Error> {
        let key = self
            .core
            .envelope
            .unwrap(&self.wrapped_key(secret).await?)
            .await
            .map_err(encryption_failure)?;
        Ok(Sealer { key, secret_id: secret.id.clone() })
    }

    pub(super) async fn wrapped_key(&self, secret: &Secret) -> Result<WrappedKey, Error> {
        let id = secret.data_key_id.clone();
        self.core
            .store
            .look_up(move |tx| WrappedKey::find(tx, &id))
            .await?
            .ok_or_else(super::errors::no_such_secret)
    }

    /// The secret's data key under another wrapping key, to be applied in a transaction.
    pub(super) async fn rewrap(
        &self,
        secret: &Secret,
        key: Option<&str>,
    ) -> Result<Rewrapped, Error> {
        let wrapper = self.wrapping_key(&secret.region, key).await?;
        let wrapped = self.wrapped_key(secret).await?;
        self.core.envelope.rewrap(&wrapped, wrapper).await.map_err(encryption_failure)
    }

    /// Adds the condition keys for the wrapping key that a request names, if it names one.
    pub(super) async fn with_chosen_key(
        &self,
        asked: Resource,
        region: &str,
        name: Option<&str>,
    ) -> Result<Resource, Error> {
        let Some(name) = name.filter(|name| !name.is_empty()) else { return Ok(asked) };
        let arn = find_key(&self.core, region, name).await?.map(|key| key_arn(&self.core, &key));
        Ok(asked
            .with_key("secretsmanager:KmsKeyId", name)
            .with_optional_key("secretsmanager:KmsKeyArn", arn))
    }

    /// The key that a `KmsKeyId` names. The default one is made on first use.
    pub(super) async fn wrapping_key(
        &self,
        region: &str,
        kms_key_id: Option<&str>,
    ) -> Result<KeyVersion, Error> {
        let Some(name) = kms_key_id else {
            return self
                .core
                .envelope
                .managed_key(region, DEFAULT_KEY)
                .await
                .map_err(encryption_failure);
        };
        let key = find_key(&self.core, region, name).await?.filter(|key| key.region == region);
        let key = key.ok_or_else(|| {
            Error::invalid(format!(
                "KmsKeyId: {region} has no key {name:?}; make one with `keyward key create`"
            ))
        })?;
        Ok(key.current)
    }
}

/// A `KmsKeyId` as it is stored: nothing, if it is empty or names the default key.
pub fn chosen_key(kms_key_id: Option<&str>) -> Option<String> {
    let is_default = |name: &str| {
        name.is_empty()
            || name
                .rsplit(':')
                .next()
                .is_some_and(|alias| alias.trim_start_matches("alias/") == DEFAULT_KEY)
    };
    kms_key_id.filter(|name| !is_default(name)).map(str::to_owned)
}

pub(crate) fn unreadable_values(
    tx: &Tx<'_>,
    data_key_id: &str,
    key: &DataKey,
) -> Result<Vec<String>, StoreError> {
    let select = "SELECT v.*, s.name FROM secrets s JOIN secret_versions v ON v.secret_id = s.id
        WHERE s.data_key_id = $1";
    let names = tx.all(select, &[&data_key_id], |row| {
        let sealer = Sealer { key: key.clone(), secret_id: row.get("secret_id")? };
        let (name, version) = (row.get::<String>("name")?, versions::read(row)?);
        let is_lost = sealer.open(&version).is_err();
        Ok(is_lost.then(|| format!("secret_versions: id {:?}, of {name:?}", version.id)))
    })?;
    Ok(names.into_iter().flatten().collect())
}
