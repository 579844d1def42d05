//! Issuing from a key and names, and the tokens that make a repeat safe.

use std::collections::BTreeSet;

use jiff::SignedDuration;
use keyward_pki::certificate::Certificate;
use serde_json::json;

use super::harness::{Agent, refusal};
use super::things::Ca;
use crate::ErrorKind;
use crate::call::{Call, Effect};

const ISSUE: &str = "acm-pca:IssueCertificate";

async fn serial(ca: &Ca<'_>, call: &Call, days: i64, token: &str) -> String {
    let issued = ca.submit(call, ca.request(&["web.example"], days), Some(token)).await;
    issued.unwrap().record.serial.to_string()
}

#[tokio::test]
async fn a_key_and_names_get_a_certificate_that_the_ca_has_signed() {
    let agent = Agent::start().await;
    let ca = Ca::active(&agent, 10).await;
    let request = ca.request(&["a.example", "b.example"], 1);
    let issued = ca.submit(&agent.call(), request, None).await.unwrap();
    let certificate = Certificate::from_der(issued.record.der.clone()).unwrap();
    let names = certificate.extensions.alternative_names().unwrap();
    assert_eq!(
        Vec::from_iter(names.iter().map(ToString::to_string)),
        ["DNS:a.example", "DNS:b.example"]
    );
    let chain = issued.authority.own_chain(agent.now()).unwrap();
    assert!(certificate.is_signed_by(&chain.certificate().public_key).unwrap());
}

#[tokio::test]
async fn names_without_a_csr_are_checked_like_those_in_one() {
    let agent = Agent::start().await;
    let ca = Ca::active(&agent, 10).await;
    for hosts in [&[][..], &["a b.example"], &["a.example", ""]] {
        assert_eq!(refusal(ca.request(hosts, 1)), Some(ErrorKind::Invalid), "{hosts:?}");
    }
    assert_eq!(refusal(ca.issue(11).await), Some(ErrorKind::BeyondIssuer));

    let only_apps = json!({"ForAllValues:StringLike": {"keyward:Names": "*.apps.example"}});
    let user = agent
        .user(json!({"Effect": "Allow", "Action": ISSUE, "Resource": "*", "Condition": only_apps}))
        .await;
    for (hosts, expected) in [
        (&["a.apps.example"][..], None),
        (&["a.apps.example", "bank.example"], Some(ErrorKind::Denied)),
    ] {
        let call = agent.call_by(&user, ISSUE, Effect::Changes);
        assert_eq!(refusal(ca.submit(&call, ca.request(hosts, 1), None).await), expected);
    }
}

#[tokio::test]
async fn a_token_belongs_to_one_caller_and_one_ca() {
    let agent = Agent::start().await;
    let (ca, other) = (Ca::active(&agent, 10).await, Ca::active(&agent, 10).await);
    let user = agent.user(json!({"Effect": "Allow", "Action": "*", "Resource": "*"})).await;
    let first = serial(&ca, &agent.call(), 2, "t").await;
    assert_eq!(serial(&ca, &agent.call(), 1, "t").await, first);
    let different = BTreeSet::from([
        first,
        serial(&ca, &agent.call(), 1, "another").await,
        serial(&ca, &agent.call_by(&user, ISSUE, Effect::Changes), 1, "t").await,
        serial(&other, &agent.call(), 1, "t").await,
    ]);
    assert_eq!(different.len(), 4);
}

#[tokio::test]
async fn a_token_lasts_five_minutes_from_its_first_use() {
    let agent = Agent::start().await;
    let ca = Ca::active(&agent, 10).await;
    let results = async || {
        let call = agent.call();
        (serial(&ca, &call, 1, "t").await, Ca::create(&agent, &call, "New", Some("t")).await.arn)
    };
    let first = results().await;
    agent.advance(SignedDuration::from_secs(299)).await;
    assert_eq!(results().await, first);
    agent.advance(SignedDuration::from_secs(1)).await;
    let second = results().await;
    assert!(second.0 != first.0 && second.1 != first.1);
    assert_eq!(results().await, second);
}
