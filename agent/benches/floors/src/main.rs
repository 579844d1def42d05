//! Prints a simulated device's signatures a second, or runs a bare `hyper` server or an swtpm.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::mechanism::Mechanism;
use cryptoki::object::Attribute;
use cryptoki::session::UserType;
use hsm_sim::{SoftHsm, Swtpm};
use http_body_util::Full;
use hyper_util::rt::TokioIo;
use tss_esapi::constants::tss::{TPM2_RH_NULL, TPM2_ST_HASHCHECK};
use tss_esapi::interface_types::algorithm::HashingAlgorithm;
use tss_esapi::interface_types::ecc::EccCurve;
use tss_esapi::interface_types::resource_handles::Hierarchy;
use tss_esapi::structures::{EccScheme, HashScheme, SignatureScheme};
use tss_esapi::tss2_esys::TPMT_TK_HASHCHECK;

const DURATION: Duration = Duration::from_secs(2);
const DIGEST: [u8; 32] = [7; 32];

fn main() -> Result<()> {
    let rate = match std::env::args().nth(1).as_deref() {
        Some("p256") => token(false)?,
        Some("rsa2048") => token(true)?,
        Some("swtpm") => tpm()?,
        Some("hyper") => {
            let runtime = tokio::runtime::Runtime::new()?;
            runtime.spawn(serve());
            return wait_for_end_of_input();
        }
        Some("tpm") => {
            let tpm = Swtpm::temporary()?;
            println!("{}", tpm.tcti());
            return wait_for_end_of_input();
        }
        _ => bail!("expected p256, rsa2048, swtpm, hyper or tpm"),
    };
    println!("{rate:.0}");
    Ok(())
}

fn wait_for_end_of_input() -> Result<()> {
    Ok(std::io::read_to_string(std::io::stdin()).map(drop)?)
}

fn rate_of(mut sign: impl FnMut() -> Result<()>) -> Result<f64> {
    let (started, mut count) = (Instant::now(), 0.0);
    while started.elapsed() < DURATION {
        sign()?;
        count += 1.0;
    }
    Ok(count / started.elapsed().as_secs_f64())
}

/// With a key on the token, and a thread for each core.
fn token(is_rsa: bool) -> Result<f64> {
    // SAFETY: there is no other thread yet.
    #[allow(unsafe_code)]
    let token = unsafe { SoftHsm::temporary() }?;
    let module = Pkcs11::new(token.module())?;
    module.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK))?;
    let slot = *module.get_slots_with_initialized_token()?.first().context("there is no token")?;
    let session = module.open_rw_session(slot)?;
    session.login(UserType::User, Some(&std::fs::read_to_string(token.pin_file())?.into()))?;
    let (generation, shape) = match is_rsa {
        true => (Mechanism::RsaPkcsKeyPairGen, Attribute::ModulusBits(2048.into())),
        false => {
            (Mechanism::EccKeyPairGen, Attribute::EcParams(hex::decode("06082a8648ce3d030107")?))
        }
    };
    let private = [
        Attribute::Token(true),
        Attribute::Private(true),
        Attribute::Sensitive(true),
        Attribute::Sign(true),
    ];
    let (_, key) =
        session.generate_key_pair(&generation, &[Attribute::Token(true), shape], &private)?;
    let measure = || {
        let (session, mechanism) = (
            module.open_rw_session(slot)?,
            if is_rsa { Mechanism::RsaPkcs } else { Mechanism::Ecdsa },
        );
        rate_of(|| Ok(session.sign(&mechanism, key, &DIGEST).map(drop)?))
    };
    let cores = std::thread::available_parallelism()?.get();
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..cores).map(|_| scope.spawn(measure)).collect();
        threads.into_iter().map(|thread| thread.join().ok().context("a thread panicked")?).sum()
    })
}

/// P-256, in one HMAC session.
fn tpm() -> Result<f64> {
    let tpm = Swtpm::temporary()?;
    let scheme = EccScheme::EcDsa(HashScheme::new(HashingAlgorithm::Sha256));
    let template =
        tss_esapi::utils::create_unrestricted_signing_ecc_public(scheme, EccCurve::NistP256)?;
    tss_esapi::Context::new(tpm.tcti().parse()?)?.execute_with_nullauth_session(|context| {
        let key =
            context.create_primary(Hierarchy::Owner, template, None, None, None, None)?.key_handle;
        let ticket = TPMT_TK_HASHCHECK {
            tag: TPM2_ST_HASHCHECK,
            hierarchy: TPM2_RH_NULL,
            digest: Default::default(),
        };
        rate_of(|| {
            Ok(context
                .sign(key, DIGEST[..].try_into()?, SignatureScheme::Null, ticket.try_into()?)
                .map(drop)?)
        })
    })
}

async fn serve() -> Result<()> {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    println!("http://{}", listener.local_addr()?);
    let reply = hyper::service::service_fn(async |_| {
        Ok::<_, Infallible>(hyper::Response::new(Full::new(&[b'x'; 1300][..])))
    });
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        tokio::spawn(
            hyper::server::conn::http1::Builder::new()
                .serve_connection(TokioIo::new(stream), reply),
        );
    }
}
