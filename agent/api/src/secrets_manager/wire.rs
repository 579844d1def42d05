//! Secrets Manager's requests and replies, with the limits of its service model.

use std::collections::BTreeMap;

use keyward_base::bounded::{List, Number, SecretBlob, SecretText, Text};
use keyward_core::secrets::replication::ReplicaState;
use keyward_core::secrets::{FilterKey, MAX_VALUE_BYTES, SortBy, SortOrder};
use keyward_core::tags::Tag;
use serde::de::IgnoredAny;

use crate::aws::members::Epoch;

pub type SecretId = Text<1, 2048>;
pub type VersionId = Text<32, 64>;
pub type Stage = Text<1, 256>;
pub type KeyName = Text<0, 2048>;

shapes! {
    pub struct RotationRules {
        pub automatically_after_days: Option<Number<1, 1000>>,
        pub duration: Option<Text<2, 3>>,
        pub schedule_expression: Option<Text<1, 256>>,
    }
}

requests! {
    pub struct Named {
        pub secret_id: SecretId,
    }

    pub struct Create {
        pub name: Text<1, 512>,
        pub client_request_token: Option<VersionId>,
        pub description: Option<Text<0, 2048>>,
        pub kms_key_id: Option<KeyName>,
        pub secret_binary: Option<SecretBlob<MAX_VALUE_BYTES>>,
        pub secret_string: Option<SecretText<MAX_VALUE_BYTES>>,
        pub tags: Option<Vec<Tag>>,
        pub add_replica_regions: Option<List<ReplicaRegion, 1, 64>>,
        pub force_overwrite_replica_secret: Option<bool>,
        pub r#type: Option<Text<0, 256>>,
        #[serde(rename = "CrossAccountPrimaryARN")]
        pub cross_account_primary_arn: Option<IgnoredAny>,
    }

    pub struct ReplicaRegion {
        pub region: Text<1, 128>,
        pub kms_key_id: Option<KeyName>,
    }

    pub struct Update {
        pub secret_id: SecretId,
        pub client_request_token: Option<VersionId>,
        pub description: Option<Text<0, 2048>>,
        pub kms_key_id: Option<KeyName>,
        pub secret_binary: Option<SecretBlob<MAX_VALUE_BYTES>>,
        pub secret_string: Option<SecretText<MAX_VALUE_BYTES>>,
        pub r#type: Option<Text<0, 256>>,
    }

    pub struct Delete {
        pub secret_id: SecretId,
        pub recovery_window_in_days: Option<Number<7, 30>>,
        pub force_delete_without_recovery: Option<bool>,
    }

    pub struct ListSecrets {
        pub include_planned_deletion: Option<bool>,
        pub max_results: Option<Number<1, 100>>,
        pub next_token: Option<String>,
        pub filters: Option<List<Filter, 0, 10>>,
        pub sort_order: Option<SortOrder>,
        pub sort_by: Option<SortBy>,
    }

    pub struct Filter {
        pub key: FilterKey,
        pub values: List<Text<0, 512>, 1, 10>,
    }

    pub struct GetValue {
        pub secret_id: SecretId,
        pub version_id: Option<VersionId>,
        pub version_stage: Option<Stage>,
    }

    pub struct GetValues {
        pub secret_id_list: Option<List<SecretId, 1, 20>>,
        pub filters: Option<List<Filter, 0, 10>>,
        pub max_results: Option<Number<1, 20>>,
        pub next_token: Option<String>,
    }

    pub struct PutValue {
        pub secret_id: SecretId,
        pub client_request_token: Option<VersionId>,
        pub secret_binary: Option<SecretBlob<MAX_VALUE_BYTES>>,
        pub secret_string: Option<SecretText<MAX_VALUE_BYTES>>,
        pub version_stages: Option<List<Stage, 1, 20>>,
        pub rotation_token: Option<SecretText<256>>,
    }

    pub struct MoveStage {
        pub secret_id: SecretId,
        pub version_stage: Stage,
        pub remove_from_version_id: Option<VersionId>,
        pub move_to_version_id: Option<VersionId>,
    }

    pub struct ListVersions {
        pub secret_id: SecretId,
        pub max_results: Option<Number<1, 100>>,
        pub next_token: Option<String>,
        pub include_deprecated: Option<bool>,
    }

    pub struct RandomPassword {
        pub password_length: Option<Number<1, 4096>>,
        pub exclude_characters: Option<Text<0, 4096>>,
        pub exclude_numbers: Option<bool>,
        pub exclude_punctuation: Option<bool>,
        pub exclude_uppercase: Option<bool>,
        pub exclude_lowercase: Option<bool>,
        pub include_space: Option<bool>,
        pub require_each_included_type: Option<bool>,
    }

    pub struct TagSecret {
        pub secret_id: SecretId,
        pub tags: Vec<Tag>,
    }

    pub struct UntagSecret {
        pub secret_id: SecretId,
        pub tag_keys: List<Text<1, 128>, 0, 200>,
    }

    pub struct PutPolicy {
        pub secret_id: SecretId,
        pub resource_policy: Text<1, 20480>,
        pub policy_name: Option<Text<1, 64>>,
        pub block_public_policy: Option<bool>,
    }

    pub struct NamedPolicy {
        pub secret_id: SecretId,
        pub policy_name: Option<Text<1, 64>>,
    }

    pub struct ListPolicies {
        pub secret_id: SecretId,
        pub max_results: Option<Number<1, 100>>,
        pub next_token: Option<String>,
    }

    pub struct ValidatePolicy {
        pub secret_id: Option<SecretId>,
        pub resource_policy: Text<1, 20480>,
    }

    pub struct Rotate {
        pub secret_id: SecretId,
        pub client_request_token: Option<VersionId>,
        #[serde(rename = "RotationLambdaARN")]
        pub rotation_lambda_arn: Option<Text<0, 2048>>,
        pub rotation_rules: Option<RotationRules>,
        pub rotate_immediately: Option<bool>,
        pub external_secret_rotation_metadata: Option<Vec<IgnoredAny>>,
        pub external_secret_rotation_role_arn: Option<IgnoredAny>,
    }

    pub struct Replicate {
        pub secret_id: SecretId,
        pub add_replica_regions: List<ReplicaRegion, 1, 64>,
        pub force_overwrite_replica_secret: Option<bool>,
    }

    pub struct RemoveReplicas {
        pub secret_id: SecretId,
        pub remove_replica_regions: List<Text<1, 128>, 1, 64>,
    }
}

