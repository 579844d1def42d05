//! Random passwords.

use keyward_base::random;
use keyward_base::secret::SecretBytes;

use crate::Error;
use crate::call::Authorized;

const DEFAULT_LENGTH: usize = 32;

/// Says whether a character is of one kind.
type Kind = fn(&u8) -> bool;

#[derive(Default)]
pub struct PasswordRules {
    pub length: Option<usize>,
    pub excluded_characters: String,
    pub without_lowercase: bool,
    pub without_uppercase: bool,
    pub without_digits: bool,
    pub without_punctuation: bool,
    pub with_space: bool,
    /// Otherwise it has a character of each kind that is allowed.
    pub may_lack_kinds: bool,
}

pub async fn random_password(
    _: Authorized<'_>,
    rules: PasswordRules,
) -> Result<SecretBytes, Error> {
    tokio::task::spawn_blocking(move || generate(&rules)).await.map_err(Error::internal)?
}

/// Every password that meets the rules is equally likely: whole ones are drawn until one does.
///
/// Planting one character of each kind and shuffling would favour the smaller kinds.
fn generate(rules: &PasswordRules) -> Result<SecretBytes, Error> {
    let excluded = &rules.excluded_characters;
    let kinds: [(_, Kind); 4] = [
        (rules.without_lowercase, u8::is_ascii_lowercase),
        (rules.without_uppercase, u8::is_ascii_uppercase),
        (rules.without_digits, u8::is_ascii_digit),
        (rules.without_punctuation, u8::is_ascii_punctuation),
    ];
    let allowed = |belongs: Kind| {
        (b' '..=b'~')
            .filter(belongs)
            .filter(|byte| !excluded.contains(char::from(*byte)))
            .collect::<Vec<_>>()
    };
    let mut required: Vec<_> = kinds
        .into_iter()
        .filter(|(exclude, _)| !exclude)
        .map(|(_, belongs)| allowed(belongs))
        .filter(|kind| !kind.is_empty())
        .collect();
    let alphabet = [
        required.concat(),
        allowed(|byte| *byte == b' ').into_iter().filter(|_| rules.with_space).collect(),
    ]
    .concat();
    if rules.may_lack_kinds {
        required.clear();
    }
    let length = rules.length.unwrap_or(DEFAULT_LENGTH);
    if alphabet.is_empty() {
        return Err(Error::invalid("every character is excluded"));
    }
    if length < required.len() {
        return Err(Error::invalid(format!(
            "PasswordLength: {length} is too short for one character of each of {} kinds",
            required.len()
        )));
    }
    loop {
        let password = SecretBytes::from(random::text(&alphabet, length).into_bytes());
        if required.iter().all(|kind| password.expose().iter().any(|byte| kind.contains(byte))) {
            return Ok(password);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn every_allowed_password_is_equally_likely() {
        // One digit and three letters: 4^3 - 3^3 - 1 = 36 passwords have both kinds.
        let request = PasswordRules {
            length: Some(3),
            excluded_characters: "123456789defghijklmnopqrstuvwxyz".into(),
            without_uppercase: true,
            without_punctuation: true,
            ..Default::default()
        };
        let mut counts = HashMap::<_, u32>::new();
        (0..36_000).for_each(|_| {
            *counts.entry(generate(&request).unwrap().expose().to_vec()).or_default() += 1
        });
        assert_eq!(counts.len(), 36);
        // Eight standard deviations. Planting and shuffling would give 750 and 1,500 or more.
        assert!(counts.values().all(|count| (750..1250).contains(count)), "{counts:?}");
    }
}
