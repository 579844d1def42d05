//! CreateSession. Its caller proves a certificate instead of an access key.

use std::sync::Arc;

use const_oid::db::rfc4519;
use hyper::http::request::Parts;
use jiff::SignedDuration;
use keyward_base::arn::Regions;
use keyward_base::clock::{self, Clock, SystemClock};
use keyward_pki::certificate::Certificate;
use keyward_store::Tx;
use serde_json::{Value, json};

use super::records::{Content, Record};
use super::subjects::{self, Attempt};
use super::trust::{Trusted, enabled_anchor, refusal};
use super::wire::{CreateSession, TipStatus};
use super::{API, Anchor, INVALID, Profile, RolesAnywhere, attributes};
use crate::auth::policy::Policy;
use crate::auth::roles::{NamedPolicy, Role, policy_arn, role_arn};
use crate::auth::sessions::{Grant, Session};
use crate::auth::x509::{self, Presented};
use crate::auth::{Caller, Keys};
use crate::aws::rest_protocol::{self, Route};
use crate::aws::{ApiError, json_protocol};
use crate::services::{Call, Effect, Resource, Trail, until_not_overtaken};

pub const ACTION: &str = "rolesanywhere:CreateSession";
pub const ROUTE: Route = Route { pattern: "POST /sessions", status: 201 };
const TRUST_ACTIONS: [&str; 3] = ["sts:AssumeRole", "sts:TagSession", "sts:SetSourceIdentity"];

/// A well-formed request, signed with the key of its certificate.
struct Asked {
    account: String,
    presented: Presented,
    members: CreateSession,
}

/// What the profile makes of it.
struct Terms {
    role: Role,
    grant: Grant,
    source_identity: String,
    seconds: i64,
}

impl RolesAnywhere {
    pub async fn create_session(
        &self,
        trail: Trail,
        regions: &Regions,
        head: &Parts,
        body: &[u8],
    ) -> Result<Value, ApiError> {
        let asked = match self.read_request(&trail, regions, head, body) {
            Ok(asked) => Arc::new(asked),
            Err(error) => return trail.finish(Err(error.with_constraint_code(INVALID))).await,
        };
        let anchor = match self.named_anchor(&asked).await {
            Ok(anchor) => anchor,
            // No subject is recorded: an agent without anchors has no use for certificates.
            Err(error) => return trail.finish(Err(error)).await,
        };
        let (now, known) = (self.core.clock.now(), asked.clone());
        let mut attempt = Attempt {
            region: asked.presented.scope.region.clone(),
            certificate: asked.presented.certificate.clone(),
            properties: asked.members.instance_properties.clone(),
            at: now,
            anchor_id: None,
        };
        let establish = move |tx: &Tx<'_>| {
            Trusted::establish(tx, &known.account, anchor, &known.presented, now)
        };
        let trusted = self.core.store.read(establish).await.map(Arc::new);
        attempt.anchor_id = trusted.as_ref().ok().map(|trusted| trusted.anchor.id.clone());

