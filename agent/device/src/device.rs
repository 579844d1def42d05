//! A device as the rest of the agent sees it: asynchronous, bounded, and never trusted.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use keyward_base::metrics::Timings;
use keyward_base::secret::SecretBytes;
use keyward_pki::algorithm::{KeyAlgorithm, Scheme, SigningAlgorithm};
use keyward_pki::public_key::{PublicKey, SignatureKind};
use keyward_pki::signed::Unsigned;
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

use super::backend::{Backend, Located};
use super::pkcs11::{Pkcs11Settings, Token};
use super::tpm::{Tpm, TpmSettings};
use super::{CredentialSource, DeviceError, KeyId, SigningKey, WrapMethod, WrappingKey};

const QUEUE_LENGTH: usize = 256;
/// Real chips take minutes to find RSA primes.
const GENERATION_TIMEOUT: Duration = Duration::from_secs(150);

#[derive(Clone, Debug)]
pub struct DeviceSettings {
    pub driver: Driver,
    /// The limit on each call, its time in the queue included.
    pub timeout: Duration,
}

#[derive(Clone, Debug)]
pub enum Driver {
    Pkcs11(Pkcs11Settings),
    Tpm(TpmSettings),
}

impl Driver {
    /// The token's PIN, or the TPM's owner password.
    pub fn credential(&self) -> Option<&CredentialSource> {
        match self {
            Self::Pkcs11(token) => Some(&token.pin),
            Self::Tpm(tpm) => tpm.owner_password.as_ref(),
        }
    }
}

impl DeviceSettings {
    pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
}

impl From<Driver> for DeviceSettings {
    fn from(driver: Driver) -> Self {
        Self { driver, timeout: Self::DEFAULT_TIMEOUT }
    }
}

#[derive(Clone)]
pub struct Device(Arc<Shared>);

struct Shared {
    name: String,
    is_tpm: bool,
    timeout: Duration,
    queue: Mutex<Option<Sender<Job>>>,
    /// For each thread, the deadline of the call that it is in.
    calls: Arc<[Mutex<Option<Instant>>]>,
    /// Closes when the last thread has let go of the device.
    threads_alive: watch::Receiver<()>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    timings: Timings,
}

struct Job {
    deadline: Instant,
    run: Work,
}

type Work = Box<dyn FnOnce(&dyn Backend) + Send>;

impl Device {
    /// Starts the device's threads. They connect on the first call, and again after any loss.
    ///
    /// `state_dir` keeps what must outlive the process: rejected PINs and a TPM's pinned parent.
    pub fn start(name: &str, settings: &DeviceSettings, state_dir: &Path) -> io::Result<Self> {
        keyward_base::files::create_dir(state_dir, keyward_base::files::PRIVATE_DIR)?;
        let (backend, threads): (Arc<dyn Backend>, _) = match &settings.driver {
            Driver::Pkcs11(token) => {
                (Arc::new(Token::new(token.clone(), state_dir)), token.sessions)
            }
            Driver::Tpm(tpm) => (Arc::new(Tpm::new(tpm.clone(), state_dir)), 1),
        };
        Self::with_backend(name, backend, threads, settings.timeout)
    }

