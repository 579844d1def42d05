//! Managing wrapping keys, which stand in for KMS keys.

use std::sync::Arc;

use jiff::Timestamp;
use keyward_base::arn::Arn;
use keyward_device::Device;
use keyward_store::{StoreError, Tx};

use crate::ca::{Overview, Status};
use crate::call::{Attributes, Authorized, Call, Permit, Resource};
use crate::keys::envelope::NamedKey;
use crate::retention::locked_until;
use crate::tags::Tags;
use crate::{Core, Error, ErrorKind};

/// The agent makes the keys with these aliases by itself.
const RESERVED_PREFIXES: [&str; 2] = ["aws/", "keyward/"];

pub struct WrappingKeys {
    pub(super) core: Arc<Core>,
}

/// A call that may act on one key.
type OnKey<'a> = Authorized<'a, NamedKey>;

pub struct KeyDetails {
    pub arn: String,
    pub key: NamedKey,
    pub data_keys: i64,
    pub to_rewrap: i64,
    pub is_rotating: bool,
}

#[derive(Default)]
pub struct Moves {
    /// By ARN.
    pub moving: Vec<String>,
    pub staying: Vec<Staying>,
}

pub struct Staying {
    pub arn: String,
    pub name: String,
    pub device: String,
    pub reason: &'static str,
}

impl WrappingKeys {
    pub(crate) fn new(core: Arc<Core>) -> Self {
        Self { core }
    }