        let outcome = match trusted {
            Ok(trusted) => {
                let holder = Caller::certificate_holder(&attempt.certificate.subject.to_string());
                let call =
                    Call::new(trail, holder, &attempt.region, ACTION.into(), Effect::Changes);
                call.finish(
                    until_not_overtaken(|| self.grant(&call, &asked, &trusted, attempt.clone()))
                        .await,
                )
                .await
            }
            Err(error) => trail.finish(Err(error)).await,
        };
        if outcome.as_ref().is_err_and(|error| error.is_denial) && self.refusals.admit(&attempt) {
            self.core.store.write(move |tx| attempt.record(tx, true)).await?;
        }
        outcome
    }

    async fn named_anchor(&self, asked: &Arc<Asked>) -> Result<Record<Anchor>, ApiError> {
        let asked = asked.clone();
        let find = move |tx: &Tx<'_>| {
            let Asked { account, presented, members } = &*asked;
            enabled_anchor(tx, account, &presented.scope.region, &members.trust_anchor_arn)
        };
        self.core.store.look_up(find).await
    }

    fn read_request(
        &self,
        trail: &Trail,
        regions: &Regions,
        head: &Parts,
        body: &[u8],
    ) -> Result<Asked, ApiError> {
        // Clients sign with the real time, whatever time the services are given.
        let presented = x509::verify(head, body, SystemClock.now())
            .map_err(|reason| refusal("Invalid signature", reason))?;
        if presented.scope.service != API.service || !regions.serves(&presented.scope.region) {
            return Err(refusal(
                "Invalid signature",
                "the credential is scoped to another service, or to a region that is not served",
            ));
        }
        let certificate = &presented.certificate;
        trail.note("subject", &certificate.subject);
        trail.note("issuer", &certificate.issuer);
        trail.note("serial", certificate.hex_serial());
        let members: CreateSession =
            json_protocol::decode(&rest_protocol::members(head, body, Default::default())?)?;
        trail.set_resource(&members.role_arn);
        trail.note("trust_anchor", &*members.trust_anchor_arn);
        trail.note("profile", &*members.profile_arn);
        if members.role_session_name.as_ref().is_some_and(|name| {
            !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_+=,.@-".contains(&byte))
        }) {
            return Err(ApiError::constraint(
                "roleSessionName: may hold only letters, digits and _ + = , . @ -",
            ));
        }
        if members.instance_properties.as_ref().is_some_and(|all| {
            all.len() > 50 || all.keys().any(|key| !(1..=200).contains(&key.chars().count()))
        }) {
            return Err(ApiError::constraint(
                "instanceProperties: at most 50, with keys of 1 to 200 characters",
            ));
        }
        Ok(Asked { account: self.core.account.clone(), presented, members })
    }

    async fn grant(
        &self,
        call: &Call,
        asked: &Arc<Asked>,
        trusted: &Arc<Trusted>,
        attempt: Attempt,
    ) -> Result<Value, ApiError> {
        let (request, trust, now) = (asked.clone(), trusted.clone(), call.now);
        let terms = self
            .core
            .store
            .read(move |tx| {
                trust.check_own_revocations(tx)?;
                trust.check_imported_crls(tx)?;
                request.terms(tx, &trust, now)
            })
            .await?;
        self.check_trust_policy(call, asked, trusted, &terms).await?;
        if terms.seconds > terms.role.max_session_seconds {
            let reason = format!(
                "{} seconds were asked for, and the role allows {}",
                terms.seconds, terms.role.max_session_seconds
            );
            return Err(refusal(
                "The requested DurationSeconds exceeds the MaxSessionDuration set for this role.",
                reason,
            ));
        }

        let Terms { role, grant, source_identity, .. } = terms;
        let (session, credentials) = Session::generate(&self.core.envelope, grant.clone()).await?;
        let (request, trust, trust_policy) = (asked.clone(), trusted.clone(), role.trust_policy);
        let subject_id = self
            .core
            .store
            .write(move |tx| {
                // What would end the session must not have happened since it was checked.
                trust.check_own_revocations(tx)?;
                let current = request.terms(tx, &trust, now)?;
                if current.grant != session.grant || current.role.trust_policy != trust_policy {
                    return Err(ApiError::overtaken());
                }
                session.insert(tx)?;
                Ok(attempt.record(tx, false)?)
            })
            .await?;
        call.trail.note("credential", &credentials.access_key_id);
        call.trail.note("session", &grant.arn);
        let text = |secret: &keyward_base::secret::SecretBytes| {
            String::from_utf8_lossy(secret.expose()).into_owned()
        };
        Ok(json!({
            "subjectArn": self.arn(&call.region, subjects::KIND, &subject_id),
            "credentialSet": [{
                "credentials": {
                    "accessKeyId": credentials.access_key_id,
                    "secretAccessKey": text(&credentials.secret_access_key),
                    "sessionToken": text(&credentials.session_token),
                    "expiration": format!("{:.0}", grant.expires_at),
                },
                "assumedRoleUser": {"arn": grant.arn, "assumedRoleId": format!("{}:{}", role.id, grant.arn.rsplit('/').next().unwrap_or(""))},
                "roleArn": &*asked.members.role_arn,
                "sourceIdentity": source_identity,
                "packedPolicySize": (grant.policy.map_or(0, |text| text.chars().count()) * 100).div_ceil(Policy::MAX_CHARS),
            }],
        }))
    }

    async fn check_trust_policy(
        &self,
        call: &Call,
        asked: &Asked,
        trusted: &Trusted,
        terms: &Terms,
    ) -> Result<(), ApiError> {
        let resource = Resource::default()
            .named(&asked.members.role_arn)
            .with_policy(terms.role.trust_policy.clone())
            .with_key("aws:SourceArn", self.arn(&call.region, Anchor::KIND, &trusted.anchor.id))
            .with_key("aws:SourceAccount", &asked.account)
            .with_key("sts:SourceIdentity", &terms.source_identity)
            .with_optional_key("sts:RoleSessionName", terms.grant.arn.rsplit('/').next());
        let resource = terms
            .grant
            .keys
            .iter()
            .fold(resource, |resource, (key, value)| resource.with_key(key, value));
        call.authorize_all(&TRUST_ACTIONS, &resource).await.map_err(|error| match error.is_denial {
            true => asked.cannot_assume(format!("the role's trust policy: {}", error.reason())),
            false => error,
        })
    }
}

