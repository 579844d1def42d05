//! IAM's policy language and its one evaluator.

mod budget;
mod condition;
mod keys;
mod parse;
mod pattern;
mod principal;
mod public;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use budget::Budget;
use condition::Condition;
pub use keys::Judges;
use pattern::Pattern;
pub use principal::Identity;
use principal::Principals;

#[derive(Clone, Debug)]
pub struct Policy {
    text: Arc<str>,
    statements: Arc<[Statement]>,
    uses_keys: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PolicyKind {
    /// Says what its holder may do.
    Identity,
    /// Says who may use the thing that it is attached to.
    Resource,
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct PolicyError(String);

#[derive(Clone, Debug)]
struct Statement {
    allows: bool,
    /// Only a resource policy has them.
    principals: Option<Principals>,
    /// Lower-case, since actions ignore case.
    actions: Selection,
    resources: Selection,
    conditions: Vec<Condition>,
}

/// An `Action` or `Resource` element, or its `Not` form.
#[derive(Clone, Debug)]
struct Selection {
    patterns: Vec<Pattern>,
    negated: bool,
}

pub struct Request<'a> {
    pub caller: Identity<'a>,
    pub action: &'a str,
    pub resource: &'a str,
    pub context: &'a Context,
}

/// Ordered so that the greatest wins: an explicit deny, then an allow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Decision {
    NotAllowed,
    Allowed,
    Denied,
    /// Matching was given up, so a `Deny` may have been missed.
    TooCostly,
}

impl Policy {
    pub const MAX_CHARS: usize = 20 * 1024;

    /// Refuses anything that it could not enforce as written.
    pub fn parse(text: &str, kind: PolicyKind) -> Result<Self, PolicyError> {
        let statements = parse::statements(text, kind).map_err(PolicyError)?;
        let uses_keys = statements.iter().any(|statement| {
            !statement.conditions.is_empty()
                || statement.resources.patterns.iter().any(Pattern::has_variables)
        });
        Ok(Self { statements: statements.into(), text: text.into(), uses_keys })
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// Whether it has conditions or variables. If not, it needs no [`Context`].
    pub fn uses_keys(&self) -> bool {
        self.uses_keys
    }

    /// About how much memory it takes.
    pub fn weight(&self) -> usize {
        50 * self.text.len()
    }

    pub fn evaluate(&self, request: &Request<'_>) -> Decision {
        let action = request.action.to_ascii_lowercase();
        request.context.budget.refill();
        let applies = |statement: &&Statement| {
            statement
                .principals
                .as_ref()
                .is_none_or(|principals| principals.apply_to(request.caller, statement.allows))
                && statement.actions.selects(&action, request.context)
                && statement.resources.selects(request.resource, request.context)
                && statement
                    .conditions
                    .iter()
                    .all(|condition| condition.holds(request.context, statement.allows))
        };
        let decisions =
            self.statements.iter().filter(applies).map(|statement| {
                if statement.allows { Decision::Allowed } else { Decision::Denied }
            });
        let decision = decisions.max().unwrap_or(Decision::NotAllowed);
        if request.context.budget.is_spent() { Decision::TooCostly } else { decision }
    }

    /// Whether one of the lower-case `actions` may be allowed somewhere under `prefix`.
    /// It leaves out conditions, so it must never stand in for [`Policy::evaluate`].
    pub fn reaches_under(&self, actions: &[&str], prefix: &str, context: &Context) -> bool {
        let may_allow = |Statement { allows, resources, .. }: &Statement| {
            *allows
                && (resources.negated
                    || resources
                        .patterns
                        .iter()
                        .any(|pattern| pattern.can_start_with(prefix, context)))
        };
        let denies_all = |Statement { allows, resources, conditions, .. }: &Statement| {
            !allows
                && conditions.is_empty()
                && !resources.negated
                && resources
                    .patterns
                    .iter()
                    .any(|pattern| pattern.is_open_ended() && pattern.is_like(prefix, context))
        };
        context.budget.refill();
        let is_reached = actions.iter().any(|action| {
            let relevant = || {
                self.statements
                    .iter()
                    .filter(|statement| statement.actions.selects(action, context))
            };
            relevant().any(may_allow) && !relevant().any(denies_all)
        });
        is_reached && !context.budget.is_spent()
    }
}

impl PartialEq for Policy {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Selection {
    fn selects(&self, text: &str, context: &Context) -> bool {
        self.patterns.iter().any(|pattern| pattern.is_like(text, context)) != self.negated
    }
}

/// The condition keys of one request. Keys ignore case; values do not.
#[derive(Clone, Debug, Default)]
pub struct Context {
    keys: HashMap<String, Vec<String>>,
    budget: Budget,
}

impl Context {
    /// Adding to a key again makes it multivalued.
    pub fn add(&mut self, key: &str, value: impl ToString) {
        self.keys.entry(key.to_lowercase()).or_default().push(value.to_string());
    }

    pub fn add_tags(&mut self, prefix: &str, tags: &BTreeMap<String, String>) {
        tags.iter().for_each(|(key, value)| self.add(&format!("{prefix}/{key}"), value));
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.keys.keys().map(String::as_str)
    }

    /// The work of the latest evaluation.
    pub fn steps(&self) -> usize {
        self.budget.steps()
    }

    fn values(&self, lower_case_key: &str) -> &[String] {
        self.keys.get(lower_case_key).map_or(&[], Vec::as_slice)
    }
}

#[cfg(test)]
mod tests;
