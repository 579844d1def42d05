//! Private CA's requests and replies, with the limits of its service model.

use keyward_base::bounded::{Blob, List, Number, Text};
use keyward_base::named_enum;
use keyward_core::ca::names::{CsrExtensions, KeyUses, NameParts, Subject};
use keyward_core::ca::{
    AuthorityType, CertificateStatus, CrlType, FileAccess, PermittedAction, ReportFormat,
    ReportStatus, SecurityStandard, Status, UsageMode,
};
use keyward_core::tags::Tag;
use keyward_pki::algorithm::{KeyAlgorithm, SigningAlgorithm};
use keyward_pki::crl::RevocationReason;
use serde_json::Value;

use crate::aws::members::Epoch;

named_enum! {
    pub enum ValidityType {
        EndDate = "END_DATE",
        Absolute = "ABSOLUTE",
        Days = "DAYS",
        Months = "MONTHS",
        Years = "YEARS",
    }
}

named_enum! {
    pub enum ReturnValues {
        Arn = "ARN",
        Certificate = "CERTIFICATE",
    }
}

named_enum! {
    pub enum ResourceOwner {
        Own = "SELF",
        OtherAccounts = "OTHER_ACCOUNTS",
    }
}

named_enum! {
    pub enum KeyPurpose {
        ServerAuth = "SERVER_AUTH",
        ClientAuth = "CLIENT_AUTH",
        CodeSigning = "CODE_SIGNING",
        EmailProtection = "EMAIL_PROTECTION",
        TimeStamping = "TIME_STAMPING",
        OcspSigning = "OCSP_SIGNING",
        SmartCardLogin = "SMART_CARD_LOGIN",
        DocumentSigning = "DOCUMENT_SIGNING",
        CertificateTransparency = "CERTIFICATE_TRANSPARENCY",
    }
}

named_enum! {
    pub enum QualifierId {
        Cps = "CPS",
    }
}

shapes! {
    pub struct Configuration {
        pub key_algorithm: KeyAlgorithm,
        pub signing_algorithm: SigningAlgorithm,
        pub subject: Subject,
        pub csr_extensions: Option<CsrExtensions>,
    }

    #[derive(Default)]
    pub struct RevocationConfiguration {
        pub crl_configuration: Option<CrlConfiguration>,
        pub ocsp_configuration: Option<OcspConfiguration>,
    }

    #[derive(Default)]
    pub struct CrlConfiguration {
        pub enabled: bool,
        pub expiration_in_days: Option<Number<1, 5000>>,
        pub custom_cname: Option<Text<0, 253>>,
        pub s3_bucket_name: Option<Text<3, 255>>,
        pub s3_object_acl: Option<FileAccess>,
        pub crl_distribution_point_extension_configuration: Option<DistributionPointConfiguration>,
        pub crl_type: Option<CrlType>,
        pub custom_path: Option<Text<0, 253>>,
    }

    pub struct DistributionPointConfiguration {
        pub omit_extension: bool,
    }

    #[derive(Default)]
    pub struct OcspConfiguration {
        pub enabled: bool,
        pub ocsp_custom_cname: Option<Text<0, 253>>,
    }

    pub struct Validity {
        pub value: Number<1, { i64::MAX }>,
        pub r#type: ValidityType,
    }
}

