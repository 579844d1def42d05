//! What can be learnt about a TPM without sending it a password.

use std::path::Path;

use keyward_base::finding::Finding;
use tss_esapi::Context;
use tss_esapi::constants::{AlgorithmIdentifier as Algorithm, CapabilityType, PropertyTag};
use tss_esapi::structures::CapabilityData;

use super::connection::connect;
use super::failure::Failure;
use super::{Tpm, TpmSettings, connection};
use crate::DeviceError;

/// Bits of TPMA_PERMANENT.
const OWNER_AUTH_SET: u32 = 1;
const IN_LOCKOUT: u32 = 1 << 9;

pub struct Facts {
    pub manufacturer: String,
    pub has_owner_password: bool,
    is_in_lockout: bool,
}

pub fn facts(settings: &TpmSettings) -> Result<Facts, DeviceError> {
    Ok(read_facts(&mut connect(settings)?)?)
}

pub fn examine(settings: &TpmSettings, state_dir: &Path) -> Vec<Finding> {
    let tpm = Tpm::new(settings.clone(), state_dir);
    let unreachable = |failure: Failure| {
        vec![Finding::fault(
            DeviceError::from(failure),
            "correct `tpm`; under systemd, install the drop-in tpm.conf",
        )]
    };
    examine_chip(&tpm).unwrap_or_else(unreachable)
}

fn examine_chip(tpm: &Tpm) -> Result<Vec<Finding>, Failure> {
    let mut context = connect(&tpm.settings)?;
    let facts = read_facts(&mut context)?;
    let mut findings =
        vec![Finding::ok(format!("TPM 2.0 by {}", facts.manufacturer)), algorithms(&mut context)?];
    if facts.is_in_lockout {
        findings.push(Finding::warning(
            "the TPM is in dictionary-attack lockout, which stops adopted keys",
            "wait for it to recover",
        ));
    }
    let parent = match (
        tpm.settings.parent_handle,
        facts.has_owner_password,
        tpm.settings.owner_password.is_some(),
    ) {
        (Some(handle), ..) => connection::persistent_key(&mut context, handle),
        (None, false, false) => connection::derive_parent(&mut context, tpm, &Vec::new().into()),
        (None, true, true) => return Ok(findings),
        (None, has_password, _) => {
            findings.push(match has_password {
                true => Finding::fault(
                    "the TPM has an owner password",
                    "set owner_password_file, owner_password_credential or parent_handle",
                ),
                false => Finding::fault(
                    "the TPM has no owner password",
                    "remove it from the configuration",
                ),
            });
            return Ok(findings);
        }
    };
    let checked = parent.and_then(|parent| connection::check_parent(&mut context, tpm, parent));
    findings.push(match checked {
        Ok(_) => Finding::ok("no other TPM is pinned"),
        Err(Failure::OutOfMemory) => Finding::warning(
            "the TPM has no free slot, so its identity was not checked",
            "use /dev/tpmrm0",
        ),
        Err(failure) => Finding::fault(
            DeviceError::from(failure),
            "connect the TPM that made the keys, or restore a backup with the recovery key",
        ),
    });
    Ok(findings)
}

fn read_facts(context: &mut Context) -> Result<Facts, Failure> {
    let manufacturer =
        context.get_tpm_property(PropertyTag::Manufacturer)?.unwrap_or(0).to_be_bytes();
    let flags = context.get_tpm_property(PropertyTag::Permanent)?.unwrap_or(0);
    Ok(Facts {
        manufacturer: String::from_utf8_lossy(&manufacturer).trim_matches(['\0', ' ']).to_owned(),
        has_owner_password: flags & OWNER_AUTH_SET != 0,
        is_in_lockout: flags & IN_LOCKOUT != 0,
    })
}

fn algorithms(context: &mut Context) -> Result<Finding, Failure> {
    let (CapabilityData::Algorithms(listed), _) =
        context.get_capability(CapabilityType::Algorithms, 0, 128)?
    else {
        return Ok(Finding::warning(
            "the TPM does not list its algorithms",
            "run pkcs11-tests to see what it can do",
        ));
    };
    let has = |algorithm| listed.find(algorithm).is_some();
    let needed =
        [Algorithm::Ecc, Algorithm::EcDsa, Algorithm::Aes, Algorithm::Hmac, Algorithm::Sha256];
    Ok(match needed.into_iter().find(|algorithm| !has(*algorithm)) {
        Some(missing) => Finding::fault(
            format!("the TPM lacks {missing:?}"),
            "update its firmware, or use another device",
        ),
        None => Finding::ok(format!(
            "mechanisms: ECDSA, HMAC{}",
            if has(Algorithm::RsaSsa) { ", RSA" } else { "" }
        )),
    })
}
