//! What a call acts on, as policies see it.

use crate::identity::Keys;
use crate::policy::{Context, Policy};
use crate::tags::Tags;

/// With the condition keys that it and the request supply.
#[derive(Clone, Default)]
pub struct Resource {
    pub(super) arn: String,
    /// What a refusal calls it, if the ARN would say too much.
    pub(super) shown_as: Option<String>,
    pub(super) attributes: Attributes,
    /// Set if it is not in the region of the call.
    pub(super) region: Option<String>,
    pub(super) is_open: bool,
    request_keys: Context,
}

/// What policies see of a stored resource, and another call could change.
#[derive(Clone, Default, PartialEq)]
pub struct Attributes {
    pub tags: Tags,
    pub policy: Option<Policy>,
    pub keys: Keys,
}

impl Attributes {
    pub fn tagged(tags: &Tags) -> Self {
        Self { tags: tags.clone(), ..Self::default() }
    }
}

impl Resource {
    pub fn new(arn: &str) -> Self {
        Self::default().named(arn)
    }

    /// For an action that has no particular resource.
    pub fn any() -> Self {
        Self::default().named("*")
    }

    pub fn named(self, arn: &str) -> Self {
        Self { arn: arn.to_owned(), ..self }
    }

    pub fn with_key(mut self, key: &str, value: impl ToString) -> Self {
        self.request_keys.add(key, value);
        self
    }

    pub fn with_optional_key(self, key: &str, value: Option<impl ToString>) -> Self {
        value.into_iter().fold(self, |resource, value| resource.with_key(key, value))
    }

    pub fn shown_as(self, name: &str) -> Self {
        Self { shown_as: Some(name.to_owned()), ..self }
    }

    /// For what every user may do without an `Allow`.
    pub fn open_unless_denied(self) -> Self {
        Self { is_open: true, ..self }
    }

    pub fn in_region(self, region: &str) -> Self {
        Self { region: Some(region.to_owned()), ..self }
    }

    /// `None` if the resource does not exist.
    pub fn with_attributes(self, attributes: Option<Attributes>) -> Self {
        Self { attributes: attributes.unwrap_or_default(), ..self }
    }

    pub fn with_policy(mut self, policy: Policy) -> Self {
        self.attributes.policy = Some(policy);
        self
    }

    /// The tags that the request sets or removes.
    pub fn with_request_tags(mut self, tags: &Tags) -> Self {
        self.request_keys.add_tags("aws:RequestTag", tags);
        tags.keys().for_each(|key| self.request_keys.add("aws:TagKeys", key));
        self
    }

    /// The tags that the request removes, if it names only their keys.
    pub fn with_tag_keys(self, keys: &[String]) -> Self {
        keys.iter().fold(self, |resource, key| resource.with_key("aws:TagKeys", key))
    }

    pub(super) fn context(&self) -> Context {
        let mut context = self.request_keys.clone();
        context.add_tags("aws:ResourceTag", &self.attributes.tags);
        self.attributes.keys.iter().for_each(|(key, value)| context.add(key, value));
        context
    }
}
