//! Notification settings, and the notices of expiry that go to the log and the metrics.

use jiff::Timestamp;
use keyward_base::clock;
use keyward_base::metrics::Exposition;
use keyward_base::text::printable;
use keyward_store::{StoreError, Tx};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::records::Record;
use super::subjects::Subject;
use super::wire::{self, Channel, Event, NotificationSetting};
use super::{Anchor, RolesAnywhere};
use crate::auth::ROLES_ANYWHERE;
use crate::aws::ApiError;
use crate::aws::constraints::Number;
use crate::services::{Call, Resource};

const DEFAULT_DAYS: i64 = 45;
const MAX_LOGGED: usize = 20;

/// When notices were last logged. `None` makes the next look happen at once.
#[derive(Default)]
pub struct Notices(Mutex<Option<Timestamp>>);

/// The certificates that one setting of one anchor warns of.
struct Due {
    anchor_id: String,
    event: Event,
    certificates: Vec<(String, Timestamp)>,
}

impl RolesAnywhere {
    pub(super) async fn put_notifications(
        &self,
        call: &Call,
        request: wire::PutNotifications,
    ) -> Result<Value, ApiError> {
        let record =
            self.authorized::<Anchor>(call, &request.trust_anchor_id, Resource::default()).await?;
        let reply = self
            .change(call, record, |_, record| {
                put(&mut record.content, request.notification_settings.0)
            })
            .await;
        self.notices.0.lock().take();
        reply
    }

    pub(super) async fn reset_notifications(
        &self,
        call: &Call,
        request: wire::ResetNotifications,
    ) -> Result<Value, ApiError> {
        let record =
            self.authorized::<Anchor>(call, &request.trust_anchor_id, Resource::default()).await?;
        self.change(call, record, move |_, record| {
            record.content.notification_settings.retain(|setting| {
                request.notification_setting_keys.0.iter().all(|key| key.event != setting.event)
            });
            Ok(())
        })
        .await
    }

    /// Once a day.
    pub async fn log_notices(&self) -> Result<(), ApiError> {
        let now = self.core.clock.now();
        if self.notices.0.lock().is_some_and(|last| now < clock::add(last, clock::days(1))) {
            return Ok(());
        }
        *self.notices.0.lock() = Some(now);
        for Due { anchor_id, event, certificates } in self.due().await? {
            for (subject, end) in certificates.iter().take(MAX_LOGGED) {
                tracing::warn!(%event, trust_anchor = anchor_id, of = certificates.len(), "the certificate of {} expires at {end:.0}", printable(subject));
            }
        }
        Ok(())
    }

    pub async fn report_metrics(&self, metrics: &mut Exposition) -> Result<(), ApiError> {
        let mut family = metrics.gauge(
            "keyward_expiring_certificates",
            "Certificates within a trust anchor's notification threshold",
        );
        for Due { anchor_id, event, certificates } in self.due().await? {
            family.sample(
                &[("trust_anchor", &anchor_id), ("event", event.name())],
                certificates.len(),
            );
        }
        Ok(())
    }

    async fn due(&self) -> Result<Vec<Due>, StoreError> {
        let (account, now) = (self.core.account.clone(), self.core.clock.now());
        self.core.store.read(move |tx| due(tx, &account, now)).await
    }
}

fn due(tx: &Tx<'_>, account: &str, now: Timestamp) -> Result<Vec<Due>, StoreError> {
    let mut all = Vec::new();
    for anchor in Record::<Anchor>::enabled_in_every_region(tx)? {
        for (setting, _) in settings(&anchor.content).filter(|(setting, _)| setting.enabled) {
            let until =
                clock::add(now, clock::days(setting.threshold.map_or(DEFAULT_DAYS, |days| days.0)));
            let certificates = match setting.event {
                Event::EndEntityExpiry => Subject::expiring(tx, &anchor.id, now, until)?,
                Event::CaExpiry => {
                    let trusted = anchor.content.certificates(tx, account)?.trusted;
                    trusted
                        .iter()
                        .map(|ca| (ca.subject.to_string(), ca.validity.not_after))
                        .filter(|(_, end)| *end <= until)
                        .collect()
                }
            };
            all.push(Due { anchor_id: anchor.id.clone(), event: setting.event, certificates });
        }
    }
    Ok(all)
}

pub fn put(anchor: &mut Anchor, settings: Vec<NotificationSetting>) -> Result<(), ApiError> {
    for setting in settings {
        if setting.enabled && setting.threshold.is_none() {
            return Err(ApiError::constraint(
                "notificationSettings: one that is enabled needs a threshold",
            ));
        }
        anchor.notification_settings.retain(|other| other.event != setting.event);
        anchor
            .notification_settings
            .push(NotificationSetting { channel: Some(Channel::All), ..setting });
    }
    Ok(())
}

pub fn shown(anchor: &Anchor, account: &str) -> Value {
    let show = |(setting, is_custom)| {
        let mut shown = json!(setting);
        shown["configuredBy"] = if is_custom { account } else { ROLES_ANYWHERE }.into();
        shown
    };
    settings(anchor).map(show).collect()
}

/// Each event's setting, and whether somebody chose it.
fn settings(anchor: &Anchor) -> impl Iterator<Item = (NotificationSetting, bool)> {
    Event::ALL.iter().map(|event| {
        match anchor.notification_settings.iter().find(|setting| setting.event == *event) {
            Some(custom) => (custom.clone(), true),
            None => (
                NotificationSetting {
                    enabled: true,
                    event: *event,
                    threshold: Some(Number(DEFAULT_DAYS)),
                    channel: Some(Channel::All),
                },
                false,
            ),
        }
    })
}
