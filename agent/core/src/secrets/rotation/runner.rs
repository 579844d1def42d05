//! Takes each due rotation through its steps, saving its place after every one.

use std::sync::Arc;
use std::time::Duration;

use jiff::SignedDuration;
use keyward_base::text::printable;
use keyward_base::{clock, random};
use keyward_store::Tx;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::state::{Run, RunKind, Step};
use super::{Running, drop_abandoned_run, drop_test, function_name, token_owner};
use crate::call::Call;
use crate::identity::sessions;
use crate::identity::sessions::{Grant, Session};
use crate::jobs::Jobs;
use crate::secrets::stages::{CURRENT, PENDING};
use crate::secrets::{Secret, Secrets};
use crate::{Error, ErrorKind};

const MOST_AT_ONCE: u32 = 4;
const ALLOWED_ACTIONS: [&str; 5] = [
    "secretsmanager:DescribeSecret",
    "secretsmanager:GetSecretValue",
    "secretsmanager:ListSecretVersionIds",
    "secretsmanager:PutSecretValue",
    "secretsmanager:UpdateSecretVersionStage",
];

impl Secrets {
    pub(crate) async fn start_due_rotations(self: &Arc<Self>, jobs: &Jobs) -> Result<(), Error> {
        let now = self.core.clock.now();
        for secret in self
            .core
            .store
            .read(move |tx| Secret::due_for_rotation(tx, now, 2 * MOST_AT_ONCE))
            .await?
        {
            let running = Running {
                interrupt: self.core.leadership.term().child_token(),
                token: random::uuid().into_bytes().into(),
            };
            let mut all = self.rotations.running.lock();
            if !running.interrupt.is_cancelled()
                && all.len() < MOST_AT_ONCE as usize
                && !all.contains_key(&secret.id)
            {
                all.insert(secret.id.clone(), running.clone());
                jobs.tasks.spawn(self.clone().rotate_and_release(secret, running));
            }
        }
        Ok(())
    }

    async fn rotate_and_release(self: Arc<Self>, secret: Secret, running: Running) {
        let outcome = self.run_steps(&secret, &running).await;
        self.rotations.running.lock().remove(&secret.id);
        match outcome {
            Ok(()) => self.rotations.requested.notify_one(),
            Err(error) => tracing::error!(
                secret = secret.name,
                "cannot rotate: {}",
                printable(error.reason())
            ),
        }
    }

    async fn run_steps(&self, secret: &Secret, running: &Running) -> Result<(), Error> {
        loop {
            let now = self.core.clock.now();
            let Some((function, run)) = self
                .change_unconditionally(secret, move |tx, secret| due_run(tx, secret, now))
                .await?
            else {
                return Ok(());
            };
            let call = Call::by_agent(&self.core, &secret.region, "keyward:RunRotationStep");
            call.trail.note("step", run.step);
            call.trail.note("version", &run.version);
            call.trail.note("function", function_name(&function));
            let outcome = call
                .audited(&self.arn(secret), |_| self.run_step(secret, &function, &run, running))
                .await;
            if let Err(error) = &outcome {
                tracing::warn!(
                    secret = secret.name,
                    step = run.step.name(),
                    "rotation failed: {}",
                    printable(error.reason())
                );
            }
            // After a shutdown, the same step runs again. After a cancellation, there is no run.
            let (succeeded, interrupted, now) =
                (outcome.is_ok(), running.interrupt.is_cancelled(), self.core.clock.now());
            let owner = token_owner(&secret.id, &running.token);
            self.change_unconditionally(secret, move |tx, secret| {
                sessions::end_all_of(tx, &owner)?;
                if interrupted && !succeeded {
                    Ok(())
                } else {
                    record_step(tx, secret, &run, succeeded, now)
                }
            })
            .await?;
            if interrupted {
                return Ok(());
            }
        }
    }

    async fn run_step(
        &self,
        secret: &Secret,
        function_arn: &str,
        run: &Run,
        running: &Running,
    ) -> Result<(), Error> {
        let (function, arn) = (self.rotations.function(function_arn)?, self.arn(secret));
        let lifetime = SignedDuration::try_from(function.timeout).map_err(Error::internal)?;
        let now = self.core.clock.now();
        let grant = Grant {
            arn: format!(
                "arn:aws:sts::{}:assumed-role/keyward-rotation/{}",
                self.core.account,
                function_name(function_arn)
            ),
            owners: [secret.id.clone(), token_owner(&secret.id, &running.token)].into(),
            policy: Some(policy_for(&arn)),
            issued_at: Some(now),
            expires_at: clock::add(now, lifetime),
            ..Grant::default()
        };
        let (session, credentials) = Session::generate(&self.core.envelope, grant).await?;
        let expected = run.clone();
        self.change_unconditionally(secret, move |tx, secret| {
            match is_current(&secret, &expected) {
                true => Ok(session.insert(tx)?),
                false => Err(step_failed("the rotation was cancelled")),
            }
        })
        .await?;

        let text = |secret: &keyward_base::secret::SecretBytes| {
            zeroize::Zeroizing::new(String::from_utf8_lossy(secret.expose()).into_owned())
        };
        let event = json!({
            "Step": run.step,
            "SecretId": arn,
            "ClientRequestToken": run.version,
            "RotationToken": *text(&running.token),
        });
        let (secret_key, session_token) =
            (text(&credentials.secret_access_key), text(&credentials.session_token));
        let variables = [
            ("AWS_ACCESS_KEY_ID", credentials.access_key_id.as_str()),
            ("AWS_SECRET_ACCESS_KEY", &secret_key),
            ("AWS_SESSION_TOKEN", &session_token),
            ("AWS_REGION", &secret.region),
            ("AWS_DEFAULT_REGION", &secret.region),
            ("AWS_ENDPOINT_URL", &self.rotations.endpoint),
            ("SECRETS_MANAGER_ENDPOINT", &self.rotations.endpoint),
            ("AWS_EC2_METADATA_DISABLED", "true"),
        ];
        let event = format!("{event}\n");
        tokio::select! {
            outcome = until_interrupted(&running.interrupt, function.invoke(event, &variables)) => outcome?,
            () = self.until_withdrawn(secret, run), if self.core.store.shared().is_some() => {
                running.interrupt.cancel();
                return Err(step_failed("it was interrupted"));
            }
        }
        self.check_step(secret, run).await
    }

