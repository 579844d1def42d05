//! Asks whether any agent has committed anything. Requests that wait together share one question.

use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::Mutex;
use tokio_postgres::{Client, Statement};

use super::settings::{PATIENCE, within};
use super::{PostgresSettings, another_deployment};
use crate::store::StoreError;

#[derive(Default)]
pub struct Generation {
    asked: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    session: Option<(Client, Statement)>,
    /// With the number of its question.
    answer: Option<(u64, Result<u64, StoreError>)>,
}

impl Generation {
    pub async fn current(
        &self,
        settings: &PostgresSettings,
        deployment: &str,
    ) -> Result<u64, StoreError> {
        // A question from before this call might have missed a write that its caller knows of.
        let too_early = self.asked.load(Ordering::SeqCst);
        let mut state = self.state.lock().await;
        if let Some((_, answer)) = state.answer.as_ref().filter(|(number, _)| *number > too_early) {
            return answer.clone();
        }
        let number = self.asked.fetch_add(1, Ordering::SeqCst) + 1;
        let answer = within(PATIENCE, Box::pin(state.ask(settings, deployment))).await;
        state.session.take_if(|_| answer.is_err());
        state.answer = Some((number, answer.clone()));
        answer
    }
}

impl State {
    async fn ask(
        &mut self,
        settings: &PostgresSettings,
        deployment: &str,
    ) -> Result<u64, StoreError> {
        let (client, select) = match &mut self.session {
            Some(session) if !session.0.is_closed() => session,
            none => {
                let client = settings.connect().await?;
                let select =
                    client.prepare("SELECT generation FROM deployment WHERE id = $1").await?;
                none.insert((client, select))
            }
        };
        let row =
            client.query_opt(&*select, &[&deployment]).await?.ok_or_else(another_deployment)?;
        Ok(row.try_get::<_, i64>(0)?.cast_unsigned())
    }
}
