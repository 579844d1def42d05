//! Issuance: check, sign, verify, record, and only then reply.

use std::collections::BTreeSet;
use std::sync::Arc;

use const_oid::db::rfc4519;
use jiff::{SignedDuration, Timestamp};
use keyward_base::clock;
use keyward_pki::chain::Chain;
use keyward_pki::draft::{Draft, Pointers, Refusal};
use keyward_pki::pem;
use keyward_pki::pem::Label;
use keyward_pki::signed::Unsigned;
use keyward_pki::template::Template;
use keyward_store::{StoreError, Tx};

use super::errors::{invalid_state, no_such_authority};
use super::queries::certificates;
use super::queries::certificates::{Record, Recorded};
use super::queries::idempotency::Idempotency;
use super::{Authorities, Authority, AuthorityType, CertificateRequest, OnCa, UsageMode};
use crate::ca::Status;
use crate::call::{Authorized, Call, Permit, Resource};
use crate::{Error, ErrorKind};

/// Issuing takes this right, whichever protocol asks for it.
pub(crate) const ISSUE: &str = "acm-pca:IssueCertificate";
pub(crate) const READ: &str = "acm-pca:GetCertificate";
pub(super) const SHORT_LIFETIME: SignedDuration = clock::days(7);

/// A request, with the CA that it was checked against.
pub struct Issuance {
    authority: Arc<Authority>,
    template: &'static Template,
    request: Result<CertificateRequest, Error>,
}

/// A certificate that is on record.
pub struct Issued {
    pub authority: Arc<Authority>,
    pub record: Recorded,
}

impl Issued {
    pub fn certificate_pem(&self) -> String {
        pem::encode(Label::Certificate, &self.record.der)
    }

    /// `None` for a root's own certificate.
    pub fn chain_pem(&self) -> Option<String> {
        self.authority.chain.as_ref().filter(|_| !self.record.template.is_root()).map(Chain::to_pem)
    }
}

