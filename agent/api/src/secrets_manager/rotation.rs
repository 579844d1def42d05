//! Starting and cancelling rotation.

use keyward_base::bounded::{Number, Text};
use keyward_core::call::Call;
use keyward_core::secrets::rotation::{RotationRequest, ScheduleRules};
use keyward_core::{Error, Services};

use super::{identify, no_partners, wire};

pub async fn rotate(
    services: &Services,
    call: &Call,
    request: wire::Rotate,
) -> Result<wire::Changed, Error> {
    let wanted = RotationRequest {
        function: request.rotation_lambda_arn.map(String::from).filter(|arn| !arn.is_empty()),
        rules: request.rotation_rules.map(|rules| ScheduleRules {
            every_days: rules.automatically_after_days.map(|days| days.0),
            duration: rules.duration.map(String::from),
            expression: rules.schedule_expression.map(String::from),
        }),
        immediately: request.rotate_immediately != Some(false),
        token: request.client_request_token.map(String::from),
    };
    let allowed = services.secrets.authorize_rotation(call, &request.secret_id, wanted).await?;
    if request.external_secret_rotation_metadata.is_some_and(|items| !items.is_empty())
        || request.external_secret_rotation_role_arn.is_some()
    {
        return Err(no_partners(
            "ExternalSecretRotationMetadata and ExternalSecretRotationRoleArn",
        ));
    }
    let (secret, version_id) = services.secrets.rotate(allowed).await?;
    Ok(wire::Changed { version_id, ..identify(services, &secret) })
}

pub async fn cancel_rotation(
    services: &Services,
    call: &Call,
    request: wire::Named,
) -> Result<wire::Changed, Error> {
    let secret = services.secrets.authorize(call, &request.secret_id).await?;
    let version_id = services.secrets.cancel_rotation(&secret).await?;
    Ok(wire::Changed { version_id, ..identify(services, &secret) })
}

pub fn shown(rules: ScheduleRules) -> wire::RotationRules {
    wire::RotationRules {
        automatically_after_days: rules.every_days.map(Number),
        duration: rules.duration.map(Text),
        schedule_expression: rules.expression.map(Text),
    }
}
