//! Bounds the work of one evaluation, which is otherwise a policy's size times the request's.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// A step is about one comparison of two characters.
const STEPS: usize = 4_000_000;

/// Atomic only so that a request can move between threads.
#[derive(Debug, Default)]
pub struct Budget(AtomicUsize);

impl Budget {
    pub fn refill(&self) {
        self.0.store(0, Relaxed);
    }

    /// Returns whether the work may go on.
    pub fn spend(&self, steps: usize) -> bool {
        self.0.store(self.0.load(Relaxed).saturating_add(steps), Relaxed);
        !self.is_spent()
    }

    pub fn is_spent(&self) -> bool {
        self.steps() > STEPS
    }

    pub fn steps(&self) -> usize {
        self.0.load(Relaxed)
    }
}

impl Clone for Budget {
    fn clone(&self) -> Self {
        Self::default()
    }
}
