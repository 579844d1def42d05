//! A TPM on a Unix socket, made to look like a device, since `tss-esapi` cannot dial one.
//!
//! A pseudo-terminal carries the commands. Unlike a port on loopback, only this user can open it.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use nix::sys::stat::{Mode, fchmod};
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};

const HEADER_BYTES: usize = 10;
const MAX_MESSAGE_BYTES: usize = 4096;

/// The relay ends when this is dropped and the device is closed.
pub struct Relay {
    pub device: PathBuf,
    _terminal: OwnedFd,
}

impl Relay {
    pub fn to(socket: &Path) -> io::Result<Self> {
        let pair = nix::pty::openpty(None, None)?;
        fchmod(&pair.slave, Mode::S_IRUSR | Mode::S_IWUSR)?;
        let mut settings = tcgetattr(&pair.slave)?;
        cfmakeraw(&mut settings);
        tcsetattr(&pair.slave, SetArg::TCSANOW, &settings)?;
        let (mut terminal, socket) = (File::from(pair.master), socket.to_owned());
        std::thread::Builder::new().name("tpm-relay".into()).spawn(move || -> io::Result<()> {
            loop {
                let command = read_message(&mut terminal)?;
                // Simulators expect a connection for each command.
                let mut tpm = UnixStream::connect(&socket)?;
                tpm.write_all(&command)?;
                terminal.write_all(&read_message(&mut tpm)?)?;
            }
        })?;
        Ok(Self { device: nix::unistd::ttyname(&pair.slave)?, _terminal: pair.slave })
    }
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
