//! Delivers what replicas are owed, and records how that went.

use std::collections::HashMap;

use jiff::SignedDuration;
use keyward_base::bounded::{List, Number, SecretBlob, Text};
use keyward_base::clock;
use keyward_base::text::printable;
use keyward_store::{StoreError, Tx};

use super::messages::{DeleteReplica, PutReplica, Receipt, VersionCopy, VersionId, VersionName};
use super::{Message, PeerConnection};
use crate::call::Call;
use crate::secrets::errors::no_such_secret;
use crate::secrets::queries::replicas::Replica;
use crate::secrets::queries::{replicas, versions};
use crate::secrets::rotation::Rotation;
use crate::secrets::{Secret, Secrets};
use crate::{Error, ErrorKind, tags};

const REPLICAS_PER_PASS: u32 = 200;
/// Sixteen of the largest values, in base64, fit the default limit on a body.
const VALUES_PER_MESSAGE: usize = 16;
/// A peer's replica is checked this often, which is how a promotion or a loss there comes to light.
const PEER_CHECK: SignedDuration = SignedDuration::from_hours(1);
const LONGEST_WAIT_FOR_PEER: i64 = 30;
const LONGEST_WAIT_AFTER_REFUSAL: i64 = 300;

impl Secrets {
    pub(crate) async fn deliver_due_replicas(&self) -> Result<(), Error> {
        let (term, now) = (self.core.leadership.term(), self.core.clock.now());
        let due = self.core.store.read(move |tx| replicas::due(tx, now, REPLICAS_PER_PASS)).await?;
        if due.len() == REPLICAS_PER_PASS as usize {
            self.replication.changed.notify_one();
        }
        // A peer that is away is tried once in a pass, so that it does not hold up the others.
        let (mut connections, mut away) = (HashMap::new(), HashMap::<String, Error>::new());
        for replica in due.into_iter().take_while(|_| !term.is_cancelled()) {
            let peer = self.replication.peers.get(&replica.region);
            let connection = peer.map(|peer| {
                connections.entry(replica.region.clone()).or_insert_with(|| peer.connection())
            });
            let outcome = match away.get(&replica.region) {
                Some(error) => Err(error.clone()),
                None => self.deliver(&replica, connection).await,
            };
            if let Err(error) = &outcome {
                if replica.failure.as_deref() != Some(error.reason()) {
                    tracing::warn!(
                        secret = replica.name,
                        region = replica.region,
                        "cannot replicate: {}",
                        printable(error.reason())
                    );
                }
                if error.kind == ErrorKind::PeerUnreachable {
                    away.insert(replica.region.clone(), error.clone());
                }
            }
            let (is_remote, now) = (peer.is_some(), self.core.clock.now());
            self.core.store.write(move |tx| record(tx, &replica, outcome, is_remote, now)).await?;
            self.replication.delivered.notify_waiters();
        }
        Ok(())
    }

    async fn deliver(
        &self,
        replica: &Replica,
        mut connection: Option<&mut Box<dyn PeerConnection>>,
    ) -> Result<Receipt, Error> {
        if replica.removing {
            return self.send_removal(replica, connection).await;
        }
        let wanted = replica.clone();
        let (secret, mut message) = self.core.store.read(move |tx| manifest(tx, &wanted)).await?;
        let call = Call::by_agent(&self.core, &secret.region, "keyward:ReplicateSecret");
        call.trail.note("to", &replica.region);
        let exchange = async {
            for _ in 0..message.versions.0.len().div_ceil(VALUES_PER_MESSAGE) + 2 {
                let receipt = self.send(replica, connection.as_deref_mut(), &message).await?;
                if receipt.missing.is_empty() {
                    return Ok(receipt);
                }
                // The replica chooses among these, and cannot ask for anything else.
                let wanted = message
                    .versions
                    .0
                    .iter()
                    .map(|name| &name.id)
                    .filter(|id| receipt.missing.contains(id))
                    .take(VALUES_PER_MESSAGE);
                message.values = List(self.copies(&secret, wanted.cloned().collect()).await?);
            }
            Err(Error::new(
                ErrorKind::Inapplicable,
                "the replica still lacks versions that it was sent",
            ))
        };
        call.audited(&self.arn(&secret), |_| exchange).await
    }

    async fn send(
        &self,
        replica: &Replica,
        connection: Option<&mut Box<dyn PeerConnection>>,
        message: &PutReplica,
    ) -> Result<Receipt, Error> {
        if let Some(connection) = connection {
            return connection.send(&replica.region, Message::Put(message)).await;
        }
        let call = self.local_call(replica, "keyward:PutReplica")?;
        let put =
            async { self.put_replica(self.authorize_put(&call, message.clone()).await?).await };
        call.finish(put.await).await
    }

