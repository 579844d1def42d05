//! Subjects: who has asked for sessions, with which certificates, and how it went.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use keyward_base::rate_limit::RateLimit;
use keyward_pki::certificate::Certificate;
use keyward_store::{StoreError, Tx};

use super::Federation;
use crate::Error;
use crate::call::{Authorized, Call, Resource};
use crate::jobs::backlog::Backlog;

pub const KIND: &str = "subject";
/// Anybody can make a certificate, so those without a path can push out only each other.
const MAX_UNTRUSTED: u32 = 500;
/// Of the successes, of the failures, and of the certificates without a path.
const MAX_ATTEMPTS: usize = 5;
const MAX_NAME_BYTES: usize = 2048;

/// Counting that many takes too long to do it for each new subject.
pub(crate) const SURPLUS: Backlog = Backlog {
    pending: "SELECT 1 FROM subjects WHERE is_trusted = 1 LIMIT 1 OFFSET 50000",
    step: |tx, _| Subject::trim(tx, true, 50_000),
};

pub struct Subject {
    pub id: String,
    pub region: String,
    pub name: String,
    pub is_trusted: bool,
    pub attempts: Attempts,
    pub anchor_id: Option<String>,
    pub expires_at: Option<Timestamp>,
    /// Of the certificate that ends at `expires_at`. An earlier release recorded neither.
    pub(super) serial: Option<String>,
    pub(super) not_before: Option<Timestamp>,
    pub created_at: Timestamp,
    pub last_seen_at: Timestamp,
}

#[derive(Clone)]
pub struct Attempt {
    pub region: String,
    pub certificate: Certificate,
    pub properties: Option<BTreeMap<String, String>>,
    pub at: Timestamp,
    /// The anchor that its certificate has a path to.
    pub anchor_id: Option<String>,
}

/// Anybody can be refused, so only so many refusals are written to the database.
pub struct RefusalLimits {
    with_path: RateLimit,
    without_path: RateLimit,
}

impl Default for RefusalLimits {
    fn default() -> Self {
        Self {
            with_path: RateLimit::new(100, Duration::from_secs(1)),
            without_path: RateLimit::new(20, Duration::from_secs(10)),
        }
    }
}

impl RefusalLimits {
    pub fn admit(&self, attempt: &Attempt) -> bool {
        let limit = if attempt.anchor_id.is_some() { &self.with_path } else { &self.without_path };
        limit.admit(Instant::now())
    }
}

stored! { "camelCase":
    /// Newest first.
    #[derive(Default)]
    pub struct Attempts {
        pub credentials: Vec<Credential>,
        pub instance_properties: Vec<Properties>,
    }

    pub struct Credential {
        seen_at: String,
        serial_number: String,
        issuer: String,
        enabled: bool,
        x509_certificate_data: String,
        failed: bool,
        /// To a trust anchor.
        pub has_path: Option<bool>,
    }

    pub struct Properties {
        seen_at: String,
        properties: BTreeMap<String, String>,
        failed: bool,
    }
}

impl Attempt {
    /// Returns the subject's id.
    pub(super) fn record(self, tx: &Tx<'_>, failed: bool) -> Result<String, StoreError> {
        let Self { region, certificate, properties, at, anchor_id } = self;
        let name = keyward_base::text::shortened(&certificate.subject.to_string(), MAX_NAME_BYTES);
        let known = Subject::named(tx, &region, &name)?;
        let is_new = known.is_none();
        let mut subject = known.unwrap_or_else(|| Subject {
            id: keyward_base::random::uuid(),
            region,
            name,
            is_trusted: false,
            attempts: Attempts::default(),
            anchor_id: None,
            expires_at: None,
            serial: None,
            not_before: None,
            created_at: at,
            last_seen_at: at,
        });
        let Attempts { credentials, instance_properties } = &mut subject.attempts;

        let credential = Credential {
            seen_at: iso_time(at),
            serial_number: certificate.hex_serial(),
            issuer: certificate.issuer.to_string(),
            enabled: true,
            x509_certificate_data: certificate.to_pem(),
            has_path: Some(anchor_id.is_some()),
            failed,
        };
        credentials.retain(|old| old.x509_certificate_data != credential.x509_certificate_data);
        remember(credentials, credential, |credential| (credential.failed, credential.has_path));
        if let Some(properties) = properties {
            instance_properties.retain(|old| old.properties != properties);
            remember(
                instance_properties,
                Properties { seen_at: iso_time(at), properties, failed },
                |properties| (properties.failed, None),
            );
        }
        (subject.is_trusted, subject.last_seen_at) =
            (subject.is_trusted || anchor_id.is_some(), at);
        if !failed && subject.expires_at <= Some(certificate.validity.not_after) {
            (subject.anchor_id, subject.expires_at) =
                (anchor_id, Some(certificate.validity.not_after));
            (subject.serial, subject.not_before) =
                (Some(certificate.hex_serial()), Some(certificate.validity.not_before));
        }
        subject.save(tx)?;
        if is_new && !subject.is_trusted {
            Subject::trim(tx, false, MAX_UNTRUSTED)?;
        }
        Ok(subject.id)
    }
}

fn remember<T>(list: &mut Vec<T>, newest: T, class: fn(&T) -> (bool, Option<bool>)) {
    list.insert(0, newest);
    let mut counts = BTreeMap::<_, usize>::new();
    list.retain(|item| {
        let count = counts.entry(class(item)).or_default();
        *count += 1;
        *count <= MAX_ATTEMPTS
    });
}

impl Federation {
    pub async fn authorize_subject<'a>(
        &self,
        call: &'a Call,
        id: String,
    ) -> Result<Authorized<'a, Subject>, Error> {
        let allowed = call.authorize(Resource::new(&self.arn(&call.region, KIND, &id))).await?;
        let region = call.region.clone();
        let found = self.core.store.read(move |tx| Subject::with_id(tx, &region, &id)).await?;
        Ok(allowed.on(found.ok_or_else(|| Error::not_found("there is no such subject"))?))
    }

    /// Those of the call's region. `after` is a time of creation, in milliseconds, and an id.
    pub async fn list_subjects(
        &self,
        allowed: Authorized<'_>,
        after: (i64, String),
        limit: u32,
    ) -> Result<Vec<Subject>, Error> {
        let region = allowed.call().region.clone();
        Ok(self.core.store.read(move |tx| Subject::page(tx, &region, &after, limit)).await?)
    }
}

/// To the millisecond, as it is stored.
pub fn iso_time(time: Timestamp) -> String {
    format!("{time:.3}")
}
