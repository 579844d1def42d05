//! Certificates whose content the agent decides: its own, and those of hosts.

use const_oid::db::rfc4519;
use jiff::{SignedDuration, Timestamp};
use keyward_base::clock;
use keyward_pki::algorithm::{Curve, SigningAlgorithm};
use keyward_pki::draft::Draft;
use keyward_pki::general_name::GeneralName;
use keyward_pki::name::Name;
use keyward_pki::public_key::PublicKey;
use keyward_pki::template::Template;
use keyward_pki::validity::Validity;
use keyward_store::{StoreError, Tx};

use super::errors::no_such_authority;
use super::issue::{ISSUE, READ, SHORT_LIFETIME, check_state};
use super::{
    Authorities, Authority, BACKDATING, CertificateRequest, Issuance, Issued, Status, UsageMode,
    authority_id,
};
use crate::Error;
use crate::call::{Authorized, Call, Resource};

/// The generator of P-256, which stands in for a key that has yet to be made.
const SOME_POINT: &str = "046b17d1f2e12c4247f8bce6e563a440f277037d812deb33a0f4a13945d898c296\
    4fe342e2fe1a7f9b8ee7eb4a7c0f9e162bce33576b315ececbb6406837bf51f5";

pub(crate) struct Order {
    pub template: &'static str,
    pub common_name: String,
    pub names: Vec<GeneralName>,
    /// It is cut to what the CA can give, so that the holder works for as long as it can.
    pub lifetime: SignedDuration,
}

impl Order {
    fn request(
        &self,
        key: PublicKey,
        issuer: Option<&Authority>,
        now: Timestamp,
    ) -> Result<CertificateRequest, Error> {
        let template =
            Template::named(self.template).ok_or_else(|| Error::internal("an unknown template"))?;
        let subject = Name::build([(rfc4519::CN.into(), self.common_name.as_str())])
            .map_err(Error::invalid)?;
        let is_short_lived =
            issuer.is_some_and(|ca| ca.settings.usage_mode == UsageMode::ShortLived);
        let lifetime =
            if is_short_lived { self.lifetime.min(SHORT_LIFETIME) } else { self.lifetime };
        let last = issuer.and_then(|ca| Some(ca.chain.as_ref()?.certificate().validity.not_after));
        let now = clock::whole_seconds(now);
        let validity = Validity {
            not_before: clock::add(now, -BACKDATING),
            not_after: clock::add(now, lifetime).min(last.unwrap_or(Timestamp::MAX)),
        };
        let algorithm = issuer
            .map_or(SigningAlgorithm::EcdsaSha256, |ca| ca.settings.identity.signing_algorithm);
        CertificateRequest::from_key(template, key, subject, &self.names, validity, algorithm)
    }
}

impl Authorities {
    /// For a caller that has shown in some other way that it holds the key.
    pub(crate) async fn authorize_order<'a>(
        &self,
        call: &'a Call,
        arn: &str,
        order: &Order,
        key: PublicKey,
    ) -> Result<Authorized<'a, Issuance>, Error> {
        let request = order.request(key, self.with_arn(arn).await?.as_ref(), call.now)?;
        self.authorize_issuance(call, arn, request.template, Ok(request), true).await
    }

    /// For a caller that lets another have such certificates: it could get one itself, and the CA
    /// would issue it.
    pub(crate) async fn check_order(
        &self,
        call: &Call,
        arn: &str,
        order: &Order,
    ) -> Result<(), Error> {
        let point = hex::decode(SOME_POINT).map_err(Error::internal)?;
        let key = PublicKey::ec(Curve::P256, &point).map_err(Error::internal)?;
        let authority = self.with_arn(arn).await?.filter(|ca| ca.region == call.region);
        // With its whole lifetime, which a renewed CA could give later.
        let longest = order.request(key.clone(), None, call.now)?;
        let resource = Resource::new(arn).with_key("acm-pca:TemplateArn", longest.template.arn());
        let resource = longest
            .described(resource, call.now)
            .with_attributes(authority.as_ref().map(Authority::attributes));
        call.require_those(&[(ISSUE, true), (READ, true)], &resource)?;

        let authority = authority.ok_or_else(|| no_such_authority(arn))?;
        check_state(&authority, longest.template, call.now)?;
        let CertificateRequest { template, requested, serial, validity, algorithm } =
            order.request(key, Some(&authority), call.now)?;
        let draft = Draft { template, requested: &requested, serial, validity, algorithm };
        self.check_draft(&authority, &draft, &Default::default(), call.now).map(drop)
    }

    /// A certificate for the agent's own TLS listener, from a CA that is given by ARN, id or name.
    /// `None` while no CA of that name has its certificate.
    pub async fn issue_to_agent(
        &self,
        ca: &str,
        key: PublicKey,
        names: Vec<GeneralName>,
        lifetime: SignedDuration,
    ) -> Result<Option<Issued>, Error> {
        let (wanted, now) = (ca.to_owned(), self.core.clock.now());
        let authority = match authority_id(ca) {
            Ok(_) => Some(self.with_arn(ca).await?.ok_or_else(|| no_such_authority(ca))?),
            Err(_) => self.core.store.read(move |tx| oldest_named(tx, &wanted, now)).await?,
        };
        let Some(authority) = authority else { return Ok(None) };
        let call = Call::by_agent(&self.core, &authority.region, ISSUE);
        let order = Order {
            template: "EndEntityServerAuthCertificate",
            common_name: "Keyward agent".into(),
            names,
            lifetime,
        };
        let issue = async {
            self.issue(self.authorize_order(&call, &self.arn(&authority), &order, key).await?, None)
                .await
        };
        call.finish(issue.await).await.map(Some)
    }

    async fn with_arn(&self, arn: &str) -> Result<Option<Authority>, Error> {
        let id = authority_id(arn)?.to_owned();
        let found = self.core.store.read(move |tx| Authority::find(tx, &id)).await?;
        Ok(found.filter(|authority| self.arn(authority) == arn))
    }
}

/// The oldest, so that making a namesake takes nothing over.
fn oldest_named(tx: &Tx<'_>, name: &str, now: Timestamp) -> Result<Option<Authority>, StoreError> {
    let fits = |ca: &Authority| {
        (ca.name() == name || ca.id == name)
            && matches!(ca.status(now), Status::Active | Status::Disabled | Status::Failed)
    };
    Ok(Authority::all(tx)?.into_iter().filter(fits).min_by_key(|ca| ca.created_at))
}
