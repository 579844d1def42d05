//! Trust anchors, with their notification settings and CRLs.

use keyward_core::call::Call;
use keyward_core::federation::{Anchor, Crl};
use keyward_core::{Error, Services};
use serde_json::Value;

use super::records::{changed, common, naming, reply};
use super::wire;

pub async fn create_anchor(
    services: &Services,
    call: &Call,
    request: wire::CreateAnchor,
) -> Result<Value, Error> {
    let enabled = request.enabled.unwrap_or(false);
    let common = common(request.name, request.alias_name, enabled, request.tags)?;
    let anchor = Anchor { source: request.source, notification_settings: Vec::new() };
    let allowed = services.federation.authorize_creation(call, common, anchor).await?;
    refuse_fetching(request.crl_dp_revocation_enabled)?;
    let settings = request.notification_settings.map(|list| list.0).unwrap_or_default();
    Ok(reply(services, &services.federation.create_anchor(allowed, settings).await?))
}

pub async fn update_anchor(
    services: &Services,
    call: &Call,
    request: wire::UpdateAnchor,
) -> Result<Value, Error> {
    let anchor = services.federation.authorize(call, &request.id).await?;
    refuse_fetching(request.crl_dp_revocation_enabled)?;
    let naming = naming(request.name, request.alias_name);
    Ok(changed(services, services.federation.update_anchor(anchor, naming, request.source).await?))
}

pub async fn put_notifications(
    services: &Services,
    call: &Call,
    request: wire::PutNotifications,
) -> Result<Value, Error> {
    let anchor = services.federation.authorize(call, &request.trust_anchor_id).await?;
    let settings = request.notification_settings.0;
    Ok(changed(services, services.federation.put_notifications(anchor, settings).await?))
}

pub async fn reset_notifications(
    services: &Services,
    call: &Call,
    request: wire::ResetNotifications,
) -> Result<Value, Error> {
    let anchor = services.federation.authorize(call, &request.trust_anchor_id).await?;
    let events = request.notification_setting_keys.0.iter().map(|key| key.event).collect();
    Ok(changed(services, services.federation.reset_notifications(anchor, events).await?))
}

pub async fn import_crl(
    services: &Services,
    call: &Call,
    request: wire::ImportCrl,
) -> Result<Value, Error> {
    let enabled = request.enabled.unwrap_or(true);
    let common = common(request.name, request.alias_name, enabled, request.tags)?;
    let crl = Crl { crl_data: request.crl_data, trust_anchor_arn: request.trust_anchor_arn.0 };
    let allowed = services.federation.authorize_creation(call, common, crl).await?;
    Ok(reply(services, &services.federation.import_crl(allowed).await?))
}

pub async fn update_crl(
    services: &Services,
    call: &Call,
    request: wire::UpdateCrl,
) -> Result<Value, Error> {
    let crl = services.federation.authorize(call, &request.id).await?;
    let (naming, data) =
        (naming(request.name, request.alias_name), request.crl_data.map(|blob| blob.0));
    Ok(changed(services, services.federation.update_crl(crl, naming, data).await?))
}

fn refuse_fetching(wanted: Option<bool>) -> Result<(), Error> {
    match wanted {
        Some(true) => Err(Error::invalid(
            "crlDpRevocationEnabled: the agent does not fetch CRLs; import them, or use \
             one of its own CAs, whose revocations hold at once",
        )),
        _ => Ok(()),
    }
}
