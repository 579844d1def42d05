//! AWS Private CA.

mod adopt;
mod authority;
mod buckets;
mod certificates;
mod create;
mod crls;
mod errors;
mod import;
mod issue;
mod lifecycle;
mod names;
mod ocsp;
mod ocsp_cache;
mod order;
pub mod overview;
mod passthrough;
mod queries;
mod reports;
pub mod retention;
mod revocation_settings;
mod sharing;
mod tagging;
mod validity;
pub mod wire;

use std::collections::BTreeMap;
use std::sync::Arc;

use authority::Authority;
pub use create::DEVICE_TAG;
use keyward_base::arn::Arn;
use keyward_pki::certificate::Certificate;
use keyward_pki::chain::Chain;
use keyward_store::{Cache, StoreError, Tx};
pub use overview::Overview;
pub use queries::certificates::has_revoked;

use super::{Api, Call, Core, Resource};
use crate::aws::ApiError;

/// For the operations whose reference lists it. The others have only the common validation error.
const INVALID_ARGS: &str = "InvalidArgsException";
const VALIDATION: &str = "ValidationException";

pub const OCSP_PATH: &str = "/ocsp";

pub static API: Api = Api {
    target: "ACMPrivateCA",
    service: "acm-pca",
    operations: operations! {
        CreateCertificateAuthority: Changes, INVALID_ARGS, private_ca.create;
        DescribeCertificateAuthority: Reads, VALIDATION, private_ca.describe;
        ListCertificateAuthorities: Reads, VALIDATION, private_ca.list;
        UpdateCertificateAuthority: Changes, INVALID_ARGS, private_ca.update;
        DeleteCertificateAuthority: Changes, VALIDATION, private_ca.delete;
        RestoreCertificateAuthority: Changes, VALIDATION, private_ca.restore;
        GetCertificateAuthorityCsr: Reads, VALIDATION, private_ca.get_csr;
        GetCertificateAuthorityCertificate: Reads, VALIDATION, private_ca.get_own_certificate;
        ImportCertificateAuthorityCertificate: Changes, VALIDATION, private_ca.import;
        IssueCertificate: Changes, INVALID_ARGS, private_ca.issue;
        GetCertificate: Reads, VALIDATION, private_ca.get_certificate;
        RevokeCertificate: Changes, VALIDATION, private_ca.revoke;
        CreateCertificateAuthorityAuditReport: Changes, INVALID_ARGS, private_ca.create_report;
        DescribeCertificateAuthorityAuditReport: Reads, INVALID_ARGS, private_ca.describe_report;
        TagCertificateAuthority: Changes, VALIDATION, private_ca.tag;
        UntagCertificateAuthority: Changes, VALIDATION, private_ca.untag;
        ListTags: Reads, VALIDATION, private_ca.list_tags;
        PutPolicy: Changes, VALIDATION, private_ca.put_policy;
        GetPolicy: Reads, VALIDATION, private_ca.get_policy;
        DeletePolicy: Changes, VALIDATION, private_ca.delete_policy;
        CreatePermission: Changes, VALIDATION, private_ca.create_permission;
        ListPermissions: Reads, VALIDATION, private_ca.list_permissions;
        DeletePermission: Changes, VALIDATION, private_ca.delete_permission;
        CreateCertificateAuthorityReplica: Reads, VALIDATION, private_ca.refuse_replicas;
        BatchCreateCertificateAuthorityReplica: Reads, VALIDATION, private_ca.refuse_replicas;
        ListCertificateAuthorityReplicas: Reads, VALIDATION, private_ca.refuse_replicas;
        CreateCertificateAuthorityAssociation: Reads, VALIDATION, private_ca.refuse_associations;
        DeleteCertificateAuthorityAssociation: Reads, VALIDATION, private_ca.refuse_associations;
        ListCertificateAuthorityAssociations: Reads, VALIDATION, private_ca.refuse_associations;
    },
};

#[derive(Default)]
pub struct Options {
    /// Where relying parties reach the agent's public routes, without a final slash.
    pub public_url: Option<String>,
    /// By device name, the standard that the operator says it meets.
    pub security_standards: BTreeMap<String, wire::SecurityStandard>,
}

pub struct PrivateCa {
    core: Arc<Core>,
    options: Options,
    /// By id.
    authorities: Cache<String, Authority>,
    buckets: buckets::Buckets,
    ocsp: ocsp::Responder,
    pub(super) crls: crls::Crls,
    pub(super) reports: reports::Reports,
}

impl PrivateCa {
    pub fn new(core: Arc<Core>, options: Options) -> Self {
        Self {
            buckets: buckets::Buckets::in_dir(&core.data_dir),
            core,
            options,
            authorities: Cache::new(Authority::weight),
            ocsp: Default::default(),
            crls: Default::default(),
            reports: Default::default(),
        }
    }