    pub fn is_tpm(&self) -> bool {
        self.0.is_tpm
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// By call. They include the time in the queue.
    pub fn timings(&self) -> &Timings {
        &self.0.timings
    }

    pub fn queued(&self) -> usize {
        self.0.queue.lock().as_ref().map_or(0, Sender::len)
    }

    pub async fn generate_signing_key(
        &self,
        id: KeyId,
        algorithm: KeyAlgorithm,
    ) -> Result<SigningKey, DeviceError> {
        self.generate(id, move |backend| backend.generate_signing_key(id, algorithm)).await
    }

    /// Returns only a signature that the key's public half has verified.
    pub async fn sign(
        &self,
        key: &SigningKey,
        algorithm: SigningAlgorithm,
        message: &[u8],
    ) -> Result<Vec<u8>, DeviceError> {
        if !key.algorithm.can_sign(algorithm) {
            return Err(DeviceError::Unsupported(format!(
                "{algorithm} with an {} key",
                key.algorithm
            )));
        }
        let (owned_key, digest) = (key.clone(), algorithm.hash().digest(message));
        let signature = self
            .call("sign", move |backend| backend.sign(&owned_key, algorithm, digest.as_ref()))
            .await?;
        if !key.public_key.verifies(SignatureKind::Sha2(algorithm), message, &signature) {
            let hint = if algorithm.scheme() == Scheme::Pss {
                "; some TPMs use a PSS salt that verifiers refuse"
            } else {
                ""
            };
            return Err(DeviceError::WrongSignature(format!(
                "its {algorithm} signature with key {} did not verify, and was withheld{hint}",
                key.id
            )));
        }
        Ok(signature)
    }

    /// `place` is a PKCS#11 URI, a `handle:` or a TSS2 key file's text.
    pub async fn locate(&self, place: &str) -> Result<Located, DeviceError> {
        let place = place.to_owned();
        self.call("locate", move |backend| backend.locate(&place)).await
    }

    /// Looks for a key without using it. `public_key` is absent for a secret key.
    pub async fn find(
        &self,
        id: KeyId,
        public_key: Option<PublicKey>,
        blob: Vec<u8>,
    ) -> Result<(), DeviceError> {
        self.call("find", move |backend| backend.find(id, public_key.as_ref(), &blob)).await
    }

    /// Completes a certificate, CSR or CRL, and returns its DER.
    pub async fn sign_document(
        &self,
        key: &SigningKey,
        document: Unsigned,
    ) -> Result<Vec<u8>, DeviceError> {
        let signature = self.sign(key, document.algorithm(), document.content()).await?;
        document.with_signature(&signature).map_err(|cause| DeviceError::Failed(cause.to_string()))
    }

    /// Uses the best method that survives a real round trip, since mechanism lists promise too much.
    pub async fn generate_wrapping_key(&self, id: KeyId) -> Result<WrappingKey, DeviceError> {
        self.generate(id, move |backend| {
            let mut failures = Vec::new();
            for method in backend.wrap_methods() {
                match prove_method(backend, id, method) {
                    Err(
                        error @ (DeviceError::Unsupported(_)
                        | DeviceError::Failed(_)
                        | DeviceError::WrongSignature(_)
                        | DeviceError::Undecryptable),
                    ) => {
                        backend.destroy(id)?;
                        failures.push(format!("{method}: {error}"));
                    }
                    outcome => return outcome,
                }
            }
            Err(DeviceError::Unsupported(format!(
                "any way of wrapping keys ({})",
                failures.join("; ")
            )))
        })
        .await
    }

    /// Returns only a blob that the device has unwrapped once.
    pub async fn wrap(
        &self,
        key: &WrappingKey,
        data_key: &SecretBytes,
    ) -> Result<Vec<u8>, DeviceError> {
        let (key, data_key) = (key.clone(), data_key.clone());
        self.call("wrap", move |backend| {
            Ok([vec![key.method.tag()], wrap_and_check(backend, &key, &data_key)?].concat())
        })
        .await
    }

    pub async fn unwrap(
        &self,
        key: &WrappingKey,
        wrapped: &[u8],
    ) -> Result<SecretBytes, DeviceError> {
        let body = wrapped.strip_prefix(&[key.method.tag()]).ok_or(DeviceError::Undecryptable)?;
        let (key, body) = (key.clone(), body.to_vec());
        self.call("unwrap", move |backend| backend.unwrap(&key, &body)).await
    }

    pub async fn destroy(&self, id: KeyId) -> Result<(), DeviceError> {
        self.call("destroy", move |backend| backend.destroy(id)).await
    }

    pub async fn health(&self) -> Result<(), DeviceError> {
        self.call("health", |backend| backend.health()).await
    }

    /// Lets queued calls finish, then closes sessions and finalizes the module.
    pub async fn close(&self) {
        self.0.queue.lock().take();
        let mut threads_alive = self.0.threads_alive.clone();
        if tokio::time::timeout(self.0.timeout, threads_alive.changed()).await.is_err() {
            tracing::warn!(device = self.name(), "a call to the device has not returned");
            return;
        }
        // A module may clean up as a thread ends, which must not race with the process's exit.
        let threads = std::mem::take(&mut *self.0.threads.lock());
        let _ = tokio::task::spawn_blocking(|| threads.into_iter().try_for_each(JoinHandle::join))
            .await;
    }

    fn with_backend(
        name: &str,
        backend: Arc<dyn Backend>,
        threads: usize,
        timeout: Duration,
    ) -> io::Result<Self> {
        let (queue, jobs) = crossbeam_channel::bounded(QUEUE_LENGTH);
        let (alive, threads_alive) = watch::channel(());
        let calls: Arc<[_]> = (0..threads).map(|_| Mutex::default()).collect();
        let mut started = Vec::new();
        for index in 0..threads {
            let (backend, jobs, calls, alive) =
                (backend.clone(), jobs.clone(), calls.clone(), alive.clone());
            started.push(std::thread::Builder::new().name(format!("device-{name}")).spawn(
                move || {
                    serve(backend, &jobs, &calls[index]);
                    drop(alive);
                },
            )?);
        }
        Ok(Self(Arc::new(Shared {
            name: name.to_owned(),
            is_tpm: backend.is_tpm(),
            timeout,
            queue: Mutex::new(Some(queue)),
            calls,
            threads_alive,
            threads: started.into(),
            timings: Timings::default(),
        })))
    }

    async fn call<T: Send + 'static>(
        &self,
        name: &str,
        work: impl FnOnce(&dyn Backend) -> Result<T, DeviceError> + Send + 'static,
    ) -> Result<T, DeviceError> {
        self.call_within(name, Duration::ZERO, work).await
    }

