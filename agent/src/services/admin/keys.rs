//! Wrapping keys, which stand in for KMS keys.

use jiff::Timestamp;
use keyward_base::arn::Arn;
use keyward_device::Device;
use keyward_store::{StoreError, Tx};

use super::{Admin, wire};
use crate::aws::constraints::{Empty, Epoch};
use crate::aws::paging::Page;
use crate::aws::{ApiError, tags};
use crate::keys::envelope::NamedKey;
use crate::services::private_ca::Overview;
use crate::services::private_ca::wire::Status;
use crate::services::recycle_bin::promised_until;
use crate::services::{Attributes, Call, Core, Permit, Resource};

/// The agent makes the keys with these aliases by itself.
const RESERVED_PREFIXES: [&str; 2] = ["aws/", "keyward/"];

impl Admin {
    pub(super) async fn create_key(
        &self,
        call: &Call,
        request: wire::CreateKey,
    ) -> Result<wire::Key, ApiError> {
        let alias = request.name.strip_prefix("alias/").unwrap_or(&request.name);
        call.authorize(&new_key(&self.core, &call.region, &request.name)).await?;
        checked_alias(alias)?;
        let tags =
            tags::from_list(&request.tags.unwrap_or_default()).map_err(ApiError::constraint)?;
        if find_key(&self.core, &call.region, &format!("alias/{alias}")).await?.is_some() {
            return Err(ApiError::new(
                "AlreadyExistsException",
                format!("a key named {alias:?} already exists"),
            ));
        }
        let key = self
            .core
            .envelope
            .create_key(&call.region, alias, tags, self.device(request.device.as_deref())?)
            .await?;
        call.trail.note("key", &key.current.key_id);
        self.key_details(key).await
    }

    pub(super) async fn describe_key(
        &self,
        call: &Call,
        request: wire::NamedKey,
    ) -> Result<wire::Key, ApiError> {
        self.key_details(self.authorized_key(call, &request.key_id).await?).await
    }

    pub(super) async fn list_keys(
        &self,
        call: &Call,
        request: wire::Listing,
    ) -> Result<wire::KeyList, ApiError> {
        call.authorize(&Resource::any()).await?;
        let page = Page::<String>::new(
            format!("keys {}", call.region),
            request.next_token.as_deref(),
            request.max_results,
            100,
        )?;
        let (region, after, limit) =
            (call.region.clone(), page.after.clone().unwrap_or_default(), page.fetch_limit());
        let mut found =
            self.core.store.read(move |tx| NamedKey::page(tx, &region, &after, limit)).await?;
        let (next_token, mut keys) =
            (page.finish(&mut found, |key| key.current.alias.clone()), Vec::new());
        for key in found {
            keys.push(self.key_details(key).await?);
        }
        Ok(wire::KeyList { keys, next_token })
    }

    /// Returns once the new version exists. A key that is already being rotated just goes on.
    pub(super) async fn rotate_key(
        &self,
        call: &Call,
        request: wire::RotateKey,
    ) -> Result<Empty, ApiError> {
        let key = self.authorized_key(call, &request.key_id).await?;
        key.current.require_enabled()?;
        if let Some(until) = self.locked_until(call, &key).await? {
            return Err(ApiError::new(
                "ConflictException",
                format!(
                    "a locked retention rule holds this key's material until {until:.0}, and rotating would destroy it"
                ),
            ));
        }
        let device = self.device(request.device.as_deref().or(Some(&key.current.held.device)))?;
        if self.key_details(key.clone()).await?.rotating && device.name() == key.current.held.device
        {
            self.core.envelope.resume_rotation(&key).await?;
        } else {
            self.core.envelope.start_rotation(&key, device).await?;
        }
        Ok(Empty {})
    }

