//! AWS Private CA.

mod authorities;
mod certificates;
mod passthrough;
mod settings;
mod sharing;
mod validity;
mod wire;

use keyward_core::ErrorKind::{AlreadyExists, Invalid, MalformedPolicy, TooManyTags};

use crate::aws::{Api, Codes, VALIDATION};

/// For the operations whose reference lists it. The others have only the common validation error.
const INVALID_ARGS: Codes = &[(Invalid, "InvalidArgsException")];
const CREATION: Codes = &[INVALID_ARGS[0], (TooManyTags, "InvalidTagException")];
const UNTAGGING: Codes = &[VALIDATION[0], (TooManyTags, "InvalidTagException")];
const POLICY: Codes = &[VALIDATION[0], (MalformedPolicy, "InvalidPolicyException")];
const PERMISSION: Codes = &[VALIDATION[0], (AlreadyExists, "PermissionAlreadyExistsException")];

pub static API: Api = Api {
    target: "ACMPrivateCA",
    service: "acm-pca",
    operations: operations! {
        CreateCertificateAuthority: Changes, CREATION, authorities::create;
        DescribeCertificateAuthority: Reads, VALIDATION, authorities::describe;
        ListCertificateAuthorities: Reads, VALIDATION, authorities::list;
        UpdateCertificateAuthority: Changes, INVALID_ARGS, authorities::update;
        DeleteCertificateAuthority: Changes, VALIDATION, authorities::delete;
        RestoreCertificateAuthority: Changes, VALIDATION, authorities::restore;
        GetCertificateAuthorityCsr: Reads, VALIDATION, authorities::get_csr;
        GetCertificateAuthorityCertificate: Reads, VALIDATION, authorities::get_own_certificate;
        ImportCertificateAuthorityCertificate: Changes, VALIDATION, authorities::import;
        IssueCertificate: Changes, INVALID_ARGS, certificates::issue;
        GetCertificate: Reads, VALIDATION, certificates::get_certificate;
        RevokeCertificate: Changes, VALIDATION, certificates::revoke;
        CreateCertificateAuthorityAuditReport: Changes, INVALID_ARGS, certificates::create_report;
        DescribeCertificateAuthorityAuditReport: Reads, INVALID_ARGS, certificates::describe_report;
        TagCertificateAuthority: Changes, VALIDATION, sharing::tag;
        UntagCertificateAuthority: Changes, UNTAGGING, sharing::untag;
        ListTags: Reads, VALIDATION, sharing::list_tags;
        PutPolicy: Changes, POLICY, sharing::put_policy;
        GetPolicy: Reads, VALIDATION, sharing::get_policy;
        DeletePolicy: Changes, VALIDATION, sharing::delete_policy;
        CreatePermission: Changes, PERMISSION, sharing::create_permission;
        ListPermissions: Reads, VALIDATION, sharing::list_permissions;
        DeletePermission: Changes, VALIDATION, sharing::delete_permission;
        CreateCertificateAuthorityReplica: Reads, VALIDATION, sharing::refuse_replicas;
        BatchCreateCertificateAuthorityReplica: Reads, VALIDATION, sharing::refuse_replicas;
        ListCertificateAuthorityReplicas: Reads, VALIDATION, sharing::refuse_replicas;
        CreateCertificateAuthorityAssociation: Reads, VALIDATION, sharing::refuse_associations;
        DeleteCertificateAuthorityAssociation: Reads, VALIDATION, sharing::refuse_associations;
        ListCertificateAuthorityAssociations: Reads, VALIDATION, sharing::refuse_associations;
    },
};

/// What Keyward's own API adds.
pub static EXTRAS: Api = Api::own(operations! {
    AdoptCertificateAuthority: Changes, VALIDATION, authorities::adopt;
    ListCertificates: Reads, VALIDATION, certificates::list;
});
