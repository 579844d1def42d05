//! The one gate that every final deletion passes, inside the transaction that deletes.

use jiff::Timestamp;
use keyward_store::{StoreError, Tx};
use serde::Serialize;

use super::LockState;
use super::rule::Rule;
use super::{Item, ResourceType, queries};
use crate::clock_watch;
use crate::keys::envelope::WrappedKey;
use crate::tags::Tags;

/// Something that is about to be destroyed.
pub struct Deletion<'a> {
    pub resource_type: ResourceType,
    /// Empty if it belongs to none. Then the rules of every region apply.
    pub region: &'a str,
    pub name: String,
    pub version: Option<String>,
    /// What policies call it; of an ARN, the part after the account.
    pub resource: String,
    pub owner_id: &'a str,
    pub data_key_id: Option<&'a str>,
    pub tags: &'a Tags,
    /// For a deletion that is finished in batches: the rules that there were when it began.
    pub earlier_rules: &'a [Rule],
}

/// Returns the id of a new item if a rule retains the thing. The caller then hands its data over.
///
/// `content` is whatever else its service needs to bring it back.
pub fn retain<C: Serialize>(
    tx: &Tx<'_>,
    thing: Deletion<'_>,
    now: Timestamp,
    content: impl FnOnce() -> C,
) -> Result<Option<String>, StoreError> {
    let mut rules = Rule::of_type(tx, thing.resource_type, thing.region)?;
    rules.extend_from_slice(thing.earlier_rules);
    rules.retain(|rule| rule.terms.cover(thing.tags));
    let has_ended_lock =
        rules.iter().any(|rule| rule.terms.lock_state(now) == Some(LockState::Unlocked));
    let confirmed = if has_ended_lock { clock_watch::confirmed_as_stored(tx, now)? } else { now };
    let locked = rules
        .iter()
        .filter(|rule| rule.terms.are_locked(confirmed))
        .map(|rule| rule.terms.retain_until(now));
    // A promise counts until it has been forgotten, which a clock that is ahead does not bring about.
    let promised = queries::locked_until(tx, thing.owner_id, Timestamp::UNIX_EPOCH)?;
    let locked_until = locked.chain(promised).max();
    let longest = rules.iter().max_by_key(|rule| rule.terms.retain_until(now));
    let Some(expires_at) = longest.map(|rule| rule.terms.retain_until(now)).max(locked_until)
    else {
        return Ok(None);
    };
    let item = Item {
        id: keyward_base::random::uuid(),
        region: thing.region.to_owned(),
        resource_type: thing.resource_type,
        name: thing.name,
        version: thing.version,
        resource: thing.resource,
        owner_id: thing.owner_id.to_owned(),
        data_key_id: thing.data_key_id.map(str::to_owned),
        content: serde_json::to_string(&content()).map_err(StoreError::corrupt)?,
        rule_id: longest.map(|rule| rule.id.clone()),
        deleted_at: now,
        expires_at,
        locked_until,
    };
    item.insert(tx).map(|()| Some(item.id))
}

/// Destroys a data key once neither its owner nor anything retained needs it.
pub fn release_data_key(
    tx: &Tx<'_>,
    id: &str,
    owner_uses: impl FnOnce(&Tx<'_>, &str) -> Result<bool, StoreError>,
) -> Result<(), StoreError> {
    if owner_uses(tx, id)? || queries::holds_data_key(tx, id)? {
        return Ok(());
    }
    WrappedKey::delete(tx, id)
}