    async fn send_removal(
        &self,
        replica: &Replica,
        connection: Option<&mut Box<dyn PeerConnection>>,
    ) -> Result<Receipt, Error> {
        let message =
            DeleteReplica { link: Text(replica.link.clone()), name: Text(replica.name.clone()) };
        if let Some(connection) = connection {
            return connection.send(&replica.region, Message::Delete(&message)).await;
        }
        // Also for a peer that has left the configuration, which is how one is given up.
        let call = Call::by_agent(&self.core, &replica.region, "keyward:DeleteReplica");
        let delete =
            async { self.delete_replica(self.authorize_removal(&call, message).await?).await };
        call.finish(delete.await).await
    }

    fn local_call(&self, replica: &Replica, action: &str) -> Result<Call, Error> {
        if !self.replication.regions.serves(&replica.region) {
            return Err(Error::new(
                ErrorKind::Inapplicable,
                format!("{} is no longer in the agent's configuration", replica.region),
            ));
        }
        Ok(Call::by_agent(&self.core, &replica.region, action))
    }

    async fn copies(
        &self,
        secret: &Secret,
        ids: Vec<VersionId>,
    ) -> Result<Vec<VersionCopy>, Error> {
        let sealer = self.sealer_for_reading(secret, &self.wrapped_key(secret).await?).await?;
        let secret = secret.clone();
        self.core
            .store
            .read(move |tx| {
                let copy = |id: VersionId| {
                    let version =
                        versions::find(tx, &secret, &id)?.ok_or_else(Error::write_conflict)?;
                    Ok(VersionCopy {
                        name: VersionName { id, created_at: version.created_at },
                        is_binary: version.is_binary,
                        value: SecretBlob(sealer.open(&version)?.bytes),
                    })
                };
                ids.into_iter().map(copy).collect()
            })
            .await
    }
}

/// The secret as it is now, without values: its labelled versions and its newest are named.
fn manifest(tx: &Tx<'_>, replica: &Replica) -> Result<(Secret, PutReplica), Error> {
    let secret = Secret::with_id(tx, &replica.secret_id)?.ok_or_else(no_such_secret)?;
    let mut ids = versions::newest(tx, &secret, versions::KEPT)?;
    let older: Vec<_> = versions::labelled(tx, &secret)?
        .into_iter()
        .map(|version| (version.id, version.created_at))
        .filter(|name| !ids.contains(name))
        .collect();
    ids.extend(older);
    let message = PutReplica {
        link: Text(replica.link.clone()),
        name: Text(secret.name.clone()),
        suffix: Text(secret.suffix.clone()),
        primary_region: Text(secret.region.clone()),
        revision: Number(secret.revision),
        overwrite_before: replica.overwrite_before,
        kms_key_id: replica.kms_key_id.clone().map(Text),
        description: secret.description.clone().map(Text),
        tags: tags::to_list(secret.tags.clone()),
        policy: secret.policy.as_ref().map(|policy| policy.text().to_owned()),
        rotation: secret.rotation.as_ref().map(Rotation::without_run),
        stages: secret.stages.clone(),
        versions: List(
            ids.into_iter()
                .rev()
                .map(|(id, created_at)| VersionName { id: Text(id), created_at })
                .collect(),
        ),
        values: List(Vec::new()),
    };
    Ok((secret, message))
}

/// `sent` is the replica as it was before the delivery. Any change since then is still due.
fn record(
    tx: &Tx<'_>,
    sent: &Replica,
    outcome: Result<Receipt, Error>,
    is_remote: bool,
    now: jiff::Timestamp,
) -> Result<(), StoreError> {
    let Some(replica) = replicas::find(tx, &sent.link)? else { return Ok(()) };
    let is_latest = replica.revision == sent.revision;
    let updated = match outcome {
        Ok(receipt) if receipt.promoted || sent.removing => {
            return replicas::forget(tx, &sent.link);
        }
        Ok(_) => {
            let due_at = if is_latest {
                is_remote.then(|| clock::add(now, PEER_CHECK))
            } else {
                replica.due_at
            };
            Replica {
                overwrite_before: None,
                in_sync: is_latest,
                failure: None,
                attempts: 0,
                due_at,
                ..replica
            }
        }
        Err(error) => {
            let longest = if error.is_internal() {
                LONGEST_WAIT_FOR_PEER
            } else {
                LONGEST_WAIT_AFTER_REFUSAL
            };
            let wait =
                SignedDuration::from_secs(2_i64.saturating_pow(replica.attempts).min(longest));
            let due_at = if is_latest { Some(clock::add(now, wait)) } else { replica.due_at };
            Replica {
                in_sync: false,
                failure: Some(error.reason().to_owned()),
                attempts: replica.attempts.saturating_add(1),
                due_at,
                ..replica
            }
        }
    };
    replicas::save(tx, &updated)
}
