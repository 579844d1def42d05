//! The public areas of the objects that the agent asks a TPM to make.

use keyward_pki::algorithm::{Curve, KeyAlgorithm, KeyShape};
use keyward_pki::public_key::PublicKey;
use tss_esapi::Result;
use tss_esapi::attributes::ObjectAttributesBuilder;
use tss_esapi::interface_types::algorithm::HashingAlgorithm;
use tss_esapi::interface_types::ecc::EccCurve;
use tss_esapi::structures::{
    EccScheme, HashScheme, KeyDerivationFunctionScheme, KeyedHashScheme, Public,
    PublicEccParameters, PublicKeyedHashParameters, PublicRsaParameters, RsaExponent, RsaScheme,
    SymmetricDefinitionObject,
};

use super::failure::{Failure, failed};

/// The TPM derives the parent from its seed and this template. Any change would lose every key.
pub fn parent_template() -> Result<Public> {
    let parameters = PublicEccParameters::new(
        SymmetricDefinitionObject::AES_128_CFB,
        EccScheme::Null,
        EccCurve::NistP256,
        KeyDerivationFunctionScheme::Null,
    );
    ecc(bound_to_tpm().with_restricted(true).with_decrypt(true), parameters)
}

/// The scheme is left open, so that each signature can pick its hash and padding.
pub fn signing_key(algorithm: KeyAlgorithm) -> Result<Public> {
    let attributes = bound_to_tpm().with_sign_encrypt(true);
    match algorithm.shape() {
        KeyShape::Rsa { bits } => Ok(Public::Rsa {
            object_attributes: attributes.build()?,
            name_hashing_algorithm: HashingAlgorithm::Sha256,
            auth_policy: Default::default(),
            parameters: PublicRsaParameters::new(
                SymmetricDefinitionObject::Null,
                RsaScheme::Null,
                bits.try_into()?,
                RsaExponent::default(),
            ),
            unique: Default::default(),
        }),
        KeyShape::Ec(curve) => {
            let curve = ecc_curve(curve);
            ecc(
                attributes,
                PublicEccParameters::new(
                    SymmetricDefinitionObject::Null,
                    EccScheme::Null,
                    curve,
                    KeyDerivationFunctionScheme::Null,
                ),
            )
        }
    }
}

/// It signs only what the TPM itself has written.
pub fn attestation_key() -> Result<Public> {
    let parameters = PublicEccParameters::new(
        SymmetricDefinitionObject::Null,
        EccScheme::EcDsa(HashScheme::new(HashingAlgorithm::Sha256)),
        EccCurve::NistP256,
        KeyDerivationFunctionScheme::Null,
    );
    ecc(bound_to_tpm().with_restricted(true).with_sign_encrypt(true), parameters)
}

pub fn hmac_key() -> Result<Public> {
    Ok(Public::KeyedHash {
        object_attributes: bound_to_tpm().with_sign_encrypt(true).build()?,
        name_hashing_algorithm: HashingAlgorithm::Sha256,
        auth_policy: Default::default(),
        parameters: PublicKeyedHashParameters::new(KeyedHashScheme::HMAC_SHA_256),
        unique: Default::default(),
    })
}

pub fn public_key(public: &Public) -> std::result::Result<PublicKey, Failure> {
    let unknown = || failed("the key is neither RSA nor on P-256, P-384 or P-521");
    match public {
        Public::Rsa { unique, parameters, .. } => {
            let exponent =
                Some(parameters.exponent().value()).filter(|given| *given != 0).unwrap_or(65_537);
            PublicKey::rsa(unique, &exponent.to_be_bytes()).map_err(failed)
        }
        Public::Ecc { unique, parameters, .. } => {
            let curve = Curve::ALL
                .into_iter()
                .find(|curve| ecc_curve(*curve) == parameters.ecc_curve())
                .ok_or_else(unknown)?;
            let padded = |coordinate: &[u8]| {
                [&vec![0; curve.field_bytes().saturating_sub(coordinate.len())], coordinate]
                    .concat()
            };
            PublicKey::ec(curve, &[vec![4], padded(unique.x()), padded(unique.y())].concat())
                .map_err(failed)
        }
        _ => Err(unknown()),
    }
}

fn ecc_curve(curve: Curve) -> EccCurve {
    match curve {
        Curve::P256 => EccCurve::NistP256,
        Curve::P384 => EccCurve::NistP384,
        Curve::P521 => EccCurve::NistP521,
    }
}

fn ecc(attributes: ObjectAttributesBuilder, parameters: PublicEccParameters) -> Result<Public> {
    Ok(Public::Ecc {
        object_attributes: attributes.build()?,
        name_hashing_algorithm: HashingAlgorithm::Sha256,
        auth_policy: Default::default(),
        parameters,
        unique: Default::default(),
    })
}

/// Made inside the TPM and never able to leave it. `noDA`, because power cuts count as attacks.
fn bound_to_tpm() -> ObjectAttributesBuilder {
    ObjectAttributesBuilder::new()
        .with_fixed_tpm(true)
        .with_fixed_parent(true)
        .with_sensitive_data_origin(true)
        .with_user_with_auth(true)
        .with_no_da(true)
}
