//! The APIs. Each folder has its wire types, its operations by topic, and its queries.

#[macro_use]
mod operation;

pub mod admin;
mod call;
mod jobs;
mod metrics;
pub mod private_ca;
pub mod recycle_bin;
pub mod roles_anywhere;
pub mod secrets_manager;
mod strangers;
pub mod sts;
mod trail;
pub mod vault_kv;

use std::path::PathBuf;
use std::sync::Arc;

pub use call::{Call, Effect, Resource};
pub use jobs::Jobs;
pub use operation::{APIS, Api, Operation, until_not_overtaken};
pub use trail::Trail;

use crate::audit::AuditLog;
use crate::auth::{sessions, tokens};
use crate::aws::ApiError;
use crate::clock::SharedClock;
use crate::keys::envelope::Envelope;
use crate::keys::registry::Registry;
use crate::store::Store;

/// What every service works with.
pub struct Core {
    pub account: String,
    pub data_dir: PathBuf,
    pub clock: SharedClock,
    pub store: Store,
    pub keys: Registry,
    pub envelope: Arc<Envelope>,
    pub audit: AuditLog,
    /// By action.
    pub requests: crate::metrics::Timings,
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

    pub fn start_jobs(self: &Arc<Self>) {
        let (jobs, ca, secrets) = (&self.jobs, &self.private_ca, &self.secrets);
        jobs.repeat("renew CRLs", self, Some(&ca.crls.changed), |all| {
            Box::pin(all.private_ca.renew_due_crls())
        });
        jobs.repeat("write audit reports", self, Some(&ca.reports.requested), |all| {
            Box::pin(all.private_ca.write_reports())
        });
        jobs.repeat("remove deleted CAs", self, None, |all| Box::pin(all.private_ca.purge()));
        jobs.repeat("remove deleted secrets", self, None, |all| Box::pin(all.secrets.purge()));
        jobs.repeat("empty the bin", self, None, |all| Box::pin(all.bin.expire()));
        jobs.repeat("prune old versions", self, None, |all| Box::pin(all.secrets.prune()));
        jobs.repeat("start rotations", self, Some(&secrets.rotations.requested), |all| {
            Box::pin(all.secrets.start_due_rotations(&all.jobs))
        });
        jobs.repeat("replicate", self, Some(&secrets.replication.changed), |all| {
            Box::pin(all.secrets.deliver_due_replicas(&all.jobs))
        });
        jobs.repeat("re-wrap data keys", self, Some(&self.core.envelope.rotation_started), |all| {
            Box::pin(async { Ok(all.core.envelope.continue_rotations(&all.jobs.stop).await?) })
        });
        jobs.repeat("warn of expiring certificates", self, None, |all| {
            Box::pin(all.anywhere.log_notices())
        });
        jobs.repeat("destroy unused keys", self, None, |all| {
            Box::pin(async { Ok(all.core.keys.sweep().await?) })
        });
        jobs.repeat("sign the audit log", self, None, |all| {
            Box::pin(all.checkpoints.make_if_due())
        });
        jobs.repeat("make recovery copies", self, None, |all| {
            Box::pin(all.admin.make_recovery_copies(&all.jobs.stop))
        });
        jobs.repeat("drop abandoned backups", self, None, |all| {
            Box::pin(all.backups.drop_abandoned())
        });
        jobs.repeat("sum up omitted refusals", self, None, |all| {
            Box::pin(all.core.summarize_strangers_if_due())
        });
        jobs.repeat("wipe what has expired", self, None, |all| Box::pin(all.core.wipe_expired()));
    }
}

impl Core {
    async fn wipe_expired(&self) -> Result<(), ApiError> {
        self.envelope.expire_cache();
        let now = self.clock.now();
        if self.store.read(move |tx| sessions::any_expired(tx, now)).await? {
            self.store.write(move |tx| sessions::remove_expired(tx, now)).await?;
        }
        if self.store.read(move |tx| tokens::any_expired(tx, now)).await? {
            self.store.write(move |tx| tokens::remove_expired(tx, now)).await?;
        }
        self.store.scrub_erased().await;
        Ok(())
    }
}
