//! What the agent holds, and a program that it starts must not inherit.

use std::io;
use std::os::fd::RawFd;

use anyhow::Context;
use caps::CapSet;
use nix::sys::prctl;
use nix::unistd::{geteuid, setgroups};

/// A PKCS#11 module, or whatever started the agent, may have left some without `FD_CLOEXEC`.
pub fn close_inherited_descriptors() -> io::Result<()> {
    let mut open: Vec<RawFd> = Vec::new();
    for entry in std::fs::read_dir("/proc/self/fd")? {
        open.extend(entry?.file_name().to_str().and_then(|name| name.parse::<RawFd>().ok()));
    }
    // One of them was the listing's own, and is closed already.
    open.into_iter().filter(|number| *number > 2).for_each(|number| {
        let _ = nix::unistd::close(number);
    });
    Ok(())
}

/// Keeps groups and capabilities from this process's children. It keeps the capabilities itself,
/// to switch a child to `user` and to kill it.
pub fn withhold(user: Option<(u32, u32)>) -> anyhow::Result<()> {
    // A change of uid clears the ambient set only when it is a change from root.
    caps::clear(None, CapSet::Ambient).context("cannot clear the ambient capabilities")?;
    if !caps::read(None, CapSet::Inheritable).context("cannot read the capabilities")?.is_empty() {
        // systemd's filter may refuse the call. This flag also keeps the set from ever being used.
        caps::clear(None, CapSet::Inheritable)
            .or_else(|_| prctl::set_no_new_privs())
            .context("cannot clear the inheritable capabilities")?;
    }
    match user.map(|(uid, _)| (setgroups(&[]), uid == geteuid().as_raw())) {
        Some((Err(cause), false)) => {
            Err(cause).context("cannot switch users; the agent needs CAP_SETUID and CAP_SETGID")
        }
        _ => Ok(()),
    }
}
