//! Certificate policies along a path (RFC 5280, section 6.1), for a verifier that accepts any.
//!
//! The RFC's tree of valid policies can grow exponentially. Such a verifier needs to know only
//! whether it reaches the last certificate, so this keeps just the policies that its deepest level
//! expects. The time is then about linear in the size of the path.

use std::collections::{BTreeMap, BTreeSet};

use const_oid::db::rfc5280;
use der::asn1::ObjectIdentifier;

use super::asn1::{Element, Oid};
use super::certificate::Certificate;
use super::chain::blame;
use super::extension::{Extension, Extensions};
use super::{Malformed, asn1};

const ANY_POLICY: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.32.0");
const UNLIMITED: u64 = u64::MAX;

/// What one certificate says about policies.
struct Statements {
    policies: BTreeSet<Oid>,
    /// From the issuer's policies to the subject's.
    mappings: BTreeMap<Oid, BTreeSet<Oid>>,
    limits: Counters,
}

/// How many more certificates may follow before each rule holds.
#[derive(Clone, Copy)]
struct Counters {
    require_explicit_policy: u64,
    inhibit_mapping: u64,
    inhibit_any_policy: u64,
}

struct State {
    /// Empty once no policy is valid.
    expected: BTreeSet<Oid>,
    counters: Counters,
}

/// What the path leads to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Target {
    Leaf,
    /// Its own constraints are about the certificates that it will issue, not about itself.
    Issuer,
}

/// `path` has the target first and the trust anchor last.
pub fn check(path: &[&Certificate], target: Target) -> Result<(), String> {
    let read = |certificate: &&Certificate| {
        let statements = Statements::read(&certificate.extensions);
        statements
            .map(|read| (read, certificate.is_self_issued()))
            .map_err(|fault| blame(certificate, fault))
    };
    let from_anchor: Vec<_> = path.iter().rev().map(read).collect::<Result<_, _>>()?;
    match first_without_policy(&from_anchor, target) {
        Some(index) => Err(blame(
            path[path.len() - 1 - index],
            Malformed::new(
                "its path requires an explicit certificate policy, and none is valid for it",
            ),
        )),
        None => Ok(()),
    }
}

/// For an extension that is to be signed. One that is not about policies passes.
pub fn check_extension(extension: &Extension) -> Result<(), Malformed> {
    Statements::read(&[extension.clone()].into_iter().collect()).map(drop)
}

/// Each certificate comes with whether it is self-issued.
fn first_without_policy(from_anchor: &[(Statements, bool)], target: Target) -> Option<usize> {
    let ((anchor, _), below) = from_anchor.split_first()?;
    let mut state = State::below(anchor);
    for (index, (certificate, is_self_issued)) in below.iter().enumerate() {
        let is_last = index + 1 == below.len();
        let is_leaf = is_last && target == Target::Leaf;
        state.keep_asserted(certificate, *is_self_issued && !is_leaf);
        // Section 6.1.5 counts the last certificate too, and applies its own requirement.
        let is_required = state.counters.require_explicit_policy <= is_last.into()
            || (is_leaf && certificate.limits.require_explicit_policy == 0);
        if is_required && state.expected.is_empty() {
            return Some(index + 1);
        }
        state.map(certificate);
        state.counters = state.counters.after(certificate.limits, *is_self_issued);
    }
    None
}

impl State {
    /// As RFC 5937 adds, the anchor's own constraints count. So do its policies, if it requires one.
    fn below(anchor: &Statements) -> Self {
        let is_bound =
            anchor.limits.require_explicit_policy != UNLIMITED && !anchor.policies.is_empty();
        let expected = if is_bound { anchor.policies.clone() } else { [ANY_POLICY.into()].into() };
        let mut state = Self { expected, counters: Counters::NONE };
        state.map(anchor);
        Self { counters: anchor.limits, ..state }
    }

    /// Section 6.1.3, steps (d) and (e).
    fn keep_asserted(&mut self, certificate: &Statements, is_self_issued_ca: bool) {
        let (any, earlier) = (Oid::from(ANY_POLICY), std::mem::take(&mut self.expected));
        let is_expected =
            |policy: &&Oid| **policy != any && (earlier.contains(policy) || earlier.contains(&any));
        self.expected = certificate.policies.iter().filter(is_expected).cloned().collect();
        if certificate.policies.contains(&any)
            && (self.counters.inhibit_any_policy > 0 || is_self_issued_ca)
        {
            self.expected.extend(earlier);
        }
    }

    /// Section 6.1.4, step (b).
    fn map(&mut self, certificate: &Statements) {
        let has_any = self.expected.contains(&ANY_POLICY.into());
        let mut mapped = Vec::new();
        for (from, to) in &certificate.mappings {
            let was_valid = self.expected.remove(from);
            if self.counters.inhibit_mapping > 0 && (was_valid || has_any) {
                mapped.extend(to);
            }
        }
        self.expected.extend(mapped.into_iter().cloned());
    }
}

impl Counters {
    const NONE: Self = Self {
        require_explicit_policy: UNLIMITED,
        inhibit_mapping: UNLIMITED,
        inhibit_any_policy: UNLIMITED,
    };

    /// Section 6.1.4, steps (h) to (j).
    fn after(self, limits: Self, is_self_issued: bool) -> Self {
        let next = |count: u64, limit| count.saturating_sub((!is_self_issued).into()).min(limit);
        Self {
            require_explicit_policy: next(
                self.require_explicit_policy,
                limits.require_explicit_policy,
            ),
            inhibit_mapping: next(self.inhibit_mapping, limits.inhibit_mapping),
            inhibit_any_policy: next(self.inhibit_any_policy, limits.inhibit_any_policy),
        }
    }
}