    /// Returns the alias, without `alias/`.
    pub async fn authorize_creation<'a>(
        &self,
        call: &'a Call,
        name: &str,
    ) -> Result<Authorized<'a, String>, Error> {
        let allowed = call.authorize(new_key(&self.core, &call.region, name)).await?;
        Ok(allowed.on(checked_alias(name)?.to_owned()))
    }

    /// `name` is an id, an alias, or the ARN of either.
    pub async fn authorize<'a>(&self, call: &'a Call, name: &str) -> Result<OnKey<'a>, Error> {
        let key = find_key(&self.core, &call.region, name).await?;
        let arn = match &key {
            Some(key) => key_arn(&self.core, key),
            None => kms_arn(&self.core, &call.region, "key/unknown"),
        };
        let resource =
            Resource::new(&arn).shown_as(name).with_attributes(key.as_ref().map(attributes));
        let missing = || Error::not_found(format!("{} has no key {name:?}", call.region));
        Ok(call.authorize(resource).await?.on(key.ok_or_else(missing)?))
    }

    pub async fn create(
        &self,
        alias: Authorized<'_, String>,
        tags: Tags,
        device: Option<&str>,
    ) -> Result<KeyDetails, Error> {
        alias.permit()?;
        let (call, alias) = (alias.call(), alias.into_inner());
        if find_key(&self.core, &call.region, &format!("alias/{alias}")).await?.is_some() {
            return Err(Error::new(
                ErrorKind::AlreadyExists,
                format!("a key named {alias:?} already exists"),
            ));
        }
        let key =
            self.core.envelope.create_key(&call.region, &alias, tags, self.device(device)?).await?;
        call.trail.note("key", &key.current.key_id);
        self.details(key).await
    }

    pub async fn describe(&self, key: OnKey<'_>) -> Result<KeyDetails, Error> {
        self.details(key.into_inner()).await
    }

    /// Those of the call's region, and the agent's own, by alias.
    pub async fn list(
        &self,
        allowed: Authorized<'_>,
        after: String,
        limit: u32,
    ) -> Result<Vec<KeyDetails>, Error> {
        let (region, mut keys) = (allowed.call().region.clone(), Vec::new());
        for key in
            self.core.store.read(move |tx| NamedKey::page(tx, &region, &after, limit)).await?
        {
            keys.push(self.details(key).await?);
        }
        Ok(keys)
    }

    /// Returns once the new version exists. A key that is already being rotated just goes on.
    pub async fn rotate(&self, key: OnKey<'_>, device: Option<&str>) -> Result<(), Error> {
        // Tags never change. An alias does only through the bin, which the rotation's commit sees.
        key.permit()?;
        key.current.require_enabled()?;
        if let Some(until) = self.locked_until(key.call(), &key).await? {
            let message = format!(
                "a locked retention rule holds this key's material until {until:.0}, and rotating \
                 would destroy it"
            );
            return Err(Error::new(ErrorKind::Conflict, message));
        }
        let present = &key.current.held.device;
        let device = self.device(device.or(Some(present)))?;
        if self.details(key.clone()).await?.is_rotating && device.name() == present {
            Ok(self.core.envelope.resume_rotation(&key).await?)
        } else {
            Ok(self.core.envelope.start_rotation(&key, device).await.map(drop)?)
        }
    }

    /// Starts a rotation onto the device for every wrapping key that is elsewhere, in every region.
    pub async fn move_all(&self, allowed: Authorized<'_>, device: &str) -> Result<Moves, Error> {
        allowed.permit()?;
        let (call, device, mut moves) =
            (allowed.call(), self.device(Some(device))?, Moves::default());
        for key in self.core.store.read(NamedKey::all).await? {
            self.move_key(call, key, device, &mut moves).await?;
        }
        let (account, now) = (self.core.account.clone(), call.now);
        let authorities = self.core.store.read(move |tx| Overview::all(tx, &account, now)).await?;
        let elsewhere = authorities
            .into_iter()
            .filter(|ca| ca.device != device.name() && ca.status != Status::Failed);
        moves.staying.extend(elsewhere.map(|Overview { arn, name, device, .. }| Staying {
            arn,
            name,
            device,
            reason: "a CA's key cannot leave its device",
        }));
        Ok(moves)
    }

    pub async fn set_enabled(&self, allowed: OnKey<'_>, enabled: bool) -> Result<(), Error> {
        let (allowed, key) = allowed.split();
        let key = if enabled { key } else { require_not_own(key)? };
        allowed
            .commit(move |tx, permit| Ok(confirmed(tx, &key, permit)?.set_enabled(tx, enabled)?))
            .await?;
        if !enabled {
            self.core.envelope.clear_cache();
        }
        Ok(())
    }

    pub async fn delete(&self, allowed: OnKey<'_>) -> Result<(), Error> {
        let (now, (allowed, key)) = (allowed.call().now, allowed.split());
        let key = require_not_own(key)?;
        let discard = move |tx: &Tx<'_>, permit: &Permit| {
            let key = confirmed(tx, &key, permit)?;
            match key.usage(tx)?.data_keys {
                0 => Ok(super::retention::discard(tx, &key, now)?),
                count => Err(in_use(count)),
            }
        };
        allowed.commit(discard).await
    }

    /// Brings the data keys that are older than the recovery key under it too.
    pub(crate) async fn make_recovery_copies(&self) -> Result<(), Error> {
        let envelope = &self.core.envelope;
        if !envelope.has_copying_to_do().await? {
            return Ok(());
        }
        let call = Call::by_agent(&self.core, "", "keyward:MakeRecoveryCopies");
        call.trail
            .note("recovery_key", envelope.recovery_key().map_or("none", |key| &key.fingerprint));
        call.audited("*", |_| async {
            Ok(envelope.make_recovery_copies(&self.core.leadership.term()).await?)
        })
        .await
    }

    async fn move_key(
        &self,
        call: &Call,
        key: NamedKey,
        to: &Device,
        moves: &mut Moves,
    ) -> Result<(), Error> {
        const DISABLED: &str = "it is disabled or retained; enable or restore it, and move again";
        let (arn, present) = (key_arn(&self.core, &key), &key.current.held.device);
        let mut stays = |device: &str, reason| {
            let name = format!("alias/{}", key.current.alias);
            moves.staying.push(Staying {
                arn: arn.clone(),
                name,
                device: device.to_owned(),
                reason,
            });
        };
        match (present == to.name(), key.current.enabled) {
            (true, false) if !self.details(key.clone()).await?.is_rotating => {}
            (true, false) => stays("its earlier device", DISABLED),
            (false, false) => stays(present, DISABLED),
            (false, true) if self.locked_until(call, &key).await?.is_some() => {
                stays(present, "a locked retention rule still holds its material")
            }
            (false, true) => {
                self.core.envelope.start_rotation(&key, to).await?;
                moves.moving.push(arn);
            }
            // An earlier move may have been cut short.
            (true, true) => {
                self.core.envelope.resume_rotation(&key).await?;
                moves.moving.push(arn);
            }
        }
        Ok(())
    }

    /// Set for a key that was restored from under a locked rule.
    async fn locked_until(
        &self,
        call: &Call,
        key: &NamedKey,
    ) -> Result<Option<Timestamp>, StoreError> {
        let (id, now) = (key.current.key_id.clone(), call.confirmed_time());
        self.core.store.read(move |tx| locked_until(tx, &id, now)).await
    }

    async fn details(&self, key: NamedKey) -> Result<KeyDetails, Error> {
        let counted = key.clone();
        let usage = self.core.store.read(move |tx| counted.usage(tx)).await?;
        Ok(KeyDetails {
            arn: key_arn(&self.core, &key),
            key,
            data_keys: usage.data_keys,
            to_rewrap: usage.to_rewrap,
            is_rotating: usage.is_rotating,
        })
    }

    fn device(&self, name: Option<&str>) -> Result<&Device, Error> {
        let devices = self.core.keys.devices();
        name.map_or(Ok(devices.default_device()), |name| {
            devices.named(name).map_err(Error::invalid)
        })
    }
}

