//! Replication to other regions of this agent and to peer agents: the operations on the primary.
//!
//! The outbox holds no values, only the fact that a replica is behind. Each delivery sends the
//! secret as it is then, so any number of missed changes is made up in one.

mod messages;
mod outbox;
mod receiving;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use keyward_base::arn::Regions;
use keyward_base::{named_enum, random};
use keyward_store::{StoreError, Tx};
pub use messages::{DeleteReplica, Message, PutReplica, Receipt};
use tokio::sync::Notify;

use super::errors::invalid_request;
use super::queries::replicas;
use super::queries::replicas::Replica;
use super::rotation::Rotation;
use super::values::chosen_key;
use super::{DEFAULT_KEY, OnSecret, Secret, Secrets};
use crate::call::{Authorized, Call, Resource};
use crate::jobs::POLL_INTERVAL;
use crate::{Error, Pending};

/// How long a request waits for the first delivery, so that its reply can usually tell the outcome.
const PATIENCE: Duration = Duration::from_secs(2);

named_enum! {
    pub enum ReplicaState {
        InSync = "InSync",
        InProgress = "InProgress",
        Failed = "Failed",
    }
}

pub struct ReplicaStatus {
    pub region: String,
    pub key: String,
    pub state: ReplicaState,
    pub message: Option<String>,
}

#[derive(Default)]
pub struct ReplicaRequest {
    /// Each with the wrapping key to use there, if not the default.
    pub regions: Vec<(String, Option<String>)>,
    /// A secret of the same name there is replaced.
    pub overwrite: bool,
}

/// Another agent, which holds replicas.
pub trait Peer: Send + Sync {
    fn connection(&self) -> Box<dyn PeerConnection>;
}

pub trait PeerConnection: Send {
    /// Fails with [`ErrorKind::PeerUnreachable`] if no other message would get through either.
    fn send<'a>(&'a mut self, region: &'a str, message: Message<'a>) -> Pending<'a, Receipt>;
}

pub struct Replication {
    regions: Regions,
    /// By the region that each serves.
    peers: BTreeMap<String, Arc<dyn Peer>>,
    pub changed: Arc<Notify>,
    delivered: Notify,
}

/// A replica that has been asked for and checked.
pub struct Planned(Replica);

impl Replication {
    pub fn new(regions: Regions, peers: BTreeMap<String, Arc<dyn Peer>>) -> Self {
        Self { regions, peers, changed: Arc::default(), delivered: Notify::new() }
    }
}