    /// Starts a rotation onto the device for every wrapping key that is elsewhere, in every region.
    pub(super) async fn move_keys(
        &self,
        call: &Call,
        request: wire::MoveKeys,
    ) -> Result<wire::MovedKeys, ApiError> {
        call.trail.note("device", &request.device);
        call.authorize(&Resource::any()).await?;
        let (device, account, now) =
            (self.device(Some(&request.device))?, self.core.account.clone(), call.now);
        let (keys, authorities) = self
            .core
            .store
            .read(move |tx| {
                Ok::<_, StoreError>((NamedKey::all(tx)?, Overview::all(tx, &account, now)?))
            })
            .await?;
        let mut reply = wire::MovedKeys { moving: Vec::new(), staying: Vec::new() };
        for key in keys {
            let (arn, is_there) =
                (key_arn(&self.core, &key), key.current.held.device == device.name());
            match (is_there, key.current.enabled) {
                // An earlier move may have been cut short.
                (true, true) => {
                    self.core.envelope.resume_rotation(&key).await?;
                    reply.moving.push(arn);
                }
                (true, false) if !self.key_details(key.clone()).await?.rotating => {}
                (false, true) if self.locked_until(call, &key).await?.is_some() => {
                    reply.staying.push(wire::StayingKey {
                        arn,
                        name: format!("alias/{}", key.current.alias),
                        device: key.current.held.device,
                        reason: "a locked retention rule still holds its material",
                    })
                }
                (false, true) => {
                    self.core.envelope.start_rotation(&key, device).await?;
                    reply.moving.push(arn);
                }
                (_, false) => reply.staying.push(wire::StayingKey {
                    arn,
                    name: format!("alias/{}", key.current.alias),
                    device: if is_there {
                        "its earlier device".into()
                    } else {
                        key.current.held.device
                    },
                    reason: "it is disabled or retained; enable or restore it, and move again",
                }),
            }
        }
        let elsewhere = authorities
            .into_iter()
            .filter(|ca| ca.device != device.name() && ca.status != Status::Failed);
        reply.staying.extend(elsewhere.map(|ca| wire::StayingKey {
            arn: ca.arn,
            name: ca.name,
            device: ca.device,
            reason: "a CA's key cannot leave its device",
        }));
        Ok(reply)
    }

    /// Brings the data keys that are older than the recovery key under it too.
    pub async fn make_recovery_copies(&self) -> Result<(), ApiError> {
        let envelope = &self.core.envelope;
        if !envelope.has_copying_to_do().await? {
            return Ok(());
        }
        let call = Call::by_agent(&self.core, "", "keyward:MakeRecoveryCopies");
        call.trail
            .note("recovery_key", envelope.recovery_key().map_or("none", |key| &key.fingerprint));
        call.audited("*", async {
            Ok(envelope.make_recovery_copies(&self.core.leadership.term()).await?)
        })
        .await
    }

    pub(super) async fn disable_key(
        &self,
        call: &Call,
        request: wire::NamedKey,
    ) -> Result<Empty, ApiError> {
        let key = require_not_own(self.authorized_key(call, &request.key_id).await?)?;
        self.set_enabled(call, key, false).await?;
        self.core.envelope.clear_cache();
        Ok(Empty {})
    }

    pub(super) async fn enable_key(
        &self,
        call: &Call,
        request: wire::NamedKey,
    ) -> Result<Empty, ApiError> {
        let key = self.authorized_key(call, &request.key_id).await?;
        self.set_enabled(call, key, true).await.map(|()| Empty {})
    }

    async fn set_enabled(&self, call: &Call, key: NamedKey, enabled: bool) -> Result<(), ApiError> {
        let permit = call.permit()?;
        self.core
            .store
            .write(move |tx| Ok(confirmed(tx, &key, &permit)?.set_enabled(tx, enabled)?))
            .await
    }

    pub(super) async fn delete_key(
        &self,
        call: &Call,
        request: wire::NamedKey,
    ) -> Result<Empty, ApiError> {
        let key = require_not_own(self.authorized_key(call, &request.key_id).await?)?;
        let (now, permit) = (call.now, call.permit()?);
        self.core
            .store
            .write(move |tx| {
                let key = confirmed(tx, &key, &permit)?;
                match key.usage(tx)?.data_keys {
                    0 => Ok(super::retention::discard(tx, &key, now)?),
                    count => Err(in_use(count)),
                }
            })
            .await?;
        Ok(Empty {})
    }

    async fn authorized_key(&self, call: &Call, name: &str) -> Result<NamedKey, ApiError> {
        let key = find_key(&self.core, &call.region, name).await?;
        let arn = key.as_ref().map_or_else(
            || kms_arn(&self.core, &call.region, "key/unknown"),
            |key| key_arn(&self.core, key),
        );
        let resource = Resource::default().named(&arn).shown_as(name);
        call.authorize(&resource.with_attributes(key.as_ref().map(attributes))).await?;
        key.ok_or_else(|| ApiError::not_found(format!("{} has no key {name:?}", call.region)))
    }

    /// Set for a key that was restored from under a locked rule.
    async fn locked_until(
        &self,
        call: &Call,
        key: &NamedKey,
    ) -> Result<Option<Timestamp>, StoreError> {
        let (id, now) = (key.current.key_id.clone(), call.now);
        self.core.store.read(move |tx| promised_until(tx, &id, now)).await
    }

