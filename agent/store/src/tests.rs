use std::sync::mpsc;

use tempfile::TempDir;

use super::*;

fn open(dir: &TempDir) -> Result<Store, StoreError> {
    Store::open(&DataDir::lock(dir.path()).unwrap())
}

async fn with_table() -> (TempDir, Store) {
    let dir = TempDir::new().unwrap();
    let store = open(&dir).unwrap();
    store
        .write(|tx| tx.execute("CREATE TABLE t (n BIGINT PRIMARY KEY, note TEXT)", &[]))
        .await
        .unwrap();
    (dir, store)
}

fn insert(tx: &Tx<'_>, number: i64) -> Result<(), StoreError> {
    tx.execute("INSERT INTO t (n) VALUES ($1)", &[&number]).map(drop)
}

async fn numbers(store: &Store) -> Vec<i64> {
    store.read(|tx| tx.values("SELECT n FROM t ORDER BY n", &[])).await.unwrap()
}

/// Keeps the writer inside a transaction until the sender is dropped.
async fn hold_writer(store: &Store) -> mpsc::Sender<()> {
    let ((release, released), (entered, inside)) =
        (mpsc::channel(), tokio::sync::oneshot::channel());
    let store = store.clone();
    let holding = move |tx: &Tx<'_>| {
        insert(tx, 0)?;
        entered.send(()).unwrap();
        Ok::<_, StoreError>(released.recv().is_ok())
    };
    tokio::spawn(async move { store.write(holding).await });
    inside.await.unwrap();
    release
}

#[tokio::test]
async fn writes_that_share_a_commit_fail_alone() {
    let (dir, store) = with_table().await;
    let release = hold_writer(&store).await;
    let path = dir.path().join(DATABASE_FILE);
    let (first, refused, panicked, committed_meanwhile, ()) = tokio::join!(
        biased;
        store.write(|tx| insert(tx, 1)),
        store.write(|tx| insert(tx, 2).and_then(|()| insert(tx, 1))),
        store.write(|tx| insert(tx, 3).map(|()| panic!("a bug"))),
        store.write(move |tx| {
            insert(tx, 4)?;
            Tx::new(&sqlite::Sqlite::connect(&path)?).values::<i64>("SELECT n FROM t", &[])
        }),
        async { drop(release) },
    );
    assert!(first.is_ok() && refused.is_err() && panicked.is_err());
    assert_eq!(committed_meanwhile.unwrap(), [0], "1 and 4 were committed together");
    assert_eq!(numbers(&store).await, [0, 1, 4]);
}

#[tokio::test]
async fn a_failed_commit_fails_every_write_in_it() {
    let (_dir, store) = with_table().await;
    let table = "CREATE TABLE child (n BIGINT REFERENCES t (n) DEFERRABLE INITIALLY DEFERRED)";
    store.write(move |tx| tx.execute(table, &[])).await.unwrap();
    let release = hold_writer(&store).await;
    let (innocent, guilty, ()) = tokio::join!(
        biased;
        store.write(|tx| insert(tx, 1)),
        store.write(|tx| tx.execute("INSERT INTO child VALUES (99)", &[])),
        async { drop(release) },
    );
    assert!(innocent.is_err() && guilty.is_err());
    assert_eq!(numbers(&store).await, [0]);
    store.health().await.unwrap();
}

#[tokio::test]
async fn readers_do_not_wait_for_the_writer_and_cannot_write() {
    let (_dir, store) = with_table().await;
    let release = hold_writer(&store).await;
    assert!(numbers(&store).await.is_empty());
    drop(release);
    assert!(store.read(|tx| insert(tx, 1)).await.is_err());
}

#[tokio::test]
async fn parameters_go_by_number_and_stay_text() {
    let (_dir, store) = with_table().await;
    let note = "'); DROP TABLE t; --";
    store
        .write(move |tx| tx.execute("INSERT INTO t (note, n) VALUES ($2, $1)", &[&7_i64, &note]))
        .await
        .unwrap();
    let stored: Option<String> =
        store.read(|tx| tx.value("SELECT note FROM t WHERE n = 7", &[])).await.unwrap();
    assert_eq!(stored.unwrap(), note);
}

#[tokio::test]
async fn commits_are_fully_synced_to_a_write_ahead_log() {
    let (_dir, store) = with_table().await;
    let modes = store.write(|tx| {
        Ok::<_, StoreError>((
            tx.value("PRAGMA journal_mode", &[])?,
            tx.value("PRAGMA synchronous", &[])?,
        ))
    });
    assert_eq!(modes.await.unwrap(), (Some("wal".to_owned()), Some(2_i64)));
}

