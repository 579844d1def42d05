//! IAM Roles Anywhere.

mod anchors;
mod attributes;
mod crls;
mod notifications;
mod profiles;
mod queries;
mod records;
mod session;
mod subjects;
mod tagging;
mod trust;
mod wire;

use std::sync::Arc;

use anchors::Anchor;
use crls::Crl;
use keyward_base::arn::Arn;
use profiles::Profile;
pub use session::{ACTION as CREATE_SESSION, ROUTE as SESSIONS};

use super::{Api, Core};

const INVALID: &str = "ValidationException";

pub static API: Api = Api {
    target: "",
    service: "rolesanywhere",
    operations: operations! {
        CreateTrustAnchor: Changes, INVALID, anywhere.create_anchor, "POST /trustanchors" => 201;
        UpdateTrustAnchor: Changes, INVALID, anywhere.update_anchor, "PATCH /trustanchor/{id}" => 200;
        GetTrustAnchor: Reads, INVALID, anywhere.get::<Anchor>, "GET /trustanchor/{id}" => 200;
        ListTrustAnchors: Reads, INVALID, anywhere.list::<Anchor>, "GET /trustanchors" => 200;
        EnableTrustAnchor: Changes, INVALID, anywhere.enable::<Anchor>, "POST /trustanchor/{id}/enable" => 200;
        DisableTrustAnchor: Changes, INVALID, anywhere.disable::<Anchor>, "POST /trustanchor/{id}/disable" => 200;
        DeleteTrustAnchor: Changes, INVALID, anywhere.delete::<Anchor>, "DELETE /trustanchor/{id}" => 200;
        PutNotificationSettings: Changes, INVALID, anywhere.put_notifications, "PATCH /put-notifications-settings" => 200;
        ResetNotificationSettings: Changes, INVALID, anywhere.reset_notifications, "PATCH /reset-notifications-settings" => 200;
        CreateProfile: Changes, INVALID, anywhere.create_profile, "POST /profiles" => 201;
        UpdateProfile: Changes, INVALID, anywhere.update_profile, "PATCH /profile/{id}" => 200;
        GetProfile: Reads, INVALID, anywhere.get::<Profile>, "GET /profile/{id}" => 200;
        ListProfiles: Reads, INVALID, anywhere.list::<Profile>, "GET /profiles" => 200;
        EnableProfile: Changes, INVALID, anywhere.enable::<Profile>, "POST /profile/{id}/enable" => 200;
        DisableProfile: Changes, INVALID, anywhere.disable::<Profile>, "POST /profile/{id}/disable" => 200;
        DeleteProfile: Changes, INVALID, anywhere.delete::<Profile>, "DELETE /profile/{id}" => 200;
        PutAttributeMapping: Changes, INVALID, anywhere.put_mapping, "PUT /profiles/{id}/mappings" => 200;
        DeleteAttributeMapping: Changes, INVALID, anywhere.delete_mapping, "DELETE /profiles/{id}/mappings" => 200;
        ImportCrl: Changes, INVALID, anywhere.import_crl, "POST /crls" => 201;
        UpdateCrl: Changes, INVALID, anywhere.update_crl, "PATCH /crl/{id}" => 200;
        GetCrl: Reads, INVALID, anywhere.get::<Crl>, "GET /crl/{id}" => 200;
        ListCrls: Reads, INVALID, anywhere.list::<Crl>, "GET /crls" => 200;
        EnableCrl: Changes, INVALID, anywhere.enable::<Crl>, "POST /crl/{id}/enable" => 200;
        DisableCrl: Changes, INVALID, anywhere.disable::<Crl>, "POST /crl/{id}/disable" => 200;
        DeleteCrl: Changes, INVALID, anywhere.delete::<Crl>, "DELETE /crl/{id}" => 200;
        GetSubject: Reads, INVALID, anywhere.get_subject, "GET /subject/{id}" => 200;
        ListSubjects: Reads, INVALID, anywhere.list_subjects, "GET /subjects" => 200;
        TagResource: Changes, INVALID, anywhere.tag, "POST /TagResource" => 201;
        UntagResource: Changes, INVALID, anywhere.untag, "POST /UntagResource" => 200;
        ListTagsForResource: Reads, INVALID, anywhere.list_tags, "GET /ListTagsForResource" => 200;
    },
};

pub struct RolesAnywhere {
    core: Arc<Core>,
    notices: notifications::Notices,
    refusals: subjects::RefusalLimits,
}

impl RolesAnywhere {
    pub fn new(core: Arc<Core>) -> Self {
        Self { core, notices: Default::default(), refusals: Default::default() }
    }

    fn arn(&self, region: &str, kind: &str, id: &str) -> String {
        Arn::new(API.service, region, &self.core.account, &format!("{kind}/{id}")).to_string()
    }
}
