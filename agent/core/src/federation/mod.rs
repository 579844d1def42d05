//! Sessions for the holders of certificates: trust anchors, profiles, CRLs and subjects.

mod anchors;
mod attributes;
mod crls;
mod hosts;
mod notifications;
mod profiles;
mod queries;
mod records;
mod session;
mod subjects;
mod trust;

use std::sync::Arc;

pub use anchors::{Anchor, Source, SourceData, SourceType};
pub use attributes::{Field, MappingRule};
pub use crls::Crl;
pub(crate) use hosts::HostRecords;
use keyward_base::arn::Arn;
pub use notifications::{Channel, Event, NotificationSetting};
pub use profiles::{Profile, ProfileChanges, Tip};
pub use records::{Changed, Common, Content, Naming, OnRecord, Record};
pub use session::{Applicant, Granted, SessionRequest};
pub(crate) use subjects::SURPLUS as SURPLUS_SUBJECTS;
pub use subjects::{KIND as SUBJECT_KIND, Subject, iso_time};
pub use trust::refusal;

use crate::Core;

/// In ARNs.
const SERVICE: &str = "rolesanywhere";

pub struct Federation {
    core: Arc<Core>,
    notices: notifications::Notices,
    refusals: subjects::RefusalLimits,
    validations: trust::Validations,
}

impl Federation {
    pub(crate) fn new(core: Arc<Core>) -> Self {
        Self {
            core,
            notices: Default::default(),
            refusals: Default::default(),
            validations: Default::default(),
        }
    }

    pub fn arn(&self, region: &str, kind: &str, id: &str) -> String {
        arn(&self.core.account, region, kind, id)
    }
}

fn arn(account: &str, region: &str, kind: &str, id: &str) -> String {
    Arn::new(SERVICE, region, account, &format!("{kind}/{id}")).to_string()
}