    /// A key that comes after its caller has given up may have no record any more, so it is undone.
    async fn generate<K: Send + 'static>(
        &self,
        id: KeyId,
        work: impl FnOnce(&dyn Backend) -> Result<K, DeviceError> + Send + 'static,
    ) -> Result<K, DeviceError> {
        let (is_awaited, _awaiting) = oneshot::channel::<()>();
        self.call_within("generate", GENERATION_TIMEOUT, move |backend| {
            let outcome = work(backend);
            if is_awaited.is_closed() {
                backend.destroy(id)?;
            }
            outcome
        })
        .await
    }

    /// Allows `work` the longer of `needed` and the configured timeout.
    async fn call_within<T: Send + 'static>(
        &self,
        name: &str,
        needed: Duration,
        work: impl FnOnce(&dyn Backend) -> Result<T, DeviceError> + Send + 'static,
    ) -> Result<T, DeviceError> {
        let started = Instant::now();
        let outcome = self.submit(started, needed.max(self.0.timeout), work).await;
        self.0.timings.observe(
            name,
            if outcome.is_ok() { "success" } else { "error" },
            started.elapsed(),
        );
        outcome
    }

    async fn submit<T: Send + 'static>(
        &self,
        now: Instant,
        timeout: Duration,
        work: impl FnOnce(&dyn Backend) -> Result<T, DeviceError> + Send + 'static,
    ) -> Result<T, DeviceError> {
        let silent = || DeviceError::Unavailable(format!("{} did not answer in time", self.name()));
        if self.0.calls.iter().all(|call| call.lock().is_some_and(|deadline| deadline <= now)) {
            return Err(silent());
        }
        let (reply, outcome) = oneshot::channel();
        let job = Job {
            deadline: now + timeout,
            run: Box::new(move |backend| drop(reply.send(work(backend)))),
        };
        self.0
            .queue
            .lock()
            .as_ref()
            .and_then(|queue| queue.try_send(job).ok())
            .ok_or(DeviceError::Busy)?;
        tokio::time::timeout(timeout, outcome).await.ok().and_then(Result::ok).ok_or_else(silent)?
    }
}

fn serve(backend: Arc<dyn Backend>, jobs: &Receiver<Job>, current_call: &Mutex<Option<Instant>>) {
    // A job whose caller has given up is not run.
    for job in jobs.iter().filter(|job| Instant::now() < job.deadline) {
        *current_call.lock() = Some(job.deadline);
        let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| (job.run)(&*backend)));
        *current_call.lock() = None;
    }
}

