//! The flags that several commands share.

use std::path::PathBuf;

use anyhow::bail;
use clap::{Arg, ArgAction, Args};
use keyward_base::secret::SecretBytes;
use keyward_device::workload::Access;

/// As in Go, a switch may also be written `--flag=false`.
trait Switch {
    fn switch(self, _: bool) -> Self;
}

impl Switch for Arg {
    fn switch(self, _: bool) -> Self {
        self.num_args(0..=1)
            .require_equals(true)
            .default_missing_value("true")
            .hide_possible_values(true)
            .hide_default_value(true)
    }
}

#[derive(Args)]
pub struct CertificateFlags {
    /// A PEM or PKCS#12 file, or a pkcs11: URI
    #[arg(long)]
    pub certificate: Option<String>,
    /// The PKCS#11 module [default: the URI's module-path, or p11-kit-proxy.so]
    #[arg(long, value_name = "FILE")]
    pub pkcs11_lib: Option<PathBuf>,
    /// Log each request and its status, never credentials
    #[arg(long, action = ArgAction::Set, default_value_t, switch = true)]
    pub debug: bool,
    #[arg(long, hide = true)]
    cert_selector: Option<String>,
    #[arg(long, hide = true)]
    system_store_name: Option<String>,
}

#[derive(Args)]
pub struct KeyFlags {
    #[command(flatten)]
    pub certificate: CertificateFlags,
    /// A PEM or TSS2 file, a pkcs11: URI, or handle:HEX [default: the certificate's]
    #[arg(long)]
    pub private_key: Option<String>,
    /// The password of an encrypted key or a PKCS#12 file
    #[arg(
        long,
        value_name = "PASSWORD",
        env = "KEYWARD_KEY_PASSWORD",
        hide_env_values = true,
        allow_hyphen_values = true
    )]
    pkcs8_password: Option<String>,
    /// Use the token's PIN for a key that wants one for each signature
    #[arg(long, action = ArgAction::Set, default_value_t, switch = true)]
    reuse_pin: bool,
    /// The TPM's device, Unix socket or TCTI [default: /dev/tpmrm0]
    #[arg(long, env = "TPM_DEVICE")]
    tpm_device: Option<String>,
    /// The password of a TPM key
    #[arg(
        long,
        value_name = "PASSWORD",
        env = "KEYWARD_TPM_KEY_PASSWORD",
        hide_env_values = true,
        allow_hyphen_values = true,
        conflicts_with_all = ["no_tpm_key_password", "reuse_pin", "pkcs8_password"],
    )]
    tpm_key_password: Option<String>,
    /// The key at the handle has no password
    #[arg(long, action = ArgAction::Set, default_value_t, switch = true)]
    no_tpm_key_password: bool,
    /// Of several certificates that a URI matches, use the one that expires last
    #[arg(long, action = ArgAction::Set, default_value_t, switch = true)]
    pub use_latest_expiring_certificate: bool,
}

#[derive(Args)]
pub struct SessionFlags {
    #[command(flatten)]
    pub key: KeyFlags,
    /// A PEM file with the CAs between the certificate and the trust anchor
    #[arg(long, value_name = "FILE")]
    pub intermediates: Option<PathBuf>,
    /// The role to assume
    #[arg(long, value_name = "ARN")]
    pub role_arn: String,
    /// The profile that lists the role
    #[arg(long, value_name = "ARN")]
    pub profile_arn: String,
    /// The trust anchor that the certificate leads to
    #[arg(long, value_name = "ARN")]
    pub trust_anchor_arn: String,
    /// How long the credentials last
    #[arg(long, value_name = "SECONDS", default_value_t = 3600)]
    pub session_duration: i64,
    /// The session's name, if the profile accepts one
    #[arg(long, value_name = "NAME")]
    pub role_session_name: Option<String>,
    /// [default: the trust anchor's]
    #[arg(long)]
    pub region: Option<String>,
    /// An https://, http:// or unix:// URL [default: AWS_ENDPOINT_URL, or AWS's own]
    #[arg(long, value_name = "URL")]
    pub endpoint: Option<String>,
    /// The certificates that verify the server [default: AWS_CA_BUNDLE, or the system's]
    #[arg(long, value_name = "FILE")]
    pub ca_bundle: Option<PathBuf>,
    /// Do not verify the server's certificate
    #[arg(long, action = ArgAction::Set, default_value_t, switch = true)]
    pub no_verify_ssl: bool,
    /// Has no effect: HTTPS_PROXY and NO_PROXY always apply
    #[arg(long, action = ArgAction::Set, default_value_t, switch = true)]
    with_proxy: bool,
}

impl CertificateFlags {
    pub fn access(&self) -> anyhow::Result<Access> {
        if self.cert_selector.is_some() || self.system_store_name.is_some() {
            bail!("Linux has no system certificate store; use --certificate");
        }
        Ok(Access { pkcs11_module: self.pkcs11_lib.clone(), ..Access::default() })
    }
}

impl KeyFlags {
    pub fn access(&self) -> anyhow::Result<Access> {
        let secret = |text: &Option<String>| {
            text.clone()
                .filter(|text| !text.is_empty())
                .map(|text| SecretBytes::from(text.into_bytes()))
        };
        Ok(Access {
            reuse_pin: self.reuse_pin,
            tpm: self.tpm_device.clone().filter(|name| !name.is_empty()),
            tpm_password: secret(&self.tpm_key_password)
                .or_else(|| self.no_tpm_key_password.then(|| Vec::new().into())),
            file_password: secret(&self.pkcs8_password),
            ..self.certificate.access()?
        })
    }
}
