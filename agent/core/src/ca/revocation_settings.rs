//! The rules for a CA's revocation settings, and the CRL's place that follows from it.

use keyward_base::named_enum;
use keyward_pki::draft::Pointers;
use keyward_store::StoreError;

use super::queries::crls;
use super::{Authorities, Authority, OCSP_PATH, buckets};
use crate::Error;

pub const DEFAULT_CRL_DAYS: i64 = 7;

named_enum! {
    pub enum FileAccess {
        PublicRead = "PUBLIC_READ",
        OwnerOnly = "BUCKET_OWNER_FULL_CONTROL",
    }
}

named_enum! {
    pub enum CrlType {
        Complete = "COMPLETE",
        Partitioned = "PARTITIONED",
    }
}

// The names in quotes are the stored ones. A partition is found by these bytes, so their order stays too.
stored! { "PascalCase":
    #[derive(Default)]
    pub struct RevocationSettings {
        #[serde(rename = "CrlConfiguration")]
        pub crl: Option<CrlSettings>,
        #[serde(rename = "OcspConfiguration")]
        pub ocsp: Option<OcspSettings>,
    }

    #[derive(Default)]
    pub struct CrlSettings {
        pub enabled: bool,
        #[serde(rename = "ExpirationInDays")]
        pub lifetime_days: Option<i64>,
        #[serde(rename = "CustomCname")]
        pub host: Option<String>,
        #[serde(rename = "S3BucketName")]
        pub bucket: Option<String>,
        #[serde(rename = "S3ObjectAcl")]
        pub access: Option<FileAccess>,
        #[serde(rename = "CrlDistributionPointExtensionConfiguration")]
        pub distribution_point: Option<DistributionPoint>,
        #[serde(rename = "CrlType")]
        pub kind: Option<CrlType>,
        #[serde(rename = "CustomPath")]
        pub path: Option<String>,
    }

    pub struct DistributionPoint {
        pub omit_extension: bool,
    }

    #[derive(Default)]
    pub struct OcspSettings {
        pub enabled: bool,
        #[serde(rename = "OcspCustomCname")]
        pub host: Option<String>,
    }
}

impl Authorities {
    /// Checks what a request asks for, and fills in its defaults.
    pub(super) fn check_revocation(
        &self,
        mut wanted: RevocationSettings,
    ) -> Result<RevocationSettings, Error> {
        match &wanted.ocsp {
            Some(ocsp) if ocsp.enabled => check_url("OcspCustomCname", &self.ocsp_url(ocsp)?)?,
            Some(ocsp) if *ocsp != OcspSettings::default() => {
                return Err(only_enabled("OcspConfiguration"));
            }
            _ => {}
        }
        match &mut wanted.crl {
            Some(crl) if crl.enabled => {
                self.check_crl(crl)?;
                crl.lifetime_days.get_or_insert(DEFAULT_CRL_DAYS);
            }
            Some(crl) if *crl != CrlSettings::default() => {
                return Err(only_enabled("CrlConfiguration"));
            }
            _ => {}
        }
        Ok(wanted)
    }

    /// What the CA's next certificate points to, and its partition if it is in one.
    pub(super) async fn pointers(
        &self,
        authority: &Authority,
    ) -> Result<(Pointers, Option<String>), Error> {
        let (mut crl_url, mut partition) = (None, None);
        if let Some(crl) = authority.crl().filter(|crl| !crl.omits_extension()) {
            let is_partitioned = crl.kind == Some(CrlType::Partitioned);
            let folder = format!(
                "{}/{}",
                self.crl_origin(crl)?,
                crl.folder(is_partitioned.then_some(&authority.id))
            );
            if is_partitioned {
                partition = Some(self.partition(&authority.id, crl, &folder).await?);
            }
            crl_url = Some(format!("{folder}{}.crl", partition.as_ref().unwrap_or(&authority.id)));
        }
        let ocsp_url = authority.ocsp().map(|ocsp| self.ocsp_url(ocsp)).transpose()?;
        Ok((
            Pointers {
                crl_url,
                omits_crl: authority.crl().is_some_and(CrlSettings::omits_extension),
                ocsp_url,
            },
            partition,
        ))
    }

