//! A large deletion takes effect at once, and what it leaves to later batches changes no rule.

use keyward_base::clock;
use keyward_store::{StoreError, Tx};

use super::bin::{Rule, Thing, start};
use super::harness::Agent;
use super::things::Ca;
use crate::call::Resource;
use crate::identity::sessions::{self, Grant, Session};
use crate::kv::Mount;
use crate::kv::removal::Removal;
use crate::retention::ResourceType;

/// More than any one batch takes.
const MANY: i64 = 2500;

/// Runs the statement with each number from 2 to [`MANY`], as text in `$1` and as a number in `$2`.
async fn multiply(agent: &Agent, inserts: &'static [&'static str]) {
    let insert = move |tx: &Tx<'_>, number: i64| {
        inserts
            .iter()
            .try_for_each(|insert| tx.execute(insert, &[&number.to_string(), &number]).map(drop))
    };
    agent
        .core
        .store
        .write(move |tx| (2..=MANY).try_for_each(|number| insert(tx, number)))
        .await
        .unwrap();
}

async fn write_many_versions(agent: &Agent, path: &str) {
    agent.write_kv(path).await;
    let copy =
        &["INSERT INTO kv_versions SELECT key_id, $2, created_at, deleted_at, destroyed, sealed
        FROM kv_versions WHERE number = 1"];
    multiply(agent, copy).await;
    let count = "UPDATE kv_keys SET metadata = replace(metadata, 'current_version\":1', 'current_version\":2500')";
    agent.core.store.write(move |tx| tx.execute(count, &[])).await.unwrap();
}

/// Only the transaction that takes effect, as if the agent were killed after it.
async fn begin_removing_mount(agent: &Agent) {
    let now = agent.now();
    let remove = move |tx: &Tx<'_>| Removal::at_once(&Mount::all(tx)?[0], now).remove_mount(tx);
    agent.core.store.write(remove).await.unwrap();
}

async fn new_session(agent: &Agent) -> String {
    let expires_at = clock::add(agent.now(), clock::days(1));
    let grant = Grant { owners: ["policy/p".into()].into(), expires_at, ..Grant::default() };
    let (session, credentials) = Session::generate(&agent.core.envelope, grant).await.unwrap();
    agent.core.store.write(move |tx| session.insert(tx)).await.unwrap();
    credentials.access_key_id
}

async fn works(agent: &Agent, id: &str) -> bool {
    let id = id.to_owned();
    agent.core.store.read(move |tx| Session::find(tx, &id)).await.unwrap().is_some()
}

#[tokio::test]
async fn a_mounts_path_is_free_at_once_and_its_keys_go_by_the_rules_of_that_moment() {
    let agent = start().await;
    let (rule, old) = (
        Rule::add(&agent, ResourceType::KvSecret, 30, false).await,
        Thing::kv(&agent, Thing::KvKey, "old").await,
    );
    begin_removing_mount(&agent).await;
    assert_eq!(rule.delete().await, None);
    assert!(agent.kv.locate("secret/data/old", true).await.unwrap().endpoint().is_none());

    let call = agent.call();
    let allowed = call.authorize(Resource::any()).await.unwrap();
    agent.kv.create_mount(allowed, "secret/".into(), Default::default()).await.unwrap();
    agent.write_kv("new").await;
    assert!(!agent.kv_key(&call, "old").await.has_key());

    agent.run_jobs().await;
    assert_eq!(agent.count("SELECT count(*) FROM kv_mounts").await, 1);
    old.restore(&agent, None).await;
    assert!(
        agent.kv_key(&call, "old").await.has_key() && agent.kv_key(&call, "new").await.has_key()
    );
}

#[tokio::test]
async fn a_key_can_be_restored_while_the_rest_of_its_mount_is_being_removed() {
    let agent = start().await;
    Rule::add(&agent, ResourceType::KvSecret, 30, false).await;
    let early = Thing::kv(&agent, Thing::KvKey, "early").await;
    early.delete(&agent).await;
    agent.write_kv("late").await;
    begin_removing_mount(&agent).await;
    early.restore(&agent, None).await;
    agent.run_jobs().await;
    let call = agent.call();
    assert!(
        agent.kv_key(&call, "early").await.has_key()
            && !agent.kv_key(&call, "late").await.has_key()
    );
}

#[tokio::test]
async fn every_one_of_very_many_versions_passes_the_gate_and_gets_a_later_lock() {
    let agent = start().await;
    let (rule, call) = (Rule::add(&agent, ResourceType::KvSecret, 30, false).await, agent.call());
    write_many_versions(&agent, "long").await;
    agent.kv.delete_key(agent.kv_key(&call, "long").await).await.unwrap();
    assert!(!agent.kv_key(&call, "long").await.has_key());
    agent.run_jobs().await;
    assert_eq!(agent.count("SELECT count(*) FROM kv_versions").await, 0);
    assert_eq!(agent.count("SELECT count(*) FROM bin_kv_versions").await, MANY);

    let unlocked = "SELECT count(*) FROM bin_items WHERE locked_until IS NULL";
    rule.lock().await;
    assert!(agent.count(unlocked).await > 0);
    agent.run_jobs().await;
    assert_eq!(agent.count(unlocked).await, 0);
}

#[tokio::test]
async fn sessions_end_at_once_and_later_ones_of_the_same_owner_work() {
    let agent = start().await;
    let first = new_session(&agent).await;
    let copies = &[
        "INSERT INTO data_keys SELECT $1, key_id, key_version, wrapped FROM data_keys LIMIT 1",
        "INSERT INTO sessions SELECT $1, granted, token_hash, $1, sealed_secret, expires_at FROM sessions LIMIT 1",
        "INSERT INTO session_owners (session_id, owner) VALUES ($1, 'policy/p')",
    ];
    multiply(&agent, copies).await;
    let end = || agent.core.store.write(|tx| sessions::end_all_of(tx, "policy/p"));
    assert!(works(&agent, "2500").await);
    end().await.unwrap();
    assert!(agent.count("SELECT count(*) FROM sessions").await > 0);
    assert!(!works(&agent, &first).await && !works(&agent, "2500").await);

    let second = new_session(&agent).await;
    assert!(works(&agent, &second).await);
    end().await.unwrap();
    let third = new_session(&agent).await;
    assert!(!works(&agent, &second).await && works(&agent, &third).await);
    agent.run_jobs().await;
    assert!(works(&agent, &third).await);
    assert_eq!(agent.count("SELECT count(*) FROM data_keys").await, 1);
    end().await.unwrap();
    assert!(!works(&agent, &third).await);
}

#[tokio::test]
async fn a_users_tokens_are_void_and_its_name_is_free_at_once() {
    let (agent, nothing) =
        (start().await, serde_json::json!({"Effect": "Deny", "Action": "*", "Resource": "*"}));
    let (name, call) = (agent.user(nothing).await.name().to_owned(), agent.call());
    let copy = |tx: &Tx<'_>| {
        let insert =
            "INSERT INTO tokens (id, user_id, hash, created_at) SELECT $1, id, $2, 0 FROM users";
        let hash = |text: &str| crate::identity::tokens::Token::hash(text.as_bytes());
        (0..MANY)
            .map(|number| number.to_string())
            .try_for_each(|id| tx.execute(insert, &[&id, &hash(&id)]).map(drop))
    };
    agent.core.store.write::<_, StoreError>(copy).await.unwrap();
    let is_known =
        async || agent.authenticator.by_token(b"2499", &agent.call().trail).await.is_ok();
    assert!(is_known().await);
    let user = agent.directory.authorize_user(&call, &name).await.unwrap();
    agent.directory.delete_user(user).await.unwrap();
    assert_eq!(agent.count("SELECT count(*) FROM tokens WHERE id = '2499'").await, 1);
    assert!(!is_known().await && agent.directory.authorize_user(&call, &name).await.is_err());
    let listed = agent.directory.list_users(
        call.authorize(Resource::any()).await.unwrap(),
        String::new(),
        10,
    );
    assert!(listed.await.unwrap().is_empty());
    agent.run_jobs().await;
    assert_eq!(agent.count("SELECT count(*) FROM users").await, 0);
}

