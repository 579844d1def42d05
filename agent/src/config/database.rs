//! The `database` keys.

use std::path::Path;
use std::sync::Arc;

use keyward_store::PostgresSettings;

use super::devices::credential;
use super::file::File;
use super::source::{ConfigError, Source};

pub fn interpret(source: &Source, file: &File) -> Result<Option<PostgresSettings>, ConfigError> {
    let password = credential(
        source,
        "database_password",
        &file.database_password_file,
        &file.database_password_credential,
    )?;
    let readers = source.number("database_readers", &file.database_readers, 1..=256)?;
    let Some(url) = &file.database else {
        // Serving an empty SQLite file instead would look like the loss of everything.
        let strays = [
            file.database_password_file.as_ref().map(|value| value.span()),
            file.database_password_credential.as_ref().map(|value| value.span()),
            file.database_readers.as_ref().map(|value| value.span()),
        ];
        return match strays.into_iter().flatten().next() {
            Some(span) => {
                Err(source.error(span, "database", "must be set, since this key belongs to it"))
            }
            None => Ok(None),
        };
    };
    let mut settings = source.check("database", url, |url| {
        match PostgresSettings::parse(url, &source.resolve(Path::new("")), |root| {
            keyward_client::http::tls::config(root.into())
        })? {
            settings if settings.has_password_in_url() => {
                Err("must not hold the password; put that in database_password_file".to_owned())
            }
            settings => Ok(settings),
        }
    })?;
    if let Some(password) = password {
        settings.password =
            Some(Arc::new(move || password.read().map_err(|error| error.to_string())));
    }
    settings.readers = readers.map_or(settings.readers, |count| count as usize);
    Ok(Some(settings))
}
