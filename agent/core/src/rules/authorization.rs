//! What the policy check guarantees to every operation.

use serde_json::{Value, json};

use super::harness::{Agent, refusal};
use super::things::Ca;
use crate::ErrorKind;
use crate::ca::Status;
use crate::call::{Effect, Resource};
use crate::tags::TagChange;

const UPDATE: &str = "acm-pca:UpdateCertificateAuthority";

fn allow_all() -> Value {
    json!({"Effect": "Allow", "Action": "*", "Resource": "*"})
}

#[tokio::test]
async fn an_operation_that_is_declared_to_read_cannot_commit() {
    let agent = Agent::start().await;
    let (ca, user) = (Ca::active(&agent, 10).await, agent.user(allow_all()).await);
    let call = agent.call_by(&user, UPDATE, Effect::Reads);
    let outcome = agent.cas.update(ca.on(&call).await, Some(true), Default::default()).await;
    assert_eq!((refusal(outcome), ca.status().await), (Some(ErrorKind::Internal), Status::Active));
}

#[tokio::test]
async fn a_success_without_a_check_is_withheld() {
    let agent = Agent::start().await;
    let call = agent.call();
    assert_eq!(refusal(call.finish(Ok("a reply")).await), Some(ErrorKind::Internal));
    let _allowed = call.authorize(Resource::any()).await.unwrap();
    assert_eq!(refusal(call.finish(Ok("a reply")).await), None);
}

#[tokio::test]
async fn a_tag_that_is_added_after_the_check_stops_the_change() {
    let agent = Agent::start().await;
    let frozen = json!({"StringEquals": {"aws:ResourceTag/frozen": "yes"}});
    let denial = json!({"Effect": "Deny", "Action": "*", "Resource": "*", "Condition": frozen});
    let (ca, user) = (Ca::active(&agent, 10).await, agent.user(json!([allow_all(), denial])).await);
    agent.create_secret("db").await;
    let (call, administrator) = (agent.call_by(&user, UPDATE, Effect::Changes), agent.call());
    let on_ca = ca.on(&call).await;
    let on_secret = agent.secrets.authorize_deletion(&call, "db", Some(0)).await.unwrap().unwrap();

    let tags = crate::tags::Tags::from([("frozen".into(), "yes".into())]);
    agent.cas.tag(ca.on(&administrator).await, tags.clone()).await.unwrap();
    let secret = agent.secrets.authorize(&administrator, "db").await.unwrap();
    agent.secrets.retag(secret, TagChange::Add(tags)).await.unwrap();

    let update = agent.cas.update(on_ca, Some(true), Default::default());
    assert_eq!(refusal(update.await), Some(ErrorKind::Denied));
    assert_eq!(refusal(agent.secrets.delete(on_secret).await), Some(ErrorKind::Denied));
    assert_eq!(ca.status().await, Status::Active);
    assert_eq!(refusal(agent.secrets.authorize(&administrator, "db").await), None);
}