    /// A CA's certificate and chain, which anyone may have.
    pub async fn public_chain(&self, id: &str) -> Result<Option<Chain>, ApiError> {
        let id = id.to_owned();
        let authority = self.core.store.read_for_public(move |tx| Authority::find(tx, &id)).await?;
        Ok(authority
            .filter(|authority| authority.restorable_until.is_none())
            .and_then(|authority| authority.chain))
    }

    /// Loads the CA if the caller may act on it. One who may not never learns whether it exists.
    async fn authorized(
        &self,
        call: &Call,
        arn: &str,
        request: Resource,
    ) -> Result<Authority, ApiError> {
        self.authorized_also(call, arn, request, None).await.map(Arc::unwrap_or_clone)
    }

    /// As [`Self::authorized`], for a call that implies a second action.
    async fn authorized_also(
        &self,
        call: &Call,
        arn: &str,
        request: Resource,
        also: Option<&str>,
    ) -> Result<Arc<Authority>, ApiError> {
        let id = authority_id(arn)?.to_owned();
        let found = self
            .core
            .store
            .cached_for_writes(&self.authorities, id, |tx, id| Authority::find(tx, id))
            .await?;
        let found = found.filter(|authority| {
            authority.region == call.region
                && self.arn(authority) == arn
                && !authority.is_gone(call.now)
        });
        let attributes = found.as_deref().map(Authority::attributes);
        let actions = Vec::from_iter(also.into_iter().chain([call.action()]));
        call.authorize_all(&actions, &request.named(arn).with_attributes(attributes)).await?;
        found.ok_or_else(|| errors::no_such_authority(arn))
    }

    /// Runs `change` in one transaction, on the CA as it is then, if `call` is still allowed on it.
    async fn change<T: Send + 'static>(
        &self,
        call: &Call,
        authority: &Authority,
        change: impl FnOnce(&Tx<'_>, Authority) -> Result<T, ApiError> + Send + 'static,
    ) -> Result<T, ApiError> {
        let (id, arn, permit) = (authority.id.clone(), self.arn(authority), call.permit()?);
        let confirmed = move |tx: &Tx<'_>| {
            let current =
                Authority::find(tx, &id)?.ok_or_else(|| errors::no_such_authority(&arn))?;
            permit.confirm(current.attributes())?;
            change(tx, current)
        };
        self.core.store.write(confirmed).await
    }

    fn arn(&self, authority: &Authority) -> String {
        self.arn_of(&authority.region, &authority.id)
    }

    fn arn_of(&self, region: &str, id: &str) -> String {
        authority_arn(&self.core.account, region, id)
    }
}

/// The chain of the CA with this ARN, unless it is deleted or has none yet.
pub fn chain_of(tx: &Tx<'_>, account: &str, arn: &str) -> Result<Option<Chain>, StoreError> {
    let Some(authority) = Authority::find(tx, authority_id(arn).unwrap_or(""))? else {
        return Ok(None);
    };
    let is_named = arn == authority_arn(account, &authority.region, &authority.id);
    Ok(authority.chain.filter(|_| is_named && authority.restorable_until.is_none()))
}

/// The certificates above one that a CA of the agent has issued.
pub fn issuers_of(
    tx: &Tx<'_>,
    certificate: &Certificate,
) -> Result<Option<Vec<Certificate>>, StoreError> {
    let Some(id) = queries::certificates::issuer_id(tx, &certificate.hex_serial())? else {
        return Ok(None);
    };
    let chain = Authority::find(tx, &id)?.and_then(|authority| authority.chain);
    Ok(chain.map(|chain| [std::slice::from_ref(chain.certificate()), chain.parents()].concat()))
}

fn authority_arn(account: &str, region: &str, id: &str) -> String {
    Arn::new(API.service, region, account, &format!("certificate-authority/{id}")).to_string()
}

/// The UUID at the end of a CA's ARN.
pub fn authority_id(arn: &str) -> Result<&str, ApiError> {
    let is_plain = arn.len() <= 200
        && arn.bytes().all(|byte| byte.is_ascii_alphanumeric() || b":/_+=,.@-".contains(&byte));
    let id = Arn::parse(arn)
        .filter(|arn| is_plain && arn.service == API.service)
        .and_then(|arn| arn.resource.strip_prefix("certificate-authority/"));
    id.filter(|id| !id.is_empty() && !id.contains(['/', ':']))
        .ok_or_else(|| errors::invalid_arn("CertificateAuthorityArn", "certificate-authority/ID"))
}
