//! Opens every stored value, since the database cannot tell when a page inside one is damaged.

use keyward_device::DataKey;
use keyward_store::{Batch, Store, StoreError, Tx};

use super::restore::Progress;
use crate::keys::envelope::{Envelope, WrappedKey};
use crate::services::VALUE_CHECKS;

/// Names the values that are sealed with the data key of this id, and that it does not open.
pub(crate) type ValueCheck = fn(&Tx<'_>, &str, &DataKey) -> Result<Vec<String>, StoreError>;

pub(super) async fn find_unreadable(
    store: &Store,
    envelope: &Envelope,
    mut progress: Progress,
) -> Result<Vec<String>, StoreError> {
    let total = store.read(|tx| tx.count("SELECT count(*) FROM data_keys", &[])).await?;
    let (mut unreadable, mut after, mut done) = (Vec::new(), String::new(), 0);
    loop {
        let select = "SELECT id FROM data_keys WHERE id > $1 ORDER BY id LIMIT $2";
        let ids: Vec<String> =
            store.read(move |tx| tx.values(select, &[&after, &Batch::ROWS])).await?;
        let Some(last) = ids.last() else { return Ok(unreadable) };
        after = last.clone();
        for id in ids {
            done += 1;
            progress(done, total.unsigned_abs());
            let Some(wrapped) = store.read(move |tx| WrappedKey::find(tx, &id)).await? else {
                continue;
            };
            // One that is lost has been counted, and one under a disabled key cannot be tried.
            let Ok(key) = envelope.unwrap(&wrapped).await else { continue };
            let check = move |tx: &Tx<'_>| {
                VALUE_CHECKS
                    .iter()
                    .map(|check| check(tx, &wrapped.id, &key))
                    .collect::<Result<Vec<_>, _>>()
            };
            unreadable.extend(store.read(check).await?.concat());
        }
    }
}
