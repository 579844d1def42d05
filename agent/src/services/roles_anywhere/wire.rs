//! The requests of Roles Anywhere. Its replies are made from the stored records.

use std::collections::BTreeMap;

use keyward_base::named_enum;

use crate::aws::constraints::{Blob, List, Number, Text};

/// As `shapes!`, in this service's camelCase.
macro_rules! camel_case {
    ($($item:item)+) => {$(
        #[serde_with::skip_serializing_none]
        #[derive(Clone, serde::Serialize, serde::Deserialize)]
        #[serde(rename_all = "camelCase", deny_unknown_fields)]
        $item
    )+};
}
pub(super) use camel_case;

pub type Identifier = Text<1, 1011>;
pub type Name = Text<1, 255>;
pub type Alias = Text<0, 256>;
pub type Tags = List<Tag, 0, 200>;
pub type Seconds = Number<900, 43_200>;

named_enum! {
    pub enum SourceType {
        PrivateCa = "AWS_ACM_PCA",
        Bundle = "CERTIFICATE_BUNDLE",
        Repository = "SELF_SIGNED_REPOSITORY",
    }
}

named_enum! {
    pub enum Event {
        CaExpiry = "CA_CERTIFICATE_EXPIRY",
        EndEntityExpiry = "END_ENTITY_CERTIFICATE_EXPIRY",
    }
}

named_enum! {
    pub enum Channel {
        All = "ALL",
    }
}

named_enum! {
    pub enum Field {
        Subject = "x509Subject",
        Issuer = "x509Issuer",
        AlternativeName = "x509SAN",
    }
}

named_enum! {
    pub enum TipStatus {
        Enabled = "ENABLED",
        Disabled = "DISABLED",
    }
}

named_enum! {
    pub enum TipSubjectType {
        User = "user",
        Workload = "workload",
    }
}

named_enum! {
    pub enum TipSubjectSource {
        Uri = "x509SAN/URI",
        CommonName = "x509Subject/CN",
    }
}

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

    pub struct Source {
        pub source_type: SourceType,
        pub source_data: SourceData,
    }

    pub struct SourceData {
        pub x509_certificate_data: Option<Text<1, 204_800>>,
        pub acm_pca_arn: Option<Identifier>,
    }

    pub struct NotificationSetting {
        pub enabled: bool,
        pub event: Event,
        pub threshold: Option<Number<1, 360>>,
        pub channel: Option<Channel>,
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

    pub struct Tip {
        pub status: TipStatus,
        pub subject_type: Option<TipSubjectType>,
        pub subject_source: Option<TipSubjectSource>,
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

    pub struct MappingRule {
        pub specifier: Text<0, 60>,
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