impl Secrets {
    pub async fn authorize_replication<'a>(
        &self,
        call: &'a Call,
        secret_id: &str,
        request: ReplicaRequest,
    ) -> Result<Authorized<'a, (Secret, ReplicaRequest)>, Error> {
        let asked = request.described(Resource::default());
        let (allowed, secret) = self.authorize_with(call, secret_id, asked).await?.split();
        Ok(allowed.on((secret, request)))
    }

    pub async fn replicate(
        &self,
        allowed: Authorized<'_, (Secret, ReplicaRequest)>,
    ) -> Result<Vec<ReplicaStatus>, Error> {
        let (allowed, (secret, request)) = allowed.split();
        let planned = self.plan_replicas(allowed.call(), &secret, request).await?;
        let secret = allowed.on(secret);
        self.change(&secret, |tx, secret| {
            secret.require_writable()?;
            planned.into_iter().try_for_each(|replica| replica.start(tx))
        })
        .await?;
        Ok(self.settled_status(&secret.id).await?)
    }

    pub async fn replicas(&self, secret: &OnSecret<'_>) -> Result<Vec<ReplicaStatus>, Error> {
        Ok(self.replica_status(&secret.id).await?)
    }

    pub async fn remove_replicas(
        &self,
        secret: &OnSecret<'_>,
        regions: Vec<String>,
    ) -> Result<Vec<ReplicaStatus>, Error> {
        secret.call().trail.note("regions", regions.join(", "));
        self.change(secret, move |tx, secret| {
            secret.require_not_replica()?;
            let existing = replicas::of_secret(tx, &secret.id)?;
            regions.iter().try_for_each(|region| {
                let replica =
                    existing.iter().find(|replica| replica.region == *region).ok_or_else(|| {
                        Error::invalid(format!("the secret has no replica in {region:?}"))
                    })?;
                Ok(replicas::save(tx, &Replica { removing: true, ..replica.clone().due_now() })?)
            })
        })
        .await?;
        Ok(self.settled_status(&secret.id).await?)
    }

    /// Called in the replica's region. It needs nothing of the primary, which may be gone for good.
    pub async fn promote(&self, secret: &OnSecret<'_>) -> Result<(), Error> {
        let (call, now) = (secret.call(), secret.call().now);
        let function = secret.rotating_function().map(str::to_owned);
        let refusal = function.as_ref().and_then(|name| self.require_invoke(call, name).err());
        let may_rotate = refusal.is_none();
        self.change(secret, move |tx, mut secret| {
            if secret.rotating_function() != function.as_deref() {
                return Err(Error::write_conflict());
            }
            secret.rotation = secret.rotation.as_ref().map(Rotation::without_run);
            // A promotion follows a disaster, so it is not refused for want of this right.
            if let Some(rotation) = secret.rotation.as_mut().filter(|_| !may_rotate) {
                rotation.cancel();
            }
            secret.primary_region.take().ok_or_else(|| {
                invalid_request("the secret is not a replica; call this in the replica's region")
            })?;
            secret.replica_link.take().iter().try_for_each(|link| replicas::promote(tx, link))?;
            Ok(secret.save_change(tx, now)?)
        })
        .await?;
        if let Some(refusal) = refusal {
            call.warn(format!("the secret's rotation is turned off. {refusal}"));
        }
        Ok(())
    }

    pub(super) async fn plan_replicas(
        &self,
        call: &Call,
        secret: &Secret,
        ReplicaRequest { regions, overwrite }: ReplicaRequest,
    ) -> Result<Vec<Planned>, Error> {
        let mut planned: Vec<Planned> = Vec::new();
        for (region, kms_key_id) in regions {
            if region == secret.region || planned.iter().any(|earlier| earlier.0.region == region) {
                return Err(Error::invalid(format!(
                    "AddReplicaRegions: {region} is the secret's own region, or appears twice"
                )));
            }
            if !self.replication.peers.contains_key(&region)
                && !self.replication.regions.serves(&region)
            {
                return Err(Error::invalid(format!(
                    "AddReplicaRegions: {region:?} is neither a region of this agent nor a peer \
                     in its configuration"
                )));
            }
            self.require_rights_in(call, secret, &region, kms_key_id.as_deref(), overwrite).await?;
            planned.push(Planned(Replica {
                link: random::uuid(),
                secret_id: secret.id.clone(),
                name: secret.name.clone(),
                region,
                kms_key_id: chosen_key(kms_key_id.as_deref()),
                overwrite_before: overwrite.then_some(call.now),
                removing: false,
                revision: 0,
                in_sync: false,
                failure: None,
                attempts: 0,
                due_at: None,
            }));
        }
        if !planned.is_empty() {
            call.trail.note(
                "regions",
                planned
                    .iter()
                    .map(|replica| replica.0.region.as_str())
                    .collect::<Vec<_>>()
                    .join(", "),
            );
        }
        Ok(planned)
    }

    /// Waits a little for deliveries that have not been tried yet, and reports how things stand.
    pub(super) async fn settled_status(
        &self,
        secret_id: &str,
    ) -> Result<Vec<ReplicaStatus>, StoreError> {
        self.replication.changed.notify_one();
        let deadline = tokio::time::Instant::now() + PATIENCE;
        loop {
            let delivered = self.replication.delivered.notified();
            let status = self.replica_status(secret_id).await?;
            if status.iter().all(|replica| replica.state != ReplicaState::InProgress)
                || tokio::time::Instant::now() >= deadline
            {
                return Ok(status);
            }
            let _ = tokio::time::timeout(POLL_INTERVAL, delivered).await;
        }
    }

    pub(super) async fn replica_status(
        &self,
        secret_id: &str,
    ) -> Result<Vec<ReplicaStatus>, StoreError> {
        let id = secret_id.to_owned();
        Ok(self
            .core
            .store
            .read(move |tx| replicas::of_secret(tx, &id))
            .await?
            .into_iter()
            .map(status)
            .collect())
    }

    /// Replicating makes a secret in another region, and overwriting destroys one there.
    async fn require_rights_in(
        &self,
        call: &Call,
        secret: &Secret,
        region: &str,
        key: Option<&str>,
        overwrite: bool,
    ) -> Result<(), Error> {
        let there = || Resource::default().in_region(region);
        let replica = Secret { region: region.to_owned(), policy: None, ..secret.clone() };
        let creation = self
            .with_chosen_key(there(), region, key)
            .await?
            .with_request_tags(&secret.tags)
            .with_key("secretsmanager:Name", &secret.name);
        call.require(
            "secretsmanager:CreateSecret",
            &self.resource(call, &secret.name, Some(&replica), creation),
        )?;
        if !overwrite {
            return Ok(());
        }
        let (wanted, name) = (region.to_owned(), secret.name.clone());
        let victim = self
            .core
            .store
            .read(move |tx| Secret::named(tx, &wanted, &name))
            .await?
            .unwrap_or(replica);
        let deletion = there()
            .with_key("secretsmanager:ForceDeleteWithoutRecovery", true)
            .with_key("secretsmanager:RecoveryWindowInDays", 0);
        call.require(
            "secretsmanager:DeleteSecret",
            &self.resource(call, &secret.name, Some(&victim), deletion),
        )
    }
}

