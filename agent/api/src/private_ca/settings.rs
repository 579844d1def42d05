//! A CA's settings on the wire, and in the core's words.

use keyward_base::bounded::{Number, Text};
use keyward_core::ca::{
    CrlSettings, DistributionPoint, Identity, OcspSettings, RevocationSettings,
};

use super::wire;

impl From<wire::Configuration> for Identity {
    fn from(given: wire::Configuration) -> Self {
        let wire::Configuration { key_algorithm, signing_algorithm, subject, csr_extensions } =
            given;
        Self { key_algorithm, signing_algorithm, subject, csr_extensions }
    }
}

impl From<Identity> for wire::Configuration {
    fn from(
        Identity { key_algorithm, signing_algorithm, subject, csr_extensions }: Identity,
    ) -> Self {
        Self { key_algorithm, signing_algorithm, subject, csr_extensions }
    }
}

pub fn revocation(given: Option<wire::RevocationConfiguration>) -> RevocationSettings {
    let given = given.unwrap_or_default();
    RevocationSettings {
        crl: given.crl_configuration.map(|crl| CrlSettings {
            enabled: crl.enabled,
            lifetime_days: crl.expiration_in_days.map(|days| days.0),
            host: crl.custom_cname.map(String::from),
            bucket: crl.s3_bucket_name.map(String::from),
            access: crl.s3_object_acl,
            distribution_point: crl
                .crl_distribution_point_extension_configuration
                .map(|point| DistributionPoint { omit_extension: point.omit_extension }),
            kind: crl.crl_type,
            path: crl.custom_path.map(String::from),
        }),
        ocsp: given.ocsp_configuration.map(|ocsp| OcspSettings {
            enabled: ocsp.enabled,
            host: ocsp.ocsp_custom_cname.map(String::from),
        }),
    }
}

impl From<RevocationSettings> for wire::RevocationConfiguration {
    fn from(RevocationSettings { crl, ocsp }: RevocationSettings) -> Self {
        Self {
            crl_configuration: crl.map(|crl| wire::CrlConfiguration {
                enabled: crl.enabled,
                expiration_in_days: crl.lifetime_days.map(Number),
                custom_cname: crl.host.map(Text),
                s3_bucket_name: crl.bucket.map(Text),
                s3_object_acl: crl.access,
                crl_distribution_point_extension_configuration: crl.distribution_point.map(
                    |point| wire::DistributionPointConfiguration {
                        omit_extension: point.omit_extension,
                    },
                ),
                crl_type: crl.kind,
                custom_path: crl.path.map(Text),
            }),
            ocsp_configuration: ocsp.map(|ocsp| wire::OcspConfiguration {
                enabled: ocsp.enabled,
                ocsp_custom_cname: ocsp.host.map(Text),
            }),
        }
    }
}
