//! Kills every descendant of this process, which must be a subreaper with one thread.

use std::{fs, io};

use nix::errno::Errno;
use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::{Pid, getpid};

/// A process that dies leaves its children to this one, even those in a session of their own, so
/// this goes on until there is no child. A child's id is not reused before it has been waited for.
pub fn kill_all() -> io::Result<()> {
    loop {
        match waitpid(None, Some(WaitPidFlag::WNOHANG | WaitPidFlag::__WALL)) {
            Err(Errno::ECHILD) => return Ok(()),
            Ok(status) if status.pid().is_some() => continue,
            outcome => outcome?,
        };
        let children = children()?;
        if children.is_empty() {
            return Err(io::Error::other("/proc does not show them"));
        }
        let kill = |child: &Pid| {
            // If it leads a group, one signal also stops members that are about to fork.
            killpg(*child, Signal::SIGKILL).ok();
            kill(*child, Signal::SIGKILL).map(|()| *child)
        };
        let outcomes: Vec<_> = children.iter().map(kill).collect();
        // One that cannot be killed must not spare the others.
        if let Some(failure) = outcomes.iter().find_map(|outcome| outcome.err())
            && outcomes.iter().all(Result::is_err)
        {
            return Err(failure.into());
        }
        for child in outcomes.into_iter().flatten() {
            waitpid(child, Some(WaitPidFlag::__WALL))?;
        }
    }
}

/// Not every kernel has the list, but only the list shows other users' under systemd's `ProtectProc`.
fn children() -> io::Result<Vec<Pid>> {
    let pid = |text: &str| text.parse().ok().map(Pid::from_raw);
    if let Ok(list) = fs::read_to_string("/proc/thread-self/children") {
        return Ok(list.split_whitespace().filter_map(pid).collect());
    }
    let parent_of = |process: &Pid| {
        let stat = fs::read(format!("/proc/{process}/stat")).ok()?;
        // The name before these fields is the process's own choice.
        pid(String::from_utf8_lossy(&stat).rsplit_once(')')?.1.split_whitespace().nth(1)?)
    };
    let all = fs::read_dir("/proc")?.filter_map(|entry| pid(entry.ok()?.file_name().to_str()?));
    Ok(all.filter(|process| parent_of(process) == Some(getpid())).collect())
}
