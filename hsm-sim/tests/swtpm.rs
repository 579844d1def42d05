use std::net::TcpStream;

use hsm_sim::Swtpm;

fn listening(tcti: &str) -> bool {
    let port = tcti.rsplit('=').next().expect("a port");
    TcpStream::connect(format!("127.0.0.1:{port}")).is_ok()
}

#[test]
fn a_temporary_tpm_leaves_no_process_and_no_files() {
    let tpm = Swtpm::temporary().unwrap();
    let dir = tpm.state_dir().to_owned();
    let pid = std::fs::read_to_string(dir.join("swtpm.pid")).unwrap();
    assert!(listening(&tpm.tcti()));
    drop(tpm);
    assert!(!dir.exists());
    assert!(!std::path::Path::new("/proc").join(pid.trim()).exists());
}

#[test]
fn a_tpm_outlives_the_thread_that_started_it_and_keeps_its_address_across_a_reset() {
    let mut tpm = std::thread::spawn(|| Swtpm::temporary().unwrap()).join().unwrap();
    let tcti = tpm.tcti();
    assert!(listening(&tcti));
    tpm.reset().unwrap();
    assert!(listening(&tcti));
}

#[test]
fn a_tpm_in_the_callers_directory_keeps_its_state() {
    let parent = tempfile::tempdir().unwrap();
    let dir = parent.path().join("with, a comma");
    drop(Swtpm::start(&dir).unwrap());
    assert!(dir.join("tpm2-00.permall").exists());
}
