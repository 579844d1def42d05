//! The rules for a CA's revocation configuration, and the CRL's place that follows from it.

use super::wire::{CrlConfiguration, CrlType, OcspConfiguration, RevocationConfiguration};
use super::{Authority, PrivateCa, buckets};
use crate::aws::ApiError;
use crate::aws::constraints::Number;

pub const DEFAULT_CRL_DAYS: i64 = 7;

impl PrivateCa {
    /// Checks what a request asks for, and fills in its defaults.
    pub(super) fn check_revocation(
        &self,
        wanted: Option<RevocationConfiguration>,
    ) -> Result<RevocationConfiguration, ApiError> {
        let mut wanted = wanted.unwrap_or_default();
        match &wanted.ocsp_configuration {
            Some(ocsp) if ocsp.enabled => {
                return Err(ApiError::constraint(
                    "OcspConfiguration: this agent has no OCSP responder; use a CRL",
                ));
            }
            Some(ocsp) if *ocsp != OcspConfiguration::default() => {
                return Err(only_enabled("OcspConfiguration"));
            }
            _ => {}
        }
        match &mut wanted.crl_configuration {
            Some(crl) if crl.enabled => {
                self.check_crl(crl)?;
                crl.expiration_in_days.get_or_insert(Number(DEFAULT_CRL_DAYS));
            }
            Some(crl) if *crl != CrlConfiguration::default() => {
                return Err(only_enabled("CrlConfiguration"));
            }
            _ => {}
        }
        Ok(wanted)
    }

    /// The distribution point for the CA's new certificates, if they are to have one.
    pub(super) fn crl_url(&self, authority: &Authority) -> Result<Option<String>, ApiError> {
        let Some(crl) = authority.crl().filter(|crl| !crl.omits_extension()) else {
            return Ok(None);
        };
        Ok(Some(format!("{}/{}", self.crl_origin(crl)?, crl.object_key(&authority.id))))
    }

    fn crl_origin(&self, crl: &CrlConfiguration) -> Result<String, ApiError> {
        let origin = crl
            .cname()
            .map(|name| format!("http://{}", name.trim_end_matches('/')))
            .or_else(|| self.options.public_url.clone());
        origin.ok_or_else(|| ApiError::constraint("certificates could not name the CRL, since the agent has no public URL; configure listen.public_url, or set CustomCname or OmitExtension"))
    }

    fn check_crl(&self, crl: &CrlConfiguration) -> Result<(), ApiError> {
        let is_url_text = |text: &str| {
            text.bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-;/:@&=+$,_.!~*'()".contains(&byte))
        };
        let problem = if crl.crl_type == Some(CrlType::Partitioned) {
            "CrlType: this agent makes only COMPLETE CRLs"
        } else if crl
            .cname()
            .is_some_and(|name| name.contains("://") || name.starts_with('/') || !is_url_text(name))
        {
            "CustomCname: must be a host name, without http:// or https://"
        } else if crl.cname().is_some() && crl.omits_extension() {
            "CustomCname cannot be combined with OmitExtension"
        } else if !is_url_text(&crl.object_key("id")) || !buckets::is_key(&crl.object_key("id")) {
            "CustomPath: must be a relative path of URL characters, without ? or % and without . or .. segments"
        } else if crl.object_key("id").starts_with("v1/") {
            "CustomPath: the agent keeps /v1/ for its APIs"
        } else {
            crl.s3_bucket_name.as_deref().map_or(Ok(()), buckets::check_name)?;
            return if crl.omits_extension() { Ok(()) } else { self.crl_origin(crl).map(drop) };
        };
        Err(ApiError::constraint(problem))
    }
}

impl RevocationConfiguration {
    /// Both mechanisms, switched off.
    pub(super) fn disabled() -> Self {
        Self {
            crl_configuration: Some(CrlConfiguration::default()),
            ocsp_configuration: Some(OcspConfiguration::default()),
        }
    }

    /// A mechanism that `changes` does not mention stays as it is.
    pub(super) fn with(self, changes: Self) -> Self {
        Self {
            crl_configuration: changes.crl_configuration.or(self.crl_configuration),
            ocsp_configuration: changes.ocsp_configuration.or(self.ocsp_configuration),
        }
    }
}

impl CrlConfiguration {
    /// The CRL's key in its bucket, which is also the path in its URL.
    pub(super) fn object_key(&self, authority_id: &str) -> String {
        match self.custom_path.as_deref() {
            None | Some("") => format!("crl/{authority_id}.crl"),
            Some("/") => format!("{authority_id}.crl"),
            Some(path) => format!("{path}/{authority_id}.crl"),
        }
    }

    fn cname(&self) -> Option<&str> {
        self.custom_cname.as_deref().filter(|name| !name.is_empty())
    }

    fn omits_extension(&self) -> bool {
        self.crl_distribution_point_extension_configuration
            .as_ref()
            .is_some_and(|extension| extension.omit_extension)
    }
}

fn only_enabled(member: &str) -> ApiError {
    ApiError::constraint(format!("{member}: when Enabled is false, it must have no other member"))
}
