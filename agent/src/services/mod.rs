//! The APIs. Each folder has its wire types, its operations by topic, and its queries.

#[macro_use]
mod operation;

pub mod admin;
mod call;
mod jobs;
pub mod private_ca;
mod trail;

use std::path::PathBuf;
use std::sync::Arc;

pub use call::{Call, Effect, Resource};
pub use jobs::Jobs;
pub use operation::{APIS, Api, Operation};
pub use trail::Trail;

use crate::audit::AuditLog;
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
}

pub struct Services {
    pub core: Arc<Core>,
    pub admin: admin::Admin,
    pub private_ca: private_ca::PrivateCa,
}

impl Services {
    pub fn new(core: Core, private_ca: private_ca::Options) -> Arc<Self> {
        let core = Arc::new(core);
        Arc::new(Self {
            admin: admin::Admin::new(core.clone()),
            private_ca: private_ca::PrivateCa::new(core.clone(), private_ca),
            core,
        })
    }

    pub fn start_jobs(self: &Arc<Self>, jobs: &Jobs) {
        let ca = &self.private_ca;
        jobs.repeat("renew CRLs", self, Some(ca.crls.changed.clone()), |services| {
            Box::pin(services.private_ca.renew_due_crls())
        });
        jobs.repeat("write audit reports", self, Some(ca.reports.requested.clone()), |services| {
            Box::pin(services.private_ca.write_reports())
        });
        jobs.repeat("remove deleted CAs", self, None, |services| {
            Box::pin(services.private_ca.purge())
        });
        jobs.repeat("destroy unused keys", self, None, |services| {
            Box::pin(async { Ok(services.core.keys.sweep().await?) })
        });
        jobs.repeat("wipe cached keys", self, None, |services| {
            services.core.envelope.expire_cache();
            Box::pin(async { Ok(()) })
        });
    }
}
