//! Trading a certificate for a session of a role.

use std::collections::BTreeMap;
use std::sync::Arc;

use const_oid::db::rfc4519;
use jiff::{SignedDuration, Timestamp};
use keyward_base::clock;
use keyward_pki::certificate::Certificate;
use keyward_store::Tx;

use super::profiles::TipStatus;
use super::records::{Content, Record};
use super::subjects::Attempt;
use super::trust::{Known, Trusted, refusal};
use super::{Anchor, Federation, Profile, attributes, hosts, subjects};
use crate::Error;
use crate::call::{Authorized, Call, Resource};
use crate::hosts::Host;
use crate::identity::roles::{NamedPolicy, Role, policy_arn, role_arn};
use crate::identity::sessions::{Credentials, Grant, Session};
use crate::identity::{ATTESTED, Caller, Keys};

const TRUST_ACTIONS: [&str; 3] = ["sts:AssumeRole", "sts:TagSession", "sts:SetSourceIdentity"];

/// From a caller who has proved to hold the key of `certificate`.
pub struct SessionRequest {
    pub region: String,
    pub certificate: Certificate,
    /// Unordered, and perhaps unrelated.
    pub pool: Vec<Certificate>,
    pub anchor_arn: String,
    pub profile_arn: String,
    pub role_arn: String,
    pub seconds: Option<i64>,
    pub session_name: Option<String>,
    pub instance_properties: Option<BTreeMap<String, String>>,
}

/// A request whose certificate has a path to its trust anchor.
pub struct Applicant {
    account: String,
    request: SessionRequest,
    trusted: Trusted,
}

/// What the profile makes of a request.
pub struct Terms {
    applicant: Arc<Applicant>,
    role: Role,
    grant: Grant,
    source_identity: String,
    seconds: i64,
    host: Option<Host>,
}

pub struct Granted {
    pub credentials: Credentials,
    pub grant: Grant,
    pub role_id: String,
    pub source_identity: String,
    pub subject_arn: String,
}

impl Federation {
    /// Anybody can get this far, so no transaction stays open while signatures are checked.
    pub async fn authenticate(
        &self,
        request: SessionRequest,
    ) -> Result<(Caller, Arc<Applicant>), Error> {
        let (account, now) = (self.core.account.clone(), self.core.clock.now());
        let (region, arn) = (request.region.clone(), request.anchor_arn.clone());
        // No subject is recorded if this fails: an agent without anchors has no use for certificates.
        let find = move |tx: &Tx<'_>| Known::load(tx, &account, &region, &arn);
        let known = self.core.store.look_up(find).await?;

        let (attempt, account) = (request.attempt(None, now), self.core.account.clone());
        let validate =
            move || Trusted::establish(known, &request, now).map(|found| (found, request));
        let (trusted, request) = match self.validations.run(validate).await? {
            Ok(found) => found,
            Err(refusal) => return Err(self.note_refusal(attempt, refusal).await),
        };
        let trusted = self.core.store.read(move |tx| trusted.with_own_issuers(tx)).await?;
        let caller = Caller::certificate_holder(&request.certificate.subject.to_string());
        Ok((caller, Arc::new(Applicant { account, request, trusted })))
    }