    async fn partition(
        &self,
        authority_id: &str,
        crl: &CrlSettings,
        folder: &str,
    ) -> Result<String, StoreError> {
        let (id, settings, place) = (authority_id.to_owned(), crl.clone(), folder.to_owned());
        if let Some(open) = self
            .core
            .store
            .look_up(move |tx| crls::open_partition(tx, &id, &settings, &place))
            .await?
        {
            return Ok(open);
        }
        let (id, settings, place) = (authority_id.to_owned(), crl.clone(), folder.to_owned());
        let started = self
            .core
            .store
            .write(move |tx| {
                crls::open_partition(tx, &id, &settings, &place)?
                    .map_or_else(|| crls::start_partition(tx, &id, &settings, &place), Ok)
            })
            .await;
        self.crls.changed.notify_one();
        started
    }

    fn ocsp_url(&self, ocsp: &OcspSettings) -> Result<String, Error> {
        match ocsp.host.as_deref().filter(|name| !name.is_empty()) {
            Some(name) if is_cname(name) => Ok(format!("http://{name}")),
            Some(_) => Err(Error::invalid(
                "OcspCustomCname: must be a host name, without http:// or https://",
            )),
            None => self
                .options
                .public_url
                .as_ref()
                .map(|url| format!("{url}{OCSP_PATH}"))
                .ok_or_else(|| no_public_url("responder", "OcspCustomCname")),
        }
    }

    fn crl_origin(&self, crl: &CrlSettings) -> Result<String, Error> {
        let origin = crl
            .cname()
            .map(|name| format!("http://{}", name.trim_end_matches('/')))
            .or_else(|| self.options.public_url.clone());
        origin.ok_or_else(|| no_public_url("CRL", "CustomCname or OmitExtension"))
    }

    fn check_crl(&self, crl: &CrlSettings) -> Result<(), Error> {
        let key = crl.folder(None) + "id.crl";
        let problem = if crl.cname().is_some_and(|name| !is_cname(name)) {
            "CustomCname: must be a host name, without http:// or https://"
        } else if crl.cname().is_some() && crl.omits_extension() {
            "CustomCname cannot be combined with OmitExtension"
        } else if !is_url_text(&key) || !buckets::is_key(&key) {
            "CustomPath: must be a relative path of URL characters, without ? or % and without . \
             or .. segments"
        } else if key.starts_with("v1/") {
            "CustomPath: the agent keeps /v1/ for its APIs"
        } else {
            crl.bucket.as_deref().map_or(Ok(()), buckets::check_name)?;
            return if crl.omits_extension() {
                Ok(())
            } else {
                check_url("CustomCname", &self.crl_origin(crl)?)
            };
        };
        Err(Error::invalid(problem))
    }
}

impl RevocationSettings {
    /// Both mechanisms, switched off.
    pub(super) fn disabled() -> Self {
        Self { crl: Some(CrlSettings::default()), ocsp: Some(OcspSettings::default()) }
    }

    /// A mechanism that `changes` does not mention stays as it is.
    pub(super) fn with(self, changes: Self) -> Self {
        Self { crl: changes.crl.or(self.crl), ocsp: changes.ocsp.or(self.ocsp) }
    }
}

impl CrlSettings {
    /// In the bucket and in the URL, with a final slash unless it is empty.
    pub(super) fn folder(&self, partition_of: Option<&str>) -> String {
        match self.path.as_deref() {
            None | Some("") => partition_of.map_or("crl/".into(), |id| format!("crl/{id}/")),
            Some("/") => String::new(),
            Some(path) => format!("{path}/"),
        }
    }

    fn cname(&self) -> Option<&str> {
        self.host.as_deref().filter(|name| !name.is_empty())
    }

    fn omits_extension(&self) -> bool {
        self.distribution_point.as_ref().is_some_and(|extension| extension.omit_extension)
    }
}

/// For new settings only, so that a CA which has older ones goes on issuing.
fn check_url(member: &str, url: &str) -> Result<(), Error> {
    match keyward_pki::syntax::is_uri(url) {
        true => Ok(()),
        false => Err(Error::invalid(format!("{member}: {url} would not be a valid URL"))),
    }
}

fn is_url_text(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-;/:@&=+$,_.!~*'()".contains(&byte))
}

fn is_cname(name: &str) -> bool {
    !name.contains("://") && !name.starts_with('/') && is_url_text(name)
}

fn no_public_url(what: &str, members: &str) -> Error {
    Error::invalid(format!(
        "certificates could not name the {what}, since the agent has no public URL; configure \
         listen.public_url, or set {members}"
    ))
}

fn only_enabled(member: &str) -> Error {
    Error::invalid(format!("{member}: when Enabled is false, it must have no other member"))
}
