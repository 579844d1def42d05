//! A CA's resource policy and permissions.

use keyward_base::named_enum;

use super::{Authorities, Authority, OnCa};
use crate::call::Resource;
use crate::policy::{Policy, PolicyKind};
use crate::{Error, ErrorKind};

/// The one principal that AWS lets a permission name.
pub const ACM: &str = "acm.amazonaws.com";

named_enum! {
    pub enum PermittedAction {
        Issue = "IssueCertificate",
        GetCertificate = "GetCertificate",
        ListPermissions = "ListPermissions",
        Describe = "DescribeCertificateAuthority",
        GetOwnCertificate = "GetCertificateAuthorityCertificate",
        Associate = "CreateCertificateAuthorityAssociation",
        Dissociate = "DeleteCertificateAuthorityAssociation",
    }
}

/// Kept and shown. No service ever calls with it.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Permission {
    pub actions: Vec<PermittedAction>,
    pub created_at: jiff::Timestamp,
}

impl Authorities {
    pub async fn put_policy(&self, ca: OnCa<'_>, text: &str) -> Result<(), Error> {
        let call = ca.call();
        let policy = call.parse_policy(text, PolicyKind::Resource)?;
        let after = Resource::new(&self.arn(&ca)).with_attributes(Some(ca.attributes()));
        if call.require(call.action(), &after.with_policy(policy.clone())).is_err() {
            return Err(Error::new(
                ErrorKind::Lockout,
                "under this policy, you could not change it again",
            ));
        }
        self.set_policy(ca, Some(policy)).await
    }

    pub async fn delete_policy(&self, ca: OnCa<'_>) -> Result<(), Error> {
        self.set_policy(ca, None).await
    }

    pub async fn create_permission(
        &self,
        ca: OnCa<'_>,
        actions: Vec<PermittedAction>,
    ) -> Result<(), Error> {
        let permission = Permission { actions, created_at: ca.call().now };
        self.share(ca, move |authority| match authority.permission.replace(permission) {
            Some(_) => {
                Err(Error::new(ErrorKind::AlreadyExists, format!("{ACM} already has a permission")))
            }
            None => Ok(()),
        })
        .await
    }

    /// `names_acm` is false if the request is about some other principal, which cannot have one.
    pub async fn delete_permission(&self, ca: OnCa<'_>, names_acm: bool) -> Result<(), Error> {
        self.share(ca, move |authority| match authority.permission.take_if(|_| names_acm) {
            Some(_) => Ok(()),
            None => Err(Error::not_found("that principal has no permission")),
        })
        .await
    }

    async fn set_policy(&self, ca: OnCa<'_>, policy: Option<Policy>) -> Result<(), Error> {
        self.share(ca, |authority| {
            authority.policy = policy;
            Ok(())
        })
        .await
    }

    async fn share(
        &self,
        ca: OnCa<'_>,
        change: impl FnOnce(&mut Authority) -> Result<(), Error> + Send + 'static,
    ) -> Result<(), Error> {
        self.change(&ca, |tx, mut authority| {
            authority.require_not_deleted()?;
            change(&mut authority)?;
            Ok(authority.save_sharing(tx)?)
        })
        .await
    }
}
