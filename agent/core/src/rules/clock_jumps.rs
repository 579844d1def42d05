//! A clock that jumps ahead destroys nothing until the agent has run for another day.

use keyward_base::clock::days;

use super::bin::{Rule, Thing, start};
use super::harness::{Agent, refusal};
use super::things::Ca;
use crate::ErrorKind;
use crate::retention::ResourceType;

/// Everything that a year of the clock would destroy.
const DOOMED: [&str; 5] = [
    "SELECT count(*) FROM authorities",
    "SELECT count(*) FROM secrets",
    "SELECT count(*) FROM bin_items",
    "SELECT count(*) FROM bin_promises",
    "SELECT count(*) FROM tokens WHERE expires_at IS NOT NULL",
];

async fn with_doomed_things(agent: &Agent) -> Ca<'_> {
    let (ca, call) = (Ca::pending(agent).await, agent.call());
    ca.delete(Some(7)).await.unwrap();
    agent.create_secret("db").await;
    let allowed = agent.secrets.authorize_deletion(&call, "db", Some(7)).await;
    agent.secrets.delete(allowed.unwrap().unwrap()).await.unwrap();
    Rule::add(agent, ResourceType::KvSecret, 30, true).await;
    Thing::kv(agent, Thing::KvKey, "held").await.delete(agent).await;
    let restored = Thing::kv(agent, Thing::KvKey, "restored").await;
    restored.delete(agent).await;
    restored.restore(agent, None).await;
    let user =
        agent.user(serde_json::json!({"Effect": "Deny", "Action": "*", "Resource": "*"})).await;
    let user = agent.directory.authorize_user(&call, user.name()).await.unwrap();
    agent.directory.create_token(user, Some(90 * 86_400), None).await.unwrap();
    ca
}

async fn remaining(agent: &Agent) -> Vec<i64> {
    let mut counts = Vec::new();
    for select in DOOMED {
        counts.push(agent.count(select).await);
    }
    counts
}

#[tokio::test]
async fn nothing_is_lost_if_the_clock_comes_back() {
    let agent = start().await;
    let ca = with_doomed_things(&agent).await;
    agent.jump(days(365)).await;
    agent.run_for(23 * 60).await;
    assert_eq!(remaining(&agent).await, [1; 5]);
    agent.jump(-days(365)).await;
    assert!(agent.core.clock_watch.doubt().is_none());
    agent.run_for(25 * 60).await;
    ca.restore().await.unwrap();
    Thing::KvKey("held".into()).restore(&agent, None).await;
}

#[tokio::test]
async fn destruction_follows_after_a_day_of_running() {
    let agent = start().await;
    with_doomed_things(&agent).await;
    agent.jump(days(365)).await;
    agent.run_for(24 * 60 - 1).await;
    assert_eq!(agent.core.clock_watch.doubt().unwrap().wait.as_mins(), 1);
    assert_eq!(remaining(&agent).await, [1; 5]);
    agent.run_for(1).await;
    assert_eq!(remaining(&agent).await, [0; 5]);
}

#[tokio::test]
async fn no_request_can_use_the_jump_to_destroy() {
    let agent = start().await;
    with_doomed_things(&agent).await;
    let rule = Rule::add(&agent, ResourceType::Secret, 30, true).await;
    rule.unlock().await;
    agent.jump(days(365)).await;
    assert_eq!(rule.delete().await, Some(ErrorKind::WrongRuleState));
    assert_eq!(refusal(agent.try_create_secret("db").await), Some(ErrorKind::Inapplicable));
    assert_eq!(remaining(&agent).await, [1; 5]);
}
