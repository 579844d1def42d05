//! A request that runs to its end, so that a client who hangs up cannot stop a change before it is
//! audited. It gets a task of its own only then.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio_util::task::TaskTracker;

pub struct RunToCompletion<F: Future<Output: Send> + Send + 'static> {
    tasks: TaskTracker,
    unfinished: Option<Pin<Box<F>>>,
}

impl<F: Future<Output: Send> + Send + 'static> RunToCompletion<F> {
    /// The caller boxes the work where it is made, since each move would copy kilobytes.
    pub fn new(tasks: TaskTracker, work: Pin<Box<F>>) -> Self {
        Self { tasks, unfinished: Some(work) }
    }
}

impl<F: Future<Output: Send> + Send + 'static> Future for RunToCompletion<F> {
    type Output = Result<F::Output, Infallible>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        // Taken out meanwhile, so that work which panics is not run again.
        let mut work = self.unfinished.take().expect("a finished future is not polled");
        let progress = work.as_mut().poll(context);
        self.unfinished = progress.is_pending().then_some(work);
        progress.map(Ok)
    }
}

impl<F: Future<Output: Send> + Send + 'static> Drop for RunToCompletion<F> {
    fn drop(&mut self) {
        if let Some((work, runtime)) =
            self.unfinished.take().zip(tokio::runtime::Handle::try_current().ok())
        {
            self.tasks.spawn_on(work, &runtime);
        }
    }
}
