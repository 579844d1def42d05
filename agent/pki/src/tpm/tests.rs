//! What no honest TPM would send. The client tests use a simulator and tpm2-tools for the rest.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};

use super::reader::sized;
use super::*;

const ATTESTING: u32 = 0x5_0072;
const SIGNING: u32 = 0x4_0072;
const NONCE: &[u8] = b"nonce";

fn new_key() -> EcdsaKeyPair {
    EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap()
}

fn area(key: &EcdsaKeyPair, attributes: u32) -> Vec<u8> {
    let (x, y) = key.public_key().as_ref()[1..].split_at(32);
    let parameters = [0, 0, 0, 0x10, 0, 0x10, 0, 3, 0, 0x10];
    [&[0, 0x23, 0, 0x0b][..], &attributes.to_be_bytes(), &parameters, &sized(x), &sized(y)].concat()
}

fn certify(signer: &EcdsaKeyPair, public_area: Vec<u8>, edit: fn(&mut Vec<u8>)) -> Certification {
    let name = sized(&PublicArea::parse(&public_area).unwrap().name);
    let mut statement =
        [&b"\xffTCG\x80\x17\0\0"[..], &sized(NONCE), &[0; 25], &name, &[0, 0]].concat();
    edit(&mut statement);
    let signature = signer.sign(&SystemRandom::new(), &statement).unwrap();
    let (r, s) = signature.as_ref().split_at(32);
    Certification {
        public_area,
        statement,
        signature: [vec![0, 0x18, 0, 0x0b], sized(r), sized(s)].concat(),
    }
}

#[test]
fn an_attestation_key_needs_each_of_its_attributes() {
    let key = new_key();
    assert!(AttestationKey::parse(&area(&key, ATTESTING)).is_ok());
    for bit in [1, 4, 5, 16, 17, 18] {
        assert!(AttestationKey::parse(&area(&key, ATTESTING ^ (1 << bit))).is_err(), "{bit}");
    }
}

#[test]
fn only_a_signed_certification_of_a_bound_key_with_the_nonce_passes() {
    let (signer, key) = (new_key(), new_key());
    let attestation = AttestationKey::parse(&area(&signer, ATTESTING)).unwrap();
    let fault =
        |certification: Certification| certification.verify(&attestation, NONCE).unwrap_err().0;
    let good = || certify(&signer, area(&key, SIGNING), |_| ());
    assert!(good().verify(&attestation, NONCE).is_ok());
    assert!(good().verify(&attestation, b"other").unwrap_err().0.contains("nonce"));
    assert!(fault(certify(&key, area(&key, SIGNING), |_| ())).contains("did not make it"));
    assert!(
        fault(Certification { public_area: area(&signer, SIGNING), ..good() })
            .contains("another key")
    );
    for bit in [1, 4, 5] {
        assert!(
            fault(certify(&signer, area(&key, SIGNING ^ (1 << bit)), |_| ())).contains("lacks")
        );
    }
    let edits: [fn(&mut Vec<u8>); 3] = [|all| all[0] = 0, |all| all[5] = 0x18, |all| all.push(0)];
    for edit in edits {
        assert!(
            fault(certify(&signer, area(&key, SIGNING), edit)).contains("the statement is refused")
        );
    }
}

#[test]
fn no_shortened_or_changed_part_passes() {
    let signer = new_key();
    let attestation = AttestationKey::parse(&area(&signer, ATTESTING)).unwrap();
    let good = certify(&signer, area(&new_key(), SIGNING), |_| ());
    let parts = [good.public_area, good.statement, good.signature];
    for (part, index) in
        (0..3).flat_map(|part| (0..parts[part].len()).map(move |index| (part, index)))
    {
        let (mut shortened, mut changed) = (parts.clone(), parts.clone());
        shortened[part].truncate(index);
        changed[part][index] ^= 0x80;
        for [public_area, statement, signature] in [shortened, changed] {
            assert!(
                Certification { public_area, statement, signature }
                    .verify(&attestation, NONCE)
                    .is_err()
            );
        }
    }
}