#[tokio::test]
async fn scrubbing_leaves_a_deleted_row_in_no_file() {
    let (dir, store) = with_table().await;
    let on_disk = || {
        let mut files = ["keyward.db", "keyward.db-wal"]
            .into_iter()
            .map(|name| std::fs::read(dir.path().join(name)).unwrap());
        files.any(|bytes| bytes.windows(6).any(|window| window == b"marker"))
    };
    store.write(|tx| tx.execute("INSERT INTO t VALUES (1, 'marker')", &[])).await.unwrap();
    store.write(|tx| tx.execute("DELETE FROM t", &[])).await.unwrap();
    assert!(on_disk());
    store.scrub().await.unwrap();
    assert!(!on_disk());
}

#[test]
fn a_lost_database_is_not_replaced_by_an_empty_one() {
    let dir = TempDir::new().unwrap();
    std::fs::write(dir.path().join("keyward.db-wal"), "frames").unwrap();
    assert!(open(&dir).err().unwrap().to_string().contains("keyward.db is missing"));
}

#[tokio::test]
async fn a_newer_database_is_refused() {
    let (dir, store) = with_table().await;
    store
        .write(|tx| tx.execute("INSERT INTO migrations (version) VALUES (999)", &[]))
        .await
        .unwrap();
    store.close().await;
    assert!(matches!(open(&dir), Err(StoreError::TooNew { found: 999, .. })));
}

#[tokio::test]
async fn a_cached_read_lasts_until_the_next_commit() {
    let ((_dir, store), cache) = (with_table().await, Cache::new(|_| 0));
    let count = || store.cached(&cache, (), |tx, ()| tx.count("SELECT count(*) FROM t", &[]));
    let first = count().await.unwrap();
    let release = hold_writer(&store).await;
    assert!(Arc::ptr_eq(&first, &count().await.unwrap()), "nothing is committed yet");
    drop(release);
    store.write(|tx| insert(tx, 1)).await.unwrap();
    assert_eq!((*first, *count().await.unwrap()), (0, 2));
}

#[tokio::test]
async fn a_cached_read_outlasts_commits_to_other_tables_only() {
    const REVOKE: &str = "INSERT INTO revoked_serials (serial) VALUES ($1)";
    let ((_dir, store), cache) = (with_table().await, Cache::new(|_| 0));
    let count = |sql: &'static str| store.cached(&cache, sql, |tx, sql| tx.count(sql, &[]));
    let (users, serials) = ("SELECT count(*) FROM users", "SELECT count(*) FROM revoked_serials");

    let first = count(users).await.unwrap();
    store.write(|tx| tx.execute(REVOKE, &[&"1"])).await.unwrap();
    store.write(|tx| tx.execute("DELETE FROM users", &[])).await.unwrap();
    assert_eq!(*count(serials).await.unwrap(), 1);
    assert!(Arc::ptr_eq(&first, &count(users).await.unwrap()));

    store.write(|tx| tx.execute(REVOKE, &[&"2"])).await.unwrap();
    assert_eq!(*count(users).await.unwrap(), 0);
    assert_eq!(*count(serials).await.unwrap(), 2);
    let delete = "DELETE FROM revoked_serials RETURNING serial";
    store.write(|tx| tx.values::<String>(delete, &[])).await.unwrap();
    assert_eq!(*count(serials).await.unwrap(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cache_that_others_keep_filling_never_hides_a_commit() {
    let ((_dir, store), cache) = (with_table().await, Arc::new(Cache::new(|_| 0)));
    let count = async |store: &Store, cache: &Cache<(), i64>| {
        let select = "SELECT count(*) FROM revoked_serials";
        *store.cached(cache, (), |tx, ()| tx.count(select, &[])).await.unwrap()
    };
    let others = [(); 2].map(|()| {
        let (store, cache) = (store.clone(), cache.clone());
        tokio::spawn(async move {
            while count(&store, &cache).await < 200 {
                tokio::task::yield_now().await;
            }
        })
    });
    for number in 1..=200 {
        let insert = "INSERT INTO revoked_serials (serial) VALUES ($1)";
        store.write(move |tx| tx.execute(insert, &[&number.to_string()])).await.unwrap();
        assert_eq!(count(&store, &cache).await, number);
    }
    for other in others {
        other.await.unwrap();
    }
}
