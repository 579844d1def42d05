//! The core on a simulated TPM, without any listener or scheduled job.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hsm_sim::Swtpm;
use jiff::{SignedDuration, Timestamp};
use keyward_base::arn::Regions;
use keyward_base::clock::{self, Clock};
use keyward_base::random;
use keyward_device::tpm::TpmSettings;
use keyward_device::{Device, Devices, Driver};
use keyward_store::audit::AuditLog;
use keyward_store::{DataDir, PostgresSettings, Store};
use parking_lot::Mutex;
use tempfile::TempDir;

use crate::call::{Call, Effect, Trail};
use crate::directory::NewUser;
use crate::identity::{Caller, Delivery};
use crate::secrets::replication::Replication;
use crate::secrets::rotation::Rotations;
use crate::{Error, ErrorKind, Options, Parts, Services};

pub const ACCOUNT: &str = "123456789012";
pub const REGION: &str = "us-east-1";

pub struct Agent {
    services: Arc<Services>,
    clock: Arc<StoppedClock>,
    _kept: (Swtpm, DataDir, TempDir),
}

/// It moves only when it is told to.
struct StoppedClock {
    started: Instant,
    /// The system's time, the offset that a test has added on purpose, and the running time.
    state: Mutex<(Timestamp, SignedDuration, Duration)>,
}

impl Clock for StoppedClock {
    fn now(&self) -> Timestamp {
        clock::add(self.system_time(), self.offset())
    }

    fn system_time(&self) -> Timestamp {
        self.state.lock().0
    }

    fn offset(&self) -> SignedDuration {
        self.state.lock().1
    }

    fn monotonic(&self) -> Instant {
        self.started + self.state.lock().2
    }
}

impl Agent {
    pub async fn start() -> Self {
        let (tpm, dir) = (Swtpm::temporary().unwrap(), TempDir::new().unwrap());
        let data_dir = DataDir::lock(dir.path()).unwrap();
        let state = ("2030-01-01T00:00:00Z".parse().unwrap(), SignedDuration::ZERO, Duration::ZERO);
        let clock = Arc::new(StoppedClock { started: Instant::now(), state: state.into() });
        let driver = Driver::Tpm(TpmSettings::new(&tpm.tcti()).unwrap());
        let device = Device::start("tpm", &driver.into(), &dir.path().join("tpm")).unwrap();
        let parts = Parts {
            data_dir: dir.path().into(),
            clock: clock.clone(),
            store: open_store(&data_dir).await,
            devices: Devices::new(device, []),
            audit: AuditLog::open(&dir.path().join("audit"), 1 << 30, None).unwrap(),
        };
        let regions = Regions { default: REGION.into(), served: None };
        let options = Options {
            account: ACCOUNT.into(),
            largest_body: 1 << 20,
            checkpoint_interval: clock::days(1),
            audit_limits: Default::default(),
            key_cache: Default::default(),
            recovery_key: None,
            manufacturer_roots: Vec::new(),
            cas: crate::ca::Options {
                public_url: Some("http://ca.example".into()),
                ..Default::default()
            },
            rotations: Rotations::new(BTreeMap::new(), String::new()),
            replication: Replication::new(regions, BTreeMap::new()),
            error_code: |_| "Failed",
        };
        let services = Services::new(parts, options).await.unwrap();
        Self { services, clock, _kept: (tpm, data_dir, dir) }
    }

    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// Moves the clock, and runs the jobs that remove what has had its time.
    pub async fn advance(&self, time: SignedDuration) {
        self.clock.state.lock().1 += time;
        self.run_jobs().await;
    }

    /// The same, as a clock that goes wrong does it.
    pub async fn jump(&self, time: SignedDuration) {
        self.clock.state.lock().0 += time;
        self.run_jobs().await;
    }

    /// The same, with the agent running all the while.
    pub async fn run_for(&self, minutes: u32) {
        for _ in 0..minutes {
            self.clock.state.lock().0 += Duration::from_secs(60);
            self.clock.state.lock().2 += Duration::from_secs(60);
            self.core.confirmed_time();
        }
        self.run_jobs().await;
    }

    pub async fn run_jobs(&self) {
        self.cas.purge().await.unwrap();
        self.secrets.purge().await.unwrap();
        self.bin.expire(&self.jobs.stop).await.unwrap();
        self.core.work_off(crate::services::BACKLOGS, || true).await.unwrap();
    }

    pub async fn count(&self, select: &'static str) -> i64 {
        self.core.store.read(move |tx| tx.count(select, &[])).await.unwrap()
    }

    /// An administrator's, which may change anything.
    pub fn call(&self) -> Call {
        Call::by_agent(&self.core, REGION, "test:Anything")
    }

    pub fn call_by(&self, caller: &Caller, action: &str, effect: Effect) -> Call {
        let trail = Trail::new(&self.core, Delivery::BY_AGENT, action);
        Call::new(trail, caller.clone(), REGION, action.into(), effect)
    }

    /// A new user with this policy, as a bearer token of its own would show it.
    pub async fn user(&self, statements: serde_json::Value) -> Caller {
        let (call, name) = (self.call(), random::uuid());
        let policy = Some(serde_json::json!({"Statement": statements}).to_string());
        let new = NewUser {
            name: name.clone(),
            policy,
            tags: Default::default(),
            unix_uid: None,
            unix_gid: None,
        };
        let allowed = self.directory.authorize_new_user(&call, new).await.unwrap();
        self.directory.create_user(allowed).await.unwrap();
        let user = self.directory.authorize_user(&call, &name).await.unwrap();
        let token = self.directory.create_token(user, None, None).await.unwrap();
        self.authenticator.by_token(token.value.expose(), &call.trail).await.unwrap().0
    }
}

impl Drop for Agent {
    /// The device must be done with swtpm before that gives up its port.
    fn drop(&mut self) {
        let devices = self.core.keys.devices().clone();
        let runtime =
            || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        std::thread::spawn(move || runtime().block_on(devices.close())).join().unwrap();
    }
}

impl Deref for Agent {
    type Target = Services;

    fn deref(&self) -> &Services {
        &self.services
    }
}

/// The kind of the error, if there is one.
pub fn refusal<T>(outcome: Result<T, Error>) -> Option<ErrorKind> {
    outcome.err().map(|error| error.kind)
}

async fn open_store(data_dir: &DataDir) -> Store {
    if !std::env::var("KEYWARD_TEST_DATABASE").is_ok_and(|name| name == "postgres") {
        return Store::open(data_dir).unwrap();
    }
    let variable = |name| std::env::var(name).expect("`pg_virtualenv` sets it");
    let name = format!("kw_{}", hex::encode(random::bytes::<6>()));
    let create = ["--template=template0", "--encoding=UTF8", "--locale=C", &name];
    assert!(Command::new("createdb").args(create).status().unwrap().success());
    let [user, password, port] = ["PGUSER", "PGPASSWORD", "PGPORT"].map(variable);
    let url = format!("postgres://{user}:{password}@127.0.0.1:{port}/{name}");
    let no_tls = |_: Option<&Path>| anyhow::bail!("the server is on loopback");
    let settings = PostgresSettings::parse(&url, Path::new("/"), no_tls).unwrap();
    Store::open_shared(data_dir, &settings, ACCOUNT).await.unwrap()
}
