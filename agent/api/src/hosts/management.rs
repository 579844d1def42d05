//! Inviting, registering, listing and revoking.

use jiff::SignedDuration;
use keyward_base::bounded::SecretText;
use keyward_base::clock;
use keyward_base::invitation::{Invitation, checked_url};
use keyward_core::call::{Call, Resource};
use keyward_core::hosts::{Host, NewHost};
use keyward_core::{Error, Services};
use keyward_pki::crl::RevocationReason;

use super::wire;
use crate::aws::members::Epoch;
use crate::aws::paging::Page;

const LIFETIME: SignedDuration = clock::days(30);
const TIME_FOR_INVITED: SignedDuration = SignedDuration::from_hours(1);
const TIME_FOR_REGISTERED: SignedDuration = clock::days(30);

pub async fn invite(
    services: &Services,
    call: &Call,
    request: wire::NewHost,
) -> Result<wire::Invited, Error> {
    add(services, call, request, true).await
}

/// Its invitation holds no secret, and is the same for every host.
pub async fn register(
    services: &Services,
    call: &Call,
    request: wire::NewHost,
) -> Result<wire::Invited, Error> {
    add(services, call, request, false).await
}

pub async fn list(
    services: &Services,
    call: &Call,
    request: wire::ListHosts,
) -> Result<wire::HostList, Error> {
    let allowed = call.authorize(Resource::any()).await?;
    let page: Page<String> =
        Page::new("hosts".into(), request.next_token.as_deref(), request.max_results, 100)?;
    let mut hosts = services.hosts.list(allowed, page.start(), page.fetch_limit()).await?;
    let next_token = page.finish(&mut hosts, |host| host.name.clone());
    Ok(wire::HostList {
        hosts: hosts.into_iter().map(|host| describe(call, host)).collect(),
        next_token,
    })
}

pub async fn revoke(
    services: &Services,
    call: &Call,
    request: wire::RevokeHost,
) -> Result<wire::Revoked, Error> {
    let allowed = services.hosts.authorize(call, request.name.0).await?;
    let reason = request.revocation_reason.unwrap_or(RevocationReason::Unspecified);
    Ok(wire::Revoked { serials: services.hosts.revoke(allowed, reason).await? })
}

async fn add(
    services: &Services,
    call: &Call,
    request: wire::NewHost,
    has_secret: bool,
) -> Result<wire::Invited, Error> {
    let usual_time = if has_secret { TIME_FOR_INVITED } else { TIME_FOR_REGISTERED };
    let url = request
        .url
        .map(|url| checked_url(&url).map_err(|fault| Error::invalid(format!("Url: {fault}"))));
    let new = NewHost {
        name: request.name.0,
        ca_arn: request.certificate_authority_arn.0,
        role: request.role.0,
        dns_names: request.dns_names.map(|names| names.convert()).unwrap_or_default(),
        lifetime: request
            .validity_seconds
            .map_or(LIFETIME, |seconds| SignedDuration::from_secs(seconds.0)),
        time_to_join: request
            .ttl_seconds
            .map_or(usual_time, |seconds| SignedDuration::from_secs(seconds.0)),
        endorsement_key: request.endorsement_key.map(String::from),
        needs_attestation: request.require_attestation == Some(true),
        has_secret,
        url: url.transpose()?,
    };
    let made = services.hosts.invite(services.hosts.authorize_invitation(call, new).await?).await?;
    let roots = made.roots.iter().map(|root| root.as_der().to_vec()).collect();
    let invitation = SecretText(Invitation { url: made.url, secret: made.secret, roots }.encode());
    Ok(wire::Invited { invitation, name: made.host.name, expires_at: Epoch(made.host.join_by) })
}

fn describe(call: &Call, host: Host) -> wire::Host {
    let member = host.membership.as_ref();
    wire::Host {
        status: host.state(call.now),
        attested: host.is_attested(),
        serial: member.map(|member| member.serial.clone()),
        joined_at: member.map(|member| Epoch(member.since)),
        expires_at: Epoch(member.map_or(host.join_by, |member| member.expires_at)),
        name: host.name,
        dns_names: host.terms.dns_names,
        endorsement_key: host.endorsement_key,
        certificate_authority_arn: host.terms.ca_arn,
        role_arn: host.terms.role_arn,
        invited_by: host.invited_by,
        invited_at: Epoch(host.created_at),
        last_contact: host.last_contact.map(Epoch),
        revoked_at: host.revoked_at.map(Epoch),
    }
}
