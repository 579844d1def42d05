//! The supervisor's own process. Its standard input is the socket to the agent.

use std::io;
use std::io::{BufRead, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{ExitCode, Stdio};

use anyhow::{Context, bail, ensure};
use nix::sys::prctl;
use nix::sys::signal::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;
use tokio::signal::unix::{SignalKind, signal};

use super::{Job, descendants, privileges};

/// Must be the first thing that the process does: it closes every descriptor above the third.
pub fn run() -> ExitCode {
    let prepared = privileges::close_inherited_descriptors().context("cannot close descriptors");
    let Ok(mut agent) = io::stdin().as_fd().try_clone_to_owned().map(UnixStream::from) else {
        return ExitCode::FAILURE;
    };
    let outcome = prepared.and_then(|()| supervise(&agent)).map_err(|cause| format!("{cause:#}"));
    match agent.write_all(&serde_json::to_vec(&outcome).unwrap_or_default()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(_) => ExitCode::FAILURE,
    }
}

fn supervise(agent: &UnixStream) -> anyhow::Result<()> {
    keyward_base::hardening::protect_memory()?;
    // It was started as `/proc/self/exe`.
    prctl::set_name(c"keyward-superv").context("cannot set its name")?;
    // Away from the agent's terminal, which the program could otherwise type into.
    nix::unistd::setsid().context("cannot start a session")?;
    prctl::set_child_subreaper(true).context("cannot adopt orphans")?;
    let mut line = String::new();
    io::stdin().lock().read_line(&mut line)?;
    let job: Job = serde_json::from_str(&line).ok().context("the job cannot be read")?;
    privileges::withhold(job.user)?;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(run_job(job, agent.try_clone()?));
    drop(runtime);
    descendants::kill_all().context("cannot kill what it started; the agent needs CAP_KILL")?;
    outcome
}

async fn run_job(job: Job, agent: UnixStream) -> anyhow::Result<()> {
    agent.set_nonblocking(true)?;
    let mut agent = tokio::net::UnixStream::from_std(agent)?;
    // Left at their defaults, these would end the supervisor before it has killed anything.
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hang_up = signal(SignalKind::hangup())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut quit = signal(SignalKind::quit())?;

    let mut command = Command::new(&job.program);
    command.args(&job.arguments).env_clear().envs(job.environment);
    command.current_dir("/").process_group(0).stdin(Stdio::piped());
    if let Some((uid, gid)) = job.user {
        command.uid(uid).gid(gid);
    }
    // SAFETY: one system call, which is safe between fork and exec. With it, the program ends even
    // if the supervisor is killed.
    #[allow(unsafe_code)]
    unsafe {
        command.pre_exec(|| Ok(prctl::set_pdeathsig(Signal::SIGKILL)?))
    };
    let mut child = command
        .spawn()
        .with_context(|| format!("cannot run {}", Path::new(&job.program).display()))?;
    let finish = async {
        if let Some(mut stdin) = child.stdin.take() {
            // A program that does not read its input is judged by its exit status.
            let _ = stdin.write_all(job.input.as_bytes()).await;
        }
        child.wait().await
    };
    let status = tokio::select! {
        status = finish => status?,
        _ = agent.read_u8() => bail!("it was interrupted"),
        _ = terminate.recv() => bail!("it was interrupted"),
        _ = hang_up.recv() => bail!("it was interrupted"),
        _ = interrupt.recv() => bail!("it was interrupted"),
        _ = quit.recv() => bail!("it was interrupted"),
    };
    ensure!(status.success(), "it ended with {status}");
    Ok(())
}
