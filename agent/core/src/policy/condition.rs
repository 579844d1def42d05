//! Condition operators.

use std::cmp::Ordering;
use std::net::IpAddr;

use ipnet::IpNet;
use jiff::tz::TimeZone;
use jiff::{Timestamp, civil};
use keyward_base::arn::Arn;

use super::Context;
use super::keys::Key;
use super::pattern::Pattern;

/// One key under one operator.
#[derive(Clone, Debug)]
pub struct Condition {
    key: Key,
    operator: Operator,
    /// Any one of them may match.
    tests: Vec<Test>,
}

#[derive(Clone, Copy, Debug)]
pub struct Operator {
    kind: Kind,
    negated: bool,
    if_exists: bool,
    quantifier: Option<Quantifier>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Quantifier {
    All,
    Any,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Equals,
    EqualsIgnoreCase,
    Like,
    Arn,
    /// Holds the orderings of the request's value against the policy's that satisfy it.
    Numeric(&'static [Ordering]),
    Date(&'static [Ordering]),
    Bool,
    Ip,
    Null,
}

#[derive(Clone, Debug)]
enum Test {
    Equals(Pattern),
    EqualsIgnoreCase(Pattern),
    Like(Pattern),
    Arn(Pattern),
    Numeric(&'static [Ordering], f64),
    Date(&'static [Ordering], Timestamp),
    Bool(bool),
    Ip(IpNet),
}

impl Operator {
    pub fn parse(name: &str) -> Option<Self> {
        let (quantifier, name) = match name.split_once(':') {
            Some(("ForAllValues", name)) => (Some(Quantifier::All), name),
            Some(("ForAnyValue", name)) => (Some(Quantifier::Any), name),
            _ => (None, name),
        };
        let (name, if_exists) =
            name.strip_suffix("IfExists").map_or((name, false), |name| (name, true));
        let (kind, negated) = match name {
            "StringEquals" | "StringNotEquals" => (Kind::Equals, name.contains("Not")),
            "StringEqualsIgnoreCase" | "StringNotEqualsIgnoreCase" => {
                (Kind::EqualsIgnoreCase, name.contains("Not"))
            }
            "StringLike" | "StringNotLike" => (Kind::Like, name.contains("Not")),
            "ArnEquals" | "ArnLike" | "ArnNotEquals" | "ArnNotLike" => {
                (Kind::Arn, name.contains("Not"))
            }
            "IpAddress" | "NotIpAddress" => (Kind::Ip, name.contains("Not")),
            "Bool" => (Kind::Bool, false),
            "Null" if !if_exists && quantifier.is_none() => (Kind::Null, false),
            _ => match (name.strip_prefix("Numeric"), name.strip_prefix("Date")) {
                (Some(comparison), _) => {
                    (Kind::Numeric(orderings(comparison)?), comparison == "NotEquals")
                }
                (_, comparison) => {
                    (Kind::Date(orderings(comparison?)?), comparison? == "NotEquals")
                }
            },
        };
        Some(Self { kind, negated, if_exists, quantifier })
    }
}

fn orderings(comparison: &str) -> Option<&'static [Ordering]> {
    Some(match comparison {
        "Equals" | "NotEquals" => &[Ordering::Equal],
        "LessThan" => &[Ordering::Less],
        "LessThanEquals" => &[Ordering::Less, Ordering::Equal],
        "GreaterThan" => &[Ordering::Greater],
        "GreaterThanEquals" => &[Ordering::Greater, Ordering::Equal],
        _ => return None,
    })
}

impl Condition {
    pub fn new(
        operator: Operator,
        key: &str,
        values: &[String],
        variables: bool,
    ) -> Result<Self, String> {
        if !key.contains(':') {
            return Err(format!("{key:?} is not a condition key, which has the form service:name"));
        }
        let tests = values
            .iter()
            .map(|value| Test::new(operator.kind, value, variables))
            .collect::<Result<_, _>>()?;
        Ok(Self { key: Key::new(key), operator, tests })
    }

    /// Its own key, and those of the variables in its values.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        let patterns = self.tests.iter().filter_map(|test| match test {
            Test::Equals(pattern)
            | Test::EqualsIgnoreCase(pattern)
            | Test::Like(pattern)
            | Test::Arn(pattern) => Some(pattern),
            Test::Numeric(..) | Test::Date(..) | Test::Bool(_) | Test::Ip(_) => None,
        });
        patterns.flat_map(Pattern::variables).chain([self.key.written.as_str()])
    }

    pub fn holds(&self, context: &Context, in_allow: bool) -> bool {
        let Operator { kind, negated, if_exists, quantifier } = self.operator;
        let values = context.values(&self.key.lower_case);
        let passes = |value: &String| {
            self.tests.iter().any(|test| {
                context.budget.spend(1 + value.len() / 8) && test.matches(value, context)
            }) != negated
        };
        if kind == Kind::Null {
            return passes(&values.is_empty().to_string());
        }
        if if_exists && values.is_empty() {
            return true;
        }
        // A missing key passes only a negated operator. Several values, as from tags that differ
        // only in case, count in whichever way grants less.
        let needs_all = if values.is_empty() { negated } else { in_allow };
        match quantifier.unwrap_or(if needs_all { Quantifier::All } else { Quantifier::Any }) {
            Quantifier::All => values.iter().all(passes),
            Quantifier::Any => values.iter().any(passes),
        }
    }
}

/// The keys that say who a caller is, and that no caller can choose.
const IDENTIFYING_KEYS: [&str; 12] = [
    "aws:principalarn",
    "aws:principalaccount",
    "aws:principalorgid",
    "aws:principalorgpaths",
    "aws:userid",
    "aws:username",
    "aws:sourcearn",
    "aws:sourceaccount",
    "aws:sourceowner",
    "aws:sourcevpc",
    "aws:sourcevpce",
    "aws:sourceip",
];

impl Condition {
    pub fn holds_only_for_fixed_callers(&self) -> bool {
        let Operator { negated, if_exists, quantifier, .. } = self.operator;
        self.lists_fixed_callers() && !negated && !if_exists && quantifier != Some(Quantifier::All)
    }

