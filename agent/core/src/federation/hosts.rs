//! The trust anchor and the profile that an invitation makes, and what binds a host to them.
//!
//! They admit hosts only. Otherwise inviting one would let every certificate of its CA have its role.

use keyward_base::bounded::Text;
use keyward_pki::algorithm::Hash;
use keyward_pki::certificate::Certificate;
use keyward_store::Tx;
use uuid::{Builder, Uuid, Version};

use super::records::{Content, Record};
use super::trust::refusal;
use super::{Anchor, Profile, ProfileChanges, Source, SourceData, SourceType, profiles};
use crate::call::{Call, Resource};
use crate::hosts::Host;
use crate::identity::roles::{Role, role_arn};
use crate::{Core, Error};

/// One anchor serves all hosts of a CA, and one profile all hosts of a role.
pub(crate) struct HostRecords {
    pub anchor: Record<Anchor>,
    pub profile: Record<Profile>,
    role_name: String,
    may_create: [bool; 2],
}

impl HostRecords {
    /// Checks the rights to pass the role, and to create what is missing.
    pub async fn prepare(
        core: &Core,
        call: &Call,
        ca_arn: &str,
        role_name: &str,
    ) -> Result<Self, Error> {
        let roles = vec![role_arn(call.account(), role_name)];
        profiles::check(call, &roles, None, None)?;
        let source_data =
            SourceData { x509_certificate_data: None, acm_pca_arn: Some(Text(ca_arn.into())) };
        let source = Source { source_type: SourceType::PrivateCa, source_data };
        let anchor = record(call, ca_arn, Anchor { source, notification_settings: Vec::new() });
        let changes = ProfileChanges { role_arns: Some(roles.clone()), ..Default::default() };
        let profile = record(call, &roles[0], Profile::new(call, None, changes));
        let wanted = (anchor.clone(), profile.clone());
        let missing = core
            .store
            .read(move |tx| {
                Ok::<_, Error>([is_missing(tx, &wanted.0)?, is_missing(tx, &wanted.1)?])
            })
            .await?;
        call.require_those(
            &[("rolesanywhere:CreateTrustAnchor", missing[0])],
            &resource(call, &anchor),
        )?;
        call.require_those(
            &[("rolesanywhere:CreateProfile", missing[1])],
            &resource(call, &profile),
        )?;
        Ok(Self { anchor, profile, role_name: role_name.to_owned(), may_create: missing })
    }

    pub fn ensure(mut self, tx: &Tx<'_>) -> Result<(), Error> {
        let missing = || Error::not_found(format!("there is no role named {:?}", self.role_name));
        let role = Role::named(tx, &self.role_name)?.ok_or_else(missing)?;
        let seconds = &mut self.profile.content.duration_seconds;
        *seconds = role.max_session_seconds.min(*seconds);
        create_if_missing(tx, &self.anchor, self.may_create[0])?;
        create_if_missing(tx, &self.profile, self.may_create[1])
    }
}

/// The host that holds the certificate, if it is one and may have this session.
pub(super) fn admit(
    tx: &Tx<'_>,
    certificate: &Certificate,
    anchor_id: &str,
    profile_id: &str,
    role_arn: &str,
) -> Result<Option<Host>, Error> {
    let refuse =
        |reason: String| Err(refusal(format!("Unable to assume role for {role_arn}."), reason));
    match Host::holding(tx, certificate)?.map(|(host, _)| host) {
        None if is_for_hosts(anchor_id) || is_for_hosts(profile_id) => refuse(
            "the trust anchor or the profile is for hosts, and the certificate is no host's".into(),
        ),
        Some(host) if host.revoked_at.is_some() => {
            refuse(format!("the host {} is revoked", host.name))
        }
        Some(Host { name, terms, .. })
            if [&terms.anchor_id, &terms.profile_id, &terms.role_arn]
                != [anchor_id, profile_id, role_arn] =>
        {
            refuse(format!("the host {name} has another trust anchor, profile or role"))
        }
        host => Ok(host),
    }
}

/// Their ids are derived, and so of version 8. Every other record's is random, and of version 4.
fn is_for_hosts(id: &str) -> bool {
    Uuid::try_parse(id).is_ok_and(|id| id.get_version() == Some(Version::Custom))
}

/// The id depends only on what it is for, so one that is made again serves the earlier hosts too.
fn record<C: Content>(call: &Call, arn: &str, content: C) -> Record<C> {
    let hash = Hash::Sha256.digest(format!("{} {arn}", call.region).as_bytes());
    let id = Builder::from_custom_bytes(std::array::from_fn(|index| hash.as_ref()[index]));
    let short = arn
        .rsplit('/')
        .next()
        .unwrap_or("")
        .replace(|letter: char| !letter.is_ascii_alphanumeric(), "-");
    Record {
        id: id.into_uuid().to_string(),
        region: call.region.clone(),
        parent_id: None,
        name: format!("Hosts of {short}"),
        alias: None,
        enabled: true,
        tags: Default::default(),
        content,
        created_at: call.now,
        updated_at: call.now,
    }
}

fn resource<C: Content>(call: &Call, record: &Record<C>) -> Resource {
    Resource::new(&super::arn(call.account(), &record.region, C::KIND, &record.id))
}

fn is_missing<C: Content>(tx: &Tx<'_>, record: &Record<C>) -> Result<bool, Error> {
    Ok(Record::<C>::with_id(tx, &record.region, &record.id)?.is_none())
}

fn create_if_missing<C: Content>(
    tx: &Tx<'_>,
    record: &Record<C>,
    may_create: bool,
) -> Result<(), Error> {
    match is_missing(tx, record)? {
        true if may_create => Ok(record.save(tx)?),
        true => Err(Error::write_conflict()),
        false => Ok(()),
    }
}
