//! IssueCertificate: check, sign, verify, record, and only then reply.

use std::collections::BTreeSet;

use const_oid::db::rfc4519;
use jiff::{SignedDuration, Timestamp};
use keyward_base::clock;
use keyward_pki::chain::Chain;
use keyward_pki::draft::{Draft, Pointers, Refusal};
use keyward_pki::signed::Unsigned;
use keyward_pki::template::{self, Template};
use keyward_store::{StoreError, Tx};

use super::errors::{invalid_state, no_such_authority};
use super::order::Order;
use super::queries::certificates::{self, Record, Recorded};
use super::queries::idempotency::Idempotency;
use super::wire::{self, AuthorityType, ReturnValues, Status, UsageMode};
use super::{Authority, PrivateCa, VALIDATION};
use crate::aws::ApiError;
use crate::aws::constraints::{Blob, Number};
use crate::services::{Call, Resource};

const SHORT_LIFETIME: SignedDuration = clock::days(7);

impl PrivateCa {
    pub(super) async fn issue(
        &self,
        call: &Call,
        request: wire::Issue,
    ) -> Result<wire::Issued, ApiError> {
        let template = find_template(request.template_arn.as_deref())?;
        call.trail.note("template", template);
        let returns_certificate = request.return_values == Some(ReturnValues::Certificate);
        // Policies may ask about the order, but its faults are told only to those who pass them.
        let order = Order::read(template, &request, call.now);
        let asked = Resource::default().with_key("acm-pca:TemplateArn", template.arn());
        let asked = order.iter().fold(asked, |asked, order| order.described(asked, call.now));
        order.iter().for_each(|order| order.note_intention(&call.trail));
        let also = returns_certificate.then_some("acm-pca:GetCertificate");
        let authority =
            self.authorized_also(call, &request.certificate_authority_arn, asked, also).await?;
        check_state(&authority, template, call.now)?;

        let idempotency =
            Idempotency::new(call, &authority.id, request.idempotency_token.as_deref())?;
        let (lookup, id) = (idempotency.clone(), authority.id.clone());
        let earlier = if lookup.is_present() {
            self.core.store.look_up(move |tx| issued_before(tx, &id, &lookup)).await?
        } else {
            None
        };
        let recorded = match earlier {
            Some(recorded) => recorded,
            None => {
                let order = order?;
                // Also for the line of a failure, which may come after the device has signed.
                call.trail.note("serial", order.serial);
                self.issue_new(call, &authority, order, idempotency).await?
            }
        };

        call.trail.note("serial", recorded.serial);
        call.trail.note("subject", &recorded.subject);
        call.trail.note("template", recorded.template);
        if !recorded.alternative_names.is_empty() {
            call.trail.note("names", recorded.alternative_names.join(", "));
        }
        Ok(wire::Issued {
            certificate_arn: self.certificate_arn(&authority, recorded.serial),
            content: returns_certificate
                .then(|| super::certificates::with_chain(&authority, &recorded)),
        })
    }

    /// A certificate for the agent's own TLS listener: its PEM with the chain, and when it ends.
    ///
    /// Its life is cut to the CA's, so that the listener works for as long as it can.
    pub async fn issue_to_agent(
        &self,
        arn: &str,
        csr: Vec<u8>,
        lifetime: SignedDuration,
    ) -> Result<(String, Timestamp), ApiError> {
        let id = super::authority_id(arn)?.to_owned();
        let authority = self
            .core
            .store
            .read(move |tx| Authority::find(tx, &id))
            .await?
            .ok_or_else(|| no_such_authority(arn))?;
        let call = Call::by_agent(&self.core, &authority.region, "acm-pca:IssueCertificate");
        let authority_ends = authority
            .chain
            .as_ref()
            .map_or(Timestamp::MAX, |chain| chain.certificate().validity.not_after);
        let not_after = clock::add(call.now, lifetime).min(authority_ends);
        let request = wire::Issue {
            certificate_authority_arn: arn.to_owned(),
            csr: Blob(csr),
            signing_algorithm: authority.settings.configuration.signing_algorithm,
            template_arn: Some(template::arn("EndEntityServerAuthCertificate")),
            validity: wire::Validity {
                value: Number(not_after.as_second()),
                r#type: wire::ValidityType::Absolute,
            },
            validity_not_before: None,
            idempotency_token: None,
            return_values: Some(ReturnValues::Certificate),
            api_passthrough: None,
        };
        let issued = call.finish(self.issue(&call, request).await).await?;
        let content = issued
            .content
            .into_iter()
            .flat_map(|content| [Some(content.certificate), content.certificate_chain]);
        Ok((content.flatten().collect(), not_after))
    }