impl Planned {
    /// Asking again for a replica that has failed tries it again, with the new settings.
    pub fn start(self, tx: &Tx<'_>) -> Result<(), Error> {
        let replica = match replicas::of_secret(tx, &self.0.secret_id)?
            .into_iter()
            .find(|existing| existing.region == self.0.region)
        {
            Some(existing) if existing.removing => {
                return Err(invalid_request(format!(
                    "the replica in {} is still being removed",
                    existing.region
                )));
            }
            Some(existing) if existing.failure.is_none() => {
                return Err(invalid_request(format!(
                    "the secret already has a replica in {}",
                    existing.region
                )));
            }
            Some(failed) => Replica { link: failed.link, revision: failed.revision, ..self.0 },
            None => self.0,
        };
        Ok(replicas::save(tx, &replica.due_now())?)
    }
}

impl Replica {
    fn due_now(self) -> Self {
        Self {
            revision: self.revision + 1,
            in_sync: false,
            failure: None,
            attempts: 0,
            due_at: Some(Timestamp::UNIX_EPOCH),
            ..self
        }
    }
}

impl ReplicaRequest {
    /// Lets a policy limit where a secret may go.
    pub(super) fn described(&self, asked: Resource) -> Resource {
        let asked = asked.with_key("secretsmanager:ForceOverwriteReplicaSecret", self.overwrite);
        let regions = self.regions.iter().map(|(region, _)| region);
        regions
            .fold(asked, |asked, region| asked.with_key("secretsmanager:AddReplicaRegions", region))
    }
}

fn status(replica: Replica) -> ReplicaStatus {
    let (status, message) = match replica.failure {
        Some(failure) if replica.removing => {
            (ReplicaState::Failed, Some(format!("Removal failed, and will be retried: {failure}")))
        }
        Some(failure) => (
            ReplicaState::Failed,
            Some(format!("Replication failed, and will be retried: {failure}")),
        ),
        None if replica.in_sync => (ReplicaState::InSync, Some("Replication succeeded".into())),
        None => (
            ReplicaState::InProgress,
            replica.removing.then(|| "The replica is being removed".into()),
        ),
    };
    let kms_key_id = replica.kms_key_id.unwrap_or_else(|| format!("alias/{DEFAULT_KEY}"));
    ReplicaStatus { region: replica.region, key: kms_key_id, state: status, message }
}