replies! {
    /// The members that the short replies choose from.
    #[derive(Default)]
    pub struct Changed {
        #[serde(rename = "ARN")]
        pub arn: String,
        pub name: Option<String>,
        pub version_id: Option<String>,
        pub version_stages: Option<Vec<String>>,
        pub deletion_date: Option<Epoch>,
        pub replication_status: Option<Vec<ReplicaStatus>>,
        pub resource_policy: Option<String>,
        pub policy_name: Option<&'static str>,
    }

    pub struct ReplicaStatus {
        pub region: String,
        pub kms_key_id: String,
        pub status: ReplicaState,
        pub status_message: Option<String>,
    }

    /// DescribeSecret and ListSecrets have different names for the map of versions.
    pub struct Description {
        #[serde(rename = "ARN")]
        pub arn: String,
        pub name: String,
        pub description: Option<String>,
        pub kms_key_id: Option<String>,
        pub rotation_enabled: Option<bool>,
        #[serde(rename = "RotationLambdaARN")]
        pub rotation_lambda_arn: Option<String>,
        pub rotation_rules: Option<RotationRules>,
        pub last_rotated_date: Option<Epoch>,
        pub next_rotation_date: Option<Epoch>,
        pub created_date: Epoch,
        pub last_changed_date: Epoch,
        pub last_accessed_date: Option<Epoch>,
        pub deleted_date: Option<Epoch>,
        pub tags: Option<Vec<Tag>>,
        pub version_ids_to_stages: Option<BTreeMap<String, Vec<String>>>,
        pub secret_versions_to_stages: Option<BTreeMap<String, Vec<String>>>,
        pub primary_region: Option<String>,
        pub replication_status: Option<Vec<ReplicaStatus>>,
    }

    pub struct SecretList {
        pub secret_list: Vec<Description>,
        pub next_token: Option<String>,
    }

    pub struct Value {
        #[serde(rename = "ARN")]
        pub arn: String,
        pub name: String,
        pub version_id: String,
        pub secret_binary: Option<SecretBlob<MAX_VALUE_BYTES>>,
        pub secret_string: Option<SecretText<MAX_VALUE_BYTES>>,
        pub version_stages: Option<Vec<String>>,
        pub created_date: Epoch,
    }

    #[derive(Default)]
    pub struct Values {
        pub secret_values: Vec<Value>,
        pub errors: Vec<ValueError>,
        pub next_token: Option<String>,
    }

    pub struct ValueError {
        pub secret_id: String,
        pub error_code: &'static str,
        pub message: String,
    }

    pub struct VersionList {
        #[serde(rename = "ARN")]
        pub arn: String,
        pub name: String,
        pub versions: Vec<VersionEntry>,
        pub next_token: Option<String>,
    }

    pub struct VersionEntry {
        pub version_id: String,
        pub version_stages: Option<Vec<String>>,
        pub created_date: Epoch,
        pub last_accessed_date: Option<Epoch>,
        pub kms_key_ids: Vec<String>,
    }

    pub struct Password {
        pub random_password: SecretText<4096>,
    }

    pub struct PolicyList {
        pub resource_policies: Vec<PolicySummary>,
    }

    pub struct PolicySummary {
        pub policy_name: &'static str,
    }

    pub struct Validation {
        pub policy_validation_passed: bool,
        pub validation_errors: Vec<ValidationError>,
    }

    pub struct ValidationError {
        pub check_name: &'static str,
        pub error_message: String,
    }
}
