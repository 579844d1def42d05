//! A TPM on a Unix socket, made to look like a device, since `tss-esapi` cannot dial one.
//!
//! A pseudo-terminal carries the commands. Unlike a port on loopback, only this user can open it.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fs::File;
use std::io;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use nix::sys::stat::{Mode, fchmod};
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};
use parking_lot::Mutex;

const HEADER_BYTES: usize = 10;
const MAX_MESSAGE_BYTES: usize = 4096;

/// TPM_RC_FAILURE.
const FAILURE: [u8; HEADER_BYTES] = [0x80, 1, 0, 0, 0, 10, 0, 0, 1, 1];

/// By socket. A relay never ends: it may have become the process's terminal, whose end is fatal.
static DEVICES: Mutex<BTreeMap<PathBuf, PathBuf>> = Mutex::new(BTreeMap::new());

pub fn device_for(socket: &Path) -> io::Result<PathBuf> {
    Ok(match DEVICES.lock().entry(socket.to_owned()) {
        Entry::Occupied(known) => known.get().clone(),
        Entry::Vacant(place) => place.insert(start_relay(socket.to_owned())?).clone(),
    })
}

fn start_relay(socket: PathBuf) -> io::Result<PathBuf> {
    let pair = nix::pty::openpty(None, None)?;
    fchmod(&pair.slave, Mode::S_IRUSR | Mode::S_IWUSR)?;
    let mut settings = tcgetattr(&pair.slave)?;
    cfmakeraw(&mut settings);
    tcsetattr(&pair.slave, SetArg::TCSANOW, &settings)?;
    let (device, mut terminal) = (nix::unistd::ttyname(&pair.slave)?, File::from(pair.master));
    // Simulators expect a connection for each command.
    let exchange = move |command: &[u8]| {
        let mut tpm = UnixStream::connect(&socket)?;
        tpm.write_all(command).and_then(|()| read_message(&mut tpm))
    };
    std::thread::Builder::new().name("tpm-relay".into()).spawn(move || -> io::Result<()> {
        let _kept_open = pair.slave;
        loop {
            let reply = exchange(&read_message(&mut terminal)?);
            terminal.write_all(reply.as_deref().unwrap_or(&FAILURE))?;
        }
    })?;
    Ok(device)
}

fn read_message(source: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut message = vec![0; HEADER_BYTES];
    source.read_exact(&mut message)?;
    let length = u32::from_be_bytes([message[2], message[3], message[4], message[5]]) as usize;
    if !(HEADER_BYTES..=MAX_MESSAGE_BYTES).contains(&length) {
        return Err(io::ErrorKind::InvalidData.into());
    }
    message.resize(length, 0);
    source.read_exact(&mut message[HEADER_BYTES..]).map(|()| message)
}
