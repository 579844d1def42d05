//! What a joining host sends: public areas, a statement, a signature and a certificate.
#![no_main]

use jiff::Timestamp;
use keyward_base::invitation::Invitation;
use keyward_base::secret::SecretBytes;
use keyward_pki::tpm::{self, AttestationKey, Certification, EndorsementKey, PublicArea};

/// An attestation key, whose point is the generator of P-256.
const SIGNER: &str = "0023000b000500720000001000100003001000206b17d1f2e12c4247f8bce6e563a440f277037d812deb33a0f4a13945d898c296\
    00204fe342e2fe1a7f9b8ee7eb4a7c0f9e162bce33576b315ececbb6406837bf51f5";
/// An endorsement key with the same point.
const ENDORSEMENT: &str = "0023000b000300b2000000060080004300100003001000206b17d1f2e12c4247f8bce6e563a440f277037d812deb33a0f4a13945d898c296\
    00204fe342e2fe1a7f9b8ee7eb4a7c0f9e162bce33576b315ececbb6406837bf51f5";

libfuzzer_sys::fuzz_target!(|input: &[u8]| check(input));

fn check(input: &[u8]) {
    let [area, endorsement] =
        [SIGNER, ENDORSEMENT].map(|text| hex::decode(text).expect("it is hex"));
    let signer = AttestationKey::parse(&area).expect("it is one");
    // The input both alone and laid over a good key, which it would rarely become by chance.
    let laid_over = |good: &[u8]| {
        Vec::from_iter(good.iter().zip(input.iter().chain(&[0; 256])).map(|(a, b)| a ^ b))
    };
    for bytes in [input.to_vec(), laid_over(&area), laid_over(&endorsement)] {
        let _ = AttestationKey::parse(&bytes);
        if let Ok(key) = EndorsementKey::parse(&bytes) {
            let _ = tpm::make_credential(&key, &signer, &SecretBytes::random(32));
        }
    }
    let certification = Certification {
        public_area: area.clone(),
        statement: input.into(),
        signature: input.into(),
    };
    assert!(certification.verify(&signer, b"nonce").is_err());
    let _ = certification.check_statement(&PublicArea::parse(&area).expect("it is one"), b"");
    let key = EndorsementKey::parse(&endorsement).expect("it is one");
    assert!(tpm::check_endorsement_certificate(input, &key, &[], Timestamp::UNIX_EPOCH).is_err());
    let _ = str::from_utf8(input).map(Invitation::decode);
}
