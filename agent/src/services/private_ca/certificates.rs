//! Reading and revoking what a CA has issued.

use jiff::{SignedDuration, Timestamp};
use keyward_base::clock;
use keyward_pki::chain::Chain;
use keyward_pki::crl::Revocation;
use keyward_pki::pem::{self, Label};
use keyward_pki::serial::{Serial, SerialError};

use super::errors::{invalid_arn, invalid_request};
use super::queries::certificates::{self, Recorded};
use super::queries::search::{self, Filter};
use super::wire::CertificateStatus;
use super::{Authority, PrivateCa, wire};
use crate::aws::ApiError;
use crate::aws::constraints::{Empty, Epoch};
use crate::aws::paging::Page;
use crate::services::{Call, Resource};

const LARGEST_PAGE: u32 = 1000;

impl PrivateCa {
    pub(super) async fn get_certificate(
        &self,
        call: &Call,
        request: wire::GetCertificate,
    ) -> Result<wire::CertificateWithChain, ApiError> {
        let authority =
            self.authorized(call, &request.certificate_authority_arn, Resource::default()).await?;
        let malformed =
            || invalid_arn("CertificateArn", "certificate-authority/ID/certificate/SERIAL");
        let (issuer, serial) = request
            .certificate_arn
            .split_once("/certificate/")
            .filter(|_| request.certificate_arn.len() <= 200)
            .ok_or_else(malformed)?;
        super::authority_id(issuer).map_err(|_| malformed())?;
        authority.require_not_deleted()?;
        let serial: Serial = serial
            .parse()
            .ok()
            .filter(|_| issuer == request.certificate_authority_arn)
            .ok_or_else(no_such_certificate)?;
        call.trail.note("serial", serial);

        let id = authority.id.clone();
        let recorded =
            self.core.store.look_up(move |tx| certificates::find(tx, &id, serial)).await?;
        Ok(with_chain(&authority, &recorded.ok_or_else(no_such_certificate)?))
    }

    /// Commits the revocation and returns. The CRL follows in the background, or on its next fetch.
    pub(super) async fn revoke(
        &self,
        call: &Call,
        request: wire::Revoke,
    ) -> Result<Empty, ApiError> {
        let serial = request.certificate_serial.parse::<Serial>();
        serial.iter().for_each(|serial| call.trail.note("serial", serial));
        call.trail.note("reason", request.revocation_reason);
        let authority =
            self.authorized(call, &request.certificate_authority_arn, Resource::default()).await?;
        authority.require_serving(call.now, "revoke certificates")?;
        let serial = serial.map_err(|error| match error {
            SerialError::NotHex => invalid_request(format!("CertificateSerial: {error}")),
            SerialError::TooLong => no_such_certificate(),
        })?;

        let revocation = Revocation { at: call.now, reason: request.revocation_reason };
        self.change(call, &authority, move |tx, authority| {
            authority.require_serving(revocation.at, "revoke certificates")?;
            check_is_revocable(
                &certificates::find(tx, &authority.id, serial)?.ok_or_else(no_such_certificate)?,
                revocation.at,
            )?;
            Ok(certificates::revoke(tx, &authority.id, serial, revocation)?)
        })
        .await?;
        self.crls.changed.notify_one();
        Ok(Empty {})
    }

    /// Keyward's own operation: AWS offers only the audit report.
    pub async fn list_certificates(
        &self,
        call: &Call,
        request: wire::ListCertificates,
    ) -> Result<wire::CertificateList, ApiError> {
        let authority =
            self.authorized(call, &request.certificate_authority_arn, Resource::default()).await?;
        let page = Page::new(
            format!("certificates {}", authority.id),
            request.next_token.as_deref(),
            request.max_results,
            LARGEST_PAGE,
        )?;
        let (id, after, limit) =
            (authority.id.clone(), page.after.clone().unwrap_or_default(), page.fetch_limit());
        let serial =
            request.serial.map(|text| text.parse()).transpose().map_err(ApiError::constraint)?;
        let expires_before = request
            .expires_within_seconds
            .map(|seconds| clock::add(call.now, SignedDuration::from_secs(seconds.0)));
        let filter = Filter {
            name: request.name.map(|name| name.0),
            status: request.status,
            expires_before,
            now: call.now,
        };
        let mut records = self
            .core
            .store
            .read(move |tx| match serial {
                Some(serial) => Ok(certificates::find(tx, &id, serial)?
                    .map(|record| (record, after))
                    .into_iter()
                    .collect()),
                None => search::page(tx, &id, &filter, &after, limit),
            })
            .await?;
        let next_token = page.finish(&mut records, |(_, position)| position.clone());
        Ok(wire::CertificateList {
            certificates: records
                .iter()
                .map(|(record, _)| self.summary(&authority, record, call.now))
                .collect(),
            next_token,
        })
    }

    pub(super) fn certificate_arn(&self, authority: &Authority, serial: Serial) -> String {
        format!("{}/certificate/{serial}", self.arn(authority))
    }

    fn summary(
        &self,
        authority: &Authority,
        record: &Recorded,
        now: Timestamp,
    ) -> wire::CertificateSummary {
        wire::CertificateSummary {
            certificate_arn: self.certificate_arn(authority, record.serial),
            serial: record.serial.to_string(),
            status: match record.revocation {
                Some(_) => CertificateStatus::Revoked,
                None if now > record.validity.not_after => CertificateStatus::Expired,
                None if now < record.validity.not_before => CertificateStatus::NotYetValid,
                None => CertificateStatus::Valid,
            },
            subject: record.subject.clone(),
            subject_alternative_names: record.alternative_names.clone(),
            template_arn: record.template.arn(),
            not_before: Epoch(record.validity.not_before),
            not_after: Epoch(record.validity.not_after),
            issued_at: Epoch(record.issued_at),
            requested_by: record.requested_by.clone(),
            revoked_at: record.revocation.map(|revocation| Epoch(revocation.at)),
            revocation_reason: record.revocation.map(|revocation| revocation.reason),
        }
    }
}

pub(super) fn with_chain(authority: &Authority, recorded: &Recorded) -> wire::CertificateWithChain {
    wire::CertificateWithChain {
        certificate: pem::encode(Label::Certificate, &recorded.der),
        certificate_chain: authority
            .chain
            .as_ref()
            .filter(|_| !recorded.template.is_root())
            .map(Chain::to_pem),
    }
}

fn check_is_revocable(record: &Recorded, now: Timestamp) -> Result<(), ApiError> {
    if record.template.is_root() {
        // Terraform matches this text.
        return Err(invalid_request("Self-signed certificate can not be revoked"));
    }
    if let Some(earlier) = record.revocation {
        return Err(ApiError::new(
            "RequestAlreadyProcessedException",
            format!("the certificate was already revoked at {:.0}", earlier.at),
        ));
    }
    if record.validity.not_after < now {
        return Err(invalid_request(format!(
            "the certificate expired at {}, and an expired one cannot be revoked",
            record.validity.not_after
        )));
    }
    Ok(())
}

fn no_such_certificate() -> ApiError {
    ApiError::not_found(
        "this certificate authority has issued no certificate with that serial number",
    )
}
