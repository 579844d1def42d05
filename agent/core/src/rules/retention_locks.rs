//! What a locked rule holds stays held, whatever is done to the rule or the item.

use jiff::SignedDuration;
use keyward_base::clock;

use super::harness::{Agent, refusal};
use super::things::Ca;
use crate::ErrorKind;
use crate::call::{Authorized, Call, Resource};
use crate::kv::VersionChange;
use crate::retention::{Item, Lock, Period, ResourceType, RuleChanges, Terms};

const LOCKED: Option<ErrorKind> = Some(ErrorKind::WrongRuleState);
const UNLOCK_DAYS: i64 = 7;

/// Something that the bin can retain, by its name or ARN.
#[derive(Debug)]
enum Thing {
    Authority(String),
    Secret(String),
    KvKey(String),
    KvVersion(String),
    WrappingKey(String),
}

struct Rule<'a>(&'a Agent, String);

async fn start() -> Agent {
    let agent = Agent::start().await;
    let call = agent.call();
    let allowed = call.authorize(Resource::any()).await.unwrap();
    agent.kv.create_mount(allowed, "secret/".into(), Default::default()).await.unwrap();
    agent
}

impl Thing {
    async fn secret(agent: &Agent) -> Self {
        agent.create_secret("db").await;
        Self::Secret("db".into())
    }

    async fn kv(agent: &Agent, kind: fn(String) -> Self, name: &str) -> Self {
        agent.write_kv(name).await;
        kind(name.into())
    }

    async fn wrapping_key(agent: &Agent) -> Self {
        let call = agent.call();
        let allowed = agent.keys.authorize_creation(&call, "own").await.unwrap();
        agent.keys.create(allowed, Default::default(), None).await.unwrap();
        Self::WrappingKey("own".into())
    }

    /// Takes it from its own service, and returns what the bin then holds of it.
    async fn delete(&self, agent: &Agent) -> Item {
        let call = agent.call();
        match self {
            Self::Authority(arn) => {
                Ca { agent, arn: arn.clone() }.delete(Some(7)).await.unwrap();
                agent.advance(clock::days(7)).await;
            }
            Self::Secret(name) => {
                let allowed = agent.secrets.authorize_deletion(&call, name, Some(0)).await;
                agent.secrets.delete(allowed.unwrap().unwrap()).await.unwrap();
            }
            Self::KvKey(name) => {
                agent.kv.delete_key(agent.kv_key(&call, name).await).await.unwrap()
            }
            Self::KvVersion(name) => {
                let key = agent.kv_key(&call, name).await;
                agent.kv.change_versions(key, VersionChange::Destroy, None).await.unwrap();
            }
            Self::WrappingKey(name) => {
                agent.keys.delete(agent.keys.authorize(&call, name).await.unwrap()).await.unwrap();
            }
        }
        self.item(agent).await
    }

    async fn item(&self, agent: &Agent) -> Item {
        let (Self::Authority(name)
        | Self::Secret(name)
        | Self::KvKey(name)
        | Self::KvVersion(name)
        | Self::WrappingKey(name)) = self;
        let call = agent.call();
        let allowed = call.authorize(Resource::any()).await.unwrap();
        let mut all = agent.bin.list_items(allowed, None, Default::default(), 100).await.unwrap();
        all.retain(|found| found.resource == *name || found.item.name.ends_with(name));
        assert_eq!(all.len(), 1, "{self:?}");
        all.remove(0).item
    }

    async fn restore(&self, agent: &Agent, name: Option<String>) {
        let (call, id) = (agent.call(), self.item(agent).await.id);
        let allowed = agent.bin.authorize_item(&call, &id, name).await.unwrap();
        agent.bin.restore(allowed).await.unwrap();
    }
}

impl<'a> Rule<'a> {
    async fn add(agent: &'a Agent, kind: ResourceType, days: i64, is_locked: bool) -> Self {
        let terms = Terms {
            description: None,
            retention: Period::days(days),
            included: Vec::new(),
            excluded: Vec::new(),
            lock: is_locked.then(|| Lock::with_delay(UNLOCK_DAYS)),
            unlocks_at: None,
        };
        let call = agent.call();
        let allowed = agent.bin.authorize_new_rule(&call, kind, terms, Default::default()).await;
        Self(agent, agent.bin.create_rule(allowed.unwrap()).await.unwrap().id)
    }

    async fn on<'c>(&self, call: &'c Call) -> Authorized<'c, crate::retention::Rule> {
        self.0.bin.authorize_rule(call, &self.1).await.unwrap()
    }

    async fn lock(&self) {
        let lock = Lock::with_delay(UNLOCK_DAYS);
        self.0.bin.lock_rule(self.on(&self.0.call()).await, lock).await.unwrap();
    }

    async fn unlock(&self) {
        self.0.bin.unlock_rule(self.on(&self.0.call()).await).await.unwrap();
    }

    async fn shorten(&self) -> Option<ErrorKind> {
        let retention = Some(Period::days(1));
        let changes = RuleChanges { description: None, retention, included: None, excluded: None };
        refusal(self.0.bin.update_rule(self.on(&self.0.call()).await, changes).await)
    }

    async fn delete(&self) -> Option<ErrorKind> {
        refusal(self.0.bin.delete_rule(self.on(&self.0.call()).await).await)
    }
}

/// Waits out the delay of rules that have been unlocked, and deletes them.
async fn remove(agent: &Agent, rules: &[Rule<'_>]) {
    agent.advance(clock::days(UNLOCK_DAYS)).await;
    for rule in rules {
        assert_eq!((rule.shorten().await, rule.delete().await), (None, None));
    }
}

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
