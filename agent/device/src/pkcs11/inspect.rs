//! What can be learnt about tokens without logging in.

use std::path::Path;

use cryptoki::mechanism::MechanismType as Mechanism;
use cryptoki::slot::TokenInfo;
use keyward_base::finding::Finding;

use super::failure::describe;
use super::module::Module;
use super::{Pkcs11Settings, Token, TokenUri};
use crate::{DeviceError, WrapMethod};

/// The initialized tokens of a module.
pub fn tokens(module: &Path) -> Result<Vec<TokenInfo>, DeviceError> {
    let module = Module::at(module);
    let found = TokenUri::default()
        .matching_tokens(&module.enter()?.context)
        .map_err(DeviceError::Failed)?;
    Ok(found.into_iter().map(|(_, token)| token).collect())
}

pub fn examine(settings: &Pkcs11Settings, state_dir: &Path) -> Vec<Finding> {
    let device = Token::new(settings.clone(), state_dir);
    examine_token(&device).unwrap_or_else(|fault| vec![fault])
}

fn examine_token(device: &Token) -> Result<Vec<Finding>, Finding> {
    let module = device.module.enter().map_err(|error| {
        Finding::fault(error, "install the vendor's library, or correct `module`")
    })?;
    let (slot, token) = device.settings.uri.find_token(&module.context).map_err(|cause| {
        Finding::fault(
            cause,
            "connect the token and let this user reach it, or correct `pkcs11`; \
            `keyward init --list` shows the URIs",
        )
    })?;
    device
        .pinned_serial
        .check(token.serial_number(), "this is a different token")
        .map_err(|error| Finding::fault(error, "connect the token that holds the keys"))?;
    let found = Finding::ok(format!(
        "token {:?}, {} {}, serial {}",
        token.label(),
        token.manufacturer_id(),
        token.model(),
        token.serial_number()
    ));
    let mechanisms = match module.context.get_mechanism_list(slot) {
        Ok(listed) => mechanisms(&listed, device.settings.wrapping),
        Err(error) => {
            Finding::warning(describe(&error), "run pkcs11-tests to see what the token can do")
        }
    };
    Ok(vec![found, mechanisms, pin_state(&token)])
}

fn pin_state(token: &TokenInfo) -> Finding {
    const LOG_IN: &str = "log in once with the vendor's tool and the right PIN";
    match () {
        () if token.login_required() && !token.user_pin_initialized() => {
            Finding::fault("the token has no user PIN", "set one with the vendor's tool")
        }
        () if token.user_pin_locked() => Finding::fault(
            "the PIN is locked",
            "reset it with the vendor's tool and the security officer's PIN",
        ),
        () if token.user_pin_final_try() => {
            Finding::fault("the PIN is on its final try, so the agent will not send it", LOG_IN)
        }
        () if token.user_pin_to_be_changed() => {
            Finding::fault("the token wants its PIN changed", "change it with the vendor's tool")
        }
        () if token.user_pin_count_low() => {
            Finding::warning("the token has counted a wrong PIN", LOG_IN)
        }
        () => Finding::ok("the token has counted no wrong PIN"),
    }
}

fn mechanisms(listed: &[Mechanism], wanted: Option<WrapMethod>) -> Finding {
    let has = |needed: [Mechanism; 2]| needed.iter().all(|mechanism| listed.contains(mechanism));
    let (ecdsa, rsa) = (
        has([Mechanism::ECC_KEY_PAIR_GEN, Mechanism::ECDSA]),
        has([Mechanism::RSA_PKCS_KEY_PAIR_GEN, Mechanism::RSA_PKCS]),
    );
    let (gcm, oaep) = (
        has([Mechanism::AES_KEY_GEN, Mechanism::AES_GCM]),
        has([Mechanism::RSA_PKCS_KEY_PAIR_GEN, Mechanism::RSA_PKCS_OAEP]),
    );
    let all = [
        ("ECDSA", ecdsa),
        ("RSA PKCS#1", rsa),
        ("RSA-PSS", rsa && listed.contains(&Mechanism::RSA_PKCS_PSS)),
        ("AES-GCM", gcm),
        ("RSA-OAEP", oaep),
    ];
    let present: Vec<_> =
        all.iter().filter(|(_, is_there)| *is_there).map(|(name, _)| *name).collect();
    const ENABLE: &str = "enable one in the token's policy, or use another device";
    match wanted {
        _ if !ecdsa && !rsa => {
            Finding::fault("the token can sign with neither ECDSA nor RSA", ENABLE)
        }
        _ if !gcm && !oaep => {
            Finding::fault("the token can wrap keys with neither AES-GCM nor RSA-OAEP", ENABLE)
        }
        Some(method) if !(if method == WrapMethod::AesGcm { gcm } else { oaep }) => Finding::fault(
            format!("the token lacks {method}"),
            "remove `wrapping`, so that the agent picks a method",
        ),
        _ => Finding::ok(format!("mechanisms: {}", present.join(", "))),
    }
}
