//! Which certificates count as about to expire.

use keyward_base::clock::days;
use keyward_pki::crl::RevocationReason;

use super::harness::Agent;
use super::things::Ca;
use crate::ca::expiry::count_expiring;

#[tokio::test]
async fn only_one_near_its_end_that_is_neither_revoked_nor_replaced() {
    let agent = Agent::start().await;
    let (ca, other) = (Ca::active(&agent, 3650).await, Ca::active(&agent, 3650).await);
    let issue = async |ca: &Ca<'_>, hosts: &[&str]| {
        ca.submit(&agent.call(), ca.request(hosts, 30), None)
            .await
            .unwrap()
            .record
            .serial
            .to_string()
    };
    let revoke = async |serial: String| {
        agent
            .cas
            .revoke(ca.on(&agent.call()).await, &serial, RevocationReason::Superseded)
            .await
            .unwrap()
    };
    let expiring = async || {
        let (id, now) = (ca.stored().await.id.clone(), agent.now());
        agent.core.store.read(move |tx| count_expiring(tx, &id, now)).await.unwrap()
    };
    let first = issue(&ca, &["a.example"]).await;
    issue(&ca, &["b.example", "c.example"]).await;
    assert_eq!(expiring().await, 0);
    agent.advance(days(23)).await;
    assert_eq!(expiring().await, 0);
    agent.advance(days(2)).await;
    assert_eq!(expiring().await, 2);

    revoke(first).await;
    issue(&ca, &["b.example"]).await;
    assert_eq!(expiring().await, 1);
    let successor = issue(&ca, &["b.example", "c.example"]).await;
    assert_eq!(expiring().await, 0);
    revoke(successor).await;
    assert_eq!(expiring().await, 1);
    issue(&other, &["b.example", "c.example"]).await;
    assert_eq!(expiring().await, 0);
}
