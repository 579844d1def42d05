//! Rotation: the operations that ask for it, and the state that survives a restart.

mod cron;
mod function;
mod runner;
mod schedule;
mod state;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

pub use function::Function;
use keyward_base::arn::Arn;
use keyward_base::random;
use keyward_store::Tx;
use parking_lot::Mutex;
pub use schedule::{Schedule, ScheduleRules};
pub use state::Rotation;
use state::{Run, RunKind};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::errors::invalid_request;
use super::queries::versions;
use super::stages::{CURRENT, PENDING};
use super::values::Sealer;
use super::{OnSecret, Secret, Secrets};
use crate::Error;
use crate::call::{Authorized, Call, Resource};
use crate::identity::sessions;
use crate::identity::tokens::Token;

pub struct Rotations {
    /// The only executables that can ever run, by name.
    functions: BTreeMap<String, Function>,
    /// Where they reach the agent.
    endpoint: String,
    pub requested: Arc<Notify>,
    /// By secret.
    running: Mutex<HashMap<String, Running>>,
}

#[derive(Clone)]
struct Running {
    interrupt: CancellationToken,
    token: keyward_base::secret::SecretBytes,
}

pub struct RotationRequest {
    /// A function's name or ARN. Without one, the secret's stays.
    pub function: Option<String>,
    pub rules: Option<ScheduleRules>,
    /// Otherwise the function is only tested now.
    pub immediately: bool,
    /// The id of the new version, which makes a retry safe.
    pub token: Option<String>,
}

/// A request that has been checked.
struct Plan {
    function: String,
    rules: Option<ScheduleRules>,
    version: String,
    /// Present to test the function on a copy of the current value, instead of rotating.
    tester: Option<Sealer>,
    now: jiff::Timestamp,
}

impl Rotations {
    pub fn new(functions: BTreeMap<String, Function>, endpoint: String) -> Self {
        Self { functions, endpoint, requested: Arc::default(), running: Mutex::default() }
    }

    /// Kills the secret's function, if it is running.
    pub(super) fn interrupt(&self, secret_id: &str) {
        if let Some(running) = self.running.lock().get(secret_id) {
            running.interrupt.cancel();
        }
    }

    fn function(&self, arn: &str) -> Result<&Function, Error> {
        let name = function_name(arn);
        self.functions.get(name).ok_or_else(|| {
            Error::invalid(format!(
                "RotationLambdaARN: the agent's configuration has no rotation function {name:?}"
            ))
        })
    }
}

/// An owner of the credentials of one run, by which any agent can check its RotationToken.
fn token_owner(secret_id: &str, token: &keyward_base::secret::SecretBytes) -> String {
    format!("{secret_id}/{}", hex::encode(Token::hash(token.expose())))
}

impl Secrets {
    pub(super) async fn check_rotation_token(
        &self,
        secret_id: &str,
        token: &keyward_base::secret::SecretBytes,
    ) -> Result<(), Error> {
        let owner = token_owner(secret_id, token);
        let is_known = self.core.store.look_up(move |tx| sessions::any_of(tx, &owner)).await?;
        is_known.then_some(()).ok_or_else(|| {
            invalid_request(
                "the RotationToken is not that of a rotation of this secret that is under way",
            )
        })
    }

    /// For every call after which the function would run on a secret where it did not before.
    pub(super) fn require_invoke(&self, call: &Call, function: &str) -> Result<(), Error> {
        // However the caller spelled it, policies see one ARN for each function.
        let resource = format!("function:{}", function_name(function));
        let arn = Arn::new("lambda", &call.region, &self.core.account, &resource).to_string();
        call.require("lambda:InvokeFunction", &Resource::new(&arn))
    }

    pub async fn authorize_rotation<'a>(
        &self,
        call: &'a Call,
        secret_id: &str,
        request: RotationRequest,
    ) -> Result<Authorized<'a, (Secret, RotationRequest)>, Error> {
        let asked = Resource::default()
            .with_key("secretsmanager:RotateImmediately", request.immediately)
            .with_key("secretsmanager:ModifyRotationRules", request.rules.is_some())
            .with_optional_key("secretsmanager:RotationLambdaARN", request.function.as_deref());
        let (allowed, secret) = self.authorize_with(call, secret_id, asked).await?.split();
        secret.require_writable()?;
        Ok(allowed.on((secret, request)))
    }

    /// Returns the secret, and the id of the version that a rotation is now making.
    pub async fn rotate(
        &self,
        allowed: Authorized<'_, (Secret, RotationRequest)>,
    ) -> Result<(Secret, Option<String>), Error> {
        let (allowed, (secret, request)) = allowed.split();
        let RotationRequest { function, rules, immediately, token } = request;
        let (call, secret) = (allowed.call(), allowed.on(secret));
        let function = function.or_else(|| Some(secret.rotation.as_ref()?.function.clone()));
        let function = function.ok_or_else(|| {
            invalid_request("No Lambda rotation function ARN is associated with this secret.")
        })?;
        call.trail.note("function", function_name(&function));
        self.require_invoke(call, &function)?;
        self.rotations.function(&function)?;
        if let Some(Err(cause)) = rules.as_ref().map(Schedule::from_rules) {
            return Err(Error::invalid(format!("RotationRules: {cause}")));
        }

        let plan = Plan {
            function,
            rules,
            version: token.filter(|_| immediately).unwrap_or_else(random::uuid),
            tester: if immediately { None } else { Some(self.sealer_for_writing(&secret).await?) },
            now: call.now,
        };
        let version_id = immediately.then(|| plan.version.clone());
        let accepted = self.edit(&secret, move |tx, secret| plan.apply(tx, secret)).await?;
        self.rotations.requested.notify_one();
        if !accepted {
            return Err(invalid_request(
                "A previous rotation isn't complete. That rotation will be reattempted.",
            ));
        }
        Ok((secret.into_inner(), version_id))
    }

    /// Leaves the labels of a real rotation as they are, since the function may have got halfway.
    ///
    /// Returns the id of the version that it was making.
    pub async fn cancel_rotation(&self, secret: &OnSecret<'_>) -> Result<Option<String>, Error> {
        let now = secret.call().now;
        let cancelled = self.edit(secret, move |tx, secret| {
            sessions::end_all_of(tx, &secret.id)?;
            drop_test(tx, secret, now)?;
            Ok(secret.rotation.as_mut().and_then(Rotation::cancel))
        });
        cancelled.await.inspect(|_| self.rotations.interrupt(&secret.id))
    }
}

