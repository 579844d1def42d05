//! The requests of Roles Anywhere. Its replies are made from the stored records.

use std::collections::BTreeMap;

use keyward_base::bounded::{Blob, List, Number, Text};
use keyward_core::federation::{
    Channel, Event, Field, MappingRule, NotificationSetting, Source, Tip,
};

/// As `shapes!`, in this service's camelCase.
macro_rules! camel_case {
    ($($item:item)+) => {$(
        #[serde_with::skip_serializing_none]
        #[derive(Clone, serde::Serialize, serde::Deserialize)]
        #[serde(rename_all = "camelCase", deny_unknown_fields)]
        $item
    )+};
}

pub type Identifier = Text<1, 1011>;
pub type Name = Text<1, 255>;
pub type Alias = Text<0, 256>;
pub type Tags = List<Tag, 0, 200>;
pub type Seconds = Number<900, 43_200>;

camel_case! {
    pub struct Named {
        pub id: Identifier,
    }

    pub struct Listing {
        pub next_token: Option<Text<1, 10_000>>,
        pub page_size: Option<Number<1, { i64::MAX }>>,
    }

    pub struct Tag {
        pub key: String,
        pub value: String,
    }

    pub struct TagResource {
        pub resource_arn: Identifier,
        pub tags: Tags,
    }

    pub struct UntagResource {
        pub resource_arn: Identifier,
        pub tag_keys: List<Text<1, 128>, 0, 200>,
    }

    pub struct ListTags {
        pub resource_arn: Identifier,
    }




    pub struct NotificationKey {
        pub event: Event,
        pub channel: Option<Channel>,
    }

    pub struct CreateAnchor {
        pub name: Name,
        pub alias_name: Option<Alias>,
        pub enabled: Option<bool>,
        pub tags: Option<Tags>,
        pub source: Source,
        pub crl_dp_revocation_enabled: Option<bool>,
        pub notification_settings: Option<List<NotificationSetting, 0, 50>>,
    }

    pub struct UpdateAnchor {
        pub id: Identifier,
        pub name: Option<Name>,
        pub alias_name: Option<Alias>,
        pub source: Option<Source>,
        pub crl_dp_revocation_enabled: Option<bool>,
    }

    pub struct PutNotifications {
        pub trust_anchor_id: Identifier,
        pub notification_settings: List<NotificationSetting, 0, 50>,
    }

    pub struct ResetNotifications {
        pub trust_anchor_id: Identifier,
        pub notification_setting_keys: List<NotificationKey, 0, 50>,
    }


    pub struct CreateProfile {
        pub name: Name,
        pub alias_name: Option<Alias>,
        pub enabled: Option<bool>,
        pub tags: Option<Tags>,
        pub role_arns: List<Identifier, 0, 250>,
        pub session_policy: Option<String>,
        pub managed_policy_arns: Option<List<Text<1, 200>, 0, 50>>,
        pub duration_seconds: Option<Seconds>,
        pub accept_role_session_name: Option<bool>,
        pub require_instance_properties: Option<bool>,
        pub tip_configuration: Option<Tip>,
    }

    pub struct UpdateProfile {
        pub id: Identifier,
        pub name: Option<Name>,
        pub alias_name: Option<Alias>,
        pub role_arns: Option<List<Identifier, 0, 250>>,
        pub session_policy: Option<Text<1, 100_000>>,
        pub managed_policy_arns: Option<List<Text<1, 200>, 0, 50>>,
        pub duration_seconds: Option<Seconds>,
        pub accept_role_session_name: Option<bool>,
        pub tip_configuration: Option<Tip>,
    }


    pub struct PutMapping {
        pub id: Identifier,
        pub certificate_field: Field,
        pub mapping_rules: List<MappingRule, 0, 50>,
    }

    pub struct DeleteMapping {
        pub id: Identifier,
        pub certificate_field: Field,
        pub specifiers: Option<Vec<String>>,
    }

    pub struct ImportCrl {
        pub name: Name,
        pub alias_name: Option<Alias>,
        pub enabled: Option<bool>,
        pub tags: Option<Tags>,
        pub crl_data: Blob<1, 300_000>,
        pub trust_anchor_arn: Identifier,
    }

    pub struct UpdateCrl {
        pub id: Identifier,
        pub name: Option<Name>,
        pub alias_name: Option<Alias>,
        pub crl_data: Option<Blob<1, 300_000>>,
    }

    pub struct CreateSession {
        pub profile_arn: Identifier,
        pub role_arn: Identifier,
        pub trust_anchor_arn: Identifier,
        pub duration_seconds: Option<Seconds>,
        pub role_session_name: Option<Text<2, 64>>,
        pub instance_properties: Option<BTreeMap<String, Text<1, 200>>>,
        /// AWS ignores it too.
        pub session_name: Option<String>,
    }
}
