//! Issuing, reading and revoking certificates, and reports of them.

use jiff::{SignedDuration, Timestamp};
use keyward_base::clock;
use keyward_core::ca::{Authority, CertificateRequest, Filter, Issued, Record};
use keyward_core::call::Call;
use keyward_core::{Error, Services, ca};
use keyward_pki::passthrough::ApiPassthrough;
use keyward_pki::serial::Serial;
use keyward_pki::template;
use keyward_pki::template::Template;
use serde_json::Value;

use super::{validity, wire};
use crate::aws::members::{Empty, Epoch};
use crate::aws::paging::Page;

const LARGEST_PAGE: u32 = 1000;

pub async fn issue(
    services: &Services,
    call: &Call,
    request: wire::Issue,
) -> Result<wire::Issued, Error> {
    let template = find_template(request.template_arn.as_deref())?;
    let reads_back = request.return_values == Some(wire::ReturnValues::Certificate);
    let (arn, wanted) = (&request.certificate_authority_arn, decode(template, &request, call.now));
    let allowed = services.cas.authorize_issuance(call, arn, template, wanted, reads_back).await?;
    let issued = services.cas.issue(allowed, request.idempotency_token.as_deref()).await?;
    Ok(wire::Issued {
        certificate_arn: certificate_arn(call, &issued.authority, &issued.record),
        content: reads_back.then(|| with_chain(&issued)),
    })
}

pub async fn get_certificate(
    services: &Services,
    call: &Call,
    request: wire::GetCertificate,
) -> Result<wire::CertificateWithChain, Error> {
    let wire::GetCertificate { certificate_authority_arn, certificate_arn } = &request;
    let ca = services.cas.authorize(call, certificate_authority_arn).await?;
    let (issuer, serial) = certificate_arn
        .split_once("/certificate/")
        .filter(|(issuer, _)| certificate_arn.len() <= 200 && ca::authority_id(issuer).is_ok())
        .ok_or_else(|| {
            ca::invalid_arn("CertificateArn", "certificate-authority/ID/certificate/SERIAL")
        })?;
    let serial = serial.parse().ok().filter(|_| issuer == certificate_authority_arn);
    Ok(with_chain(&services.cas.certificate(ca, serial).await?))
}

pub async fn revoke(
    services: &Services,
    call: &Call,
    request: wire::Revoke,
) -> Result<Empty, Error> {
    let (serial, reason) = (&request.certificate_serial, request.revocation_reason);
    serial.parse::<Serial>().iter().for_each(|serial| call.trail.note("serial", serial));
    call.trail.note("reason", reason);
    let ca = services.cas.authorize(call, &request.certificate_authority_arn).await?;
    services.cas.revoke(ca, serial, reason).await?;
    Ok(Empty {})
}

/// Keyward's own operation: AWS offers only the audit report.
pub async fn list(
    services: &Services,
    call: &Call,
    request: wire::ListCertificates,
) -> Result<wire::CertificateList, Error> {
    let ca = services.cas.authorize(call, &request.certificate_authority_arn).await?;
    let listing = format!("certificates {}", ca.id);
    let page =
        Page::new(listing, request.next_token.as_deref(), request.max_results, LARGEST_PAGE)?;
    let within = request.expires_within_seconds.map(|seconds| SignedDuration::from_secs(seconds.0));
    let filter = Filter {
        serial: request.serial.map(|text| text.parse()).transpose().map_err(Error::invalid)?,
        name: request.name.map(String::from),
        status: request.status,
        expires_before: within.map(|within| clock::add(call.now, within)),
        now: call.now,
    };
    let mut found = services.cas.search(&ca, filter, page.start(), page.fetch_limit()).await?;
    let next_token = page.finish(&mut found, |(_, position)| position.clone());
    let certificates = found.iter().map(|(record, _)| summary(call, &ca, record)).collect();
    Ok(wire::CertificateList { certificates, next_token })
}

pub async fn create_report(
    services: &Services,
    call: &Call,
    request: wire::CreateReport,
) -> Result<wire::CreatedReport, Error> {
    let ca = services.cas.authorize(call, &request.certificate_authority_arn).await?;
    let (bucket, format) = (request.s3_bucket_name.0, request.audit_report_response_format);
    let report = services.cas.create_report(ca, bucket, format).await?;
    Ok(wire::CreatedReport { s3_key: report.object_key(), audit_report_id: report.id })
}

pub async fn describe_report(
    services: &Services,
    call: &Call,
    request: wire::DescribeReport,
) -> Result<wire::Report, Error> {
    let ca = services.cas.authorize(call, &request.certificate_authority_arn).await?;
    let id = request.audit_report_id.0;
    if !id.split('-').map(str::len).eq([8, 4, 4, 4, 12])
        || !id.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
    {
        return Err(Error::invalid("AuditReportId: must be a UUID in lower case"));
    }
    let report = services.cas.report(ca, id).await?;
    Ok(wire::Report {
        audit_report_status: report.status,
        s3_key: report.object_key(),
        s3_bucket_name: report.bucket,
        created_at: Epoch(report.created_at),
    })
}

fn find_template(arn: Option<&str>) -> Result<&'static Template, Error> {
    let found = arn.map_or_else(|| Template::named(template::DEFAULT), Template::from_arn);
    found.ok_or_else(|| {
        Error::invalid(format!(
            "TemplateArn: must be one of AWS's templates, such as {}",
            template::arn(template::DEFAULT)
        ))
    })
}

fn decode(
    template: &'static Template,
    request: &wire::Issue,
    now: Timestamp,
) -> Result<CertificateRequest, Error> {
    let csr = CertificateRequest::parse_csr(&request.csr.0)?;
    let members = request.api_passthrough.as_ref().filter(|_| template.takes_api_passthrough);
    let overrides = members.map(read_passthrough).transpose()?;
    let validity = validity::period(&request.validity, request.validity_not_before.as_ref(), now)?;
    CertificateRequest::from_csr(template, &csr, overrides, validity, request.signing_algorithm)
}

fn read_passthrough(members: &Value) -> Result<ApiPassthrough, Error> {
    let invalid =
        |fault: &dyn std::fmt::Display| Error::invalid(format!("ApiPassthrough: {fault}"));
    let members: wire::ApiPassthrough = keyward_base::json::parse(members.to_string().as_bytes())
        .map_err(|fault| invalid(&fault))?;
    members.interpret().map_err(|fault| invalid(&fault))
}

fn certificate_arn(call: &Call, ca: &Authority, record: &Record) -> String {
    format!("{}/certificate/{}", ca.arn(call.account()), record.serial)
}

fn with_chain(issued: &Issued) -> wire::CertificateWithChain {
    wire::CertificateWithChain {
        certificate: issued.certificate_pem(),
        certificate_chain: issued.chain_pem(),
    }
}

fn summary(call: &Call, ca: &Authority, record: &Record) -> wire::CertificateSummary {
    wire::CertificateSummary {
        certificate_arn: certificate_arn(call, ca, record),
        serial: record.serial.to_string(),
        status: record.status(call.now),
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
