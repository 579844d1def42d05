//! Asks whether any agent has committed anything. Requests that wait together share one question.

use tokio::sync::{mpsc, oneshot};

use super::Postgres;
use crate::StoreError;

const QUEUE_LENGTH: usize = 1024;

type Reply = oneshot::Sender<Result<u64, StoreError>>;

pub struct Generation(mpsc::Sender<Reply>);

impl Generation {
    /// It has a thread of its own, so that a flood of requests cannot delay the answer.
    pub fn start(connection: Postgres) -> Result<Self, StoreError> {
        let (queue, mut questions) = mpsc::channel::<Reply>(QUEUE_LENGTH);
        let serve = move || {
            let mut waiting = Vec::new();
            // No one joins a question under way: it might miss a write that they know of.
            while questions.blocking_recv_many(&mut waiting, QUEUE_LENGTH) > 0 {
                let answer = connection.generation();
                waiting.drain(..).for_each(|reply| drop(reply.send(answer.clone())));
            }
        };
        std::thread::Builder::new()
            .name("store-watcher".into())
            .spawn(serve)
            .map_err(StoreError::failed)?;
        Ok(Self(queue))
    }

    pub async fn current(&self) -> Result<u64, StoreError> {
        let (reply, answer) = oneshot::channel();
        self.0.try_send(reply).map_err(|_| StoreError::Busy)?;
        answer.await.unwrap_or(Err(StoreError::Busy))
    }
}
