//! The certificate templates of AWS Private CA: each family in each of its variants.

use std::fmt;
use std::sync::LazyLock;

use const_oid::db::rfc5280::{
    ID_KP_CLIENT_AUTH, ID_KP_CODE_SIGNING, ID_KP_OCSP_SIGNING, ID_KP_SERVER_AUTH,
};
use der::asn1::ObjectIdentifier;
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage, KeyUsages};

use super::extension::Extension;
use super::public_key::KeyKind;

pub const DEFAULT: &str = "EndEntityCertificate";

#[derive(Debug, PartialEq, Eq)]
pub struct Template {
    pub name: String,
    pub role: Role,
    pub usage: Usage,
    pub takes_csr_extensions: bool,
    pub takes_api_passthrough: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    EndEntity { is_critical: bool },
    Root { path_length: Option<u8> },
    Subordinate { path_length: u8 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    Tls(&'static [ObjectIdentifier]),
    /// Signs for one purpose, which relying parties must understand.
    Signer(ObjectIdentifier),
    Authority,
    /// Left to passthrough.
    Blank,
}

const BASE: &str = "";
const CSR: &str = "_CSRPassthrough";
const API: &str = "_APIPassthrough";
const BOTH: &str = "_APICSRPassthrough";

pub static ALL: LazyLock<Vec<Template>> = LazyLock::new(|| {
    let (every, open): (&[&str], &[&str]) = (&[BASE, CSR, API, BOTH], &[CSR, API, BOTH]);
    let (leaf, root) = (Role::EndEntity { is_critical: false }, Role::Root { path_length: None });
    #[rustfmt::skip]
    let mut families: Vec<(String, Role, Usage, &[&str])> = vec![
        (DEFAULT.into(), leaf, Usage::Tls(&[ID_KP_SERVER_AUTH, ID_KP_CLIENT_AUTH]), every),
        ("EndEntityServerAuthCertificate".into(), leaf, Usage::Tls(&[ID_KP_SERVER_AUTH]), every),
        ("EndEntityClientAuthCertificate".into(), leaf, Usage::Tls(&[ID_KP_CLIENT_AUTH]), every),
        ("CodeSigningCertificate".into(), leaf, Usage::Signer(ID_KP_CODE_SIGNING), every),
        ("OCSPSigningCertificate".into(), leaf, Usage::Signer(ID_KP_OCSP_SIGNING), every),
        ("BlankEndEntityCertificate".into(), leaf, Usage::Blank, open),
        ("BlankEndEntityCertificate_CriticalBasicConstraints".into(), Role::EndEntity { is_critical: true }, Usage::Blank, open),
        ("RootCACertificate".into(), root, Usage::Authority, &[BASE, API]),
        ("BlankRootCACertificate".into(), root, Usage::Blank, &[API]),
    ];
    for path_length in 0..=3 {
        let (root, subordinate) =
            (Role::Root { path_length: Some(path_length) }, Role::Subordinate { path_length });
        let named = |family| format!("{family}CACertificate_PathLen{path_length}");
        families.extend([
            (named("BlankRoot"), root, Usage::Blank, &[API][..]),
            (named("Subordinate"), subordinate, Usage::Authority, every),
            (named("BlankSubordinate"), subordinate, Usage::Blank, open),
        ]);
    }
    let variants = families.into_iter().flat_map(|(family, role, usage, suffixes)| {
        suffixes.iter().map(move |suffix| Template {
            name: format!("{family}{suffix}"),
            role,
            usage,
            takes_csr_extensions: [CSR, BOTH].contains(suffix),
            takes_api_passthrough: [API, BOTH].contains(suffix),
        })
    });
    variants.collect()
});

impl Template {
    pub fn named(name: &str) -> Option<&'static Self> {
        ALL.iter().find(|template| template.name == name)
    }

    pub fn from_arn(arn: &str) -> Option<&'static Self> {
        Self::named(arn.strip_prefix("arn:aws:acm-pca:::template/")?.strip_suffix("/V1")?)
    }

    pub fn arn(&self) -> String {
        arn(&self.name)
    }

    pub fn is_ca(&self) -> bool {
        !matches!(self.role, Role::EndEntity { .. })
    }

    pub fn is_root(&self) -> bool {
        matches!(self.role, Role::Root { .. })
    }

    pub(super) fn basic_constraints(&self) -> der::Result<Extension> {
        let (critical, path_len_constraint) = match self.role {
            Role::EndEntity { is_critical } => (is_critical, None),
            Role::Root { path_length } => (true, path_length),
            Role::Subordinate { path_length } => (true, Some(path_length)),
        };
        Ok(Extension {
            critical,
            ..Extension::non_critical(&BasicConstraints { ca: self.is_ca(), path_len_constraint })?
        })
    }

    pub(super) fn key_usage(&self, key: KeyKind) -> der::Result<Option<Extension>> {
        let signature = KeyUsages::DigitalSignature;
        let usage = match self.usage {
            // AWS sets keyEncipherment on every key; RFC 8813 and RFC 8410 forbid it on all but RSA.
            Usage::Tls(_) if key == KeyKind::Rsa => signature | KeyUsages::KeyEncipherment,
            Usage::Tls(_) | Usage::Signer(_) => signature.into(),
            Usage::Authority => signature | KeyUsages::KeyCertSign | KeyUsages::CRLSign,
            Usage::Blank => return Ok(None),
        };
        Extension::critical(&KeyUsage(usage)).map(Some)
    }

    pub(super) fn extended_key_usage(&self) -> der::Result<Option<Extension>> {
        match self.usage {
            Usage::Tls(purposes) => {
                Extension::non_critical(&ExtendedKeyUsage(purposes.to_vec())).map(Some)
            }
            Usage::Signer(purpose) => {
                Extension::critical(&ExtendedKeyUsage(vec![purpose])).map(Some)
            }
            Usage::Authority | Usage::Blank => Ok(None),
        }
    }
}

pub fn arn(name: &str) -> String {
    format!("arn:aws:acm-pca:::template/{name}/V1")
}

impl fmt::Display for Template {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}
