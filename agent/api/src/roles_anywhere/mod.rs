//! IAM Roles Anywhere.

mod anchors;
mod profiles;
mod records;
mod session;
mod subjects;
mod tagging;
mod wire;

use keyward_core::ErrorKind::{Invalid, InvalidTag};
use keyward_core::federation::{Anchor, Crl, Profile};
pub use session::{ACTION as CREATE_SESSION, CreateSession, ROUTE as SESSIONS};

use crate::aws::{Api, Codes};

const CODES: Codes = &[(Invalid, "ValidationException"), (InvalidTag, "ValidationException")];

pub static API: Api = Api {
    target: "",
    service: "rolesanywhere",
    operations: operations! {
        CreateTrustAnchor: Changes, CODES, anchors::create_anchor, "POST /trustanchors" => 201;
        UpdateTrustAnchor: Changes, CODES, anchors::update_anchor, "PATCH /trustanchor/{id}" => 200;
        GetTrustAnchor: Reads, CODES, records::get::<Anchor>, "GET /trustanchor/{id}" => 200;
        ListTrustAnchors: Reads, CODES, records::list::<Anchor>, "GET /trustanchors" => 200;
        EnableTrustAnchor: Changes, CODES, records::enable::<Anchor>,
            "POST /trustanchor/{id}/enable" => 200;
        DisableTrustAnchor: Changes, CODES, records::disable::<Anchor>,
            "POST /trustanchor/{id}/disable" => 200;
        DeleteTrustAnchor: Changes, CODES, records::delete::<Anchor>,
            "DELETE /trustanchor/{id}" => 200;
        PutNotificationSettings: Changes, CODES, anchors::put_notifications,
            "PATCH /put-notifications-settings" => 200;
        ResetNotificationSettings: Changes, CODES, anchors::reset_notifications,
            "PATCH /reset-notifications-settings" => 200;
        CreateProfile: Changes, CODES, profiles::create_profile, "POST /profiles" => 201;
        UpdateProfile: Changes, CODES, profiles::update_profile, "PATCH /profile/{id}" => 200;
        GetProfile: Reads, CODES, records::get::<Profile>, "GET /profile/{id}" => 200;
        ListProfiles: Reads, CODES, records::list::<Profile>, "GET /profiles" => 200;
        EnableProfile: Changes, CODES, records::enable::<Profile>,
            "POST /profile/{id}/enable" => 200;
        DisableProfile: Changes, CODES, records::disable::<Profile>,
            "POST /profile/{id}/disable" => 200;
        DeleteProfile: Changes, CODES, records::delete::<Profile>, "DELETE /profile/{id}" => 200;
        PutAttributeMapping: Changes, CODES, profiles::put_mapping,
            "PUT /profiles/{id}/mappings" => 200;
        DeleteAttributeMapping: Changes, CODES, profiles::delete_mapping,
            "DELETE /profiles/{id}/mappings" => 200;
        ImportCrl: Changes, CODES, anchors::import_crl, "POST /crls" => 201;
        UpdateCrl: Changes, CODES, anchors::update_crl, "PATCH /crl/{id}" => 200;
        GetCrl: Reads, CODES, records::get::<Crl>, "GET /crl/{id}" => 200;
        ListCrls: Reads, CODES, records::list::<Crl>, "GET /crls" => 200;
        EnableCrl: Changes, CODES, records::enable::<Crl>, "POST /crl/{id}/enable" => 200;
        DisableCrl: Changes, CODES, records::disable::<Crl>, "POST /crl/{id}/disable" => 200;
        DeleteCrl: Changes, CODES, records::delete::<Crl>, "DELETE /crl/{id}" => 200;
        GetSubject: Reads, CODES, subjects::get_subject, "GET /subject/{id}" => 200;
        ListSubjects: Reads, CODES, subjects::list_subjects, "GET /subjects" => 200;
        TagResource: Changes, CODES, tagging::tag, "POST /TagResource" => 201;
        UntagResource: Changes, CODES, tagging::untag, "POST /UntagResource" => 200;
        ListTagsForResource: Reads, CODES, tagging::list_tags, "GET /ListTagsForResource" => 200;
    },
};
