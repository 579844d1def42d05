//! An invitation admits one key, and a host renews until it expires or is revoked.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair};
use jiff::SignedDuration;
use keyward_base::clock;
use keyward_base::secret::SecretBytes;
use keyward_pki::algorithm::{Curve, SigningAlgorithm};
use keyward_pki::certificate::Certificate;
use keyward_pki::crl::RevocationReason;
use keyward_pki::csr::Csr;
use keyward_pki::name::Name;
use keyward_pki::public_key::PublicKey;
use serde_json::json;

use super::harness::{Agent, refusal};
use super::things::Ca;
use crate::call::{Call, Effect};
use crate::directory::RoleSettings;
use crate::hosts::{Admitted, JOIN, JoinRequest, Joiner, Listener, NewHost, RENEW};
use crate::{Error, ErrorKind, retry_on_conflict};

const DENIED: Option<ErrorKind> = Some(ErrorKind::Denied);

struct Fleet<'a> {
    agent: &'a Agent,
    ca: Ca<'a>,
}

fn new_csr() -> Vec<u8> {
    let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).unwrap();
    let key = PublicKey::ec(Curve::P256, pair.public_key().as_ref()).unwrap();
    let subject = Name::build([(const_oid::db::rfc4519::CN.into(), "another")]).unwrap();
    let unsigned =
        Csr::prepare(&subject, &key, &Default::default(), SigningAlgorithm::EcdsaSha256).unwrap();
    let signature = pair.sign(&SystemRandom::new(), unsigned.content()).unwrap();
    unsigned.with_signature(signature.as_ref()).unwrap()
}

impl<'a> Fleet<'a> {
    async fn new(agent: &'a Agent) -> Self {
        agent.hosts.set_listener(Listener {
            url: Some("https://agent.example".into()),
            roots: Vec::new(),
        });
        let policy = |statement| Some(json!({"Statement": statement}).to_string());
        let settings = RoleSettings {
            trust_policy: policy(json!({"Effect": "Allow", "Principal": "*", "Action": "sts:*"})),
            policy: policy(json!({"Effect": "Allow", "Action": "kv:read", "Resource": "*"})),
            max_session_seconds: None,
        };
        let call = agent.call();
        let allowed = agent.directory.authorize_role(&call, "web".into()).await.unwrap();
        agent.directory.create_role(allowed, settings).await.unwrap();
        Self { agent, ca: Ca::active(agent, 365).await }
    }

    async fn invite(
        &self,
        call: &Call,
        endorsement_key: Option<String>,
    ) -> Result<SecretBytes, Error> {
        let new = NewHost {
            name: "web-1".into(),
            ca_arn: self.ca.arn.clone(),
            role: "web".into(),
            dns_names: vec!["web.example".into()],
            lifetime: clock::days(30),
            time_to_join: SignedDuration::from_hours(1),
            endorsement_key,
            needs_attestation: false,
            has_secret: true,
            url: None,
        };
        let allowed = self.agent.hosts.authorize_invitation(call, new).await?;
        Ok(self.agent.hosts.invite(allowed).await?.secret.unwrap())
    }

    async fn admit(&self, secret: &SecretBytes, csr: &[u8]) -> Result<Admitted<Joiner>, Error> {
        let request = JoinRequest { secret: Some(secret.clone()), csr: csr.into(), answer: None };
        self.agent.hosts.authenticate_joiner(request, &self.agent.call().trail).await
    }

    async fn finish(&self, admitted: Admitted<Joiner>) -> Result<Certificate, Error> {
        let call = self.agent.call_by(&admitted.caller, JOIN, Effect::Changes);
        let joined = retry_on_conflict(|| self.agent.hosts.join(&call, &admitted.proof)).await?;
        Ok(Certificate::from_der(joined.issued.record.der.clone()).unwrap())
    }

    async fn join(&self, secret: &SecretBytes, csr: &[u8]) -> Result<Certificate, Error> {
        self.finish(self.admit(secret, csr).await?).await
    }

    async fn joined(&self) -> Certificate {
        self.join(&self.invite(&self.agent.call(), None).await.unwrap(), &new_csr()).await.unwrap()
    }

    async fn renew(&self, current: &Certificate) -> Result<Certificate, Error> {
        let hosts = &self.agent.hosts;
        let admitted =
            hosts.authenticate_renewer(current.clone(), &self.agent.call().trail).await?;
        let call = self.agent.call_by(&admitted.caller, RENEW, Effect::Changes);
        Ok(Certificate::from_der(
            hosts.renew(&call, &admitted.proof).await?.issued.record.der.clone(),
        )
        .unwrap())
    }

    async fn revoke(&self) -> Vec<String> {
        let call = self.agent.call();
        let allowed = self.agent.hosts.authorize(&call, "web-1".into()).await.unwrap();
        self.agent.hosts.revoke(allowed, RevocationReason::Unspecified).await.unwrap()
    }
}