    async fn key_details(&self, key: NamedKey) -> Result<wire::Key, ApiError> {
        let counted = key.clone();
        let usage = self.core.store.read(move |tx| counted.usage(tx)).await?;
        Ok(wire::Key {
            arn: key_arn(&self.core, &key),
            rotation_failure: key.rotation_failure.filter(|_| usage.is_rotating),
            alias: format!("alias/{}", key.current.alias),
            key_id: key.current.key_id,
            enabled: key.current.enabled,
            version: key.current.version,
            device: key.current.held.device,
            method: key.current.held.key.method,
            created_at: Epoch(key.created_at),
            data_keys: usage.data_keys,
            data_keys_to_rewrap: usage.to_rewrap,
            rotating: usage.is_rotating,
            tags: tags::to_list(key.tags),
        })
    }

    fn device(&self, name: Option<&str>) -> Result<&Device, ApiError> {
        let devices = self.core.keys.devices();
        name.map_or(Ok(devices.default_device()), |name| {
            devices.named(name).map_err(ApiError::constraint)
        })
    }
}

fn attributes(key: &NamedKey) -> Attributes {
    let alias = ("kms:ResourceAliases".to_owned(), format!("alias/{}", key.current.alias));
    Attributes { keys: vec![alias], ..Attributes::tagged(&key.tags) }
}

/// The key as it is in this transaction. It may have been deleted, and restored under another name.
fn confirmed(tx: &Tx<'_>, key: &NamedKey, permit: &Permit) -> Result<NamedKey, ApiError> {
    let current = NamedKey::with_id(tx, &key.current.key_id)?
        .filter(|stored| stored.region == key.region)
        .ok_or_else(ApiError::overtaken)?;
    permit.confirm(attributes(&current)).map(|()| current)
}

pub(super) fn checked_alias(name: &str) -> Result<&str, ApiError> {
    let alias = name.strip_prefix("alias/").unwrap_or(name);
    let is_plain = (1..=256).contains(&alias.len())
        && alias.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/_-".contains(&byte));
    if !is_plain
        || RESERVED_PREFIXES.iter().any(|prefix| alias.starts_with(prefix))
        || uuid::Uuid::try_parse(alias).is_ok()
    {
        return Err(ApiError::constraint(
            "Name: may hold only letters, digits and / _ -, and must not start with aws/ or keyward/ or look like a key id",
        ));
    }
    Ok(alias)
}

fn in_use(count: impl std::fmt::Display) -> ApiError {
    let message = format!(
        "the key is in use by {count} secret(s), counting those that can still be restored"
    );
    ApiError::new("ResourceInUseException", message)
}

/// What `CreateKey` is checked against.
pub fn new_key(core: &Core, region: &str, name: &str) -> Resource {
    let alias = name.strip_prefix("alias/").unwrap_or(name);
    Resource::default().named(&kms_arn(core, region, &format!("alias/{alias}")))
}

pub fn key_arn(core: &Core, key: &NamedKey) -> String {
    kms_arn(core, &key.region, &format!("key/{}", key.current.key_id))
}

fn kms_arn(core: &Core, region: &str, resource: &str) -> String {
    Arn::new("kms", region, &core.account, resource).to_string()
}

/// Finds a key of the region, or of the agent's own, by id, alias or the ARN of either.
pub async fn find_key(
    core: &Core,
    region: &str,
    name: &str,
) -> Result<Option<NamedKey>, StoreError> {
    let name = match Arn::parse(name) {
        Some(arn)
            if [region, ""]
                .iter()
                .any(|region| arn == Arn::new("kms", region, &core.account, arn.resource)) =>
        {
            arn.resource.trim_start_matches("key/")
        }
        Some(_) => return Ok(None),
        None => name,
    };
    let (region, name) = (region.to_owned(), name.to_owned());
    core.store
        .read(move |tx| match NamedKey::with_id(tx, &name)? {
            Some(key) => Ok(Some(key).filter(|key| key.region == region || key.region.is_empty())),
            None => NamedKey::with_alias(tx, &region, name.strip_prefix("alias/").unwrap_or(&name)),
        })
        .await
}

fn require_not_own(key: NamedKey) -> Result<NamedKey, ApiError> {
    if key.region.is_empty() && key.current.alias == crate::auth::credentials::WRAPPING_ALIAS {
        return Err(ApiError::constraint(
            "this key wraps the agent's credentials, so it can only be rotated",
        ));
    }
    Ok(key)
}
