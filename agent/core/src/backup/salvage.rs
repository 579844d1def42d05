//! Saves what a damaged database still holds.
//!
//! A few small tables have rows that much else hangs on. Those rows are made again from what the
//! indexes and their dependants say, so that one page does not take every secret with it.

use std::path::Path;

use jiff::Timestamp;
use keyward_device::WrapMethod;
use keyward_store::salvage::LostRow;
use keyward_store::{StoreError, Tx};

use crate::keys::management::is_agents_own;
use crate::kv::{Mount, Settings};

/// Replaces the database in `dir`, a private copy. Returns a line for each row that is lost.
pub fn salvage(dir: &Path) -> Result<Vec<String>, StoreError> {
    Ok(keyward_store::salvage::run(dir, rebuild)?.iter().map(LostRow::description).collect())
}

fn rebuild(tx: &Tx<'_>, lost: &mut [LostRow]) -> Result<(), StoreError> {
    for row in lost.iter_mut() {
        row.is_rebuilt = match &*row.table {
            "audit_keys" => audit_key(tx, row),
            "certificates" => revocation(tx, row),
            "kv_mounts" => mount(tx, row),
            "wrapping_keys" => wrapping_key(tx, row),
            "wrapping_key_versions" => key_version(tx, row),
            "device_keys" => device_key(tx, row),
            _ => None,
        }
        .transpose()?
        .is_some();
    }
    if lost.iter().any(|row| ["session_owners", "ended_sessions"].contains(&&*row.table)) {
        // Nothing says any more what should end them.
        tx.execute("UPDATE sessions SET expires_at = 0, token_hash = $1", &[&Vec::new()])?;
        tx.execute("DELETE FROM tokens WHERE session_id IS NOT NULL", &[])?;
    }
    let revoked = "INSERT INTO revoked_serials (serial)
        SELECT serial FROM certificates WHERE revoked_at IS NOT NULL ON CONFLICT DO NOTHING";
    tx.execute(revoked, &[])?;
    let retire = "UPDATE audit_keys SET device_key_id = NULL, checkpoint = NULL
        WHERE device_key_id NOT IN (SELECT id FROM device_keys)";
    tx.execute(retire, &[]).map(drop)
}

type Rebuilt = Option<Result<(), StoreError>>;

/// It comes back retired, for the lines that it has signed.
fn audit_key(tx: &Tx<'_>, row: &LostRow) -> Rebuilt {
    let insert = "INSERT INTO audit_keys (public_key, created_at) VALUES (unhex($1), $2)";
    Some(tx.execute(insert, &[&row.get("public_key")?, &Timestamp::now()]).map(drop))
}

fn mount(tx: &Tx<'_>, row: &LostRow) -> Rebuilt {
    let (id, path) =
        (row.get("id")?.into(), row.get("path").filter(|path| path.ends_with('/'))?.into());
    // A lower limit than the lost one would push versions out.
    let settings = Settings { max_versions: 1_000_000, ..Settings::default() };
    Some(Mount { id, path, options: Default::default(), settings }.save(tx))
}

/// A revoked certificate stays on the CRL, as revoked from the start and for no stated reason.
fn revocation(tx: &Tx<'_>, row: &LostRow) -> Rebuilt {
    let (authority, serial) = (row.get("authority_id")?, row.get("serial")?);
    tx.value::<i64>("SELECT 1 FROM revoked_serials WHERE serial = $1", &[&serial]).ok()??;
    let [issued_at, not_after] =
        ["issued_at", "not_after"].map(|time| row.get(time)?.parse::<i64>().ok());
    let insert = "INSERT INTO certificates (authority_id, serial, template, subject, alternative_names,
            not_before, not_after, issued_at, requested_by, revoked_at, revocation_reason, der, crl_id)
        VALUES ($1, $2, $3, '', '[]', $4, $5, $4, '', $4, 'UNSPECIFIED', x'',
            (SELECT s.id FROM crl_schedule s JOIN crls c ON c.id = s.id
             WHERE s.authority_id = $1 AND s.url IS NOT NULL AND instr(c.der, unhex($2))))";
    let template = keyward_pki::template::DEFAULT;
    Some(tx.execute(insert, &[&authority, &serial, &template, &issued_at?, &not_after?]).map(drop))
}

/// A user's key comes back disabled, since it may have been.
fn wrapping_key(tx: &Tx<'_>, row: &LostRow) -> Rebuilt {
    let (id, region, alias) = (row.get("id")?, row.get("region")?, row.get("alias")?);
    let insert = "INSERT INTO wrapping_keys (id, region, alias, enabled, version, created_at)
        SELECT $1, $2, $3, $4, max(version), $5 FROM wrapping_key_versions WHERE key_id = $1 GROUP BY key_id";
    Some(
        tx.execute(insert, &[&id, &region, &alias, &is_agents_own(alias), &Timestamp::now()])
            .map(drop),
    )
}

fn key_version(tx: &Tx<'_>, row: &LostRow) -> Rebuilt {
    let (id, version, key) =
        (row.get("key_id")?, row.get("version")?.parse::<i64>().ok()?, row.get("device_key_id")?);
    let insert =
        "INSERT INTO wrapping_key_versions (key_id, version, device_key_id) VALUES ($1, $2, $3)";
    Some(tx.execute(insert, &[&id, &version, &key]).map(drop))
}

/// The restore then looks for it in the devices. A TPM's key was in the row itself, and is lost.
fn device_key(tx: &Tx<'_>, row: &LostRow) -> Rebuilt {
    let id = row.get("id")?;
    let csr =
        tx.value::<String>("SELECT csr FROM authorities WHERE device_key_id = $1", &[&id]).ok()?;
    let (kind, public_key) = match csr {
        Some(csr) => {
            let key =
                crate::ca::CertificateRequest::parse_csr(csr.as_bytes()).ok()?.public_key().clone();
            (key.key_algorithm()?.name(), Some(key.to_der()))
        }
        None => {
            let select = "SELECT (SELECT wrapped FROM data_keys d WHERE d.key_id = v.key_id AND d.key_version = v.version)
                FROM wrapping_key_versions v WHERE device_key_id = $1";
            let wrapped = tx.value::<Option<Vec<u8>>>(select, &[&id]).ok()??;
            (
                wrapped
                    .and_then(|wrapped| WrapMethod::of(&wrapped))
                    .unwrap_or(WrapMethod::AesGcm)
                    .name(),
                None,
            )
        }
    };
    let insert = "INSERT INTO device_keys (id, device, state, created_at, kind, public_key, blob)
        VALUES ($1, '', 'live', $2, $3, $4, $5)";
    Some(tx.execute(insert, &[&id, &Timestamp::now(), &kind, &public_key, &Vec::new()]).map(drop))
}
