//! Runs a program without the agent's privileges, and lets nothing that it starts outlive the agent.
//!
//! A process that is killed cannot clean up, so the agent starts a second copy of its own
//! executable, the supervisor, and that starts the program. They share a socket. When the agent's
//! end closes, for whatever reason, the supervisor kills the program and all its descendants.

mod descendants;
mod privileges;
mod process;

use std::ffi::OsString;
use std::io;
use std::os::fd::OwnedFd;
use std::process::Stdio;
use std::time::Duration;

pub use process::run;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::process::Command;
use zeroize::Zeroizing;

/// The supervisor's `argv[0]`.
const NAME: &str = "keyward-supervisor";
const MAX_REPORT_BYTES: u64 = 64 * 1024;
/// A process that is stuck in the kernel cannot be killed.
const KILL_PATIENCE: Duration = Duration::from_secs(5);

/// It goes over the socket, so that no variable of the program's, such as `LD_PRELOAD`, acts on
/// the supervisor, which is still privileged.
#[derive(Serialize, Deserialize)]
pub struct Job {
    pub program: OsString,
    pub arguments: Vec<String>,
    /// Of two with one name, the later counts.
    pub environment: Vec<(String, String)>,
    /// The uid and gid to run as.
    pub user: Option<(u32, u32)>,
    pub input: String,
}

/// Dropping it kills the program and its descendants.
pub struct Supervised(UnixStream);

/// Whether this process was started by [`Supervised::start`], and must call [`run`].
pub fn is_this_process() -> bool {
    std::env::args_os().next().is_some_and(|name| name == NAME)
}

impl Supervised {
    pub async fn start(job: &Job, stdout: Stdio, stderr: Stdio) -> io::Result<Self> {
        let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        let mut socket = UnixStream::from_std(ours)?;
        // This path leads to the running executable even after an upgrade has replaced its file.
        Command::new("/proc/self/exe")
            .arg0(NAME)
            .stdin(OwnedFd::from(theirs))
            .stdout(stdout)
            .stderr(stderr)
            .spawn()?;
        socket.write_all(&Zeroizing::new(serde_json::to_vec(job)?)).await?;
        socket.write_all(b"\n").await?;
        Ok(Self(socket))
    }

    /// Waits until the program has ended and its descendants are gone.
    pub async fn outcome(&mut self) -> Result<(), String> {
        let mut report = Vec::new();
        let _ = (&mut self.0).take(MAX_REPORT_BYTES).read_to_end(&mut report).await;
        serde_json::from_slice(&report).unwrap_or_else(|_| Err("its supervisor was killed".into()))
    }

    pub async fn kill(mut self) {
        let _ = self.0.shutdown().await;
        let _ = tokio::time::timeout(KILL_PATIENCE, self.outcome()).await;
    }
}