fn attributes(key: &NamedKey) -> Attributes {
    let alias = ("kms:ResourceAliases".to_owned(), format!("alias/{}", key.current.alias));
    Attributes { keys: vec![alias], ..Attributes::tagged(&key.tags) }
}

/// The key as it is in this transaction. It may have been deleted, and restored under another name.
fn confirmed(tx: &Tx<'_>, key: &NamedKey, permit: &Permit) -> Result<NamedKey, Error> {
    let current = NamedKey::with_id(tx, &key.current.key_id)?
        .filter(|stored| stored.region == key.region)
        .ok_or_else(Error::write_conflict)?;
    permit.confirm(attributes(&current)).map(|()| current)
}

pub(super) fn checked_alias(name: &str) -> Result<&str, Error> {
    let alias = name.strip_prefix("alias/").unwrap_or(name);
    let is_plain = (1..=256).contains(&alias.len())
        && alias.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/_-".contains(&byte));
    if !is_plain || is_agents_own(alias) || uuid::Uuid::try_parse(alias).is_ok() {
        return Err(Error::invalid(
            "Name: may hold only letters, digits and / _ -, and must not start with aws/ or \
             keyward/ or look like a key id",
        ));
    }
    Ok(alias)
}

fn in_use(count: impl std::fmt::Display) -> Error {
    let message = format!(
        "the key is in use by {count} secret(s), counting those that can still be restored"
    );
    Error::new(ErrorKind::InUse, message)
}

/// What `CreateKey` is checked against.
pub(crate) fn new_key(core: &Core, region: &str, name: &str) -> Resource {
    let alias = name.strip_prefix("alias/").unwrap_or(name);
    Resource::new(&kms_arn(core, region, &format!("alias/{alias}")))
}

pub(crate) fn key_arn(core: &Core, key: &NamedKey) -> String {
    kms_arn(core, &key.region, &format!("key/{}", key.current.key_id))
}

pub(super) fn kms_arn(core: &Core, region: &str, resource: &str) -> String {
    Arn::new("kms", region, &core.account, resource).to_string()
}

/// Finds a key of the region, or of the agent's own, by id, alias or the ARN of either.
pub(crate) async fn find_key(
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

fn require_not_own(key: NamedKey) -> Result<NamedKey, Error> {
    if key.region.is_empty() && key.current.alias == crate::identity::credentials::WRAPPING_ALIAS {
        return Err(Error::invalid(
            "this key wraps the agent's credentials, so it can only be rotated",
        ));
    }
    Ok(key)
}

/// Whether the agent has made the key of this alias for its own needs.
pub(crate) fn is_agents_own(alias: &str) -> bool {
    RESERVED_PREFIXES.iter().any(|prefix| alias.starts_with(prefix))
}