    /// Checks revocation, the profile, and the role's trust policy.
    pub async fn authorize_session<'a>(
        &self,
        call: &'a Call,
        applicant: &Arc<Applicant>,
    ) -> Result<Authorized<'a, Terms>, Error> {
        match self.check(call, applicant.clone()).await {
            Err(error) => Err(self.note_refusal(applicant.attempt(call.now), error).await),
            allowed => allowed,
        }
    }

    pub async fn create_session(&self, allowed: Authorized<'_, Terms>) -> Result<Granted, Error> {
        let (allowed, Terms { applicant, role, grant, source_identity, .. }) = allowed.split();
        let (call, now) = (allowed.call(), allowed.call().now);
        let (session, credentials) = Session::generate(&self.core.envelope, grant.clone()).await?;
        let attempt = applicant.attempt(now);
        let insert = move |tx: &Tx<'_>, _: &_| {
            // What would end the session must not have happened since it was checked.
            applicant.trusted.check_own_revocations(tx)?;
            let current = applicant.terms(tx, now)?;
            if current.grant != session.grant || current.role.trust_policy != role.trust_policy {
                return Err(Error::write_conflict());
            }
            session.insert(tx)?;
            current.host.iter().try_for_each(|host| host.note_contact(tx, now))?;
            Ok(applicant.attempt(now).record(tx, false)?)
        };
        let subject_id = match allowed.commit(insert).await {
            Ok(id) => id,
            Err(error) => return Err(self.note_refusal(attempt, error).await),
        };
        call.trail.note("credential", &credentials.access_key_id);
        call.trail.note("session", &grant.arn);
        let subject_arn = self.arn(&call.region, subjects::KIND, &subject_id);
        Ok(Granted { credentials, grant, role_id: role.id, source_identity, subject_arn })
    }

    async fn check<'a>(
        &self,
        call: &'a Call,
        applicant: Arc<Applicant>,
    ) -> Result<Authorized<'a, Terms>, Error> {
        let now = call.now;
        let read = move |tx: &Tx<'_>| {
            applicant.trusted.check_own_revocations(tx)?;
            applicant.trusted.check_imported_crls(tx)?;
            applicant.terms(tx, now)
        };
        let terms = self.core.store.read(read).await?;
        terms.host.iter().for_each(|host| call.trail.note("host", &host.name));
        let allowed = match call.authorize_all(&TRUST_ACTIONS, self.role_resource(&terms)).await {
            Err(error) if error.is_denial() => {
                let reason = format!("the role's trust policy: {}", error.reason());
                return Err(terms.applicant.cannot_assume(reason));
            }
            outcome => outcome?,
        };
        let (asked, longest) = (terms.seconds, terms.role.max_session_seconds);
        if asked > longest {
            return Err(refusal(
                "The requested DurationSeconds exceeds the MaxSessionDuration set for this role.",
                format!("{asked} seconds were asked for, and the role allows {longest}"),
            ));
        }
        Ok(allowed.on(terms))
    }

    /// The role as its trust policy sees it.
    fn role_resource(&self, terms: &Terms) -> Resource {
        let Applicant { account, request, trusted } = &*terms.applicant;
        let resource = Resource::new(&request.role_arn)
            .with_policy(terms.role.trust_policy.clone())
            .with_key("aws:SourceArn", self.arn(&request.region, Anchor::KIND, &trusted.anchor.id))
            .with_key("aws:SourceAccount", account)
            .with_key("sts:SourceIdentity", &terms.source_identity)
            .with_optional_key("sts:RoleSessionName", terms.grant.arn.rsplit('/').next());
        terms
            .grant
            .keys
            .iter()
            .fold(resource, |resource, (key, value)| resource.with_key(key, value))
    }

    /// Records a denial with its subject, and hands `error` on.
    async fn note_refusal(&self, attempt: Attempt, error: Error) -> Error {
        if error.is_denial()
            && self.refusals.admit(&attempt)
            && let Err(cause) = self.core.store.write(move |tx| attempt.record(tx, true)).await
        {
            tracing::warn!("cannot record a refused attempt with its subject: {cause}");
        }
        error
    }
}

impl SessionRequest {
    fn attempt(&self, anchor_id: Option<String>, at: Timestamp) -> Attempt {
        Attempt {
            region: self.region.clone(),
            certificate: self.certificate.clone(),
            properties: self.instance_properties.clone(),
            at,
            anchor_id,
        }
    }
}

impl Applicant {
    fn attempt(&self, at: Timestamp) -> Attempt {
        self.request.attempt(Some(self.trusted.anchor.id.clone()), at)
    }

