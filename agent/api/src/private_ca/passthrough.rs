//! Turns `ApiPassthrough` into a subject and extensions.

use const_oid::db::rfc5280;
use der::asn1::{Ia5StringRef, ObjectIdentifier};
use der::{Any, Encode};
use keyward_core::ca::names::{KeyUses, NameParts, Subject};
use keyward_pki::Malformed;
use keyward_pki::asn1::Oid;
use keyward_pki::extension::{Extension, Extensions};
use keyward_pki::passthrough::ApiPassthrough;

use super::wire;
use super::wire::KeyPurpose;

impl wire::ApiPassthrough {
    pub(super) fn interpret(&self) -> Result<ApiPassthrough, Malformed> {
        // Terraform and some SDKs send an empty subject for none.
        let subject = self.subject.as_ref().filter(|subject| **subject != Subject::default());
        Ok(ApiPassthrough {
            subject: subject
                .map(Subject::to_name)
                .transpose()
                .map_err(|fault| Malformed(format!("Subject: {fault}")))?,
            extensions: self
                .extensions
                .as_ref()
                .map(wire::Extensions::interpret)
                .transpose()?
                .unwrap_or_default(),
        })
    }
}

impl wire::Extensions {
    fn interpret(&self) -> Result<Extensions, Malformed> {
        let mut all = Vec::new();
        if let Some(names) = &self.subject_alternative_names {
            all.push(Extension::alternative_names(
                &names.0.iter().map(NameParts::to_general_name).collect::<Result<Vec<_>, _>>()?,
                false,
            )?);
        }
        all.extend(self.key_usage.as_ref().map_or(Ok(None), KeyUses::to_extension)?);
        if let Some(purposes) = &self.extended_key_usage {
            let purposes = purposes
                .0
                .iter()
                .map(wire::ExtendedKeyUsage::to_any)
                .collect::<Result<Vec<_>, _>>()?;
            // RFC 3161, section 2.3.
            let critical = purposes.contains(&Any::encode_from(&rfc5280::ID_KP_TIME_STAMPING)?);
            all.push(Extension {
                critical,
                ..list(rfc5280::ID_CE_EXT_KEY_USAGE, purposes.into_iter().map(Ok))?
            });
        }
        if let Some(policies) = &self.certificate_policies {
            all.push(list(
                rfc5280::ID_CE_CERTIFICATE_POLICIES,
                policies.0.iter().map(wire::PolicyInformation::to_any),
            )?);
        }
        for custom in self.custom_extensions.iter().flat_map(|list| &list.0) {
            let oid: Oid = custom.object_identifier.parse()?;
            if all.iter().any(|earlier| earlier.oid == oid) {
                return Err(Malformed(format!("the extension {oid} is given twice")));
            }
            all.push(Extension {
                oid,
                critical: custom.critical == Some(true),
                value: custom.value.0.clone(),
            });
        }
        Ok(all.into_iter().collect())
    }
}

impl wire::ExtendedKeyUsage {
    fn to_any(&self) -> Result<Any, Malformed> {
        let dotted =
            match (self.extended_key_usage_type, &self.extended_key_usage_object_identifier) {
                (None, Some(custom)) => custom,
                (Some(purpose), None) => match purpose {
                    KeyPurpose::ServerAuth => "1.3.6.1.5.5.7.3.1",
                    KeyPurpose::ClientAuth => "1.3.6.1.5.5.7.3.2",
                    KeyPurpose::CodeSigning => "1.3.6.1.5.5.7.3.3",
                    KeyPurpose::EmailProtection => "1.3.6.1.5.5.7.3.4",
                    KeyPurpose::TimeStamping => "1.3.6.1.5.5.7.3.8",
                    KeyPurpose::OcspSigning => "1.3.6.1.5.5.7.3.9",
                    KeyPurpose::SmartCardLogin => "1.3.6.1.4.1.311.20.2.2",
                    KeyPurpose::DocumentSigning => "1.3.6.1.4.1.311.10.3.12",
                    KeyPurpose::CertificateTransparency => "1.3.6.1.4.1.11129.2.4.4",
                },
                _ => {
                    return Err(Malformed::new(
                        "each ExtendedKeyUsage must have exactly one member",
                    ));
                }
            };
        Ok(dotted.parse::<Oid>()?.to_any()?)
    }
}

impl wire::PolicyInformation {
    fn to_any(&self) -> Result<Any, Malformed> {
        let mut fields = vec![self.cert_policy_id.parse::<Oid>()?.to_any()?];
        if let Some(qualifiers) = &self.policy_qualifiers {
            let pair = |info: &wire::PolicyQualifierInfo| {
                Ok([
                    Any::encode_from(&rfc5280::ID_QT_CPS)?,
                    Any::encode_from(&Ia5StringRef::new(&*info.qualifier.cps_uri)?)?,
                ])
            };
            let pairs = qualifiers
                .0
                .iter()
                .map(pair)
                .collect::<der::Result<Vec<_>>>()
                .map_err(|_| Malformed::new("a CpsUri must be ASCII"))?;
            fields.push(Any::encode_from(&pairs)?);
        }
        Ok(Any::encode_from(&fields)?)
    }
}

fn list(
    oid: ObjectIdentifier,
    items: impl Iterator<Item = Result<Any, Malformed>>,
) -> Result<Extension, Malformed> {
    Ok(Extension {
        oid: oid.into(),
        critical: false,
        value: items.collect::<Result<Vec<_>, _>>()?.to_der()?,
    })
}