    async fn issue_new(
        &self,
        call: &Call,
        authority: &Authority,
        Order { template, requested, serial, validity, algorithm }: Order,
        idempotency: Idempotency,
    ) -> Result<Recorded, ApiError> {
        let draft = Draft { template, requested: &requested, serial, validity, algorithm };
        let (pointers, crl_id) =
            if template.is_root() { Default::default() } else { self.pointers(authority).await? };
        let unsigned = self.check_draft(authority, &draft, &pointers, call.now)?;
        let alternative_names: Vec<_> =
            requested.alternative_names.iter().map(ToString::to_string).collect();
        let bare_names = alternative_names.iter().filter_map(|name| Some(name.split_once(':')?.1));
        let search_names: BTreeSet<_> =
            requested.subject.values(rfc4519::CN).chain(bare_names).map(str::to_owned).collect();
        let record = Record {
            der: self
                .core
                .keys
                .device_of(&authority.key)?
                .sign_document(&authority.key.key, unsigned)
                .await?,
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
        let (id, arn, permit) = (authority.id.clone(), self.arn(authority), call.permit()?);
        // If the CA was disabled meanwhile, or a twin request won, this certificate never leaves.
        let put_on_record = move |tx: &Tx<'_>| {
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
            idempotency.remember(tx, &record.serial.to_string())?;
            Ok(certificates::insert(tx, &id, record, &search_names)?)
        };
        self.core.store.write(put_on_record).await
    }

    fn check_draft(
        &self,
        authority: &Authority,
        draft: &Draft<'_>,
        pointers: &Pointers,
        now: Timestamp,
    ) -> Result<Unsigned, ApiError> {
        let key = &authority.key.key;
        if !key.algorithm.can_sign(draft.algorithm) {
            return Err(ApiError::constraint(format!(
                "SigningAlgorithm: the CA's {} key cannot sign with {}",
                key.algorithm, draft.algorithm
            )));
        }
        let checked = match (&authority.chain, draft.template.is_root()) {
            (_, true) if authority.settings.r#type != AuthorityType::Root => {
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
            Refusal::Invalid(_) => ApiError::constraint(refusal),
            Refusal::BeyondIssuer(_) => ApiError::new(VALIDATION, refusal),
        })
    }
}

fn find_template(arn: Option<&str>) -> Result<&'static Template, ApiError> {
    let found = arn.map_or_else(|| Template::named(template::DEFAULT), Template::from_arn);
    found.ok_or_else(|| {
        ApiError::constraint(format!(
            "TemplateArn: must be one of AWS's templates, such as {}",
            template::arn(template::DEFAULT)
        ))
    })
}

/// Only an active CA whose validity has begun issues, except that a root may sign itself in order to become active.
fn check_state(authority: &Authority, template: &Template, now: Timestamp) -> Result<(), ApiError> {
    let is_own_root = template.is_root() && authority.settings.r#type == AuthorityType::Root;
    match authority.status(now) {
        Status::Active => match authority.chain.as_ref().map(Chain::not_before) {
            Some(start) if now < start && !is_own_root => Err(invalid_state(
                &format!(
                    "The certificate authority cannot issue before {start}, when its certificate and chain become valid"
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
