//! The top level of the TOML file.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use keyward_base::arn::is_region;
use keyward_core::keys::envelope::{CacheSettings, RecoveryKey};
use serde::Deserialize;
use toml::Spanned;

use super::devices::{DeviceTable, file_name};
use super::functions::FunctionTable;
use super::hosts::HostsTable;
use super::listeners::ListenTable;
use super::peers::PeerTable;
use super::source::{ConfigError, Source};
use super::vault::VaultTable;
use super::{AuditSettings, Config, DEFAULT_ACCOUNT, DEFAULT_REGION, Limits, Regions};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    data_dir: PathBuf,
    pub database: Option<Spanned<String>>,
    pub database_password_file: Option<Spanned<PathBuf>>,
    pub database_password_credential: Option<Spanned<String>>,
    pub database_readers: Option<Spanned<u32>>,
    account_id: Option<Spanned<String>>,
    regions: Option<Spanned<Vec<String>>>,
    default_device: Option<Spanned<String>>,
    recovery_key: Option<Spanned<PathBuf>>,
    devices: BTreeMap<String, Spanned<DeviceTable>>,
    #[serde(default)]
    listen: ListenTable,
    #[serde(default)]
    limits: LimitsTable,
    #[serde(default)]
    key_cache: CacheTable,
    #[serde(default)]
    audit: AuditTable,
    #[serde(default)]
    rotation_functions: BTreeMap<String, Spanned<FunctionTable>>,
    #[serde(default)]
    peers: BTreeMap<String, Spanned<PeerTable>>,
    #[serde(default)]
    vault: VaultTable,
    #[serde(default)]
    hosts: HostsTable,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct LimitsTable {
    connections: Option<Spanned<u32>>,
    body_bytes: Option<Spanned<u32>>,
    client_timeout_seconds: Option<Spanned<u32>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct CacheTable {
    capacity: Option<Spanned<u32>>,
    seconds: Option<Spanned<u32>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct AuditTable {
    file_bytes: Option<Spanned<u32>>,
    checkpoint_seconds: Option<Spanned<u32>>,
    #[serde(default)]
    compress: bool,
    max_days: Option<Spanned<u32>>,
    max_bytes: Option<Spanned<u64>>,
}

pub fn interpret(source: &Source) -> Result<Config, ConfigError> {
    let file: File = source.parse()?;
    let account = source.optional("account_id", &file.account_id, |id| {
        match id.len() == 12 && id.bytes().all(|byte| byte.is_ascii_digit()) {
            true => Ok(id.clone()),
            false => Err("must be twelve digits"),
        }
    })?;
    let regions = source.optional("regions", &file.regions, |names| regions(names))?;
    let regions = regions.unwrap_or_else(|| Regions {
        default: DEFAULT_REGION.into(),
        served: Some(vec![DEFAULT_REGION.into()]),
    });
    let account = account.unwrap_or_else(|| DEFAULT_ACCOUNT.into());
    let devices = file.devices.iter().map(|(name, table)| {
        Ok((
            name.clone(),
            table.get_ref().interpret(source, &Spanned::new(table.span(), name.clone()))?,
        ))
    });
    let listen = file.listen.interpret(source)?;
    let functions = file.rotation_functions.iter().map(|(name, table)| {
        let key = format!("rotation_functions.{name}");
        source.check(&key, table, |_| {
            file_name(name)
                .and(listen.plain.ok_or("needs listen.plain, where its SDK reaches the agent"))
        })?;
        Ok((name.clone(), table.get_ref().interpret(source, &key)?))
    });
    let peers = file.peers.iter().map(|(region, table)| {
        let key = format!("peers.{region}");
        let is_ours =
            regions.default == *region || regions.served.iter().flatten().any(|own| own == region);
        source.check(&key, table, |_| {
            (is_region(region) && !is_ours)
                .then_some(())
                .ok_or("must be named for a region that this agent does not list as its own")
        })?;
        Ok((region.clone(), table.get_ref().interpret(source, &key)?))
    });
    Ok(Config {
        data_dir: source.resolve(&file.data_dir),
        database: super::database::interpret(source, &file)?,
        devices: devices.collect::<Result<_, ConfigError>>()?,
        default_device: default_device(source, &file)?,

        limits: limits(source, &file.limits)?,
        key_cache: key_cache(source, &file.key_cache)?,
        recovery_key: source.optional("recovery_key", &file.recovery_key, |path| {
            RecoveryKey::read(&source.resolve(path)).map_err(|cause| format!("{cause:#}"))
        })?,
        audit: audit(source, &file.audit)?,
        rotation_functions: functions.collect::<Result<_, ConfigError>>()?,
        peers: peers.collect::<Result<_, ConfigError>>()?,
        iam_server_id: file.vault.iam_server_id(source)?,
        manufacturer_roots: file.hosts.manufacturer_roots(source)?,
        account,
        regions,
        listen,
    })
}

fn regions(names: &[String]) -> Result<Regions, String> {
    if let Some(name) = names.iter().find(|name| *name != "*" && !is_region(name)) {
        return Err(format!("{name:?} is not a region name such as \"us-east-1\""));
    }
    let default = names
        .first()
        .filter(|name| *name != "*")
        .ok_or("must start with the default region's name")?;
    Ok(Regions {
        default: default.clone(),
        served: names.iter().all(|name| name != "*").then(|| names.to_vec()),
    })
}

fn default_device(source: &Source, file: &File) -> Result<String, ConfigError> {
    let devices: Vec<_> = file.devices.iter().collect();
    match (&file.default_device, &devices[..]) {
        (Some(wanted), _) => source.check("default_device", wanted, |wanted| {
            match file.devices.contains_key(wanted) {
                true => Ok(wanted.clone()),
                false => Err(format!("there is no [devices.{wanted}]")),
            }
        }),
        (None, [(only, _)]) => Ok(only.to_string()),
        (None, [_, (_, second), ..]) => Err(source.error(
            second.span(),
            "default_device",
            "must be set, since there are several devices",
        )),
        (None, []) => Err(source.error(0..0, "devices", "at least one device is needed")),
    }
}

fn limits(source: &Source, table: &LimitsTable) -> Result<Limits, ConfigError> {
    let default = Limits::default();
    let timeout =
        source.number("limits.client_timeout_seconds", &table.client_timeout_seconds, 1..=3600)?;
    Ok(Limits {
        connections: source
            .number("limits.connections", &table.connections, 1..=100_000)?
            .map_or(default.connections, |count| count as usize),
        body_bytes: source
            .number("limits.body_bytes", &table.body_bytes, 1024..=32 << 20)?
            .map_or(default.body_bytes, |bytes| bytes as usize),
        client_timeout: timeout
            .map_or(default.client_timeout, |seconds| Duration::from_secs(seconds.into())),
    })
}

fn key_cache(source: &Source, table: &CacheTable) -> Result<CacheSettings, ConfigError> {
    let default = CacheSettings::default();
    Ok(CacheSettings {
        capacity: source
            .number("key_cache.capacity", &table.capacity, 0..=10_000_000)?
            .map_or(default.capacity, |count| count as usize),
        lifetime: source
            .number("key_cache.seconds", &table.seconds, 0..=86_400)?
            .map_or(default.lifetime, |seconds| Duration::from_secs(seconds.into())),
    })
}

fn audit(source: &Source, table: &AuditTable) -> Result<AuditSettings, ConfigError> {
    let default = AuditSettings::default();
    let file_bytes = source
        .number("audit.file_bytes", &table.file_bytes, 4096..=u32::MAX)?
        .map_or(default.file_bytes, u64::from);
    let max_bytes = source.optional("audit.max_bytes", &table.max_bytes, |bytes| {
        match *bytes >= 2 * file_bytes {
            true => Ok(*bytes),
            false => Err(format!("must be at least twice audit.file_bytes, which is {file_bytes}")),
        }
    })?;
    let max_days = source.number("audit.max_days", &table.max_days, 1..=36_600)?;
    let max_age = max_days.map(|days| keyward_base::clock::days(days.into()));
    Ok(AuditSettings {
        file_bytes,
        limits: keyward_core::audit::Limits { compress: table.compress, max_age, max_bytes },
        checkpoint_interval: source
            .number("audit.checkpoint_seconds", &table.checkpoint_seconds, 1..=86_400)?
            .map_or(default.checkpoint_interval, |seconds| {
                jiff::SignedDuration::from_secs(seconds.into())
            }),
    })
}