#[tokio::test]
async fn a_purged_ca_loses_its_records_and_then_its_key() {
    let agent = start().await;
    let ca = Ca::active(&agent, 365).await;
    let copies = &[
        "INSERT INTO certificates (authority_id, serial, template, subject, alternative_names,
            not_before, not_after, issued_at, requested_by, der)
        SELECT authority_id, $1, template, subject, alternative_names, not_before, not_after,
            issued_at, requested_by, der FROM certificates LIMIT 1",
        "INSERT INTO certificate_names SELECT id, 'name', $2, $1 FROM authorities",
    ];
    multiply(&agent, copies).await;
    ca.set_disabled(true).await.unwrap();
    ca.delete(Some(7)).await.unwrap();
    agent.advance(clock::days(7)).await;
    for select in ["SELECT count(*) FROM certificates", "SELECT count(*) FROM authorities"] {
        assert_eq!(agent.count(select).await, 0);
    }
    assert_eq!(agent.count("SELECT count(*) FROM device_keys WHERE state = 'doomed'").await, 1);
}

#[tokio::test]
async fn versions_that_a_lower_limit_pushes_out_are_gone_at_once_and_all_pass_the_gate() {
    let agent = start().await;
    let (rule, call) = (Rule::add(&agent, ResourceType::KvSecret, 30, false).await, agent.call());
    write_many_versions(&agent, "long").await;
    agent.write_kv("long").await;
    assert_eq!(rule.delete().await, None);
    assert!(agent.count("SELECT count(*) FROM kv_versions").await > 1000);
    let key = agent.kv.metadata(agent.kv_key(&call, "long").await).await.unwrap();
    assert_eq!(key.unwrap().1.len(), 10);
    agent.run_jobs().await;
    assert_eq!(agent.count("SELECT count(*) FROM kv_versions").await, 10);
    assert_eq!(agent.count("SELECT count(*) FROM bin_kv_versions").await, MANY + 1 - 10);
    assert_eq!(agent.count("SELECT count(*) FROM kv_keys WHERE pruning IS NOT NULL").await, 0);
}