impl Statements {
    fn read(extensions: &Extensions) -> Result<Self, Malformed> {
        let items = |oid| match extensions.find(oid) {
            Some(extension) => Element::parse(&extension.value)?.children(asn1::SEQUENCE),
            None => Ok(Vec::new()),
        };
        let mut read = Self { policies: [].into(), mappings: [].into(), limits: Counters::NONE };
        for information in items(rfc5280::ID_CE_CERTIFICATE_POLICIES)? {
            let fields = information.children(asn1::SEQUENCE)?;
            let id = fields
                .first()
                .ok_or_else(|| Malformed::new("a certificate policy in it is empty"))?;
            read.policies.insert(id.oid()?);
        }
        for mapping in items(rfc5280::ID_CE_POLICY_MAPPINGS)? {
            let [from, to] = mapping.fields("a policy mapping")?;
            let (from, to) = (from.oid()?, to.oid()?);
            if from == ANY_POLICY || to == ANY_POLICY {
                return Err(Malformed::new("it maps a certificate policy from or to anyPolicy"));
            }
            read.mappings.entry(from).or_default().insert(to);
        }
        for field in items(rfc5280::ID_CE_POLICY_CONSTRAINTS)? {
            let limit = match field.tag {
                0x80 => &mut read.limits.require_explicit_policy,
                0x81 => &mut read.limits.inhibit_mapping,
                _ => return Err(Malformed::new("its policy constraints are malformed")),
            };
            *limit = count(field.content)?.min(*limit);
        }
        if let Some(extension) = extensions.find(rfc5280::ID_CE_INHIBIT_ANY_POLICY) {
            read.limits.inhibit_any_policy =
                count(Element::parse(&extension.value)?.content_of(asn1::INTEGER)?)?;
        }
        Ok(read)
    }
}

fn count(integer: &[u8]) -> Result<u64, Malformed> {
    if integer.first().is_none_or(|first| first & 0x80 != 0) {
        return Err(Malformed::new("a limit on its certificate policies is negative or empty"));
    }
    Ok(integer
        .iter()
        .fold(0, |count: u64, byte| count.saturating_mul(256).saturating_add((*byte).into())))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Words: a digit or `any` asserts a policy, `1>2` maps one, `self` makes it self-issued, and
    /// `explicit=N`, `mapping=N` and `noany=N` set the limits.
    fn certificate(words: &str) -> (Statements, bool) {
        let oid = |name: &str| match name {
            "any" => Oid::from(ANY_POLICY),
            number => format!("2.999.{number}").parse().unwrap(),
        };
        let mut read =
            Statements { policies: [].into(), mappings: [].into(), limits: Counters::NONE };
        for word in words.split_whitespace().filter(|word| *word != "self") {
            match (word.split_once('='), word.split_once('>')) {
                (Some(("explicit", count)), _) => {
                    read.limits.require_explicit_policy = count.parse().unwrap()
                }
                (Some(("mapping", count)), _) => {
                    read.limits.inhibit_mapping = count.parse().unwrap()
                }
                (Some((_, count)), _) => read.limits.inhibit_any_policy = count.parse().unwrap(),
                (_, Some((from, to))) => {
                    read.mappings.entry(oid(from)).or_default().extend([oid(to)])
                }
                _ => read.policies.extend([oid(word)]),
            }
        }
        (read, words.contains("self"))
    }

    fn is_valid(from_anchor: &str) -> bool {
        let path: Vec<_> = from_anchor.split('|').map(certificate).collect();
        first_without_policy(&path, Target::Leaf).is_none()
    }

    #[test]
    fn each_step_of_the_rfc_is_followed() {
        for (path, expected) in [
            ("| 1 | 2", true),
            ("| 1 explicit=0 | 1", true),
            ("| 1 explicit=0 |", false),
            ("| 1 explicit=0 | 2", false),
            ("| explicit=0 | 1", false),
            ("| any explicit=0 | 2", true),
            ("| 1 explicit=0 | any", true),
            ("| 1 explicit=0 noany=0 | any", false),
            ("| 1 explicit=0 noany=0 | any self | 1", true),
            ("| 1 explicit=0 noany=0 | any self", false),
            ("| 1 explicit=0 noany=1 | any | 1", true),
            ("| 1 explicit=0 noany=1 | any | any", false),
            ("| explicit=2 |", true),
            ("| explicit=2 | |", false),
            ("| explicit=2 | self |", true),
            ("| | explicit=0", false),
            ("| 1 1>2 explicit=0 | 2", true),
            ("| 1 1>2 explicit=0 | 1", false),
            ("| 1 2 1>2 2>3 explicit=0 | 2", true),
            ("| 1 1>2 explicit=0 mapping=0 | 2", true),
            ("| 1 explicit=0 mapping=0 | 1 1>2 | 2", false),
            ("| 1 explicit=0 mapping=0 | 1 1>2 | 1", false),
        ] {
            assert_eq!(is_valid(path), expected, "{path}");
        }
    }

    #[test]
    fn an_anchors_policies_bind_only_if_it_requires_one() {
        assert!(is_valid("1 | 2 explicit=0 | 2") && is_valid("explicit=0 | 2"));
        assert!(!is_valid("explicit=0 |") && !is_valid("1 explicit=0 | 2"));
    }

    #[test]
    fn mappings_that_would_multiply_the_tree_do_not_multiply_the_work() {
        let all = (0..30).flat_map(|from| (0..30).map(move |to| format!("{from} {from}>{to} ")));
        let path = format!("| {} explicit=0 ", all.collect::<String>()).repeat(15);
        assert!(is_valid(&format!("{path} | 7")) && !is_valid(&format!("{path} | 30")));
    }
}
