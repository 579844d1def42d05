//! One session with the server, driven by whichever thread is using it.

use std::collections::HashMap;

use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::{Client, Statement};

use super::{PostgresSettings, failure};
use crate::StoreError;

pub struct Session {
    pub client: Client,
    pub statements: Mutex<HashMap<String, Statement>>,
    settings: PostgresSettings,
    /// Owns the socket, so that dropping the session ends its transaction at once.
    runtime: Option<Runtime>,
}

impl Session {
    pub fn begin(settings: &PostgresSettings) -> Result<Self, StoreError> {
        let runtime = Builder::new_current_thread()
            .enable_io()
            .enable_time()
            .build()
            .map_err(StoreError::failed)?;
        match runtime.block_on(settings.connect()) {
            Ok(client) => Ok(Self {
                client,
                statements: Mutex::default(),
                settings: settings.clone(),
                runtime: Some(runtime),
            }),
            Err(error) => {
                // A lookup of the host's name may still be under way.
                runtime.shutdown_background();
                Err(error)
            }
        }
    }

    pub fn wait<T>(&self, request: impl Future<Output = T>) -> Result<T, StoreError> {
        self.runtime.as_ref().ok_or_else(failure::silent)?.block_on(async {
            tokio::select! {
                biased;
                reply = request => Ok(reply),
                () = self.settings.until_hopeless() => Err(failure::silent()),
            }
        })
    }

    /// Notices, without a round trip, that the server has hung up since the last use.
    pub fn is_open(&self) -> bool {
        // One turn polls the socket, and the next lets the library read from it.
        let turns = async {
            tokio::task::yield_now().await;
            tokio::task::yield_now().await;
        };
        self.wait(turns).is_ok() && !self.client.is_closed()
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
