//! Wires the services together, and lists their scheduled jobs.

use std::path::PathBuf;
use std::sync::Arc;

use keyward_base::clock::SharedClock;
use keyward_base::metrics::Timings;
use keyward_store::Store;
use keyward_store::audit::AuditLog;
use tokio::sync::Notify;

use crate::audit::refusals::AnonymousRefusals;
use crate::audit::{Audit, Checkpoints};
use crate::backup::Backups;
use crate::backup::values::ValueCheck;
use crate::ca::Authorities;
use crate::clock_watch::ClockWatch;
use crate::directory::Directory;
use crate::federation::Federation;
use crate::hosts::Hosts;
use crate::identity::{Authenticator, sessions, tokens, users};
use crate::jobs::Jobs;
use crate::jobs::backlog::Backlog;
use crate::jobs::leadership::Leadership;
use crate::keys::KeyOwner;
use crate::keys::envelope::Envelope;
use crate::keys::management::WrappingKeys;
use crate::keys::registry::Registry;
use crate::kv::Kv;
use crate::memory::Memory;
use crate::retention::{RecycleBin, locks};
use crate::secrets::Secrets;
use crate::secrets::replication::Replication;
use crate::secrets::rotation::Rotations;
use crate::status::{ExpiringCounts, HealthCheck};
use crate::{Error, ErrorKind, Pending, audit, ca, federation, hosts, keys, kv, secrets};

/// Whatever keeps keys in a device. Joining and restoring go through this list.
pub(crate) static KEY_OWNERS: &[&dyn KeyOwner] =
    &[&ca::retention::CaKeys, &keys::retention::Wrappers];

/// Whatever keeps values that may be longer than a page of the database.
pub(crate) static VALUE_CHECKS: &[ValueCheck] =
    &[kv::unreadable_values, secrets::unreadable_values];

/// Whatever is finished in batches.
pub(crate) static BACKLOGS: &[Backlog] = &[
    ca::PURGED,
    federation::SURPLUS_SUBJECTS,
    hosts::EXPIRED_CHALLENGES,
    kv::removal::PRUNINGS,
    kv::removal::REMOVALS,
    locks::ENDED_LOCKS,
    locks::NEW_LOCKS,
    sessions::ENDED,
    sessions::EXPIRED,
    tokens::EXPIRED,
    users::DELETED,
];

/// What every service works with. Front ends reach the store and the keys only through a service.
pub struct Core {
    pub account: String,
    pub clock: SharedClock,
    /// By action.
    pub requests: Timings,
    pub memory: Memory,
    pub(crate) data_dir: PathBuf,
    pub(crate) store: Store,
    pub(crate) clock_watch: ClockWatch,
    pub(crate) leadership: Leadership,
    pub(crate) keys: Registry,
    pub(crate) envelope: Arc<Envelope>,
    pub(crate) audit: AuditLog,
    pub(crate) refusals: AnonymousRefusals,
    pub(crate) error_code: fn(ErrorKind) -> &'static str,
}

pub struct Services {
    pub core: Arc<Core>,
    pub jobs: Jobs,
    pub authenticator: Authenticator,
    pub audit: Arc<Audit>,
    pub backups: Backups,
    pub bin: RecycleBin,
    pub cas: Arc<Authorities>,
    pub directory: Directory,
    pub federation: Federation,
    pub hosts: Hosts,
    pub keys: Arc<WrappingKeys>,
    pub kv: Arc<Kv>,
    pub secrets: Arc<Secrets>,
    pub(crate) checkpoints: Arc<Checkpoints>,
    pub(crate) health: HealthCheck,
    pub(crate) expiring: ExpiringCounts,
    pub(crate) started_at: jiff::Timestamp,
}

/// What the agent has opened for the services.
pub struct Parts {
    pub data_dir: PathBuf,
    pub clock: SharedClock,
    pub store: Store,
    pub devices: keyward_device::Devices,
    pub audit: AuditLog,
}

/// What the services take from the configuration.
pub struct Options {
    pub account: String,
    pub largest_body: usize,
    pub checkpoint_interval: jiff::SignedDuration,
    pub audit_limits: audit::Limits,
    pub key_cache: keys::envelope::CacheSettings,
    pub recovery_key: Option<keys::envelope::RecoveryKey>,
    pub cas: ca::Options,
    /// The CAs that vouch for the TPMs of hosts.
    pub manufacturer_roots: Vec<keyward_pki::certificate::Certificate>,
    pub rotations: Rotations,
    pub replication: Replication,
    /// What the audit log calls a failure of the agent's own work.
    pub error_code: fn(ErrorKind) -> &'static str,
}

