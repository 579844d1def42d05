//! Decides whether a resource policy is public. It is, unless it can be shown not to be.

use super::{Context, Policy, Statement};

impl Policy {
    /// Says which statement lets in callers that the policy does not name. `resource` may be `*`.
    pub fn why_public(&self, resource: &str) -> Option<String> {
        if self.statements.iter().any(|statement| statement.shuts_out_the_unnamed(resource)) {
            return None;
        }
        let index = self.statements.iter().position(Statement::admits_the_unnamed)?;
        Some(format!(
            "statement {} grants access to anyone, with no condition that fixes who the caller is",
            index + 1
        ))
    }
}

impl Statement {
    fn admits_the_unnamed(&self) -> bool {
        let is_open = self.principals.as_ref().is_some_and(|principals| principals.is_open_ended());
        self.allows
            && is_open
            && !self.conditions.iter().any(|condition| condition.holds_only_for_fixed_callers())
    }

    /// A Deny of every action to all but a fixed set. Each further condition would be a way out.
    fn shuts_out_the_unnamed(&self, resource: &str) -> bool {
        let Some(principals) = self.principals.as_ref().filter(|_| !self.allows) else {
            return false;
        };
        let reaches_all_others = match &self.conditions[..] {
            [] => principals.is_open_ended(),
            [only] => principals.is_anyone() && only.fails_only_for_fixed_callers(),
            _ => false,
        };
        let no_keys = Context::default();
        let every_action = self.actions.patterns.iter().any(|pattern| {
            pattern.as_text(&no_keys).is_some_and(|text| text == "*" || text == "secretsmanager:*")
        });
        let this_resource = self
            .resources
            .patterns
            .iter()
            .any(|pattern| !pattern.has_variables() && pattern.is_like(resource, &no_keys));
        reaches_all_others
            && every_action
            && this_resource
            && !self.actions.negated
            && !self.resources.negated
    }
}