#[tokio::test]
async fn of_two_keys_one_wins_and_only_that_one_can_finish() {
    let agent = Agent::start().await;
    let fleet = Fleet::new(&agent).await;
    let (secret, csrs) = (fleet.invite(&agent.call(), None).await.unwrap(), [new_csr(), new_csr()]);
    let outcomes =
        <[_; 2]>::from(tokio::join!(fleet.join(&secret, &csrs[0]), fleet.join(&secret, &csrs[1])));
    let winner = outcomes.iter().position(Result::is_ok).unwrap();
    assert_eq!(refusal(outcomes[1 - winner].clone()), DENIED);
    let again = fleet.join(&secret, &csrs[winner]).await.unwrap();
    assert_eq!(again.as_der(), outcomes[winner].as_ref().unwrap().as_der());
    assert_eq!(again.subject.to_string(), "CN=web-1");
    assert_eq!(
        agent.count("SELECT count(*) FROM certificates WHERE subject = 'CN=web-1'").await,
        1
    );

    agent.advance(clock::days(1)).await;
    assert_eq!(refusal(fleet.join(&secret, &csrs[winner]).await), DENIED);
}

#[tokio::test]
async fn an_invitation_ends_with_its_time_its_replacement_or_its_withdrawal() {
    let agent = Agent::start().await;
    let fleet = Fleet::new(&agent).await;
    let replaced = fleet.invite(&agent.call(), None).await.unwrap();
    let late = fleet.invite(&agent.call(), None).await.unwrap();
    assert_eq!(refusal(fleet.join(&replaced, &new_csr()).await), DENIED);
    agent.advance(SignedDuration::from_hours(1)).await;
    assert_eq!(refusal(fleet.join(&late, &new_csr()).await), DENIED);

    let withdrawn = fleet.invite(&agent.call(), None).await.unwrap();
    let under_way = fleet.admit(&withdrawn, &new_csr()).await.unwrap();
    assert!(fleet.revoke().await.is_empty());
    assert_eq!(refusal(fleet.finish(under_way).await), DENIED);

    let for_a_tpm = fleet.invite(&agent.call(), Some("ab".repeat(32))).await.unwrap();
    assert_eq!(refusal(fleet.join(&for_a_tpm, &new_csr()).await), DENIED);
}

#[tokio::test]
async fn an_inviter_needs_each_right_that_it_hands_on() {
    let agent = Agent::start().await;
    let fleet = Fleet::new(&agent).await;
    let all = [
        "keyward:InviteHost",
        "acm-pca:IssueCertificate",
        "acm-pca:GetCertificate",
        "iam:PassRole",
        "rolesanywhere:CreateTrustAnchor",
        "rolesanywhere:CreateProfile",
        "keyward:TrustEndorsementKey",
    ];
    for lacking in all.into_iter().chain([""]) {
        let actions = Vec::from_iter(all.into_iter().filter(|action| *action != lacking));
        let user = agent.user(json!({"Effect": "Allow", "Action": actions, "Resource": "*"})).await;
        let outcome = fleet
            .invite(&agent.call_by(&user, all[0], Effect::Changes), Some("ab".repeat(32)))
            .await;
        assert_eq!(refusal(outcome), DENIED.filter(|_| !lacking.is_empty()), "{lacking}");
    }
    let another = agent.user(json!({"Effect": "Allow", "Action": all, "Resource": "*"})).await;
    let replacing = fleet.invite(&agent.call_by(&another, all[0], Effect::Changes), None).await;
    assert!(replacing.unwrap_err().message.contains("keyward:RevokeHost"));
}

#[tokio::test]
async fn a_host_renews_until_its_certificate_has_expired() {
    let agent = Agent::start().await;
    let fleet = Fleet::new(&agent).await;
    let first = fleet.joined().await;
    agent.advance(clock::days(20)).await;
    let second = fleet.renew(&first).await.unwrap();
    assert_eq!((&second.public_key, &second.subject), (&first.public_key, &first.subject));
    assert_eq!(fleet.renew(&first).await.unwrap().as_der(), second.as_der());
    agent.advance(clock::days(11)).await;
    assert_eq!(refusal(fleet.renew(&first).await), DENIED);
    fleet.renew(&second).await.unwrap();
    assert_eq!(agent.count("SELECT count(*) FROM host_certificates").await, 2);
}

#[tokio::test]
async fn no_revocation_is_undone_by_a_renewal() {
    let agent = Agent::start().await;
    let (fleet, call) = (Fleet::new(&agent).await, agent.call());
    let first = fleet.joined().await;
    let newest = fleet.renew(&first).await.unwrap().hex_serial();
    agent
        .cas
        .revoke(fleet.ca.on(&call).await, &newest, RevocationReason::KeyCompromise)
        .await
        .unwrap();
    assert_eq!(refusal(fleet.renew(&first).await), DENIED);
    assert_eq!(refusal(fleet.invite(&call, None).await), Some(ErrorKind::AlreadyExists));
    assert_eq!(fleet.revoke().await.len(), 2);

    let rejoined = fleet.joined().await;
    assert_eq!(refusal(fleet.renew(&first).await), DENIED);
    let _ = tokio::join!(fleet.renew(&rejoined), fleet.revoke());
    let valid =
        "SELECT count(*) FROM certificates WHERE subject = 'CN=web-1' AND revoked_at IS NULL";
    assert_eq!(agent.count(valid).await, 0);
}
