//! Certificate authorities: their lives, what they issue, and revocation.

mod adopt;
mod authority;
mod buckets;
mod certificates;
mod create;
mod crls;
mod errors;
pub(crate) mod expiry;
mod import;
mod issue;
mod lifecycle;
pub mod names;
mod ocsp;
mod ocsp_cache;
mod order;
mod overview;
mod queries;
mod reports;
mod request;
pub(crate) mod retention;
mod revocation_settings;
mod settings;
mod sharing;
mod tagging;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use adopt::Adoption;
pub use authority::{Authority, Status};
pub use certificates::CertificateStatus;
pub(crate) use certificates::revoke_if_valid;
pub use create::{DEVICE_TAG, NewAuthority};
pub use errors::invalid_arn;
pub(crate) use issue::{ISSUE, READ};
pub use issue::{Issuance, Issued};
use keyward_base::arn::Arn;
use keyward_pki::certificate::Certificate;
use keyward_pki::chain::Chain;
use keyward_store::{Cache, StoreError, Tx};
pub(crate) use order::Order;
pub use overview::Overview;
pub(crate) use queries::authorities::PURGED;
pub use queries::certificates::{Record, Recorded};
pub(crate) use queries::certificates::{has_revoked, is_revoked};
pub use queries::reports::Report;
pub use queries::search::{Filter, Position};
pub use reports::{ReportFormat, ReportStatus};
pub use request::{BACKDATING, CertificateRequest};
pub use revocation_settings::{
    CrlSettings, CrlType, DistributionPoint, FileAccess, OcspSettings, RevocationSettings,
};
pub use settings::{AuthorityType, Identity, SecurityStandard, Settings, UsageMode};
pub use sharing::{ACM, Permission, PermittedAction};

use crate::call::{Authorized, Call, Resource};
use crate::{Core, Error};

/// In ARNs.
const SERVICE: &str = "acm-pca";
pub const OCSP_PATH: &str = "/ocsp";

/// A call that may act on one CA.
pub type OnCa<'a> = Authorized<'a, Arc<Authority>>;

#[derive(Default)]
pub struct Options {
    /// Where relying parties reach the agent's public routes, without a final slash.
    pub public_url: Option<String>,
    /// By device name, the standard that the operator says it meets.
    pub security_standards: BTreeMap<String, SecurityStandard>,
}

pub struct Authorities {
    core: Arc<Core>,
    options: Options,
    /// By id.
    authorities: Cache<String, Authority>,
    buckets: buckets::Buckets,
    ocsp: ocsp::Responder,
    pub(crate) crls: crls::Crls,
    pub(crate) reports: reports::Reports,
}

impl Authorities {
    pub(crate) fn new(core: Arc<Core>, options: Options) -> Self {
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
    pub async fn public_chain(&self, id: &str) -> Result<Option<Chain>, Error> {
        let id = id.to_owned();
        let authority = self.core.store.read_for_public(move |tx| Authority::find(tx, &id)).await?;
        Ok(authority
            .filter(|authority| authority.restorable_until.is_none())
            .and_then(|authority| authority.chain))
    }

    /// Loads the CA if the caller may act on it. One who may not never learns whether it exists.
    pub async fn authorize<'a>(&self, call: &'a Call, arn: &str) -> Result<OnCa<'a>, Error> {
        self.authorize_with(call, arn, Resource::default(), &[call.action()]).await
    }

    /// `asked` has the request's condition keys.
    pub(crate) async fn authorize_with<'a>(
        &self,
        call: &'a Call,
        arn: &str,
        asked: Resource,
        actions: &[&str],
    ) -> Result<OnCa<'a>, Error> {
        let id = authority_id(arn)?.to_owned();
        let find = |tx: &Tx<'_>, id: &String| Authority::find(tx, id);
        let found = self.core.store.cached_for_writes(&self.authorities, id, find).await?;
        let found = found.filter(|authority| {
            authority.region == call.region
                && self.arn(authority) == arn
                && !authority.is_gone(call.confirmed_time())
        });
        let resource =
            asked.named(arn).with_attributes(found.as_deref().map(Authority::attributes));
        let allowed = call.authorize_all(actions, resource).await?;
        Ok(allowed.on(found.ok_or_else(|| errors::no_such_authority(arn))?))
    }

    /// Runs `change` in one transaction, on the CA as it is then, if the call is still allowed on it.
    async fn change<T: Send + 'static>(
        &self,
        ca: &OnCa<'_>,
        change: impl FnOnce(&Tx<'_>, Authority) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (id, arn) = (ca.id.clone(), self.arn(ca));
        ca.commit(move |tx, permit| {
            let current =
                Authority::find(tx, &id)?.ok_or_else(|| errors::no_such_authority(&arn))?;
            permit.confirm(current.attributes())?;
            change(tx, current)
        })
        .await
    }

    fn arn(&self, authority: &Authority) -> String {
        authority.arn(&self.core.account)
    }

    fn arn_of(&self, region: &str, id: &str) -> String {
        authority_arn(&self.core.account, region, id)
    }
}

/// The chain of the CA with this ARN, unless it is deleted or has none yet.
pub(crate) fn chain_of(tx: &Tx<'_>, account: &str, arn: &str) -> Result<Option<Chain>, StoreError> {
    let Some(authority) = Authority::find(tx, authority_id(arn).unwrap_or(""))? else {
        return Ok(None);
    };
    let is_named = arn == authority_arn(account, &authority.region, &authority.id);
    Ok(authority.chain.filter(|_| is_named && authority.restorable_until.is_none()))
}

/// The certificates above one that a CA of the agent has issued.
pub(crate) fn issuers_of(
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
    Arn::new(SERVICE, region, account, &format!("certificate-authority/{id}")).to_string()
}

/// The UUID at the end of a CA's ARN.
pub fn authority_id(arn: &str) -> Result<&str, Error> {
    let is_plain = arn.len() <= 200
        && arn.bytes().all(|byte| byte.is_ascii_alphanumeric() || b":/_+=,.@-".contains(&byte));
    let id = Arn::parse(arn)
        .filter(|arn| is_plain && arn.service == SERVICE)
        .and_then(|arn| arn.resource.strip_prefix("certificate-authority/"));
    id.filter(|id| !id.is_empty() && !id.contains(['/', ':']))
        .ok_or_else(|| errors::invalid_arn("CertificateAuthorityArn", "certificate-authority/ID"))
}
