//! Remembers what stored text parses to. The text itself is the key, so nothing can go stale.

use std::collections::BTreeMap;
use std::sync::Mutex;

use crate::sync::lock;

/// Of text. What it parses to may be thirty times as large.
const CAPACITY_BYTES: usize = 256 * 1024;

pub struct Memo<T>(Mutex<(usize, BTreeMap<Vec<u8>, T>)>);

impl<T: Clone> Memo<T> {
    #[expect(clippy::new_without_default, reason = "it is only ever a static")]
    pub const fn new() -> Self {
        Self(Mutex::new((0, BTreeMap::new())))
    }

    pub fn get<E>(&self, text: &[u8], parse: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        if let Some(known) = lock(&self.0).1.get(text) {
            return Ok(known.clone());
        }
        let value = parse()?;
        let (bytes, known) = &mut *lock(&self.0);
        if *bytes > CAPACITY_BYTES {
            (*bytes, *known) = Default::default();
        }
        *bytes += text.len();
        known.insert(text.to_vec(), value.clone());
        Ok(value)
    }
}
