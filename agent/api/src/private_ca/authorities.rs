//! Making CAs, describing them, and moving them between states.

use keyward_core::ca::{Adoption, Authority, NewAuthority, Settings, Status, UsageMode};
use keyward_core::call::{Call, Resource};
use keyward_core::{Error, Services};
use keyward_pki::certificate::Certificate;

use super::{settings, sharing, wire};
use crate::aws::members::{Empty, Epoch};
use crate::aws::paging::Page;

const LARGEST_PAGE: u32 = 100;

pub async fn create(
    services: &Services,
    call: &Call,
    request: wire::Create,
) -> Result<wire::Created, Error> {
    let tags = request.tags.as_deref().map(sharing::checked_tags).transpose()?;
    let allowed = services.cas.authorize_creation(call, tags.unwrap_or_default()).await?;
    let new = NewAuthority {
        settings: Settings {
            kind: request.certificate_authority_type,
            identity: request.certificate_authority_configuration.into(),
            usage_mode: request.usage_mode.unwrap_or(UsageMode::GeneralPurpose),
            security_standard: request.key_storage_security_standard,
        },
        revocation: settings::revocation(request.revocation_configuration),
        idempotency_token: request.idempotency_token.map(String::from),
    };
    Ok(wire::Created { certificate_authority_arn: services.cas.create(allowed, new).await? })
}

pub async fn adopt(
    services: &Services,
    call: &Call,
    request: wire::Adopt,
) -> Result<wire::Created, Error> {
    let tags = request.tags.as_deref().map(sharing::checked_tags).transpose()?;
    let allowed = services.cas.authorize_creation(call, tags.unwrap_or_default()).await?;
    let certificates = [request.certificate].into_iter().chain(request.certificate_chain);
    let adoption = Adoption {
        key: request.key.0,
        certificates: certificates.map(|blob| blob.0).collect(),
        signing_algorithm: request.signing_algorithm,
        revocation: settings::revocation(request.revocation_configuration),
    };
    Ok(wire::Created { certificate_authority_arn: services.cas.adopt(allowed, adoption).await? })
}

pub async fn describe(
    services: &Services,
    call: &Call,
    request: wire::Named,
) -> Result<wire::Described, Error> {
    let ca = services.cas.authorize(call, &request.certificate_authority_arn).await?;
    Ok(wire::Described { certificate_authority: description(call, &ca) })
}

pub async fn list(
    services: &Services,
    call: &Call,
    request: wire::ListAuthorities,
) -> Result<wire::AuthorityList, Error> {
    let allowed = call.authorize(Resource::any()).await?;
    let listing = format!("authorities {}", call.region);
    let page =
        Page::new(listing, request.next_token.as_deref(), request.max_results, LARGEST_PAGE)?;
    let mut found = match request.resource_owner {
        // An agent has one account.
        Some(wire::ResourceOwner::OtherAccounts) => Vec::new(),
        _ => services.cas.list(allowed, page.start(), page.fetch_limit()).await?,
    };
    let next_token = page.finish(&mut found, |ca| (ca.created_at.as_millisecond(), ca.id.clone()));
    let certificate_authorities = found.iter().map(|ca| description(call, ca)).collect();
    Ok(wire::AuthorityList { certificate_authorities, next_token })
}

pub async fn update(
    services: &Services,
    call: &Call,
    request: wire::Update,
) -> Result<Empty, Error> {
    let ca = services.cas.authorize(call, &request.certificate_authority_arn).await?;
    request.status.inspect(|status| call.trail.note("status", status));
    let disable = match request.status {
        None => None,
        Some(status @ (Status::Active | Status::Disabled)) => Some(status == Status::Disabled),
        Some(_) => return Err(Error::invalid("Status: can be set only to ACTIVE or DISABLED")),
    };
    let revocation = settings::revocation(request.revocation_configuration);
    services.cas.update(ca, disable, revocation).await?;
    Ok(Empty {})
}

pub async fn delete(
    services: &Services,
    call: &Call,
    request: wire::Delete,
) -> Result<Empty, Error> {
    let ca = services.cas.authorize(call, &request.certificate_authority_arn).await?;
    services.cas.delete(ca, request.permanent_deletion_time_in_days.map(|days| days.0)).await?;
    Ok(Empty {})
}

pub async fn restore(
    services: &Services,
    call: &Call,
    request: wire::Named,
) -> Result<Empty, Error> {
    let ca = services.cas.authorize(call, &request.certificate_authority_arn).await?;
    services.cas.restore(ca).await?;
    Ok(Empty {})
}

pub async fn get_csr(
    services: &Services,
    call: &Call,
    request: wire::Named,
) -> Result<wire::Csr, Error> {
    let ca = services.cas.authorize(call, &request.certificate_authority_arn).await?;
    Ok(wire::Csr { csr: ca.own_csr()?.to_owned() })
}

pub async fn get_own_certificate(
    services: &Services,
    call: &Call,
    request: wire::Named,
) -> Result<wire::CertificateWithChain, Error> {
    let ca = services.cas.authorize(call, &request.certificate_authority_arn).await?;
    let chain = ca.own_chain(call.now)?;
    let parents: String = chain.parents().iter().map(Certificate::to_pem).collect();
    Ok(wire::CertificateWithChain {
        certificate: chain.certificate().to_pem(),
        certificate_chain: Some(parents).filter(|pem| !pem.is_empty()),
    })
}

pub async fn import(
    services: &Services,
    call: &Call,
    request: wire::Import,
) -> Result<Empty, Error> {
    let ca = services.cas.authorize(call, &request.certificate_authority_arn).await?;
    let chain = request.certificate_chain.map(|chain| chain.0).unwrap_or_default();
    services.cas.import(ca, &request.certificate.0, &chain).await?;
    Ok(Empty {})
}

fn description(call: &Call, ca: &Authority) -> wire::CertificateAuthority {
    let certificate = ca.chain.as_ref().map(|chain| chain.certificate());
    wire::CertificateAuthority {
        arn: ca.arn(call.account()),
        owner_account: call.account().to_owned(),
        created_at: Epoch(ca.created_at),
        last_state_change_at: Epoch(ca.status_since(call.now)),
        r#type: ca.settings.kind,
        serial: certificate.map(|certificate| certificate.serial_number().to_string()),
        status: ca.status(call.now),
        not_before: certificate.map(|certificate| Epoch(certificate.validity.not_before)),
        not_after: certificate.map(|certificate| Epoch(certificate.validity.not_after)),
        certificate_authority_configuration: ca.settings.identity.clone().into(),
        revocation_configuration: ca.revocation.clone().into(),
        restorable_until: ca.restorable_until.map(Epoch),
        key_storage_security_standard: ca.settings.security_standard,
        usage_mode: ca.settings.usage_mode,
    }
}
