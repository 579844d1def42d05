//! Keys must keep working after the connection to their device is lost.

use cryptoki::context::Pkcs11;
use keyward_device::{Driver, SigningKey};

use super::signing::sign_as_usual;
use super::wrapping::{Wrapped, unwraps};
use crate::report::Report;
use crate::subject::Subject;

pub async fn run_all(
    subject: &mut Subject,
    key: &SigningKey,
    wrapped: &Wrapped,
    report: &mut Report,
) {
    let still_work = async |subject: &Subject, loss: anyhow::Result<()>| {
        loss?;
        sign_as_usual(subject, key).await?;
        unwraps(subject, wrapped).await
    };

    let restarted = subject.restart().await;
    report.add("keys survive a restart of the agent", still_work(subject, restarted).await);

    // Both of these concern only this process, not the token's other users.
    if let Driver::Pkcs11(settings) = &subject.driver {
        let logged_out =
            subject.raw_session(settings).await.and_then(|session| Ok(session.logout()?));
        report.add("recovers from losing its login", still_work(subject, logged_out).await);
        let finalized = Pkcs11::new(&settings.module).and_then(Pkcs11::finalize);
        report.add(
            "recovers from losing every session",
            still_work(subject, finalized.map_err(Into::into)).await,
        );
    }

    if let Some(tpm) = &mut subject.swtpm {
        // More power cuts than the TPM allows failed authorizations.
        let mut outcome = tpm.reset().map_err(Into::into);
        for _ in 0..8 {
            outcome = still_work(subject, outcome)
                .await
                .and_then(|()| Ok(subject.swtpm.as_mut().map_or(Ok(()), |tpm| tpm.reset())?));
        }
        report.add(
            "keys survive TPM resets",
            still_work(subject, outcome.and(subject.device.health().await.map_err(Into::into)))
                .await,
        );
    }
}
