//! PKCS#11 URIs (RFC 7512) that name a token. No error quotes a value, which could be a PIN.

use std::path::PathBuf;
use std::str::FromStr;

use cryptoki::context::Pkcs11;
use cryptoki::slot::{Slot, TokenInfo};
use keyward_base::named_enum;
use percent_encoding::percent_decode_str;

use super::failure::describe;

named_enum! {
    enum Selector {
        Token = "token",
        Serial = "serial",
        Manufacturer = "manufacturer",
        Model = "model",
        SlotId = "slot-id",
        SlotDescription = "slot-description",
        SlotManufacturer = "slot-manufacturer",
        LibraryManufacturer = "library-manufacturer",
        LibraryDescription = "library-description",
        LibraryVersion = "library-version",
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TokenUri {
    selectors: Vec<(Selector, String)>,
    pub(super) module_path: Option<PathBuf>,
    pub(super) pin_source: Option<PathBuf>,
}

impl TokenUri {
    /// The one initialized token that matches. Several matches are an error.
    pub fn find_token(&self, context: &Pkcs11) -> Result<(Slot, TokenInfo), String> {
        let label = |(_, token): &(Slot, TokenInfo)| {
            format!("{:?} (serial {})", token.label(), token.serial_number())
        };
        let mut found = self.matching_tokens(context)?;
        let labels: Vec<_> = if found.len() == 1 {
            Vec::new()
        } else {
            Self::default().matching_tokens(context)?.iter().map(label).collect()
        };
        let present = if labels.is_empty() {
            "none that this user may read".into()
        } else {
            labels.join(", ")
        };
        match (found.pop(), found.is_empty()) {
            (Some(only), true) => Ok(only),
            (Some(_), false) => {
                Err(format!("several tokens match the URI; add serial= to pick one of {present}"))
            }
            (None, _) => Err(format!("no token matches the URI; present: {present}")),
        }
    }

    pub fn matching_tokens(&self, context: &Pkcs11) -> Result<Vec<(Slot, TokenInfo)>, String> {
        let slots = context.get_slots_with_token().map_err(|error| describe(&error))?;
        // A faulty token in another slot is not our concern.
        let tokens = slots.into_iter().filter_map(|slot| {
            Some((slot, context.get_token_info(slot).ok().filter(TokenInfo::token_initialized)?))
        });
        let matches = |(slot, token): &(Slot, TokenInfo)| {
            self.selectors.iter().all(|(selector, wanted)| {
                value_of(*selector, context, *slot, token).as_ref() == Some(wanted)
            })
        };
        Ok(tokens.filter(matches).collect())
    }

    pub(super) fn narrowed_to(&self, token: &TokenInfo) -> Self {
        let mut narrowed = self.clone();
        narrowed.selectors.extend([
            (Selector::Serial, token.serial_number().into()),
            (Selector::Token, token.label().into()),
        ]);
        narrowed
    }

    /// Takes the other's module and token, unless it names its own.
    pub(super) fn complete_with(&mut self, other: &Self) {
        self.module_path = self.module_path.take().or_else(|| other.module_path.clone());
        if self.selectors.is_empty() {
            self.selectors.clone_from(&other.selectors);
        }
    }

    pub(super) fn from_attributes(attributes: Vec<(&str, &str)>) -> Result<Self, String> {
        let mut uri = Self::default();
        for (name, value) in attributes {
            uri.set(name, percent_decode_str(value).decode_utf8_lossy().into_owned())?;
        }
        Ok(uri)
    }

    fn set(&mut self, name: &str, value: String) -> Result<(), String> {
        let repeated = match name {
            "module-path" => self.module_path.replace(value.into()).is_some(),
            "pin-source" => self.pin_source.replace(pin_path(&value)?).is_some(),
            "pin-value" => {
                return Err(
                    "a PIN must not stand in the URI; put it in a file or a systemd credential"
                        .into(),
                );
            }
            "module-name" => return Err("module-name is not supported; use module-path".into()),
            "id" | "object" | "type" => {
                return Err(format!("the URI must name a token, not an object; remove {name}="));
            }
            _ => {
                let selector = name.parse().map_err(|expected| {
                    format!("the URI has an unknown attribute; {expected}, module-path, pin-source")
                })?;
                let repeated = self.selectors.iter().any(|(earlier, _)| *earlier == selector);
                self.selectors.push((selector, value));
                repeated
            }
        };
        if repeated { Err(format!("the URI has {name}= twice")) } else { Ok(()) }
    }
}

impl FromStr for TokenUri {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::from_attributes(attributes(text)?)
    }
}

/// Takes every attribute in either part, as URIs in use do not keep to the RFC's division.
pub(super) fn attributes(text: &str) -> Result<Vec<(&str, &str)>, &'static str> {
    let scheme =
        text.trim().split_once(':').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("pkcs11"));
    let (_, rest) = scheme.ok_or("a PKCS#11 URI starts with \"pkcs11:\"")?;
    let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
    let all =
        path.split(';').chain(query.split(['&', ';'])).filter(|attribute| !attribute.is_empty());
    all.map(|attribute| {
        attribute
            .split_once('=')
            .map(|(name, value)| (name.trim(), value))
            .ok_or("an attribute of the URI has no \"=\"")
    })
    .collect()
}

