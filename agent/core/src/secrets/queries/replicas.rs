use jiff::Timestamp;
use keyward_store::{Row, StoreError, Tx};

/// A primary's record of one replica, and of what is still to be sent to it.
#[derive(Clone)]
pub struct Replica {
    pub link: String,
    pub secret_id: String,
    pub name: String,
    pub region: String,
    pub kms_key_id: Option<String>,
    pub overwrite_before: Option<Timestamp>,
    pub removing: bool,
    pub revision: i64,
    pub in_sync: bool,
    pub failure: Option<String>,
    pub attempts: u32,
    pub due_at: Option<Timestamp>,
}

pub fn of_secret(tx: &Tx<'_>, secret_id: &str) -> Result<Vec<Replica>, StoreError> {
    tx.all("SELECT * FROM replicas WHERE secret_id = $1 ORDER BY region", &[&secret_id], read)
}

pub fn exist(tx: &Tx<'_>, secret_id: &str) -> Result<bool, StoreError> {
    Ok(tx.value::<i64>("SELECT 1 FROM replicas WHERE secret_id = $1", &[&secret_id])?.is_some())
}

pub fn find(tx: &Tx<'_>, link: &str) -> Result<Option<Replica>, StoreError> {
    tx.first("SELECT * FROM replicas WHERE link = $1", &[&link], read)
}

pub fn due(tx: &Tx<'_>, now: Timestamp, limit: u32) -> Result<Vec<Replica>, StoreError> {
    tx.all(
        "SELECT * FROM replicas WHERE due_at <= $1 ORDER BY due_at LIMIT $2",
        &[&now, &limit],
        read,
    )
}

/// In the transaction of every change to the secret, so that no crash can lose one.
pub fn mark_changed(tx: &Tx<'_>, secret_id: &str, now: Timestamp) -> Result<(), StoreError> {
    tx.execute(
        "UPDATE replicas SET revision = revision + 1, in_sync = 0, due_at = 0,
             behind_since = CASE WHEN in_sync = 1 THEN $2 ELSE coalesce(behind_since, $2) END
         WHERE secret_id = $1",
        &[&secret_id, &now],
    )
    .map(drop)
}

pub fn save(tx: &Tx<'_>, replica: &Replica) -> Result<(), StoreError> {
    let upsert = "INSERT INTO replicas (link, secret_id, name, region, kms_key_id,
                  overwrite_before, removing, revision, in_sync, failure, attempts, due_at)
                  VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)
                  ON CONFLICT (link) DO UPDATE
                  SET kms_key_id = $5, overwrite_before = $6, removing = $7, revision = $8,
                  in_sync = $9, failure = $10, attempts = $11, due_at = $12";
    let Replica {
        link,
        secret_id,
        name,
        region,
        kms_key_id,
        overwrite_before,
        removing,
        revision,
        in_sync,
        failure,
        attempts,
        due_at,
    } = replica;
    tx.execute(
        upsert,
        &[
            link,
            secret_id,
            name,
            region,
            kms_key_id,
            overwrite_before,
            removing,
            revision,
            in_sync,
            failure,
            attempts,
            due_at,
        ],
    )
    .map(drop)
}

/// How many lack a change, and the time of the oldest such change.
pub fn behind(tx: &Tx<'_>) -> Result<(i64, Option<Timestamp>), StoreError> {
    let select = "SELECT count(*) AS total, min(coalesce(r.behind_since, s.changed_at)) AS oldest
                  FROM replicas r LEFT JOIN secrets s ON s.id = r.secret_id WHERE r.in_sync = 0";
    Ok(tx
        .first(select, &[], |row| Ok((row.get("total")?, row.get("oldest")?)))?
        .unwrap_or_default())
}

pub fn forget(tx: &Tx<'_>, link: &str) -> Result<(), StoreError> {
    tx.execute("DELETE FROM replicas WHERE link = $1", &[&link]).map(drop)
}

/// Ends a link on the replica's side, and on the primary's too if that is this agent.
pub fn promote(tx: &Tx<'_>, link: &str) -> Result<(), StoreError> {
    tx.execute("INSERT INTO promoted_links (link) VALUES ($1) ON CONFLICT DO NOTHING", &[&link])?;
    forget(tx, link)
}

pub fn was_promoted(tx: &Tx<'_>, link: &str) -> Result<bool, StoreError> {
    Ok(tx.value::<i64>("SELECT 1 FROM promoted_links WHERE link = $1", &[&link])?.is_some())
}

fn read(row: &Row<'_>) -> Result<Replica, StoreError> {
    Ok(Replica {
        link: row.get("link")?,
        secret_id: row.get("secret_id")?,
        name: row.get("name")?,
        region: row.get("region")?,
        kms_key_id: row.get("kms_key_id")?,
        overwrite_before: row.get("overwrite_before")?,
        removing: row.get("removing")?,
        revision: row.get("revision")?,
        in_sync: row.get("in_sync")?,
        failure: row.get("failure")?,
        attempts: row.get("attempts")?,
        due_at: row.get("due_at")?,
    })
}
