use std::fs::{
    File, {self},
};
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{io, thread};

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;

use crate::{Error, StateDir, io_error};

const START_LIMIT: Duration = Duration::from_secs(30);
const START_ATTEMPTS: usize = 10;
const PID_FILE: &str = "swtpm.pid";
const LOG_FILE: &str = "swtpm.log";

/// A running swtpm on loopback. It ends when this value is dropped or this process dies.
pub struct Swtpm {
    // Declared first, so that the process ends before its directory is removed.
    process: Option<Process>,
    port: u16,
    dir: StateDir,
}

impl Swtpm {
    /// Starts the TPM whose state is in `dir`, making it on first use.
    pub fn start(dir: &Path) -> Result<Self, Error> {
        Self::start_in(StateDir::kept(dir)?)
    }

    /// Starts a new TPM whose state is deleted when this value is dropped.
    pub fn temporary() -> Result<Self, Error> {
        Self::start_in(StateDir::temporary()?)
    }

    /// Whether a TPM has been made in `dir`.
    pub fn is_in(dir: &Path) -> bool {
        dir.join("tpm2-00.permall").exists()
    }

    /// The TCTI string that reaches this TPM.
    pub fn tcti(&self) -> String {
        format!("swtpm:host=127.0.0.1,port={}", self.port)
    }

    pub fn state_dir(&self) -> &Path {
        &self.dir.path
    }

    /// Cuts the power and boots again at the same address: all sessions and loaded objects go.
    pub fn reset(&mut self) -> Result<(), Error> {
        self.process = None;
        self.process = Some(Process::boot(&self.dir.path, self.port)?);
        Ok(())
    }

    fn start_in(dir: StateDir) -> Result<Self, Error> {
        let mut attempts = 0;
        loop {
            attempts += 1;
            let port = free_port_pair()?;
            match Process::boot(&dir.path, port) {
                Ok(process) => return Ok(Self { process: Some(process), port, dir }),
                // Another program took a port first, or a killed swtpm still holds the state's lock.
                Err(Error::Swtpm(_)) if attempts < START_ATTEMPTS => {
                    thread::sleep(Duration::from_millis(100))
                }
                Err(error) => return Err(error),
            }
        }
    }
}

struct Process {
    child: Child,
    _release_parent_thread: mpsc::Sender<()>,
}

impl Process {
    fn boot(dir: &Path, port: u16) -> Result<Self, Error> {
        let (pid_file, log_file) = (dir.join(PID_FILE), dir.join(LOG_FILE));
        fs::write(&pid_file, "").map_err(io_error(&pid_file))?;
        let log = File::create(&log_file).map_err(io_error(&log_file))?;
        let mut process =
            Self::spawn(command(dir, port, log)).map_err(|cause| match cause.kind() {
                io::ErrorKind::NotFound => Error::NotInstalled("swtpm"),
                _ => io_error(dir)(cause),
            })?;

        // The pid file shows that the ports are this swtpm's; the answer, that it has started.
        let deadline = Instant::now() + START_LIMIT;
        while Instant::now() < deadline
            && process.child.try_wait().map_err(io_error(dir))?.is_none()
        {
            if fs::metadata(&pid_file).is_ok_and(|file| file.len() > 0) && answers(port).is_ok() {
                return Ok(process);
            }
            thread::sleep(Duration::from_millis(5));
        }
        let log = fs::read_to_string(&log_file).unwrap_or_default();
        Err(Error::Swtpm(format!("did not start: {}", log.trim().replace('\n', "; "))))
    }

    /// The death signal follows the spawning thread, so that thread lives as long as the child.
    fn spawn(mut command: Command) -> io::Result<Self> {
        let (report, spawned) = mpsc::channel();
        let (release, released) = mpsc::channel::<()>();
        thread::Builder::new().name("swtpm-parent".into()).spawn(move || {
            let _ = report.send(command.spawn());
            let _ = released.recv();
        })?;
        let child = spawned.recv().map_err(io::Error::other)??;
        Ok(Self { child, _release_parent_thread: release })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn command(dir: &Path, port: u16, log: File) -> Command {
    let mut command = Command::new("swtpm");
    // Relative paths, because swtpm splits its options at commas.
    command
        .current_dir(dir)
        .args([
            "socket",
            "--tpm2",
            "--tpmstate",
            "dir=.,mode=0600",
            "--flags",
            "not-need-init,startup-clear",
        ])
        .args(["--server", &format!("type=tcp,bindaddr=127.0.0.1,port={port}")])
        .args(["--ctrl", &format!("type=tcp,bindaddr=127.0.0.1,port={}", port + 1)])
        .args(["--pid", &format!("file={PID_FILE}")])
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(log)
        // Its own group, so that Ctrl-C lets the owner finish before the TPM goes.
        .process_group(0);
    // SAFETY: the closure makes one system call, which is safe between fork and exec.
    #[allow(unsafe_code)]
    unsafe {
        command.pre_exec(|| Ok(set_pdeathsig(Signal::SIGKILL)?));
    }
    command
}

/// Sends TPM2_GetRandom and waits for the header of a response.
fn answers(port: u16) -> io::Result<()> {
    use io::{Read, Write};
    const GET_RANDOM: [u8; 12] = [0x80, 0x01, 0, 0, 0, 12, 0, 0, 0x01, 0x7b, 0, 1];
    let mut stream = std::net::TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_read_timeout(Some(START_LIMIT))?;
    stream.write_all(&GET_RANDOM)?;
    stream.read_exact(&mut [0; 10])
}

/// The swtpm TCTI expects the control channel on the port after the command channel's.
fn free_port_pair() -> Result<u16, Error> {
    let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok();
    (0..1000)
        .find_map(|_| {
            let first = bind(0)?;
            let port = first.local_addr().ok()?.port();
            bind(port.checked_add(1)?).map(|_| port)
        })
        .ok_or_else(|| Error::Swtpm("found no two adjacent free ports on loopback".into()))
}
