//! CAs, secrets, KV keys and wrapping keys, as an administrator makes and deletes them.

use std::sync::Arc;

use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair};
use keyward_base::bounded::Text;
use keyward_base::clock;
use keyward_pki::algorithm::{Curve, KeyAlgorithm, SigningAlgorithm};
use keyward_pki::general_name::GeneralName;
use keyward_pki::name::Name;
use keyward_pki::public_key::PublicKey;
use keyward_pki::template::{self, Template};
use keyward_pki::validity::Validity;

use super::harness::Agent;
use crate::Error;
use crate::ca::names::Subject;
use crate::ca::{
    Authority, AuthorityType, BACKDATING, CertificateRequest, CrlSettings, Identity, Issued,
    NewAuthority, OnCa, RevocationSettings, Settings, Status, UsageMode,
};
use crate::call::{Authorized, Call};
use crate::kv::{Document, Target, Write};
use crate::secrets::{NewSecret, Value};

const ALGORITHM: SigningAlgorithm = SigningAlgorithm::EcdsaSha256;

/// A root with CRLs.
pub struct Ca<'a> {
    pub agent: &'a Agent,
    pub arn: String,
}

impl<'a> Ca<'a> {
    pub async fn pending(agent: &'a Agent) -> Self {
        Self::create(agent, &agent.call(), "Root", None).await
    }

    pub async fn active(agent: &'a Agent, days: i64) -> Self {
        let ca = Self::pending(agent).await;
        ca.import(&ca.sign_own_root(days).await.unwrap()).await.unwrap();
        ca
    }

    pub async fn create(agent: &'a Agent, call: &Call, name: &str, token: Option<&str>) -> Self {
        let identity = Identity {
            key_algorithm: KeyAlgorithm::P256,
            signing_algorithm: ALGORITHM,
            subject: Subject { common_name: Some(Text(name.into())), ..Subject::default() },
            csr_extensions: None,
        };
        let (kind, usage_mode) = (AuthorityType::Root, UsageMode::GeneralPurpose);
        let crl = Some(CrlSettings { enabled: true, ..CrlSettings::default() });
        let new = NewAuthority {
            settings: Settings { kind, identity, usage_mode, security_standard: None },
            revocation: RevocationSettings { crl, ocsp: None },
            idempotency_token: token.map(String::from),
        };
        let allowed = agent.cas.authorize_creation(call, Default::default()).await.unwrap();
        Self { agent, arn: agent.cas.create(allowed, new).await.unwrap() }
    }

    pub async fn on<'c>(&self, call: &'c Call) -> OnCa<'c> {
        self.agent.cas.authorize(call, &self.arn).await.unwrap()
    }

    pub async fn stored(&self) -> Arc<Authority> {
        self.on(&self.agent.call()).await.into_inner()
    }

    pub async fn status(&self) -> Status {
        self.stored().await.status(self.agent.now())
    }

    pub async fn sign_own_root(&self, days: i64) -> Result<Issued, Error> {
        let (root, csr) =
            (Template::named("RootCACertificate").unwrap(), self.stored().await.csr.clone());
        let request = CertificateRequest::from_csr(
            root,
            &CertificateRequest::parse_csr(csr.as_bytes())?,
            None,
            self.lasting(days),
            ALGORITHM,
        );
        self.submit(&self.agent.call(), request, None).await
    }

    pub async fn import(&self, own: &Issued) -> Result<(), Error> {
        self.agent.cas.import(self.on(&self.agent.call()).await, &own.record.der, &[]).await
    }

    pub async fn issue(&self, days: i64) -> Result<Issued, Error> {
        self.submit(&self.agent.call(), self.request(&["web.example"], days), None).await
    }

    /// For a new key, without a CSR.
    pub fn request(&self, hosts: &[&str], days: i64) -> Result<CertificateRequest, Error> {
        let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).unwrap();
        let key = PublicKey::ec(Curve::P256, pair.public_key().as_ref()).unwrap();
        let names: Vec<_> = hosts.iter().map(|host| GeneralName::Dns(host.to_string())).collect();
        let subject = Name::from_der(&[0x30, 0]).unwrap();
        CertificateRequest::from_key(leaf(), key, subject, &names, self.lasting(days), ALGORITHM)
    }

    pub async fn submit(
        &self,
        call: &Call,
        request: Result<CertificateRequest, Error>,
        token: Option<&str>,
    ) -> Result<Issued, Error> {
        let allowed =
            self.agent.cas.authorize_issuance(call, &self.arn, leaf(), request, false).await?;
        self.agent.cas.issue(allowed, token).await
    }

    pub async fn set_disabled(&self, disabled: bool) -> Result<(), Error> {
        let call = self.agent.call();
        self.agent.cas.update(self.on(&call).await, Some(disabled), Default::default()).await
    }

    pub async fn delete(&self, days: Option<i64>) -> Result<(), Error> {
        self.agent.cas.delete(self.on(&self.agent.call()).await, days).await
    }

    pub async fn restore(&self) -> Result<(), Error> {
        self.agent.cas.restore(self.on(&self.agent.call()).await).await
    }

    fn lasting(&self, days: i64) -> Validity {
        let now = self.agent.now();
        Validity {
            not_before: clock::add(now, -BACKDATING),
            not_after: clock::add(now, clock::days(days)),
        }
    }
}

pub fn leaf() -> &'static Template {
    Template::named(template::DEFAULT).unwrap()
}

impl Agent {
    pub async fn create_secret(&self, name: &str) {
        self.try_create_secret(name).await.unwrap();
    }

    pub async fn try_create_secret(&self, name: &str) -> Result<(), Error> {
        let (call, tags, replicas) = (self.call(), Default::default(), Default::default());
        let new = NewSecret { name: name.into(), description: None, key: None, tags, replicas };
        let allowed = self.secrets.authorize_creation(&call, new).await.unwrap();
        let value = Value { is_binary: false, bytes: b"old".to_vec().into() };
        self.secrets.create(allowed, Some(value), None).await.map(drop)
    }

    /// `name` is a key's path in the mount `secret/`.
    pub async fn write_kv(&self, name: &str) {
        let write = Write { data: Document::parse(br#"{"value": "old"}"#).unwrap(), cas: None };
        self.kv.write(self.kv_key(&self.call(), name).await, write).await.unwrap();
    }

    pub async fn kv_key<'a>(&self, call: &'a Call, name: &str) -> Authorized<'a, Target> {
        let location = self.kv.locate(&format!("secret/data/{name}"), false).await.unwrap();
        self.kv.authorize(call, "kv:update", &location).await.unwrap().transpose().unwrap()
    }
}
