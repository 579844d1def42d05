//! What `serve` and `dev` share: the runtime and the signals that stop it.

use std::process::ExitCode;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::level_filters::LevelFilter;

/// Sets up logging, the runtime and the signal handlers. Call it while there is only one thread.
pub fn run_agent(
    default_level: LevelFilter,
    agent: impl AsyncFnOnce(StopSignals) -> anyhow::Result<ExitCode>,
) -> anyhow::Result<ExitCode> {
    let repeats = super::logging::start(default_level)?;
    return_large_buffers_at_once();
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    runtime.spawn(repeats.clone().sum_up_regularly());
    let outcome = runtime.block_on(async {
        agent(StopSignals {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
        .await
    });
    repeats.sum_up();
    runtime.shutdown_timeout(Duration::from_secs(1));
    outcome
}

/// Left to itself, glibc keeps freed buffers of megabytes for each thread.
fn return_large_buffers_at_once() {
    // SAFETY: it only sets a number in the allocator.
    #[cfg(target_env = "gnu")]
    #[allow(unsafe_code)]
    let _ = unsafe { nix::libc::mallopt(nix::libc::M_MMAP_THRESHOLD, 128 * 1024) };
}

/// For a command that is not the agent.
pub fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

pub struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

impl StopSignals {
    pub async fn requested(&mut self) -> nix::sys::signal::Signal {
        tokio::select! {
            _ = self.terminate.recv() => nix::sys::signal::SIGTERM,
            _ = self.interrupt.recv() => nix::sys::signal::SIGINT,
        }
    }
}
