//! The `Principal` element of a resource policy.

use keyward_base::arn::Arn;
use serde_json::Value;

use super::parse::one_or_more;

/// The caller, as a `Principal` can name it.
#[derive(Clone, Copy, Default)]
pub struct Identity<'a> {
    pub names: &'a [&'a str],
    /// `None` for a local process that is no user of the account.
    pub account: Option<&'a str>,
}

#[derive(Clone, Debug, Default)]
pub struct Principals {
    negated: bool,
    anyone: bool,
    accounts: Vec<String>,
    names: Vec<String>,
}

impl Principals {
    pub fn parse(value: &Value, negated: bool) -> Result<Self, String> {
        let mut principals = Self { negated, anyone: value == "*", ..Self::default() };
        if principals.anyone {
            return Ok(principals);
        }
        for (kind, entries) in value
            .as_object()
            .filter(|kinds| !kinds.is_empty())
            .ok_or("Principal must be \"*\" or an object such as {\"AWS\": ARN}")?
        {
            for entry in one_or_more(entries, kind)? {
                principals.add(kind, entry.as_str().ok_or("each principal must be a string")?)?;
            }
        }
        Ok(principals)
    }

    /// Naming an account grants nothing by itself: as on AWS, it leaves that to identity policies.
    pub fn apply_to(&self, caller: Identity<'_>, in_allow: bool) -> bool {
        let by_name =
            self.anyone || self.names.iter().any(|name| caller.names.contains(&name.as_str()));
        let by_account = self.accounts.iter().any(|account| caller.account == Some(account));
        match (self.negated, in_allow) {
            (false, true) => by_name,
            (false, false) => by_name || by_account,
            (true, true) => !by_name && !by_account,
            (true, false) => !by_name,
        }
    }

    /// Whether it reaches callers that it does not list.
    pub fn is_open_ended(&self) -> bool {
        self.anyone != self.negated
    }

    pub fn is_anyone(&self) -> bool {
        self.anyone && !self.negated
    }

    fn add(&mut self, kind: &str, entry: &str) -> Result<(), String> {
        let arn = Arn::parse(entry)
            .filter(|arn| ["iam", "sts"].contains(&arn.service) && is_account(arn.account));
        match (kind, arn) {
            ("AWS", _) if entry == "*" => self.anyone = true,
            _ if entry.is_empty() || entry.contains(['*', '?']) => {
                return Err(format!(
                    "the principal {entry:?} is empty or has a wildcard; use a condition on \
                     aws:PrincipalArn"
                ));
            }
            ("AWS", None) if is_account(entry) => self.accounts.push(entry.to_owned()),
            ("AWS", None) => {
                return Err(format!(
                    "the principal {entry:?} is neither an account id nor the ARN of a user or role"
                ));
            }
            ("AWS", Some(arn)) if arn.resource == "root" => {
                self.accounts.push(arn.account.to_owned())
            }
            ("AWS" | "Service" | "Federated" | "CanonicalUser", _) => {
                self.names.push(entry.to_owned())
            }
            _ => return Err(format!("unknown kind of principal {kind:?}")),
        }
        Ok(())
    }
}

fn is_account(text: &str) -> bool {
    text.len() == 12 && text.bytes().all(|byte| byte.is_ascii_digit())
}
