//! What a locked rule holds stays held, whatever is done to the rule or the item.

use jiff::SignedDuration;
use keyward_base::clock;

use super::bin::{Rule, Thing, remove, start};
use super::things::Ca;
use crate::ErrorKind;
use crate::retention::ResourceType;

const LOCKED: Option<ErrorKind> = Some(ErrorKind::WrongRuleState);

#[tokio::test]
async fn nothing_shortens_what_a_locked_rule_holds() {
    use ResourceType::{CertificateAuthority, Key, KvSecret, Secret};
    for is_locked_first in [true, false] {
        let (agent, mut rules, mut ends) = (start().await, Vec::new(), Vec::new());
        for kind in [CertificateAuthority, Secret, KvSecret, Key] {
            rules.push(Rule::add(&agent, kind, 90, is_locked_first).await);
        }
        let ca = Ca::active(&agent, 1000).await;
        ca.set_disabled(true).await.unwrap();
        let things = [
            Thing::Authority(ca.arn),
            Thing::secret(&agent).await,
            Thing::kv(&agent, Thing::KvKey, "app").await,
            Thing::wrapping_key(&agent).await,
        ];
        for thing in &things {
            ends.push(thing.delete(&agent).await.expires_at);
        }
        for rule in &rules {
            if !is_locked_first {
                rule.lock().await;
            }
            assert_eq!((rule.shorten().await, rule.delete().await), (LOCKED, LOCKED));
            rule.unlock().await;
            assert_eq!((rule.shorten().await, rule.delete().await), (LOCKED, LOCKED));
            rule.lock().await;
            rule.unlock().await;
        }
        remove(&agent, &rules).await;
        for (thing, end) in things.iter().zip(ends) {
            assert_eq!(thing.item(&agent).await.expires_at, end, "{thing:?}");
            thing.restore(&agent, None).await;
            assert_eq!(thing.delete(&agent).await.expires_at, end, "{thing:?}");
        }
    }
}

#[tokio::test]
async fn a_locks_hold_follows_a_value_to_its_new_name() {
    let agent = start().await;
    let rules = [
        Rule::add(&agent, ResourceType::Secret, 90, true).await,
        Rule::add(&agent, ResourceType::KvSecret, 90, true).await,
    ];
    let moves = [
        (Thing::secret(&agent).await, Thing::Secret("db-moved".into())),
        (Thing::kv(&agent, Thing::KvKey, "key").await, Thing::KvKey("key-moved".into())),
        (Thing::kv(&agent, Thing::KvVersion, "one").await, Thing::KvVersion("one-moved".into())),
    ];
    for (thing, _) in &moves {
        thing.delete(&agent).await;
    }
    for rule in &rules {
        rule.unlock().await;
    }
    remove(&agent, &rules).await;
    for (thing, moved) in moves {
        let item = thing.item(&agent).await;
        thing.restore(&agent, Some(format!("{}-moved", item.name))).await;
        assert_eq!(moved.delete(&agent).await.expires_at, item.expires_at, "{thing:?}");
    }
}

#[tokio::test]
async fn a_longer_unlocked_rule_does_not_displace_a_locks_hold() {
    for is_locked_first in [true, false] {
        let agent = start().await;
        let rule = Rule::add(&agent, ResourceType::Secret, 90, is_locked_first).await;
        let longer = Rule::add(&agent, ResourceType::Secret, 91, false).await;
        let secret = Thing::secret(&agent).await;
        let end = clock::add(secret.delete(&agent).await.deleted_at, clock::days(90));
        if !is_locked_first {
            rule.lock().await;
        }
        rule.unlock().await;
        remove(&agent, &[rule, longer]).await;
        secret.restore(&agent, None).await;
        assert_eq!(secret.delete(&agent).await.expires_at, end);
    }
}

#[tokio::test]
async fn a_rule_that_is_created_locked_holds_what_is_there_already() {
    let agent = start().await;
    let earlier = Rule::add(&agent, ResourceType::Secret, 90, false).await;
    let secret = Thing::secret(&agent).await;
    let end = secret.delete(&agent).await.expires_at;
    let locked = Rule::add(&agent, ResourceType::Secret, 90, true).await;
    locked.unlock().await;
    remove(&agent, &[earlier, locked]).await;
    secret.restore(&agent, None).await;
    assert_eq!(secret.delete(&agent).await.expires_at, end);
}

#[tokio::test]
async fn rotation_cannot_destroy_the_material_that_a_lock_holds() {
    let agent = start().await;
    Rule::add(&agent, ResourceType::Key, 90, true).await;
    let key = Thing::wrapping_key(&agent).await;
    key.delete(&agent).await;
    key.restore(&agent, None).await;
    let rotate = async || {
        let call = agent.call();
        agent.keys.rotate(agent.keys.authorize(&call, "own").await.unwrap(), None).await
    };
    agent.advance(clock::days(90) - SignedDuration::from_secs(1)).await;
    assert!(rotate().await.unwrap_err().message.contains("locked retention rule"));
    agent.advance(SignedDuration::from_secs(1)).await;
    rotate().await.unwrap();
}
