//! The APIs. Each folder has its wire types, its operations by topic, and its queries.

#[macro_use]
mod operation;

pub mod admin;
mod call;
mod jobs;
pub mod joining;
mod leadership;
mod metrics;
mod policy_check;
pub mod private_ca;
pub mod recycle_bin;
mod resource;
pub mod roles_anywhere;
pub mod secrets_manager;
mod strangers;
pub mod sts;
mod trail;
pub mod vault_kv;

use std::path::PathBuf;
use std::sync::Arc;

pub use call::{Attachments, Call, Effect};
pub use jobs::Jobs;
use keyward_base::clock::SharedClock;
use keyward_store::Store;
use keyward_store::audit::AuditLog;
use operation::Pending;
pub use operation::{APIS, Api, Operation, until_not_overtaken};
pub use policy_check::Permit;
pub use resource::{Attributes, Resource};
use tokio::sync::Notify;
pub use trail::Trail;

use crate::auth::{sessions, tokens};
use crate::aws::ApiError;
use crate::keys::envelope::Envelope;
use crate::keys::registry::Registry;

/// How often a request that waits for a job looks, since another agent may be running it.
const POLL_INTERVAL: std::time::Duration = std::time::Duration::from_millis(100);

/// What every service works with.
pub struct Core {
    pub account: String,
    pub data_dir: PathBuf,
    pub clock: SharedClock,
    pub store: Store,
    pub leadership: leadership::Leadership,
    pub keys: Registry,
    pub envelope: Arc<Envelope>,
    pub audit: AuditLog,
    /// By action.
    pub requests: keyward_base::metrics::Timings,
    pub memory: crate::memory::Memory,
    pub strangers: strangers::Strangers,
}

pub struct Services {
    pub core: Arc<Core>,
    pub jobs: Jobs,
    pub admin: admin::Admin,
    pub backups: admin::Backups,
    pub checkpoints: Arc<admin::Checkpoints>,
    pub private_ca: private_ca::PrivateCa,
    pub secrets: Arc<secrets_manager::SecretsManager>,
    pub kv: Arc<vault_kv::Kv>,
    pub bin: recycle_bin::RecycleBin,
    pub anywhere: roles_anywhere::RolesAnywhere,
    pub sts: sts::Sts,
}

/// What the services take from the configuration.
pub struct Options {
    pub checkpoint_interval: jiff::SignedDuration,
    pub private_ca: private_ca::Options,
    pub rotations: secrets_manager::rotation::Rotations,
    pub replication: secrets_manager::replication::Replication,
}

impl Services {
    pub fn new(core: Core, options: Options) -> Arc<Self> {
        let (core, jobs) = (Arc::new(core), Jobs::default());
        let secrets = Arc::new(secrets_manager::SecretsManager::new(
            core.clone(),
            options.rotations,
            options.replication,
        ));
        let kv = Arc::new(vault_kv::Kv::new(core.clone()));
        let checkpoints =
            Arc::new(admin::Checkpoints::new(core.clone(), options.checkpoint_interval));
        Arc::new(Self {
            backups: admin::Backups::new(core.clone(), checkpoints.clone()),
            checkpoints,
            admin: admin::Admin::new(core.clone(), jobs.stop.clone()),
            jobs,
            private_ca: private_ca::PrivateCa::new(core.clone(), options.private_ca),
            bin: recycle_bin::RecycleBin::new(core.clone(), secrets.clone(), kv.clone()),
            secrets,
            kv,
            anywhere: roles_anywhere::RolesAnywhere::new(core.clone()),
            sts: sts::Sts,
            core,
        })
    }

    pub async fn start_jobs(self: &Arc<Self>) {
        self.core.leadership.contend(&self.core.store, &self.jobs).await;
        let (jobs, ca, secrets) = (&self.jobs, &self.private_ca, &self.secrets);
        self.schedule("renew CRLs", Some(&ca.crls.changed), |all| {
            Box::pin(all.private_ca.renew_due_crls())
        });
        self.schedule("write audit reports", Some(&ca.reports.requested), |all| {
            Box::pin(all.private_ca.write_reports())
        });
        self.schedule("remove deleted CAs", None, |all| Box::pin(all.private_ca.purge()));
        self.schedule("remove deleted secrets", None, |all| Box::pin(all.secrets.purge()));
        self.schedule("empty the bin", None, |all| Box::pin(all.bin.expire()));
        self.schedule("prune old versions", None, |all| Box::pin(all.secrets.prune()));
        self.schedule("start rotations", Some(&secrets.rotations.requested), |all| {
            Box::pin(all.secrets.start_due_rotations(&all.jobs))
        });
        self.schedule("replicate", Some(&secrets.replication.changed), |all| {
            Box::pin(all.secrets.deliver_due_replicas())
        });
        self.schedule("re-wrap data keys", Some(&self.core.envelope.rotation_started), |all| {
            Box::pin(async {
                Ok(all.core.envelope.continue_rotations(&all.core.leadership.term()).await?)
            })
        });
        self.schedule("warn of expiring certificates", None, |all| {
            Box::pin(all.anywhere.log_notices())
        });
        self.schedule("destroy unused keys", None, |all| {
            Box::pin(async { Ok(all.core.keys.sweep().await?) })
        });
        self.schedule("make recovery copies", None, |all| {
            Box::pin(all.admin.make_recovery_copies())
        });
        self.schedule("remove expired credentials", None, |all| {
            Box::pin(all.core.remove_expired())
        });

        jobs.repeat("sign the audit log", self, None, |all| {
            Box::pin(all.checkpoints.make_if_due())
        });
        jobs.repeat("drop abandoned backups", self, None, |all| {
            Box::pin(all.backups.drop_abandoned())
        });
        jobs.repeat("sum up omitted refusals", self, None, |all| {
            Box::pin(all.core.summarize_strangers_if_due())
        });
        jobs.repeat("wipe what has expired", self, None, |all| Box::pin(all.core.wipe_expired()));
    }

    /// For work on the stored data, which one agent does for all that share it.
    fn schedule(
        self: &Arc<Self>,
        name: &'static str,
        wake: Option<&Arc<Notify>>,
        job: fn(&Self) -> Pending<'_, ()>,
    ) {
        self.jobs.repeat(name, self, wake, move |all| {
            if all.core.leadership.is_leading() { job(all) } else { Box::pin(async { Ok(()) }) }
        });
    }
}

impl Core {
    async fn wipe_expired(&self) -> Result<(), ApiError> {
        self.envelope.expire_cache();
        self.store.scrub_erased().await;
        Ok(())
    }

    async fn remove_expired(&self) -> Result<(), ApiError> {
        let now = self.clock.now();
        if self.store.read(move |tx| sessions::any_expired(tx, now)).await? {
            self.store.write(move |tx| sessions::remove_expired(tx, now)).await?;
        }
        if self.store.read(move |tx| tokens::any_expired(tx, now)).await? {
            self.store.write(move |tx| tokens::remove_expired(tx, now)).await?;
        }
        Ok(())
    }
}