fn pin_path(source: &str) -> Result<PathBuf, String> {
    let path =
        source.strip_prefix("file://").or_else(|| source.strip_prefix("file:")).unwrap_or(source);
    if !path.starts_with('/') {
        return Err(
            "pin-source must be an absolute path or a file: URI; commands are never run".into()
        );
    }
    Ok(path.into())
}

fn value_of(selector: Selector, context: &Pkcs11, slot: Slot, token: &TokenInfo) -> Option<String> {
    Some(match selector {
        Selector::Token => token.label().into(),
        Selector::Serial => token.serial_number().into(),
        Selector::Manufacturer => token.manufacturer_id().into(),
        Selector::Model => token.model().into(),
        Selector::SlotId => slot.id().to_string(),
        Selector::SlotDescription => context.get_slot_info(slot).ok()?.slot_description().into(),
        Selector::SlotManufacturer => context.get_slot_info(slot).ok()?.manufacturer_id().into(),
        Selector::LibraryManufacturer => context.get_library_info().ok()?.manufacturer_id().into(),
        Selector::LibraryDescription => {
            context.get_library_info().ok()?.library_description().into()
        }
        Selector::LibraryVersion => context.get_library_info().ok()?.library_version().to_string(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_forms_in_use_mean_the_same() {
        let expected = TokenUri {
            selectors: vec![(Selector::Token, "My CA".into())],
            module_path: Some("/m.so".into()),
            pin_source: Some("/pin".into()),
        };
        for text in [
            "pkcs11:token=My%20CA?module-path=/m.so&pin-source=file:/pin",
            "pkcs11:module-path=/m.so;token=My CA?pin-source=/pin",
            "PKCS11:token=My%20CA;pin-source=file:///pin;module-path=%2Fm.so;",
        ] {
            assert_eq!(text.parse(), Ok(expected.clone()));
        }
    }

    #[test]
    fn refusals_name_the_cause_and_never_the_pin() {
        for (text, cause) in [
            ("pkcs11:token=a;pin-value=9876", "must not stand in the URI"),
            ("pkcs11:token=a?pin=9876", "unknown attribute"),
            ("pkcs11:token=a?9876", "no \"=\""),
            ("pkcs11:?pin-source=|/bin/echo 9876", "commands are never run"),
            ("pkcs11:token=a;token=b", "twice"),
            ("pkcs11:id=9876", "not an object"),
            ("/usr/lib/9876.so", "starts with"),
        ] {
            let message = text.parse::<TokenUri>().unwrap_err();
            assert!(message.contains(cause) && !message.contains("9876"), "{message}");
        }
    }
}
