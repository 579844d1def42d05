//! Describing a CA, and moving it between its states.

use jiff::Timestamp;
use keyward_base::clock;

use super::errors::invalid_state;
use super::wire::{self, ResourceOwner, Status};
use super::{Authority, PrivateCa};
use crate::aws::ApiError;
use crate::aws::constraints::{Empty, Epoch};
use crate::aws::paging::Page;
use crate::services::{Call, Resource};

const DEFAULT_RESTORE_DAYS: i64 = 30;
const LARGEST_PAGE: u32 = 100;

impl PrivateCa {
    pub(super) async fn describe(
        &self,
        call: &Call,
        request: wire::Named,
    ) -> Result<wire::Described, ApiError> {
        let authority =
            self.authorized(call, &request.certificate_authority_arn, Resource::default()).await?;
        Ok(wire::Described { certificate_authority: self.description(authority, call.now) })
    }

    pub(super) async fn list(
        &self,
        call: &Call,
        request: wire::ListAuthorities,
    ) -> Result<wire::AuthorityList, ApiError> {
        call.authorize(&Resource::any()).await?;
        let page = Page::new(
            format!("authorities {}", call.region),
            request.next_token.as_deref(),
            request.max_results,
            LARGEST_PAGE,
        )?;
        let (region, after, limit, now) = (
            call.region.clone(),
            page.after.clone().unwrap_or_default(),
            page.fetch_limit(),
            call.now,
        );
        let mut authorities = match request.resource_owner {
            // An agent has one account.
            Some(ResourceOwner::OtherAccounts) => Vec::new(),
            _ => {
                self.core
                    .store
                    .read(move |tx| Authority::page(tx, &region, &after, limit, now))
                    .await?
            }
        };
        let next_token = page.finish(&mut authorities, |authority| {
            (authority.created_at.as_millisecond(), authority.id.clone())
        });
        Ok(wire::AuthorityList {
            certificate_authorities: authorities
                .into_iter()
                .map(|authority| self.description(authority, now))
                .collect(),
            next_token,
        })
    }

    pub(super) async fn update(
        &self,
        call: &Call,
        request: wire::Update,
    ) -> Result<Empty, ApiError> {
        let authority =
            self.authorized(call, &request.certificate_authority_arn, Resource::default()).await?;
        request.status.inspect(|status| call.trail.note("status", status));
        let disable = match request.status {
            None => None,
            Some(status @ (Status::Active | Status::Disabled)) => Some(status == Status::Disabled),
            Some(_) => {
                return Err(ApiError::constraint("Status: can be set only to ACTIVE or DISABLED"));
            }
        };
        let (changes, now) = (self.check_revocation(request.revocation_configuration)?, call.now);
        self.change(call, &authority, move |tx, mut authority| {
            authority.require_serving(now, "be updated")?;
            authority.disabled = disable.unwrap_or(authority.disabled);
            authority.revocation = authority.revocation.with(changes);
            super::import::check_can_sign_crls(&authority).map_err(ApiError::constraint)?;
            Ok(authority.save(tx, now)?)
        })
        .await?;
        self.publish_crl_now(&authority.id).await;
        Ok(Empty {})
    }

    pub(super) async fn delete(
        &self,
        call: &Call,
        request: wire::Delete,
    ) -> Result<Empty, ApiError> {
        let authority =
            self.authorized(call, &request.certificate_authority_arn, Resource::default()).await?;
        let days =
            request.permanent_deletion_time_in_days.map_or(DEFAULT_RESTORE_DAYS, |days| days.0);
        call.trail.note("restore_days", days);
        let now = call.now;
        self.change(call, &authority, move |tx, mut authority| match authority.status(now) {
            Status::Active => Err(invalid_state(
                "The certificate authority must be disabled before it is deleted",
                Status::Active,
            )),
            // A repeat must not move the end of the window.
            Status::Deleted => Ok(Empty {}),
            Status::PendingCertificate | Status::Disabled | Status::Expired | Status::Failed => {
                // A clock that has fallen behind must not shorten the window.
                let start = now.max(authority.changed_at);
                authority.restorable_until = Some(clock::add(start, clock::days(days)));
                authority.save(tx, now)?;
                Ok(Empty {})
            }
        })
        .await
    }

    pub(super) async fn restore(
        &self,
        call: &Call,
        request: wire::Named,
    ) -> Result<Empty, ApiError> {
        let (authority, now) = (
            self.authorized(call, &request.certificate_authority_arn, Resource::default()).await?,
            call.now,
        );
        self.change(call, &authority, move |tx, mut authority| {
            if authority.restorable_until.take().is_none() {
                return Err(invalid_state(
                    "The certificate authority must be in the DELETED state to be restored",
                    authority.status(now),
                ));
            }
            Ok(authority.save(tx, now)?)
        })
        .await?;
        self.publish_crl_now(&authority.id).await;
        Ok(Empty {})
    }

    /// Removes the CAs whose restore window has ended.
    pub async fn purge(&self) -> Result<(), ApiError> {
        let now = self.core.clock.now();
        for authority in
            self.core.store.read(move |tx| Authority::past_restore_window(tx, now)).await?
        {
            let call =
                Call::by_agent(&self.core, &authority.region, "keyward:PurgeCertificateAuthority");
            call.trail.note("key", authority.key.key.id);
            let purge =
                self.change(&call, &authority, move |tx, authority| match authority.is_gone(now) {
                    true => Ok(super::retention::discard(tx, &authority, now)?),
                    false => Err(invalid_state(
                        "The certificate authority was restored at the last moment",
                        authority.status(now),
                    )),
                });
            call.audited(&self.arn(&authority), purge).await?;
            self.crls.forget();
        }
        Ok(())
    }

    fn description(&self, authority: Authority, now: Timestamp) -> wire::CertificateAuthority {
        let certificate = authority.chain.as_ref().map(|chain| chain.certificate());
        let status = authority.status(now);
        let expired_at = certificate
            .filter(|_| status == Status::Expired)
            .map(|certificate| certificate.validity.not_after);
        wire::CertificateAuthority {
            arn: self.arn(&authority),
            owner_account: self.core.account.clone(),
            created_at: Epoch(authority.created_at),
            last_state_change_at: Epoch(
                authority.changed_at.max(expired_at.unwrap_or(Timestamp::MIN)),
            ),
            r#type: authority.settings.r#type,
            serial: certificate.map(|certificate| certificate.serial_number().to_string()),
            status,
            not_before: certificate.map(|certificate| Epoch(certificate.validity.not_before)),
            not_after: certificate.map(|certificate| Epoch(certificate.validity.not_after)),
            certificate_authority_configuration: authority.settings.configuration,
            revocation_configuration: authority.revocation,
            restorable_until: authority.restorable_until.map(Epoch),
            key_storage_security_standard: authority.settings.security_standard,
            usage_mode: authority.settings.usage_mode,
        }
    }
}