    pub fn fails_only_for_fixed_callers(&self) -> bool {
        let Operator { negated, if_exists, quantifier, .. } = self.operator;
        self.lists_fixed_callers() && negated && (if_exists || quantifier != Some(Quantifier::Any))
    }

    fn lists_fixed_callers(&self) -> bool {
        IDENTIFYING_KEYS.contains(&self.key.lower_case.as_str())
            && self.tests.iter().all(Test::is_fixed)
    }
}

impl Test {
    /// Whether it names particular callers. A wildcard may stand only inside one account's users or roles.
    fn is_fixed(&self) -> bool {
        match self {
            Self::Equals(pattern) | Self::EqualsIgnoreCase(pattern) => !pattern.has_variables(),
            Self::Like(pattern) | Self::Arn(pattern) => pattern
                .as_text(&Context::default())
                .filter(|_| !pattern.has_variables())
                .is_some_and(|text| match text.split_once(['*', '?']) {
                    Some((fixed, _)) => {
                        Arn::parse(fixed).is_some_and(|arn| arn.resource.contains('/'))
                    }
                    None => true,
                }),
            Self::Ip(range) => {
                range.prefix_len() >= if range.addr().is_ipv4() { 8 } else { 32 }
                    && !range.addr().is_loopback()
            }
            Self::Numeric(..) | Self::Date(..) | Self::Bool(_) => false,
        }
    }

    fn new(kind: Kind, value: &str, variables: bool) -> Result<Self, String> {
        let not = |what| format!("{value:?} is not {what}");
        let pattern = || Pattern::parse(value, variables);
        Ok(match kind {
            Kind::Equals => Self::Equals(pattern()?),
            Kind::EqualsIgnoreCase => Self::EqualsIgnoreCase(pattern()?),
            Kind::Like => Self::Like(pattern()?),
            // It could never match, which would silently disarm a Deny.
            Kind::Arn if value != "*" && !value.contains("${") && value.split(':').count() < 6 => {
                return Err(not("an ARN with six fields"));
            }
            Kind::Arn => Self::Arn(pattern()?),
            Kind::Numeric(orderings) => {
                Self::Numeric(orderings, number(value).ok_or_else(|| not("a number"))?)
            }
            Kind::Date(orderings) => Self::Date(
                orderings,
                date(value).ok_or_else(|| not("an ISO 8601 date or a Unix time"))?,
            ),
            Kind::Bool | Kind::Null => {
                Self::Bool(boolean(value).ok_or_else(|| not("true or false"))?)
            }
            Kind::Ip => Self::Ip(
                value
                    .parse()
                    .or_else(|_| value.parse::<IpAddr>().map(IpNet::from))
                    .map_err(|_| not("an IP address or range"))?,
            ),
        })
    }

    fn matches(&self, value: &str, context: &Context) -> bool {
        match self {
            Self::Equals(pattern) => pattern.as_text(context).is_some_and(|text| text == value),
            Self::EqualsIgnoreCase(pattern) => pattern
                .as_text(context)
                .is_some_and(|text| text.to_lowercase() == value.to_lowercase()),
            Self::Like(pattern) => pattern.is_like(value, context),
            Self::Arn(pattern) => pattern.is_like_arn(value, context),
            Self::Numeric(orderings, bound) => number(value)
                .and_then(|number| number.partial_cmp(bound))
                .is_some_and(|order| orderings.contains(&order)),
            Self::Date(orderings, bound) => {
                date(value).is_some_and(|date| orderings.contains(&date.cmp(bound)))
            }
            Self::Bool(wanted) => boolean(value) == Some(*wanted),
            Self::Ip(range) => {
                value.parse::<IpAddr>().is_ok_and(|address| range.contains(&address))
            }
        }
    }
}

fn number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite())
}

fn boolean(text: &str) -> Option<bool> {
    text.to_ascii_lowercase().parse().ok()
}

/// A date or time without an offset is in UTC.
fn date(text: &str) -> Option<Timestamp> {
    match text.parse() {
        Ok(seconds) => Timestamp::from_second(seconds).ok(),
        Err(_) => text
            .parse()
            .ok()
            .or_else(|| TimeZone::UTC.to_timestamp(text.parse::<civil::DateTime>().ok()?).ok()),
    }
}