impl Authorities {
    /// Policies may ask about the request, but its faults are told only to callers who pass them.
    ///
    /// `reads_back` is for a caller that gets the certificate in the same call.
    pub async fn authorize_issuance<'a>(
        &self,
        call: &'a Call,
        arn: &str,
        template: &'static Template,
        request: Result<CertificateRequest, Error>,
        reads_back: bool,
    ) -> Result<Authorized<'a, Issuance>, Error> {
        let template = request.as_ref().map_or(template, |request| request.template);
        call.trail.note("template", template);
        let mut asked = Resource::default().with_key("acm-pca:TemplateArn", template.arn());
        if let Ok(request) = &request {
            asked = request.described(asked, call.now);
            request.note_intention(&call.trail);
        }
        let actions: &[_] = if reads_back { &[READ, ISSUE] } else { &[ISSUE] };
        let (allowed, authority) = self.authorize_with(call, arn, asked, actions).await?.split();
        Ok(allowed.on(Issuance { authority, template, request }))
    }

    /// A repeat with the same token gets the first certificate again.
    pub async fn issue(
        &self,
        allowed: Authorized<'_, Issuance>,
        idempotency_token: Option<&str>,
    ) -> Result<Issued, Error> {
        self.issue_and(allowed, idempotency_token, |_, _| Ok(())).await
    }

    /// `also` runs in the transaction that records the certificate. If it fails, none is issued.
    pub(crate) async fn issue_and(
        &self,
        allowed: Authorized<'_, Issuance>,
        idempotency_token: Option<&str>,
        also: impl FnOnce(&Tx<'_>, &Record) -> Result<(), Error> + Send + 'static,
    ) -> Result<Issued, Error> {
        let (allowed, Issuance { authority, template, request }) = allowed.split();
        let (call, ca) = (allowed.call(), allowed.on(authority));
        check_state(&ca, template, call.now)?;
        let idempotency = Idempotency::new(call, &ca.id, idempotency_token)?;
        let (lookup, id) = (idempotency.clone(), ca.id.clone());
        let earlier = if lookup.is_present() {
            self.core.store.look_up(move |tx| issued_before(tx, &id, &lookup)).await?
        } else {
            None
        };
        let record = match earlier {
            Some(record) => record,
            None => self.sign_and_record(&ca, request?, idempotency, also).await?,
        };

        call.trail.note("serial", record.serial);
        call.trail.note("subject", &record.subject);
        call.trail.note("template", record.template);
        if !record.alternative_names.is_empty() {
            call.trail.note("names", record.alternative_names.join(", "));
        }
        // No refusal, since a verifier that trusts this CA directly may not apply its constraints.
        if let Some(chain) = ca.chain.as_ref().filter(|_| !record.template.is_root())
            && let Err(fault) = chain.check_policies(&record.der, record.template.is_ca())
        {
            call.warn(format!("verifiers will refuse this certificate: {fault}"));
        }
        Ok(Issued { authority: ca.into_inner(), record })
    }

    async fn sign_and_record(
        &self,
        authority: &OnCa<'_>,
        request: CertificateRequest,
        idempotency: Idempotency,
        also: impl FnOnce(&Tx<'_>, &Record) -> Result<(), Error> + Send + 'static,
    ) -> Result<Recorded, Error> {
        let CertificateRequest { template, requested, serial, validity, algorithm } = request;
        let call = authority.call();
        // For the audit line of a failure, which may come after the device has signed.
        call.trail.note("serial", serial);
        let draft = Draft { template, requested: &requested, serial, validity, algorithm };
        let (pointers, crl_id) =
            if template.is_root() { Default::default() } else { self.pointers(authority).await? };
        let unsigned = self.check_draft(authority, &draft, &pointers, call.now)?;
        let alternative_names: Vec<_> =
            requested.alternative_names.iter().map(ToString::to_string).collect();
        let bare_names = alternative_names.iter().filter_map(|name| Some(name.split_once(':')?.1));
        let search_names: BTreeSet<_> =
            requested.subject.values(rfc4519::CN).chain(bare_names).map(str::to_owned).collect();
        let device = self.core.keys.device_of(&authority.key)?;
        let record = Record {
            der: device.sign_document(&authority.key.key, unsigned).await?,
            serial: draft.serial,
            template,
            subject: requested.subject.to_string(),
            crl_id,
            alternative_names,
            validity: draft.validity,
            issued_at: call.now,
            requested_by: call.caller.arn.clone(),
            revocation: None,
        };
        let (id, arn) = (authority.id.clone(), self.arn(authority));
        // If the CA was disabled meanwhile, or a twin request won, this certificate never leaves.
        let put_on_record = move |tx: &Tx<'_>, permit: &Permit| {
            match Authority::attributes_if_enabled(tx, &id)? {
                Some(attributes) => permit.confirm(attributes)?,
                None => {
                    let authority =
                        Authority::find(tx, &id)?.ok_or_else(|| no_such_authority(&arn))?;
                    permit.confirm(authority.attributes())?;
                    check_state(&authority, template, record.issued_at)?;
                }
            }
            if let Some(earlier) = issued_before(tx, &id, &idempotency)? {
                return Ok(earlier);
            }
            also(tx, &record)?;
            idempotency.remember(tx, &record.serial.to_string())?;
            Ok(certificates::insert(tx, &id, record, &search_names)?)
        };
        authority.commit(put_on_record).await
    }

    pub(super) fn check_draft(
        &self,
        authority: &Authority,
        draft: &Draft<'_>,
        pointers: &Pointers,
        now: Timestamp,
    ) -> Result<Unsigned, Error> {
        let key = &authority.key.key;
        if !key.algorithm.can_sign(draft.algorithm) {
            return Err(Error::invalid(format!(
                "SigningAlgorithm: the CA's {} key cannot sign with {}",
                key.algorithm, draft.algorithm
            )));
        }
        let checked = match (&authority.chain, draft.template.is_root()) {
            (_, true) if authority.settings.kind != AuthorityType::Root => {
                Err(Refusal::Invalid("only a ROOT CA can use a root template".into()))
            }
            (None, _) | (_, true) => draft.self_signed(&key.public_key, authority.chain.as_ref()),
            (Some(_), _)
                if authority.settings.usage_mode == UsageMode::ShortLived
                    && draft.validity.not_after > clock::add(now, SHORT_LIFETIME) =>
            {
                Err(Refusal::Invalid(
                    "a CA in SHORT_LIVED_CERTIFICATE mode issues certificates for at most 7 days"
                        .into(),
                ))
            }
            (Some(chain), _) => draft.issued_by(chain, pointers),
        };
        checked.map_err(|refusal| match refusal {
            Refusal::Invalid(_) => Error::invalid(refusal),
            Refusal::BeyondIssuer(_) => Error::new(ErrorKind::BeyondIssuer, refusal),
        })
    }
}

/// Only an active CA whose validity has begun issues, except that a root may sign itself in order to become active.
pub(super) fn check_state(
    authority: &Authority,
    template: &Template,
    now: Timestamp,
) -> Result<(), Error> {
    let is_own_root = template.is_root() && authority.settings.kind == AuthorityType::Root;
    match authority.status(now) {
        Status::Active => match authority.chain.as_ref().map(Chain::not_before) {
            Some(start) if now < start && !is_own_root => Err(invalid_state(
                &format!(
                    "The certificate authority cannot issue before {start}, when its certificate \
                     and chain become valid"
                ),
                Status::Active,
            )),
            _ => Ok(()),
        },
        Status::PendingCertificate | Status::Expired if is_own_root => Ok(()),
        status => Err(invalid_state(
            "The certificate authority is not in a valid state for issuing certificates",
            status,
        )),
    }
}

fn issued_before(
    tx: &Tx<'_>,
    authority_id: &str,
    idempotency: &Idempotency,
) -> Result<Option<Recorded>, StoreError> {
    let Some(serial) = idempotency.earlier_result(tx)? else { return Ok(None) };
    certificates::find(tx, authority_id, serial.parse().map_err(StoreError::corrupt)?)
}