fn prove_method(
    backend: &dyn Backend,
    id: KeyId,
    method: WrapMethod,
) -> Result<WrappingKey, DeviceError> {
    let key = backend.generate_wrapping_key(id, method)?;
    wrap_and_check(backend, &key, &SecretBytes::random(super::DataKey::BYTES))?;
    Ok(key)
}

fn wrap_and_check(
    backend: &dyn Backend,
    key: &WrappingKey,
    data_key: &SecretBytes,
) -> Result<Vec<u8>, DeviceError> {
    let wrapped = backend.wrap(key, data_key)?;
    if backend.unwrap(key, &wrapped)? != *data_key {
        return Err(DeviceError::Undecryptable);
    }
    Ok(wrapped)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Answers nonsense, and does not return from `health` until the sender is dropped.
    struct Broken(Receiver<()>);

    impl Backend for Broken {
        fn generate_signing_key(
            &self,
            _: KeyId,
            _: KeyAlgorithm,
        ) -> Result<SigningKey, DeviceError> {
            Err(DeviceError::Full)
        }
        fn sign(
            &self,
            _: &SigningKey,
            _: SigningAlgorithm,
            digest: &[u8],
        ) -> Result<Vec<u8>, DeviceError> {
            Ok(keyward_pki::signed::ecdsa_signature(digest, digest).unwrap())
        }
        fn locate(&self, _: &str) -> Result<Located, DeviceError> {
            Ok(Located { blob: Vec::new(), id: None })
        }
        fn find(&self, _: KeyId, _: Option<&PublicKey>, _: &[u8]) -> Result<(), DeviceError> {
            Ok(())
        }

        fn wrap_methods(&self) -> Vec<WrapMethod> {
            vec![WrapMethod::AesGcm]
        }
        fn generate_wrapping_key(
            &self,
            id: KeyId,
            method: WrapMethod,
        ) -> Result<WrappingKey, DeviceError> {
            Ok(WrappingKey { id, method, public_key: None, blob: Vec::new() })
        }
        fn wrap(&self, _: &WrappingKey, _: &SecretBytes) -> Result<Vec<u8>, DeviceError> {
            Ok(vec![0; 32])
        }
        fn unwrap(&self, _: &WrappingKey, wrapped: &[u8]) -> Result<SecretBytes, DeviceError> {
            Ok(wrapped.to_vec().into())
        }
        fn destroy(&self, _: KeyId) -> Result<(), DeviceError> {
            Ok(())
        }
        fn health(&self) -> Result<(), DeviceError> {
            let _ = self.0.recv();
            Ok(())
        }
    }

    fn broken(timeout: Duration) -> (Device, Sender<()>) {
        let (release, released) = crossbeam_channel::bounded(0);
        (Device::with_backend("broken", Arc::new(Broken(released)), 1, timeout).unwrap(), release)
    }

    #[tokio::test]
    async fn a_wrong_signature_is_withheld() {
        use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair};
        let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).unwrap();
        let public_key =
            PublicKey::ec(keyward_pki::algorithm::Curve::P256, pair.public_key().as_ref()).unwrap();
        let key = SigningKey {
            id: KeyId::random(),
            algorithm: KeyAlgorithm::P256,
            public_key,
            blob: Vec::new(),
        };
        let error = broken(Duration::from_secs(60))
            .0
            .sign(&key, SigningAlgorithm::EcdsaSha256, b"message")
            .await
            .unwrap_err();
        assert!(error.to_string().contains("did not verify"), "{error}");
    }

    #[tokio::test]
    async fn a_wrapping_key_that_does_not_round_trip_is_refused() {
        let outcome =
            broken(Duration::from_secs(60)).0.generate_wrapping_key(KeyId::random()).await;
        assert!(matches!(outcome, Err(DeviceError::Unsupported(_))));
    }

    #[tokio::test]
    async fn a_hung_device_is_unavailable_until_it_returns() {
        let (device, release) = broken(Duration::from_millis(100));
        assert!(matches!(device.health().await, Err(DeviceError::Unavailable(_))));
        assert!(matches!(device.destroy(KeyId::random()).await, Err(DeviceError::Unavailable(_))));
        drop(release);
        for _ in 0..600 {
            if device.health().await.is_ok() {
                return;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        panic!("the device did not recover");
    }
}
