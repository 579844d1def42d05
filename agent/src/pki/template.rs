//! The certificate templates of AWS Private CA.

use std::fmt;

use const_oid::db::rfc5280::{
    ID_KP_CLIENT_AUTH, ID_KP_CODE_SIGNING, ID_KP_OCSP_SIGNING, ID_KP_SERVER_AUTH,
};
use der::asn1::ObjectIdentifier;
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage, KeyUsages};

use super::extension::Extension;
use super::public_key::KeyKind;

#[derive(Debug, PartialEq, Eq)]
pub struct Template {
    pub name: &'static str,
    pub role: Role,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Tls(&'static [ObjectIdentifier]),
    /// Signs for one purpose, which relying parties must understand.
    Signer(ObjectIdentifier),
    Root,
    Subordinate {
        path_length: u8,
    },
}

pub const END_ENTITY: Template = Template {
    name: "EndEntityCertificate",
    role: Role::Tls(&[ID_KP_SERVER_AUTH, ID_KP_CLIENT_AUTH]),
};
pub const TLS_SERVER: Template =
    Template { name: "EndEntityServerAuthCertificate", role: Role::Tls(&[ID_KP_SERVER_AUTH]) };
pub const ROOT: Template = Template { name: "RootCACertificate", role: Role::Root };

pub const ALL: &[Template] = &[
    END_ENTITY,
    TLS_SERVER,
    Template { name: "EndEntityClientAuthCertificate", role: Role::Tls(&[ID_KP_CLIENT_AUTH]) },
    Template { name: "CodeSigningCertificate", role: Role::Signer(ID_KP_CODE_SIGNING) },
    Template { name: "OCSPSigningCertificate", role: Role::Signer(ID_KP_OCSP_SIGNING) },
    ROOT,
    Template {
        name: "SubordinateCACertificate_PathLen0",
        role: Role::Subordinate { path_length: 0 },
    },
    Template {
        name: "SubordinateCACertificate_PathLen1",
        role: Role::Subordinate { path_length: 1 },
    },
    Template {
        name: "SubordinateCACertificate_PathLen2",
        role: Role::Subordinate { path_length: 2 },
    },
    Template {
        name: "SubordinateCACertificate_PathLen3",
        role: Role::Subordinate { path_length: 3 },
    },
];

impl Template {
    pub fn named(name: &str) -> Option<&'static Self> {
        ALL.iter().find(|template| template.name == name)
    }

    pub fn from_arn(arn: &str) -> Option<&'static Self> {
        Self::named(arn.strip_prefix("arn:aws:acm-pca:::template/")?.strip_suffix("/V1")?)
    }

    pub fn arn(&self) -> String {
        format!("arn:aws:acm-pca:::template/{}/V1", self.name)
    }

    pub fn is_ca(&self) -> bool {
        matches!(self.role, Role::Root | Role::Subordinate { .. })
    }

    pub(super) fn basic_constraints(&self) -> der::Result<Extension> {
        let path_len_constraint = match self.role {
            Role::Subordinate { path_length } => Some(path_length),
            _ => None,
        };
        let extension =
            Extension::non_critical(&BasicConstraints { ca: self.is_ca(), path_len_constraint })?;
        Ok(Extension { critical: self.is_ca(), ..extension })
    }

    pub(super) fn key_usage(&self, key: KeyKind) -> der::Result<Extension> {
        let signature = KeyUsages::DigitalSignature;
        Extension::critical(&KeyUsage(match self.role {
            // AWS sets keyEncipherment on every key; RFC 8813 and RFC 8410 forbid it on all but RSA.
            Role::Tls(_) if key == KeyKind::Rsa => signature | KeyUsages::KeyEncipherment,
            Role::Tls(_) | Role::Signer(_) => signature.into(),
            Role::Root | Role::Subordinate { .. } => {
                signature | KeyUsages::KeyCertSign | KeyUsages::CRLSign
            }
        }))
    }

    pub(super) fn extended_key_usage(&self) -> der::Result<Option<Extension>> {
        match self.role {
            Role::Tls(purposes) => {
                Extension::non_critical(&ExtendedKeyUsage(purposes.to_vec())).map(Some)
            }
            Role::Signer(purpose) => {
                Extension::critical(&ExtendedKeyUsage(vec![purpose])).map(Some)
            }
            Role::Root | Role::Subordinate { .. } => Ok(None),
        }
    }
}

impl fmt::Display for Template {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}