impl Asked {
    fn terms(
        &self,
        tx: &Tx<'_>,
        trusted: &Trusted,
        now: jiff::Timestamp,
    ) -> Result<Terms, ApiError> {
        let (Self { account, members, .. }, leaf) = (self, &self.presented.certificate);
        let profile = match Record::<Profile>::find(
            tx,
            account,
            &self.presented.scope.region,
            &members.profile_arn,
        )? {
            Some(record) if record.enabled => record.content,
            found => {
                return Err(refusal(
                    "Invalid or empty profile provided.",
                    if found.is_some() {
                        "the profile is disabled"
                    } else {
                        "there is no such profile"
                    },
                ));
            }
        };
        if !profile.role_arns.contains(&members.role_arn) {
            return Err(refusal(
                "Requested Role isn't one of those listed in the Profile.",
                "the profile does not list the role",
            ));
        }
        if members.role_session_name.is_some() && !profile.accept_role_session_name {
            return Err(refusal(
                "Not authorized to set roleSessionName.",
                "the profile does not accept a session name",
            ));
        }
        let role_name = members.role_arn.strip_prefix(&role_arn(account, "")).unwrap_or("");
        let role = Role::named(tx, role_name)?
            .ok_or_else(|| self.cannot_assume("there is no such role"))?;
        let mut named_policies = Vec::new();
        for arn in profile.managed_policy_arns.iter().flatten() {
            let found =
                NamedPolicy::named(tx, arn.strip_prefix(&policy_arn(account, "")).unwrap_or(""))?;
            named_policies.push(
                found
                    .ok_or_else(|| {
                        self.cannot_assume(format!(
                            "the profile's policy {} does not exist",
                            &**arn
                        ))
                    })?
                    .name,
            );
        }

        let source_identity = source_identity(leaf);
        let seconds = members
            .duration_seconds
            .map_or(profile.duration_seconds, |asked| asked.0.min(profile.duration_seconds));
        let session_name =
            members.role_session_name.as_deref().map_or_else(|| leaf.hex_serial(), str::to_owned);
        let owners = trusted
            .path
            .iter()
            .map(Certificate::hex_serial)
            .chain([role.id.clone()])
            .chain(named_policies.iter().map(|name| NamedPolicy::as_owner(name)));
        let grant = Grant {
            arn: format!("arn:aws:sts::{account}:assumed-role/{}/{session_name}", role.name),
            owners: owners.collect(),
            role_id: Some(role.id.clone()),
            keys: self.condition_keys(&profile, &source_identity)?,
            policy: profile.session_policy,
            named_policies,
            issued_at: Some(now),
            expires_at: clock::add(now, SignedDuration::from_secs(seconds)).min(trusted.until),
        };
        Ok(Terms { role, grant, source_identity, seconds })
    }

    fn condition_keys(&self, profile: &Profile, source_identity: &str) -> Result<Keys, ApiError> {
        let tags =
            attributes::principal_tags(&profile.attribute_mappings, &self.presented.certificate);
        let mut keys = vec![
            ("aws:PrincipalType".to_owned(), "AssumedRole".to_owned()),
            ("aws:SourceIdentity".into(), source_identity.into()),
        ];
        if let Some(tip) =
            profile.tip_configuration.as_ref().filter(|tip| tip.status == TipStatus::Enabled)
        {
            let subject = tip.subject_source.and_then(|source| tags.get(source.name()));
            keys.push((
                "aws:OriginIdentity/Subject".into(),
                subject
                    .ok_or_else(|| {
                        self.cannot_assume(
                            "the certificate lacks the field that the profile propagates",
                        )
                    })?
                    .clone(),
            ));
            keys.extend(
                tip.subject_type
                    .map(|kind| ("aws:OriginIdentity/SubjectType".into(), kind.name().into())),
            );
        }
        keys.extend(
            tags.into_iter().map(|(key, value)| (format!("aws:PrincipalTag/{key}"), value)),
        );
        Ok(keys)
    }

    fn cannot_assume(&self, reason: impl ToString) -> ApiError {
        refusal(format!("Unable to assume role for {}.", &*self.members.role_arn), reason)
    }
}

fn source_identity(leaf: &Certificate) -> String {
    let name = leaf.subject.values(rfc4519::CN).collect::<Vec<_>>().join("/");
    match name.chars().count() {
        0 => format!("ID={}", leaf.hex_serial()),
        1..=61 => format!("CN={name}"),
        _ => name,
    }
}
