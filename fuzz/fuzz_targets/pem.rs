//! Certificates, requests and CRLs, in every form that PEM input may take.
#![no_main]

use keyward_pki::certificate::Certificate;
use keyward_pki::chain::Chain;
use keyward_pki::csr::Csr;
use keyward_pki::extension::Extensions;
use keyward_pki::name::Name;
use keyward_pki::name_constraints::NameConstraints;
use keyward_pki::received_crl::ReceivedCrl;
use keyward_pki::{asn1, path};

libfuzzer_sys::fuzz_target!(|input: &[u8]| check(input));

fn check(input: &[u8]) {
    let _ = Csr::parse(input);
    let _ = ReceivedCrl::parse(input).map(|crl| crl.issuer.to_string());
    // A request's signature guards these, and the fuzzer cannot sign.
    let _ = Name::from_der(input).map(|name| name.to_string());
    let _ = asn1::Element::parse(input)
        .and_then(Extensions::parse)
        .and_then(|all| all.alternative_names());
    let Ok(all) = Certificate::parse_chain(input) else { return };
    for certificate in &all {
        let again =
            Certificate::parse(certificate.to_pem().as_bytes()).expect("it reads its own PEM");
        assert_eq!(again.as_der(), certificate.as_der());
        let _ = (
            certificate.subject.to_string(),
            certificate.hex_serial(),
            certificate.key_identifier(),
        );
        let _ = (path::check_end_entity(certificate), path::check_issuer(certificate));
        let names = certificate.extensions.alternative_names().unwrap_or_default();
        names.iter().for_each(|name| drop(name.to_string()));
        if let Ok(Some(constraints)) = NameConstraints::of(certificate) {
            let _ = constraints.violation(&certificate.subject, &names, false);
        }
    }
    let now = all[0].validity.not_before;
    let _ = path::validate(&all[0], &all, &all[all.len() - 1..], now);
    let _ = Chain::adopt(all, now);
}