    fn terms(self: &Arc<Self>, tx: &Tx<'_>, now: Timestamp) -> Result<Terms, Error> {
        let Self { account, request, trusted } = &**self;
        let Record { id: profile_id, content: profile, .. } = self.profile(tx)?;
        let host = hosts::admit(
            tx,
            &request.certificate,
            &trusted.anchor.id,
            &profile_id,
            &request.role_arn,
        )?;
        let role_name = request.role_arn.strip_prefix(&role_arn(account, "")).unwrap_or("");
        let role = Role::named(tx, role_name)?
            .ok_or_else(|| self.cannot_assume("there is no such role"))?;
        let named_policies = self.named_policies(tx, &profile)?;

        let source_identity = source_identity(&request.certificate);
        let seconds = request.seconds.unwrap_or(i64::MAX).min(profile.duration_seconds);
        let name = host
            .as_ref()
            .map(|host| host.name.clone())
            .or(request.session_name.clone())
            .unwrap_or_else(|| request.certificate.hex_serial());
        let serials = trusted.path.iter().map(Certificate::hex_serial);
        let policies = named_policies.iter().map(|name| NamedPolicy::as_owner(name));
        let grant = Grant {
            arn: format!("arn:aws:sts::{account}:assumed-role/{}/{name}", role.name),
            owners: serials
                .chain([role.id.clone()])
                .chain(policies)
                .chain(host.iter().map(|host| host.id.clone()))
                .collect(),
            role_id: Some(role.id.clone()),
            keys: self.condition_keys(&profile, &source_identity, host.as_ref())?,
            policy: profile.session_policy,
            named_policies,
            issued_at: Some(now),
            expires_at: clock::add(now, SignedDuration::from_secs(seconds)).min(trusted.until),
        };
        Ok(Terms { applicant: self.clone(), role, grant, source_identity, seconds, host })
    }

    fn profile(&self, tx: &Tx<'_>) -> Result<Record<Profile>, Error> {
        let Self { account, request, .. } = self;
        let invalid = |reason| Err(refusal("Invalid or empty profile provided.", reason));
        let profile =
            match Record::<Profile>::find(tx, account, &request.region, &request.profile_arn)? {
                Some(record) if record.enabled => record,
                Some(_) => return invalid("the profile is disabled"),
                None => return invalid("there is no such profile"),
            };
        if !profile.content.role_arns.contains(&request.role_arn) {
            return Err(refusal(
                "Requested Role isn't one of those listed in the Profile.",
                "the profile does not list the role",
            ));
        }
        if request.session_name.is_some() && !profile.content.accept_role_session_name {
            return Err(refusal(
                "Not authorized to set roleSessionName.",
                "the profile does not accept a session name",
            ));
        }
        Ok(profile)
    }

    fn named_policies(&self, tx: &Tx<'_>, profile: &Profile) -> Result<Vec<String>, Error> {
        let prefix = policy_arn(&self.account, "");
        let find =
            |arn: &String| match NamedPolicy::named(tx, arn.strip_prefix(&prefix).unwrap_or(""))? {
                Some(found) => Ok(found.name),
                None => {
                    Err(self.cannot_assume(format!("the profile's policy {arn} does not exist")))
                }
            };
        profile.managed_policy_arns.iter().flatten().map(find).collect()
    }

    fn condition_keys(
        &self,
        profile: &Profile,
        source_identity: &str,
        host: Option<&Host>,
    ) -> Result<Keys, Error> {
        let tags =
            attributes::principal_tags(&profile.attribute_mappings, &self.request.certificate);
        let mut keys = vec![
            ("aws:PrincipalType".to_owned(), "AssumedRole".to_owned()),
            ("aws:SourceIdentity".into(), source_identity.into()),
        ];
        keys.extend(
            host.map_or_else(|| vec![(ATTESTED.into(), "false".into())], Host::condition_keys),
        );
        if let Some(tip) =
            profile.tip_configuration.as_ref().filter(|tip| tip.status == TipStatus::Enabled)
        {
            let lacking = || {
                self.cannot_assume("the certificate lacks the field that the profile propagates")
            };
            let subject = tip.subject_source.and_then(|source| tags.get(source.name()));
            keys.push(("aws:OriginIdentity/Subject".into(), subject.ok_or_else(lacking)?.clone()));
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

    fn cannot_assume(&self, reason: impl ToString) -> Error {
        refusal(format!("Unable to assume role for {}.", self.request.role_arn), reason)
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