    /// Another agent that cancels the run, or deletes its secret, has no way to interrupt it.
    async fn until_withdrawn(&self, secret: &Secret, run: &Run) {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let id = secret.id.clone();
            if let Ok(found) = self.core.store.read(move |tx| Secret::with_id(tx, &id)).await
                && found.is_none_or(|secret| !is_current(&secret, run))
            {
                return;
            }
        }
    }

    /// A function that exits with 0 has not necessarily done its work.
    async fn check_step(&self, secret: &Secret, run: &Run) -> Result<(), Error> {
        let id = secret.id.clone();
        let secret = self.core.store.read(move |tx| Secret::with_id(tx, &id)).await?;
        if run.step == Step::Finish
            && secret.is_none_or(|secret| secret.stages.version(CURRENT) != Some(&run.version))
        {
            return Err(step_failed(format!("it did not move {CURRENT} to the new version")));
        }
        Ok(())
    }
}

async fn until_interrupted(
    interrupt: &CancellationToken,
    step: impl Future<Output = Result<(), String>>,
) -> Result<(), Error> {
    interrupt
        .run_until_cancelled(step)
        .await
        .unwrap_or_else(|| Err("it was interrupted".into()))
        .map_err(step_failed)
}

fn step_failed(cause: impl ToString) -> Error {
    Error::new(ErrorKind::RotationFailed, cause.to_string()).with_cause(cause)
}

/// The explicit deny keeps other secrets' resource policies from widening it.
fn policy_for(arn: &str) -> String {
    let password = "secretsmanager:GetRandomPassword";
    let statements = json!([
        {"Effect": "Allow", "Action": ALLOWED_ACTIONS, "Resource": arn},
        {"Effect": "Allow", "Action": password, "Resource": "*"},
        {"Effect": "Deny", "NotAction": password, "NotResource": arn},
    ]);
    json!({"Version": "2012-10-17", "Statement": statements}).to_string()
}

fn is_current(secret: &Secret, run: &Run) -> bool {
    let stored = secret.rotation.as_ref().and_then(|rotation| rotation.run.as_ref());
    secret.require_writable().is_ok()
        && stored.is_some_and(|stored| (&stored.version, stored.step) == (&run.version, run.step))
}

/// The function and the run to take a step of, beginning a scheduled run if its window is open.
fn due_run(
    tx: &Tx<'_>,
    mut secret: Secret,
    now: jiff::Timestamp,
) -> Result<Option<(String, Run)>, Error> {
    drop_abandoned_run(&mut secret, now);
    secret.save(tx)?;
    let is_writable = secret.require_writable().is_ok();
    let Some(rotation) = secret
        .rotation
        .as_mut()
        .filter(|rotation| is_writable && rotation.due_at().is_some_and(|due| due <= now))
    else {
        return Ok(None);
    };
    // Credentials that a crash left behind must not act beside the new ones.
    sessions::end_all_of(tx, &secret.id)?;
    if rotation.wait_for_window(now) {
        secret.save(tx)?;
        return Ok(None);
    }
    let function = rotation.function.clone();
    if let Some(run) = &rotation.run {
        return Ok(Some((function, run.clone())));
    }

    let run = Run::new(
        RunKind::Scheduled,
        &secret.stages.unfinished().map_or_else(random::uuid, str::to_owned),
    );
    rotation.run = Some(run.clone());
    secret.stages.attach(PENDING, &run.version)?;
    secret.save_change(tx, now)?;
    Ok(Some((function, run)))
}

fn record_step(
    tx: &Tx<'_>,
    mut secret: Secret,
    run: &Run,
    succeeded: bool,
    now: jiff::Timestamp,
) -> Result<(), Error> {
    if !is_current(&secret, run) {
        return Ok(());
    }
    if run.kind == RunKind::Test {
        drop_test(tx, &mut secret, now)?;
        return Ok(secret.save_change(tx, now)?);
    }
    let Some(rotation) = &mut secret.rotation else { return Ok(()) };
    match (succeeded, run.step.next(), &mut rotation.run) {
        (true, Some(next), Some(stored)) => stored.advance(next),
        (true, ..) => {
            rotation.succeed(now);
            secret.stages.detach(PENDING, &run.version);
            return Ok(secret.save_change(tx, now)?);
        }
        (false, ..) => rotation.fail(now),
    }
    Ok(secret.save(tx)?)
}
