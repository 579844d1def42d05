//! The right to run the scheduled jobs, which one agent holds for a few seconds at a time.

use std::time::{Duration, Instant};

use tokio::sync::Mutex;
use tokio_postgres::Client;

use super::PostgresSettings;
use super::settings::within;
use crate::{MEMBERSHIP_FILE, StoreError};

/// Two of these and the pause between them are shorter than the lease, so that an agent knows
/// that it has lost it before another can take it.
const RENEWAL_LIMIT: Duration = Duration::from_secs(2);
const LEASE_MILLISECONDS: i64 = 6000;
/// A little more than the server takes to end the session of a host that has died.
const CLAIM_WAIT: Duration = Duration::from_secs(9);
const RENEW: &str = "UPDATE leader SET agent = $1, leads_until = now + $2
    FROM (SELECT (extract(epoch FROM clock_timestamp()) * 1000)::bigint AS now) clock
    WHERE agent = $1 OR leads_until < now";

pub struct Lease {
    settings: PostgresSettings,
    agent: String,
    /// It holds a lock on the agent's id.
    session: Mutex<Option<Client>>,
}

impl Lease {
    pub const RENEWAL_PAUSE: Duration = Duration::from_secs(1);

    /// Fails if another agent is running under this id.
    pub(super) async fn claim(
        settings: PostgresSettings,
        agent: String,
    ) -> Result<Self, StoreError> {
        let (lease, started) = (Self { settings, agent, session: None.into() }, Instant::now());
        let client = lease.settings.connect().await?;
        while let Err(error) = lease.lock_id(&client).await {
            if started.elapsed() > CLAIM_WAIT {
                return Err(error);
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Ok(Self { session: Some(client).into(), ..lease })
    }

    /// Takes or extends it, unless another agent has it.
    pub async fn renew(&self) -> Result<bool, StoreError> {
        let mut session = self.session.lock().await;
        let client = match session.take() {
            Some(client) => client,
            // The last try failed, so no term is running while this takes its time.
            None => {
                let client = self.settings.connect().await?;
                self.lock_id(&client).await.map(|()| client)?
            }
        };
        let renewed =
            async { Ok(client.execute(RENEW, &[&self.agent, &LEASE_MILLISECONDS]).await?) };
        let is_held = within(RENEWAL_LIMIT, renewed).await? == 1;
        *session = Some(client);
        Ok(is_held)
    }

    /// If this fails, the lease runs out by itself.
    pub(crate) async fn release(&self) {
        if let Some(client) = self.session.lock().await.take() {
            let release = "UPDATE leader SET leads_until = 0 WHERE agent = $1";
            let _ =
                tokio::time::timeout(RENEWAL_LIMIT, client.execute(release, &[&self.agent])).await;
        }
    }

    async fn lock_id(&self, client: &Client) -> Result<(), StoreError> {
        let lock = "SELECT pg_try_advisory_lock(hashtextextended($1, 0)),
                    set_config('idle_session_timeout', '7s', false)";
        let is_ours = within(RENEWAL_LIMIT, async {
            Ok(client.query_one(lock, &[&self.agent]).await?.try_get::<_, bool>(0)?)
        });
        is_ours.await?.then_some(()).ok_or_else(|| {
            StoreError::Failed(format!(
                "another agent is running with a copy of this \
                {MEMBERSHIP_FILE}; each needs a data directory of its own"
            ))
        })
    }
}