impl Plan {
    /// Returns false if an unfinished rotation stands in the way. That one is then tried again.
    fn apply(self, tx: &Tx<'_>, secret: &mut Secret) -> Result<bool, Error> {
        drop_test(tx, secret, self.now)?;
        drop_abandoned_run(secret, self.now);
        let unfinished = secret.stages.unfinished().map(str::to_owned);
        let mut rotation = secret.rotation.clone().unwrap_or_default();
        let run = match (unfinished, rotation.run.take(), &self.tester) {
            // A retry of the request, or only a new schedule.
            (_, Some(run), tester) if run.version == self.version || tester.is_some() => Some(run),
            (Some(_), None, Some(_)) => None,
            (Some(pending), _, None) if pending != self.version => {
                let Some(run) = secret
                    .rotation
                    .as_mut()
                    .and_then(|rotation| rotation.run.as_mut())
                    .filter(|run| run.version == pending)
                else {
                    return Err(invalid_request(format!(
                        "A previous rotation isn't complete. Remove {PENDING} from version \
                         {pending}, or give that as the ClientRequestToken to resume."
                    )));
                };
                run.retry_now();
                return Ok(false);
            }
            (None, run, _) if versions::find(tx, secret, &self.version)?.is_some() => run,
            (.., None) => {
                secret.stages.attach(PENDING, &self.version)?;
                Some(Run::new(RunKind::Requested, &self.version))
            }
            (.., Some(sealer)) => self.start_test(tx, secret, sealer)?,
        };
        rotation.configure(self.function, self.rules, run, self.now);
        secret.rotation = Some(rotation);
        Ok(true)
    }

    fn start_test(
        &self,
        tx: &Tx<'_>,
        secret: &mut Secret,
        sealer: &Sealer,
    ) -> Result<Option<Run>, Error> {
        let Some(current) =
            secret.stages.version(CURRENT).map_or(Ok(None), |id| versions::find(tx, secret, id))?
        else {
            return Ok(None);
        };
        versions::add(
            tx,
            secret,
            &sealer.seal(&self.version, &sealer.open(&current)?, self.now)?,
            self.now,
        )?;
        secret.stages.attach(PENDING, &self.version)?;
        Ok(Some(Run::new(RunKind::Test, &self.version)))
    }
}

/// Taking `AWSPENDING` off its version is how an operator gives a rotation up.
fn drop_abandoned_run(secret: &mut Secret, now: jiff::Timestamp) {
    let is_labelled = |run: &Run| {
        [PENDING, CURRENT].iter().any(|label| secret.stages.version(label) == Some(&run.version))
    };
    if let Some(rotation) = secret.rotation.as_mut().filter(|rotation| {
        rotation.run.as_ref().is_some_and(|run| run.kind != RunKind::Test && !is_labelled(run))
    }) {
        rotation.abandon(now);
    }
}

/// Ends a test, and removes the copy of the current value that it ran on.
fn drop_test(tx: &Tx<'_>, secret: &mut Secret, now: jiff::Timestamp) -> Result<(), Error> {
    let Some(test) = secret
        .rotation
        .as_mut()
        .and_then(|rotation| rotation.run.take_if(|run| run.kind == RunKind::Test))
    else {
        return Ok(());
    };
    sessions::end_all_of(tx, &secret.id)?;
    secret.stages.detach(PENDING, &test.version);
    if secret.stages.labels_of(&test.version).is_none() {
        secret.discard_version(tx, &test.version, now)?;
    }
    Ok(())
}

/// The name in a function's ARN, without any version or alias. A bare name stands for itself.
fn function_name(arn: &str) -> &str {
    let name = Arn::parse(arn)
        .filter(|arn| arn.service == "lambda")
        .and_then(|arn| arn.resource.strip_prefix("function:")?.split(':').next());
    name.unwrap_or(arn)
}
