//! The checks, in the order in which they run.

mod recovery;
mod signing;
mod token_secrecy;
mod tpm_secrecy;
mod wrapping;

use anyhow::Context;
use keyward_device::Driver;
use keyward_pki::algorithm::{KeyAlgorithm, SigningAlgorithm};

use crate::report::Report;
use crate::subject::Subject;

pub async fn run_all(subject: &mut Subject, report: &mut Report) {
    let _ = run_while_possible(subject, report).await;
}

/// Stops at a failure that the remaining checks depend on.
async fn run_while_possible(subject: &mut Subject, report: &mut Report) -> Option<()> {
    report.add("connects and logs in", subject.device.health().await.map_err(Into::into))?;

    let mut keys = Vec::new();
    for algorithm in KeyAlgorithm::ALL {
        let Some(key) = report.add_optional(
            &format!("{algorithm}: generates"),
            signing::generate(subject, *algorithm).await,
        ) else {
            continue;
        };
        for signing in SigningAlgorithm::ALL.iter().filter(|signing| algorithm.can_sign(**signing))
        {
            report.add_optional(
                &format!("{algorithm}: signs with {signing}"),
                signing::sign(subject, &key, *signing).await,
            );
        }
        let secret = match &subject.driver {
            Driver::Pkcs11(settings) => token_secrecy::check(subject, settings, key.id).await,
            Driver::Tpm(_) => tpm_secrecy::check_signing_key(subject, &key).await,
        };
        report.add(
            &format!(
                "{algorithm}: the private key cannot be read, made extractable or wrapped out"
            ),
            secret,
        );
        keys.push(key);
    }
    let quickest = keys.iter().find(|key| key.algorithm == KeyAlgorithm::P256).or(keys.first());
    let key =
        report.add("has at least one kind of signing key", quickest.context("it has none"))?;
    report.add("signs for many callers at once", signing::sign_concurrently(subject, key).await);
    report.add("alternates between all its keys", signing::alternate(subject, &keys).await);

    let wrapped =
        report.add("wraps and unwraps a data key", wrapping::round_trip(subject).await)?;
    let method = wrapped.key.method;
    report.add(
        &format!("{method}: refuses a changed blob and another key's"),
        wrapping::refuses_forgeries(subject, &wrapped).await,
    );
    let secret = match &subject.driver {
        Driver::Pkcs11(settings) => token_secrecy::check(subject, settings, wrapped.key.id).await,
        Driver::Tpm(_) => tpm_secrecy::check_wrapping_key(subject, &wrapped).await,
    };
    report.add(
        &format!("{method}: the wrapping key cannot be read, made extractable or wrapped out"),
        secret,
    );

    recovery::run_all(subject, key, &wrapped, report).await;
    report.add("destroys one key and keeps the others", signing::destroy_one(subject, key).await);
    Some(())
}
