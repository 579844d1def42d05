//! Things that the bin can hold, and the rules that hold them.

use keyward_base::clock;

use super::harness::{Agent, refusal};
use super::things::Ca;
use crate::ErrorKind;
use crate::call::{Authorized, Call, Resource};
use crate::kv::VersionChange;
use crate::retention::{Item, Lock, Period, ResourceType, RuleChanges, Terms};

pub const UNLOCK_DAYS: i64 = 7;

/// Something that the bin can retain, by its name or ARN.
#[derive(Debug)]
pub enum Thing {
    Authority(String),
    Secret(String),
    KvKey(String),
    KvVersion(String),
    WrappingKey(String),
}

pub struct Rule<'a>(pub &'a Agent, pub String);

pub async fn start() -> Agent {
    let agent = Agent::start().await;
    let call = agent.call();
    let allowed = call.authorize(Resource::any()).await.unwrap();
    agent.kv.create_mount(allowed, "secret/".into(), Default::default()).await.unwrap();
    agent
}

impl Thing {
    pub async fn secret(agent: &Agent) -> Self {
        agent.create_secret("db").await;
        Self::Secret("db".into())
    }

    pub async fn kv(agent: &Agent, kind: fn(String) -> Self, name: &str) -> Self {
        agent.write_kv(name).await;
        kind(name.into())
    }

    pub async fn wrapping_key(agent: &Agent) -> Self {
        let call = agent.call();
        let allowed = agent.keys.authorize_creation(&call, "own").await.unwrap();
        agent.keys.create(allowed, Default::default(), None).await.unwrap();
        Self::WrappingKey("own".into())
    }

    /// Takes it from its own service, and returns what the bin then holds of it.
    pub async fn delete(&self, agent: &Agent) -> Item {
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

    pub async fn item(&self, agent: &Agent) -> Item {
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

    pub async fn restore(&self, agent: &Agent, name: Option<String>) {
        let (call, id) = (agent.call(), self.item(agent).await.id);
        let allowed = agent.bin.authorize_item(&call, &id, name).await.unwrap();
        agent.bin.restore(allowed).await.unwrap();
    }
}

impl<'a> Rule<'a> {
    pub async fn add(agent: &'a Agent, kind: ResourceType, days: i64, is_locked: bool) -> Self {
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

    pub async fn on<'c>(&self, call: &'c Call) -> Authorized<'c, crate::retention::Rule> {
        self.0.bin.authorize_rule(call, &self.1).await.unwrap()
    }

    pub async fn lock(&self) {
        let lock = Lock::with_delay(UNLOCK_DAYS);
        self.0.bin.lock_rule(self.on(&self.0.call()).await, lock).await.unwrap();
    }

    pub async fn unlock(&self) {
        self.0.bin.unlock_rule(self.on(&self.0.call()).await).await.unwrap();
    }

    pub async fn shorten(&self) -> Option<ErrorKind> {
        let retention = Some(Period::days(1));
        let changes = RuleChanges { description: None, retention, included: None, excluded: None };
        refusal(self.0.bin.update_rule(self.on(&self.0.call()).await, changes).await)
    }

    pub async fn delete(&self) -> Option<ErrorKind> {
        refusal(self.0.bin.delete_rule(self.on(&self.0.call()).await).await)
    }
}

/// Waits out the delay of rules that have been unlocked, and deletes them.
pub async fn remove(agent: &Agent, rules: &[Rule<'_>]) {
    agent.advance(clock::days(UNLOCK_DAYS)).await;
    for rule in rules {
        assert_eq!((rule.shorten().await, rule.delete().await), (None, None));
    }
}
