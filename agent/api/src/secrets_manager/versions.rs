//! Reading and writing values, and the labels on their versions.

use keyward_base::bounded::{List, SecretBlob, SecretText, Text};
use keyward_core::call::{Call, Resource};
use keyward_core::secrets::{MAX_VALUE_BYTES, NewVersion, Opened, PasswordRules, Value};
use keyward_core::{Error, ErrorKind, Services};

use super::{identify, secrets, wire};
use crate::aws::members::Epoch;
use crate::aws::paging::Page;
use crate::errors;

const LARGEST_BATCH: u32 = 20;
const LARGEST_PAGE: u32 = 100;

pub async fn get_value(
    services: &Services,
    call: &Call,
    request: wire::GetValue,
) -> Result<wire::Value, Error> {
    let (id, label) =
        (request.version_id.map(String::from), request.version_stage.map(String::from));
    let allowed = services.secrets.authorize_reading(call, &request.secret_id, id, label).await?;
    let Opened { secret, version, value } = services.secrets.open(&allowed).await?;
    let (secret_binary, secret_string) = match value.is_binary {
        true => (Some(SecretBlob(value.bytes)), None),
        false => (None, Some(SecretText(value.bytes))),
    };
    Ok(wire::Value {
        arn: services.secrets.arn(secret),
        version_stages: secret.stages.labels_of(&version.id),
        name: secret.name.clone(),
        version_id: version.id.clone(),
        secret_binary,
        secret_string,
        created_date: Epoch(version.created_at),
    })
}

/// Each secret is a GetSecretValue of its own, with its own policy check and audit record.
pub async fn get_values(
    services: &Services,
    call: &Call,
    request: wire::GetValues,
) -> Result<wire::Values, Error> {
    let allowed = call.authorize(Resource::any()).await?;
    let (token, size) = (request.next_token.as_deref(), request.max_results);
    let (ids, next_token) = match (request.secret_id_list, request.filters) {
        (Some(_), None) if size.is_some() || token.is_some() => {
            return Err(Error::invalid("MaxResults and NextToken go only with Filters"));
        }
        (Some(ids), None) => (ids.0, None),
        (None, Some(filters)) => {
            call.require("secretsmanager:ListSecrets", &Resource::any())?;
            let query = secrets::query(filters.0)?;
            let (found, next) =
                secrets::search(services, &allowed, query, token, size, LARGEST_BATCH).await?;
            (found.iter().map(|listed| Text(services.secrets.arn(&listed.secret))).collect(), next)
        }
        _ => return Err(Error::invalid("give either SecretIdList or Filters")),
    };

    let mut reply = wire::Values { next_token, ..Default::default() };
    for secret_id in ids {
        let part = call.part("secretsmanager:GetSecretValue");
        let one =
            wire::GetValue { secret_id: secret_id.clone(), version_id: None, version_stage: None };
        match part.finish_with_codes(get_value(services, &part, one).await, errors::code).await {
            Ok(value) if reply.secret_values.iter().any(|earlier| earlier.arn == value.arn) => {}
            Ok(value) => reply.secret_values.push(value),
            // The caller's SDK retries the whole batch for these.
            Err(error) if error.is_internal() => return Err(error),
            Err(error) => reply.errors.push(wire::ValueError {
                secret_id: secret_id.0,
                error_code: errors::code(error.kind),
                message: error.message,
            }),
        }
    }
    Ok(reply)
}

pub async fn put_value(
    services: &Services,
    call: &Call,
    request: wire::PutValue,
) -> Result<wire::Changed, Error> {
    let secret = services.secrets.authorize(call, &request.secret_id).await?;
    let missing = || Error::new(ErrorKind::Inapplicable, "give SecretString or SecretBinary");
    let new = NewVersion {
        value: value(request.secret_string, request.secret_binary)?.ok_or_else(missing)?,
        token: request.client_request_token.map(String::from),
        labels: request.version_stages.map(List::convert),
    };
    let rotation_token = request.rotation_token.map(|token| token.0);
    let (id, version_stages) = services.secrets.add_version(&secret, new, rotation_token).await?;
    Ok(wire::Changed { version_id: Some(id), version_stages, ..identify(services, &secret) })
}

pub async fn move_stage(
    services: &Services,
    call: &Call,
    request: wire::MoveStage,
) -> Result<wire::Changed, Error> {
    let label = request.version_stage.0;
    let allowed = services.secrets.authorize_relabelling(call, &request.secret_id, label).await?;
    let from = request.remove_from_version_id.map(String::from);
    let to = request.move_to_version_id.map(String::from);
    Ok(identify(services, &services.secrets.relabel(allowed, from, to).await?))
}

pub async fn list_versions(
    services: &Services,
    call: &Call,
    request: wire::ListVersions,
) -> Result<wire::VersionList, Error> {
    let secret = services.secrets.authorize(call, &request.secret_id).await?;
    let arn = services.secrets.arn(&secret);
    let (listing, token) = (format!("versions {arn}"), request.next_token.as_deref());
    let page = Page::new(listing, token, request.max_results, LARGEST_PAGE)?;
    let (all, before) = (request.include_deprecated == Some(true), page.after.unwrap_or(i64::MAX));
    let (secret, mut found) =
        services.secrets.versions(secret, all, before, page.fetch_limit()).await?;

    let next_token = page.finish(&mut found, |version| version.number);
    let key = secret.kms_key_id.as_deref().unwrap_or("DefaultEncryptionKey");
    let entries = found.into_iter().map(|version| wire::VersionEntry {
        version_stages: secret.stages.labels_of(&version.id),
        version_id: version.id,
        created_date: Epoch(version.created_at),
        last_accessed_date: secrets::last_access(version.accessed_at),
        kms_key_ids: vec![key.to_owned()],
    });
    Ok(wire::VersionList { versions: entries.collect(), arn, name: secret.name, next_token })
}

pub async fn random_password(
    _: &Services,
    call: &Call,
    request: wire::RandomPassword,
) -> Result<wire::Password, Error> {
    let allowed = call.authorize(Resource::any()).await?;
    let rules = PasswordRules {
        length: request.password_length.map(|length| length.0 as usize),
        excluded_characters: request.exclude_characters.map(String::from).unwrap_or_default(),
        without_lowercase: request.exclude_lowercase == Some(true),
        without_uppercase: request.exclude_uppercase == Some(true),
        without_digits: request.exclude_numbers == Some(true),
        without_punctuation: request.exclude_punctuation == Some(true),
        with_space: request.include_space == Some(true),
        may_lack_kinds: request.require_each_included_type == Some(false),
    };
    let password = keyward_core::secrets::random_password(allowed, rules).await?;
    Ok(wire::Password { random_password: SecretText(password) })
}

pub fn value(
    text: Option<SecretText<MAX_VALUE_BYTES>>,
    binary: Option<SecretBlob<MAX_VALUE_BYTES>>,
) -> Result<Option<Value>, Error> {
    match (text, binary) {
        (Some(_), Some(_)) => Err(Error::invalid("give SecretString or SecretBinary, not both")),
        (Some(SecretText(bytes)), None) => Ok(Some(Value { is_binary: false, bytes })),
        (None, binary) => Ok(binary.map(|SecretBlob(bytes)| Value { is_binary: true, bytes })),
    }
}