impl Services {
    pub async fn new(
        parts: Parts,
        options: Options,
    ) -> Result<Arc<Self>, keyward_store::StoreError> {
        let Parts { data_dir, clock, store, devices, audit } = parts;
        let keys = Registry::open(store.clone(), devices, clock.clone()).await?;
        let envelope = Arc::new(Envelope::new(
            store.clone(),
            keys.clone(),
            clock.clone(),
            options.key_cache,
            options.recovery_key,
        ));
        let authenticator =
            Authenticator::new(&options.account, store.clone(), envelope.clone(), clock.clone());
        let core = Arc::new(Core {
            account: options.account,
            clock_watch: ClockWatch::open(&store, clock.clone()).await?,
            clock,
            requests: Timings::default(),
            memory: Memory::new(options.largest_body),
            data_dir,
            store,
            leadership: Leadership::default(),
            keys,
            envelope,
            audit,
            refusals: AnonymousRefusals::default(),
            error_code: options.error_code,
        });
        let jobs = Jobs::default();
        let checkpoints = Arc::new(Checkpoints::new(core.clone(), options.checkpoint_interval));
        let audit = Arc::new(Audit::new(
            core.clone(),
            jobs.clone(),
            checkpoints.clone(),
            options.audit_limits,
        ));
        let cas = Arc::new(Authorities::new(core.clone(), options.cas));
        let keys = Arc::new(WrappingKeys::new(core.clone()));
        let kv = Arc::new(Kv::new(core.clone()));
        let secrets = Arc::new(Secrets::new(core.clone(), options.rotations, options.replication));
        Ok(Arc::new(Self {
            authenticator,
            backups: Backups::new(core.clone(), audit.clone(), checkpoints.clone()),
            audit,
            bin: RecycleBin::new(
                core.clone(),
                vec![cas.clone(), keys.clone(), kv.clone(), secrets.clone()],
            ),
            hosts: Hosts::new(core.clone(), cas.clone(), options.manufacturer_roots),
            cas,
            directory: Directory::new(core.clone()),
            federation: Federation::new(core.clone()),
            keys,
            kv,
            secrets,
            checkpoints,
            health: HealthCheck::default(),
            expiring: ExpiringCounts::default(),
            started_at: core.clock.now(),
            jobs,
            core,
        }))
    }

    /// A failure is only logged, since the device may need attention that takes a running agent.
    pub async fn prepare_audit_key(&self) {
        if let Err(error) = self.checkpoints.ensure_key().await {
            tracing::warn!("there is no key for the audit log yet: {}", error.reason());
        }
    }

    /// Call once no request or job is under way.
    pub async fn close(&self) {
        if let Err(error) = self.core.summarize_refusals().await {
            tracing::warn!("cannot sum up omitted refusals: {}", error.reason());
        }
        if let Err(error) = self.checkpoints.make().await {
            tracing::warn!("the audit log ends without a checkpoint: {}", error.reason());
        }
        if let Err(error) = self.core.clock_watch.save(&self.core.store).await {
            tracing::warn!(%error, "cannot record the clock's reading");
        }
        self.core.envelope.clear_cache();
        self.core.store.close().await;
        self.core.audit.close().await;
        self.core.keys.devices().close().await;
    }

    pub async fn start_jobs(self: &Arc<Self>) {
        self.core.leadership.contend(&self.core.store, &self.jobs).await;
        let (jobs, ca, secrets) = (&self.jobs, &self.cas, &self.secrets);
        self.schedule("renew CRLs", Some(&ca.crls.changed), |all| {
            Box::pin(all.cas.renew_due_crls())
        });
        self.schedule("write audit reports", Some(&ca.reports.requested), |all| {
            Box::pin(all.cas.write_reports())
        });
        self.schedule("remove deleted CAs", None, |all| Box::pin(all.cas.purge()));
        self.schedule("remove deleted secrets", None, |all| Box::pin(all.secrets.purge()));
        self.schedule("empty the bin", None, |all| Box::pin(all.bin.expire(&all.jobs.stop)));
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
            Box::pin(all.federation.log_notices())
        });
        self.schedule("destroy unused keys", None, |all| {
            Box::pin(async { Ok(all.core.keys.sweep().await?) })
        });
        self.schedule("make recovery copies", None, |all| {
            Box::pin(all.keys.make_recovery_copies())
        });
        self.schedule("finish deletions", None, |all| {
            Box::pin(all.core.work_off(BACKLOGS, || all.core.leadership.is_leading()))
        });
        jobs.repeat("record the clock's reading", self, None, |all| {
            Box::pin(async { Ok(all.core.clock_watch.save_if_due(&all.core.store).await?) })
        });
        jobs.repeat("watch the agent's health", self, None, |all| Box::pin(all.watch()));
        jobs.repeat("keep the audit log within its limits", self, None, |all| {
            Box::pin(all.audit.prune())
        });
        jobs.repeat("sign the audit log", self, None, |all| {
            Box::pin(all.checkpoints.make_if_due())
        });
        jobs.repeat("drop abandoned backups", self, None, |all| {
            Box::pin(all.backups.drop_abandoned())
        });
        jobs.repeat("sum up omitted refusals", self, None, |all| {
            Box::pin(all.core.summarize_refusals_if_due())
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
    async fn wipe_expired(&self) -> Result<(), Error> {
        self.envelope.expire_cache();
        self.store.scrub_erased().await;
        Ok(())
    }

    /// What decides whether something has had its time. After a jump of the clock it lags that.
    pub(crate) fn confirmed_time(&self) -> jiff::Timestamp {
        self.clock_watch.confirmed_time()
    }
}
