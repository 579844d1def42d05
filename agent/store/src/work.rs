//! Work for the database with its types hidden, so that the code which queues and runs it is
//! compiled once, and not for each of its callers.

use std::any::Any;

use futures_util::FutureExt;

use super::{StoreError, Tx};

pub type Work = Box<dyn FnOnce(&Tx<'_>) -> Outcome + Send>;

pub struct Outcome {
    pub is_success: bool,
    result: Box<dyn Any + Send>,
}

/// Hands `work` to `runner`, and gives the result its type back.
pub fn run<T, E, F>(
    work: impl FnOnce(&Tx<'_>) -> Result<T, E> + Send + 'static,
    runner: impl FnOnce(Work) -> F,
) -> impl Future<Output = Result<T, E>>
where
    T: Send + 'static,
    E: From<StoreError> + Send + 'static,
    F: Future<Output = Result<Outcome, StoreError>>,
{
    runner(Box::new(move |tx| {
        let result = work(tx);
        Outcome { is_success: result.is_ok(), result: Box::new(result) }
    }))
    .map(typed)
}

fn typed<T: 'static, E: From<StoreError> + 'static>(
    outcome: Result<Outcome, StoreError>,
) -> Result<T, E> {
    *outcome?.result.downcast().expect("an outcome goes to the caller whose work it came from")
}
