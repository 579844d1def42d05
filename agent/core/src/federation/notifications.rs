//! Notification settings, and the notices of expiry that go to the log and the metrics.

use jiff::Timestamp;
use keyward_base::bounded::Number;
use keyward_base::metrics::Exposition;
use keyward_base::text::printable;
use keyward_base::{clock, named_enum};
use keyward_store::{StoreError, Tx};
use parking_lot::Mutex;

use super::records::{Changed, OnRecord, Record};
use super::subjects::Subject;
use super::{Anchor, Federation, records};
use crate::Error;

const DEFAULT_DAYS: i64 = 45;
/// With the default, a certificate counts only in the last third of its life.
const LAST_PART: i64 = 3;
const MAX_LOGGED: usize = 20;

named_enum! {
    pub enum Event {
        CaExpiry = "CA_CERTIFICATE_EXPIRY",
        EndEntityExpiry = "END_ENTITY_CERTIFICATE_EXPIRY",
    }
}

named_enum! {
    pub enum Channel {
        All = "ALL",
    }
}

stored! { "camelCase":
    pub struct NotificationSetting {
        pub enabled: bool,
        pub event: Event,
        pub threshold: Option<Number<1, 360>>,
        pub channel: Option<Channel>,
    }
}

/// When notices were last logged. `None` makes the next look happen at once.
#[derive(Default)]
pub struct Notices(Mutex<Option<Timestamp>>);

/// The certificates that one setting of one anchor warns of.
struct Due {
    anchor_id: String,
    event: Event,
    certificates: Vec<(String, Timestamp)>,
}

impl Federation {
    pub async fn put_notifications(
        &self,
        anchor: OnRecord<'_, Anchor>,
        settings: Vec<NotificationSetting>,
    ) -> Result<Changed<Anchor>, Error> {
        let changed = records::change(anchor, |_, record| put(&mut record.content, settings)).await;
        self.notices.0.lock().take();
        changed
    }

    pub async fn reset_notifications(
        &self,
        anchor: OnRecord<'_, Anchor>,
        events: Vec<Event>,
    ) -> Result<Changed<Anchor>, Error> {
        records::change(anchor, move |_, record| {
            record.content.notification_settings.retain(|setting| !events.contains(&setting.event));
            Ok(())
        })
        .await
    }

    /// Once a day.
    pub(crate) async fn log_notices(&self) -> Result<(), Error> {
        let now = self.core.clock.now();
        if self.notices.0.lock().is_some_and(|last| now < clock::add(last, clock::days(1))) {
            return Ok(());
        }
        *self.notices.0.lock() = Some(now);
        for Due { anchor_id, event, certificates } in self.due().await? {
            for (subject, end) in certificates.iter().take(MAX_LOGGED) {
                let (subject, of) = (printable(subject), certificates.len());
                tracing::warn!(
                    %event, trust_anchor = anchor_id, of,
                    "the certificate of {subject} expires at {end:.0}"
                );
            }
        }
        Ok(())
    }

    pub(crate) async fn report_metrics(&self, metrics: &mut Exposition) -> Result<(), Error> {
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
        for (setting, is_chosen) in
            anchor.content.notifications().filter(|(setting, _)| setting.enabled)
        {
            let until =
                clock::add(now, clock::days(setting.threshold.map_or(DEFAULT_DAYS, |days| days.0)));
            let certificates = match setting.event {
                Event::EndEntityExpiry => Subject::expiring(
                    tx,
                    &anchor.id,
                    now,
                    until,
                    (!is_chosen).then_some(LAST_PART),
                )?,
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

pub fn put(anchor: &mut Anchor, settings: Vec<NotificationSetting>) -> Result<(), Error> {
    for setting in settings {
        if setting.enabled && setting.threshold.is_none() {
            return Err(Error::invalid(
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

impl Anchor {
    /// Each event's setting, and whether somebody chose it.
    pub fn notifications(&self) -> impl Iterator<Item = (NotificationSetting, bool)> {
        Event::ALL.iter().map(|event| {
            match self.notification_settings.iter().find(|setting| setting.event == *event) {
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
}
