//! The filters of a search for secrets.

use keyward_base::named_enum;

use super::listing::Listed;
use crate::Error;

named_enum! {
    pub enum FilterKey {
        Description = "description",
        Name = "name",
        TagKey = "tag-key",
        TagValue = "tag-value",
        PrimaryRegion = "primary-region",
        OwningService = "owning-service",
        All = "all",
    }
}

/// A secret passes if it matches one of `wanted`, where there are any, and none of `unwanted`.
pub struct Filter {
    key: FilterKey,
    wanted: Vec<String>,
    unwanted: Vec<String>,
}

impl Filter {
    /// A value that starts with `!` is unwanted.
    pub fn new(key: FilterKey, values: Vec<String>) -> Result<Self, Error> {
        let (mut wanted, mut unwanted) = (Vec::new(), Vec::new());
        for value in values {
            if !value
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b" :_@/+=.-!".contains(&byte))
            {
                return Err(Error::invalid(
                    "Filters: a value may hold only letters, digits, spaces and : _ @ / + = . - !",
                ));
            }
            match value.strip_prefix('!') {
                Some(negated) => unwanted.push(negated.to_owned()),
                None => wanted.push(value),
            }
        }
        Ok(Self { key, wanted, unwanted })
    }

    pub fn accepts(&self, listed: &Listed) -> bool {
        let texts = attributes(self.key, listed);
        let matches = |value: &String| match self.key {
            FilterKey::All => {
                let present: Vec<_> = texts
                    .iter()
                    .flat_map(|text| words(text).into_iter().chain(unbroken_words(text)))
                    .collect();
                words(value)
                    .iter()
                    .all(|word| present.iter().any(|candidate| candidate.starts_with(word)))
            }
            FilterKey::Description => {
                texts.iter().any(|text| text.to_lowercase().starts_with(&value.to_lowercase()))
            }
            _ => texts.iter().any(|text| text.starts_with(value)),
        };
        (self.wanted.is_empty() || self.wanted.iter().any(matches))
            && !self.unwanted.iter().any(matches)
    }
}

fn attributes(key: FilterKey, listed: &Listed) -> Vec<&str> {
    let secret = &listed.secret;
    match key {
        FilterKey::Name => vec![&secret.name],
        FilterKey::Description => secret.description.as_deref().into_iter().collect(),
        FilterKey::TagKey => secret.tags.keys().map(String::as_str).collect(),
        FilterKey::TagValue => secret.tags.values().map(String::as_str).collect(),
        FilterKey::PrimaryRegion => listed.primary_region().into_iter().collect(),
        // No service owns a secret here.
        FilterKey::OwningService => Vec::new(),
        FilterKey::All => FilterKey::ALL
            .iter()
            .filter(|other| **other != FilterKey::All)
            .flat_map(|other| attributes(*other, listed))
            .collect(),
    }
}

/// Splits at punctuation, where lower case turns upper, and between letters and digits.
fn words(text: &str) -> Vec<String> {
    let mut spaced = String::new();
    for (character, next) in text.chars().zip(text.chars().skip(1).chain([' '])) {
        spaced.push(character);
        if (character.is_lowercase() && next.is_uppercase())
            || character.is_numeric() != next.is_numeric()
        {
            spaced.push(' ');
        }
    }
    unbroken_words(&spaced).collect()
}

/// Splits at punctuation only, so that `mydb` finds `myDb`.
fn unbroken_words(text: &str) -> impl Iterator<Item = String> {
    text.split(|character: char| !character.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .map(str::to_lowercase)
}
