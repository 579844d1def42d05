//! GetRandomPassword.

use keyward_base::random;
use keyward_base::secret::SecretBytes;

use super::{SecretsManager, wire};
use crate::aws::ApiError;
use crate::aws::constraints::SecretText;
use crate::services::{Call, Resource};

const DEFAULT_LENGTH: usize = 32;

/// Says whether a character is of one kind.
type Kind = fn(&u8) -> bool;

impl SecretsManager {
    pub(super) async fn random_password(
        &self,
        call: &Call,
        request: wire::RandomPassword,
    ) -> Result<wire::Password, ApiError> {
        call.authorize(&Resource::any()).await?;
        let password = tokio::task::spawn_blocking(move || generate(&request))
            .await
            .map_err(ApiError::internal)??;
        Ok(wire::Password { random_password: SecretText(password) })
    }
}

/// Every password that meets the rules is equally likely: whole ones are drawn until one does.
///
/// Planting one character of each kind and shuffling would favour the smaller kinds.
fn generate(request: &wire::RandomPassword) -> Result<SecretBytes, ApiError> {
    let excluded = request.exclude_characters.as_deref().unwrap_or("");
    let kinds: [(_, Kind); 4] = [
        (request.exclude_lowercase, u8::is_ascii_lowercase),
        (request.exclude_uppercase, u8::is_ascii_uppercase),
        (request.exclude_numbers, u8::is_ascii_digit),
        (request.exclude_punctuation, u8::is_ascii_punctuation),
    ];
    let allowed = |belongs: Kind| {
        (b' '..=b'~')
            .filter(belongs)
            .filter(|byte| !excluded.contains(char::from(*byte)))
            .collect::<Vec<_>>()
    };
    let mut required: Vec<_> = kinds
        .into_iter()
        .filter(|(exclude, _)| *exclude != Some(true))
        .map(|(_, belongs)| allowed(belongs))
        .filter(|kind| !kind.is_empty())
        .collect();
    let alphabet = [
        required.concat(),
        allowed(|byte| *byte == b' ')
            .into_iter()
            .filter(|_| request.include_space == Some(true))
            .collect(),
    ]
    .concat();
    if request.require_each_included_type == Some(false) {
        required.clear();
    }
    let length = request.password_length.map_or(DEFAULT_LENGTH, |length| length.0 as usize);
    if alphabet.is_empty() {
        return Err(ApiError::constraint("every character is excluded"));
    }
    if length < required.len() {
        return Err(ApiError::constraint(format!(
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
    use crate::aws::constraints::{Number, Text};

    #[test]
    fn every_allowed_password_is_equally_likely() {
        // One digit and three letters: 4^3 - 3^3 - 1 = 36 passwords have both kinds.
        let request = wire::RandomPassword {
            password_length: Some(Number(3)),
            exclude_characters: Some(Text("123456789defghijklmnopqrstuvwxyz".into())),
            exclude_uppercase: Some(true),
            exclude_punctuation: Some(true),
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