requests! {
    pub struct Create {
        pub certificate_authority_configuration: Configuration,
        pub revocation_configuration: Option<RevocationConfiguration>,
        pub certificate_authority_type: AuthorityType,
        pub idempotency_token: Option<Text<1, 36>>,
        pub key_storage_security_standard: Option<SecurityStandard>,
        pub tags: Option<Vec<Tag>>,
        pub usage_mode: Option<UsageMode>,
    }

    pub struct Named {
        pub certificate_authority_arn: String,
    }

    pub struct ListAuthorities {
        pub max_results: Option<Number<1, 1000>>,
        pub next_token: Option<String>,
        pub resource_owner: Option<ResourceOwner>,
    }

    /// A page of something that one CA has.
    pub struct ListWithin {
        pub certificate_authority_arn: String,
        pub max_results: Option<Number<1, 1000>>,
        pub next_token: Option<String>,
    }

    pub struct ListCertificates {
        pub certificate_authority_arn: String,
        pub serial: Option<String>,
        pub name: Option<Text<1, 1024>>,
        pub status: Option<CertificateStatus>,
        pub expires_within_seconds: Option<Number<0, { i64::MAX }>>,
        pub max_results: Option<Number<1, 1000>>,
        pub next_token: Option<String>,
    }

    pub struct Update {
        pub certificate_authority_arn: String,
        pub revocation_configuration: Option<RevocationConfiguration>,
        pub status: Option<Status>,
    }

    pub struct Delete {
        pub certificate_authority_arn: String,
        pub permanent_deletion_time_in_days: Option<Number<7, 30>>,
    }

    pub struct Import {
        pub certificate_authority_arn: String,
        pub certificate: Blob<1, 32768>,
        pub certificate_chain: Option<Blob<0, 2_097_152>>,
    }

    pub struct Issue {
        pub certificate_authority_arn: String,
        pub csr: Blob<1, 32768>,
        pub signing_algorithm: SigningAlgorithm,
        pub template_arn: Option<String>,
        pub validity: Validity,
        pub validity_not_before: Option<Validity>,
        pub idempotency_token: Option<Text<1, 36>>,
        pub return_values: Option<ReturnValues>,
        /// Read as [`ApiPassthrough`] only by the templates that take it. The others ignore it, as on AWS.
        pub api_passthrough: Option<Value>,
    }

    pub struct ApiPassthrough {
        pub subject: Option<Subject>,
        pub extensions: Option<Extensions>,
    }

    pub struct Extensions {
        pub certificate_policies: Option<List<PolicyInformation, 1, 20>>,
        pub extended_key_usage: Option<List<ExtendedKeyUsage, 1, 20>>,
        pub key_usage: Option<KeyUses>,
        pub subject_alternative_names: Option<List<NameParts, 1, 150>>,
        pub custom_extensions: Option<List<CustomExtension, 1, 150>>,
    }

    pub struct PolicyInformation {
        pub cert_policy_id: Text<0, 64>,
        pub policy_qualifiers: Option<List<PolicyQualifierInfo, 1, 20>>,
    }

    pub struct PolicyQualifierInfo {
        /// It has one possible value, which reading it checks.
        #[serde(rename = "PolicyQualifierId")]
        pub _kind: QualifierId,
        pub qualifier: Qualifier,
    }

    pub struct Qualifier {
        pub cps_uri: Text<0, 256>,
    }

    pub struct ExtendedKeyUsage {
        pub extended_key_usage_type: Option<KeyPurpose>,
        pub extended_key_usage_object_identifier: Option<Text<0, 64>>,
    }

    pub struct CustomExtension {
        pub object_identifier: Text<0, 64>,
        pub value: Blob<1, 3072>,
        pub critical: Option<bool>,
    }

    pub struct NamedResource {
        pub resource_arn: String,
    }

    pub struct PutPolicy {
        pub resource_arn: String,
        pub policy: Text<1, 81_920>,
    }

    pub struct CreatePermission {
        pub certificate_authority_arn: String,
        pub principal: Text<0, 128>,
        pub source_account: Option<Text<12, 12>>,
        pub actions: List<PermittedAction, 1, 4>,
    }

    pub struct DeletePermission {
        pub certificate_authority_arn: String,
        pub principal: Text<0, 128>,
        pub source_account: Option<Text<12, 12>>,
    }

    pub struct Adopt {
        pub key: Text<1, 16_384>,
        pub certificate: Blob<1, 1_048_576>,
        pub certificate_chain: Option<Blob<1, 1_048_576>>,
        pub signing_algorithm: Option<SigningAlgorithm>,
        pub revocation_configuration: Option<RevocationConfiguration>,
        pub tags: Option<Vec<Tag>>,
    }

    pub struct GetCertificate {
        pub certificate_authority_arn: String,
        pub certificate_arn: String,
    }

    pub struct Revoke {
        pub certificate_authority_arn: String,
        pub certificate_serial: Text<0, 128>,
        pub revocation_reason: RevocationReason,
    }

    pub struct ChangeTags {
        pub certificate_authority_arn: String,
        pub tags: Vec<Tag>,
    }

    pub struct CreateReport {
        pub certificate_authority_arn: String,
        pub s3_bucket_name: Text<3, 63>,
        pub audit_report_response_format: ReportFormat,
    }

    pub struct DescribeReport {
        pub certificate_authority_arn: String,
        pub audit_report_id: Text<36, 36>,
    }
}

replies! {
    pub struct Created {
        pub certificate_authority_arn: String,
    }

    pub struct Described {
        pub certificate_authority: CertificateAuthority,
    }

    pub struct CertificateAuthority {
        pub arn: String,
        pub owner_account: String,
        pub created_at: Epoch,
        pub last_state_change_at: Epoch,
        pub r#type: AuthorityType,
        pub serial: Option<String>,
        pub status: Status,
        pub not_before: Option<Epoch>,
        pub not_after: Option<Epoch>,
        pub certificate_authority_configuration: Configuration,
        pub revocation_configuration: RevocationConfiguration,
        pub restorable_until: Option<Epoch>,
        pub key_storage_security_standard: Option<SecurityStandard>,
        pub usage_mode: UsageMode,
    }

    pub struct AuthorityList {
        pub certificate_authorities: Vec<CertificateAuthority>,
        pub next_token: Option<String>,
    }

    pub struct Csr {
        pub csr: String,
    }

    pub struct CertificateWithChain {
        pub certificate: String,
        pub certificate_chain: Option<String>,
    }

    pub struct Issued {
        pub certificate_arn: String,
        #[serde(flatten)]
        pub content: Option<CertificateWithChain>,
    }

    pub struct TagList {
        pub tags: Vec<Tag>,
        pub next_token: Option<String>,
    }

    pub struct CreatedReport {
        pub audit_report_id: String,
        pub s3_key: String,
    }

    pub struct Report {
        pub audit_report_status: ReportStatus,
        pub s3_bucket_name: String,
        pub s3_key: String,
        pub created_at: Epoch,
    }

    pub struct CertificateList {
        pub certificates: Vec<CertificateSummary>,
        pub next_token: Option<String>,
    }

    pub struct CertificateSummary {
        pub certificate_arn: String,
        pub serial: String,
        pub status: CertificateStatus,
        pub subject: String,
        pub subject_alternative_names: Vec<String>,
        pub template_arn: String,
        pub not_before: Epoch,
        pub not_after: Epoch,
        pub issued_at: Epoch,
        pub requested_by: String,
        pub revoked_at: Option<Epoch>,
        pub revocation_reason: Option<RevocationReason>,
    }
}
