//! What decides who may use a secret: its resource policy and its tags.

use keyward_store::Tx;

use super::{OnSecret, Secret, Secrets};
use crate::call::{Authorized, Call, Resource};
use crate::policy::{Policy, PolicyKind};
use crate::tags::TagChange;
use crate::{Error, ErrorKind};

const PUT_POLICY: &str = "secretsmanager:PutResourcePolicy";
const BLOCK_PUBLIC: &str = "secretsmanager:BlockPublicPolicy";

/// What is wrong with a policy that can be read.
pub struct PolicyFindings {
    pub why_public: Option<String>,
    /// The caller could not change the policy again.
    pub locks_out: bool,
}

impl Secrets {
    /// Returns the secret, and whether a public policy is to be refused.
    pub async fn authorize_policy_change<'a>(
        &self,
        call: &'a Call,
        secret_id: &str,
        block_public: bool,
    ) -> Result<Authorized<'a, (Secret, bool)>, Error> {
        let asked = Resource::default().with_key(BLOCK_PUBLIC, block_public);
        let (allowed, secret) = self.authorize_with(call, secret_id, asked).await?.split();
        Ok(allowed.on((secret, block_public)))
    }

    pub async fn put_policy(
        &self,
        allowed: Authorized<'_, (Secret, bool)>,
        text: &str,
    ) -> Result<Secret, Error> {
        let (allowed, (secret, block_public)) = allowed.split();
        let policy = allowed.call().parse_policy(text, PolicyKind::Resource)?;
        if let Some(why) = policy.why_public(&self.arn(&secret)).filter(|_| block_public) {
            let message = format!("BlockPublicPolicy refuses this policy: {why}");
            return Err(Error::new(ErrorKind::PublicPolicy, message));
        }
        self.set_policy(allowed.on(secret), Some(policy)).await
    }

    pub async fn delete_policy(&self, secret: OnSecret<'_>) -> Result<Secret, Error> {
        self.set_policy(secret, None).await
    }

    /// Only a caller who could set the policy may test one. Returns the ARN and the resource to test on.
    pub async fn authorize_validation<'a>(
        &self,
        call: &'a Call,
        secret_id: Option<&str>,
    ) -> Result<Authorized<'a, (String, Resource)>, Error> {
        let asked = Resource::default().with_key(BLOCK_PUBLIC, true);
        let (allowed, arn, resource) = match secret_id {
            Some(id) => {
                let (allowed, secret) = self.authorize_with(call, id, asked.clone()).await?.split();
                (allowed, self.arn(&secret), self.resource(call, id, Some(&secret), asked))
            }
            None => (call.authorize(Resource::any()).await?, "*".to_owned(), asked.named("*")),
        };
        call.require(PUT_POLICY, &resource)?;
        Ok(allowed.on((arn, resource)))
    }

    pub fn validate_policy(
        &self,
        allowed: Authorized<'_, (String, Resource)>,
        text: &str,
    ) -> Result<PolicyFindings, Error> {
        let (call, (arn, resource)) = (allowed.call(), allowed.into_inner());
        let policy = call.parse_policy(text, PolicyKind::Resource)?;
        Ok(PolicyFindings {
            why_public: policy.why_public(&arn),
            locks_out: call.require(PUT_POLICY, &resource.with_policy(policy)).is_err(),
        })
    }

    /// A change of tags that would cost the caller the right to make it is refused.
    pub async fn authorize_tagging<'a>(
        &self,
        call: &'a Call,
        secret_id: &str,
        change: &TagChange,
    ) -> Result<OnSecret<'a>, Error> {
        let secret = self.authorize_with(call, secret_id, change.described()).await?;
        let mut after = secret.clone();
        change.apply(&mut after.tags).map_err(Error::invalid)?;
        call.require(
            call.action(),
            &self.resource(call, secret_id, Some(&after), change.described()),
        )?;
        Ok(secret)
    }

    pub async fn retag(&self, secret: OnSecret<'_>, change: TagChange) -> Result<(), Error> {
        self.edit(&secret, move |_, secret| change.apply(&mut secret.tags).map_err(Error::invalid))
            .await
    }

    async fn set_policy(
        &self,
        secret: OnSecret<'_>,
        policy: Option<Policy>,
    ) -> Result<Secret, Error> {
        let set = |_: &Tx<'_>, secret: &mut Secret| {
            secret.policy = policy;
            Ok(secret.clone())
        };
        self.edit(&secret, set).await
    }
}
