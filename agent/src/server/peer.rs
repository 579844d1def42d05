//! Asks the kernel who is at the other end of the socket.

use std::io;
use std::os::fd::AsRawFd;

use keyward_core::identity::Peer;
use nix::libc;
use tokio::net::UnixStream;

const MAX_GROUPS: usize = 1024;

pub fn credentials(stream: &UnixStream) -> io::Result<Peer> {
    let peer = stream.peer_cred()?;
    // Groups only ever grant, so a process whose groups cannot be read is taken to have none.
    Ok(Peer {
        uid: peer.uid(),
        gid: peer.gid(),
        pid: peer.pid(),
        groups: supplementary_groups(stream).unwrap_or_default(),
    })
}

/// The groups at the time of connecting. Reading `/proc` instead would race with pid reuse.
fn supplementary_groups(stream: &UnixStream) -> Option<Vec<u32>> {
    let mut groups = [0 as libc::gid_t; MAX_GROUPS];
    let mut bytes = libc::socklen_t::try_from(size_of_val(&groups)).ok()?;
    // SAFETY: the kernel writes at most `bytes` bytes to `groups`, and the count written to `bytes`.
    #[allow(unsafe_code)]
    let status = unsafe {
        libc::getsockopt(
            stream.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERGROUPS,
            groups.as_mut_ptr().cast(),
            &mut bytes,
        )
    };
    let mut groups =
        groups.get(..bytes as usize / size_of::<libc::gid_t>()).filter(|_| status == 0)?.to_vec();
    groups.dedup();
    Some(groups)
}
