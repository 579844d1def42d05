//! Who has asked for sessions.

use keyward_core::call::{Call, Resource};
use keyward_core::federation::{SUBJECT_KIND, Subject, iso_time};
use keyward_core::{Error, Services};
use serde_json::{Value, json};

use super::records::without_nulls;
use super::wire;
use crate::aws::paging::Page;

pub async fn get_subject(
    services: &Services,
    call: &Call,
    request: wire::Named,
) -> Result<Value, Error> {
    let mut subject = services.federation.authorize_subject(call, request.id.0).await?.into_inner();
    // It is the agent's own note, and no member of AWS's.
    subject.attempts.credentials.iter_mut().for_each(|credential| credential.has_path = None);
    let mut shown = summary(services, &subject);
    shown["credentials"] = json!(subject.attempts.credentials);
    shown["instanceProperties"] = json!(subject.attempts.instance_properties);
    Ok(json!({"subject": shown}))
}

pub async fn list_subjects(
    services: &Services,
    call: &Call,
    request: wire::Listing,
) -> Result<Value, Error> {
    let allowed = call.authorize(Resource::any()).await?;
    let listing = format!("subjects {}", call.region);
    let page = Page::new(listing, request.next_token.as_deref(), request.page_size, 100)?;
    let mut subjects =
        services.federation.list_subjects(allowed, page.start(), page.fetch_limit()).await?;
    let next_token = page
        .finish(&mut subjects, |subject| (subject.created_at.as_millisecond(), subject.id.clone()));
    let shown: Vec<_> = subjects.iter().map(|subject| summary(services, subject)).collect();
    Ok(without_nulls(json!({"subjects": shown, "nextToken": next_token})))
}

fn summary(services: &Services, subject: &Subject) -> Value {
    json!({
        "subjectId": subject.id,
        "subjectArn": services.federation.arn(&subject.region, SUBJECT_KIND, &subject.id),
        "x509Subject": subject.name,
        "enabled": true,
        "createdAt": iso_time(subject.created_at),
        "updatedAt": iso_time(subject.last_seen_at),
        "lastSeenAt": iso_time(subject.last_seen_at),
    })
}
