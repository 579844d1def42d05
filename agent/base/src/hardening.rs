//! Keeps the process's memory from leaving it.

use anyhow::Context;
use nix::sys::prctl;
use nix::sys::resource::{Resource, setrlimit};

/// No core dump is written, and only a process with `CAP_SYS_PTRACE` can trace this one or read it.
pub fn protect_memory() -> anyhow::Result<()> {
    setrlimit(Resource::RLIMIT_CORE, 0, 0).context("cannot turn off core dumps")?;
    protect_memory_until_exec()
}

/// The same, in a way that a program which replaces this one does not inherit.
pub fn protect_memory_until_exec() -> anyhow::Result<()> {
    prctl::set_dumpable(false).context("cannot turn off tracing")
}
