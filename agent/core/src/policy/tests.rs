use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use super::*;

fn parse(statements: Value) -> Result<Policy, PolicyError> {
    Policy::parse(
        &json!({"Version": "2012-10-17", "Statement": statements}).to_string(),
        PolicyKind::Identity,
    )
}

fn decide(statements: Value, action: &str, resource: &str, keys: &[(&str, &str)]) -> Decision {
    let mut context = Context::default();
    keys.iter().for_each(|(key, value)| context.add(key, value));
    parse(statements).unwrap().evaluate(&Request {
        caller: Identity::default(),
        action,
        resource,
        context: &context,
    })
}

fn resource_matches(pattern: &str, resource: &str, keys: &[(&str, &str)]) -> bool {
    decide(json!({"Effect": "Allow", "Action": "*", "Resource": pattern}), "a:b", resource, keys)
        == Decision::Allowed
}

#[test]
fn an_explicit_deny_wins_and_silence_denies() {
    let statements = json!([
        {"Effect": "Deny", "Action": "acm-pca:Delete*", "NotResource": "scratch/*"},
        {"Effect": "Allow", "NotAction": ["keyward:*"], "Resource": "*"},
    ]);
    for (action, resource, decision) in [
        ("acm-pca:IssueCertificate", "x", Decision::Allowed),
        ("ACM-PCA:deleteCertificateAuthority", "x", Decision::Denied),
        ("acm-pca:DeleteCertificateAuthority", "scratch/1", Decision::Allowed),
        ("acm-pca:DeleteCertificateAuthority", "SCRATCH/1", Decision::Denied),
        ("keyward:CreateUser", "x", Decision::NotAllowed),
    ] {
        assert_eq!(
            decide(statements.clone(), action, resource, &[]),
            decision,
            "{action} {resource}"
        );
    }
}

#[test]
fn variables_are_filled_in_as_plain_text() {
    assert!(resource_matches("home/${AWS:UserName}/*", "home/a/b", &[("aws:username", "a")]));
    assert!(!resource_matches("home/${aws:username}/x", "home/b/x", &[("aws:username", "*")]));
    assert!(!resource_matches("home/${aws:username}*", "home/", &[]));
    assert!(!resource_matches("${k:v}", "a", &[("k:v", "a"), ("k:v", "b")]));
    assert!(resource_matches("${aws:PrincipalTag/team, 'all'}", "all", &[]));
    assert!(resource_matches("${*}${?}${$}", "*?$", &[]));
    assert!(!resource_matches("${*}", "a", &[]));
}

#[test]
fn each_operator_follows_iam() {
    let arn = "arn:aws:iam::1:user/a:b";
    let cases: &[(&str, Value, &[&str], bool)] = &[
        ("StringEquals", json!(["a", "b"]), &["b"], true),
        ("StringEquals", json!("a*"), &["ab"], false),
        ("StringEquals", json!("a"), &["A"], false),
        ("StringEquals", json!("a"), &[], false),
        ("StringEquals", json!("a"), &["a", "b"], false),
        ("StringEqualsIfExists", json!("a"), &[], true),
        ("StringEqualsIfExists", json!("a"), &["b"], false),
        ("StringEqualsIgnoreCase", json!("ä"), &["Ä"], true),
        ("StringNotEquals", json!(["a", "b"]), &["b"], false),
        ("StringNotEquals", json!(["a", "b"]), &["c"], true),
        ("StringNotEquals", json!("a"), &[], true),
        ("StringNotEqualsIgnoreCase", json!("a"), &["A"], false),
        ("StringLike", json!("a?c*"), &["aécd"], true),
        ("StringNotLike", json!("a*"), &["ab"], false),
        ("ArnLike", json!("arn:aws:iam::*:user/*"), &[arn], true),
        ("ArnEquals", json!("arn:*:*:*:*:b"), &[arn], false),
        ("ArnNotLike", json!("arn:aws:iam::2:*"), &[arn], true),
        ("ArnNotEquals", json!(arn), &[arn], false),
        ("NumericEquals", json!(10), &["10.0"], true),
        ("NumericNotEquals", json!("10"), &["9"], true),
        ("NumericLessThan", json!(10), &["9"], true),
        ("NumericLessThan", json!(10), &["10"], false),
        ("NumericLessThan", json!(10), &["-inf"], false),
        ("NumericLessThanEquals", json!(10), &["10"], true),
        ("NumericGreaterThan", json!(10), &["9"], false),
        ("NumericGreaterThanEquals", json!(10), &["11"], true),
        ("DateEquals", json!("2026-01-01T01:00:00+01:00"), &["2026-01-01T00:00:00Z"], true),
        ("DateNotEquals", json!(0), &["1970-01-01T00:00:00Z"], false),
        ("DateLessThan", json!("2026-01-01"), &["2025-12-31T23:59:59Z"], true),
        ("DateGreaterThan", json!("2026-01-01"), &["2025-12-31T23:59:59Z"], false),
        ("Bool", json!(true), &["true"], true),
        ("Bool", json!("false"), &[], false),
        ("BoolIfExists", json!("false"), &[], true),
        ("Null", json!("true"), &[], true),
        ("Null", json!("true"), &[""], false),
        ("Null", json!(false), &["a"], true),
        ("IpAddress", json!("127.0.0.0/8"), &["127.0.0.1"], true),
        ("NotIpAddress", json!("::1"), &["::1"], false),
        ("ForAllValues:StringEquals", json!(["a", "b"]), &["a", "b"], true),
        ("ForAllValues:StringEquals", json!(["a", "b"]), &["a", "c"], false),
        ("ForAllValues:StringEquals", json!("a"), &[], true),
        ("ForAllValues:StringNotLike", json!("a*"), &["b", "ab"], false),
        ("ForAnyValue:StringEquals", json!("a"), &["c", "a"], true),
        ("ForAnyValue:StringEquals", json!("a"), &[], false),
        ("ForAnyValue:StringNotEquals", json!("a"), &["a", "b"], true),
        ("ForAnyValue:StringNotEquals", json!("a"), &[], false),
    ];
    for (operator, wanted, values, holds) in cases {
        let statement = json!({
            "Effect": "Allow",
            "Action": "*",
            "Resource": "*",
            "Condition": {*operator: {"k:Key": wanted}},
        });
        let keys: Vec<_> = values.iter().map(|value| ("K:key", *value)).collect();
        assert_eq!(
            decide(statement, "a:b", "r", &keys) == Decision::Allowed,
            *holds,
            "{operator} {wanted} {values:?}"
        );
    }
}

#[test]
fn what_cannot_be_enforced_is_refused_by_name() {
    for (member, value, cause) in [
        ("Effect", json!("allow"), "Effect must be"),
        ("NotAction", json!("a:b"), "exactly one of Action"),
        ("Action", json!([]), "empty list"),
        ("Action", json!("IssueCertificate"), "not an action"),
        ("Resource", json!("${aws:username"), "closing brace"),
        ("Resources", json!("*"), "cannot have \"Resources\""),
        ("Principal", json!("*"), "cannot have \"Principal\""),
        ("Condition", json!({"StringEqual": {"a:b": "c"}}), "unknown condition operator"),
        ("Condition", json!({"NullIfExists": {"a:b": "true"}}), "unknown condition operator"),
        ("Condition", json!({"ForEach:StringEquals": {"a:b": "c"}}), "unknown condition operator"),
        ("Condition", json!({"NumericEquals": {"a:b": "ten"}}), "not a number"),
        ("Condition", json!({"DateEquals": {"a:b": "01/02/2026"}}), "ISO 8601"),
        ("Condition", json!({"ArnLike": {"a:b": "arn:*"}}), "six fields"),
        ("Condition", json!({"Bool": {}}), "with a condition key"),
    ] {
        let mut statement = json!({"Effect": "Allow", "Action": "*", "Resource": "*"});
        statement[member] = value;
        let message = parse(statement).unwrap_err().to_string();
        assert!(message.starts_with("statement 1: ") && message.contains(cause), "{message}");
    }
    let twice =
        r#"{"Statement": {"Effect": "Deny", "Effect": "Allow", "Action": "*", "Resource": "*"}}"#;
    assert!(
        Policy::parse(twice, PolicyKind::Identity)
            .unwrap_err()
            .to_string()
            .contains("appears twice")
    );
}

fn resource_policy(statements: Value) -> Policy {
    Policy::parse(
        &json!({"Version": "2012-10-17", "Statement": statements}).to_string(),
        PolicyKind::Resource,
    )
    .unwrap()
}

#[test]
fn a_principal_grants_by_name_and_denies_by_name_or_account() {
    let (user, root) = ("arn:aws:iam::111111111111:user/app", "arn:aws:iam::111111111111:root");
    let caller = Identity { names: &[user], account: Some("111111111111") };
    for (effect, element, principal, decision) in [
        ("Allow", "Principal", user, Decision::Allowed),
        ("Allow", "Principal", "*", Decision::Allowed),
        ("Allow", "Principal", root, Decision::NotAllowed),
        ("Allow", "NotPrincipal", root, Decision::NotAllowed),
        ("Deny", "Principal", "111111111111", Decision::Denied),
        ("Deny", "Principal", "222222222222", Decision::NotAllowed),
        ("Deny", "NotPrincipal", user, Decision::NotAllowed),
        ("Deny", "NotPrincipal", root, Decision::Denied),
    ] {
        let policy =
            resource_policy(json!({"Effect": effect, element: {"AWS": principal}, "Action": "*"}));
        let request =
            Request { caller, action: "a:b", resource: "r", context: &Context::default() };
        assert_eq!(policy.evaluate(&request), decision, "{effect} {element} {principal}");
    }
}

#[test]
fn a_policy_is_public_unless_something_fixes_the_caller() {
    let to_anyone = |effect: &str, condition: Value| {
        json!({
            "Effect": effect,
            "Principal": "*",
            "Action": "*",
            "Condition": condition,
        })
    };
    for (operator, key, value, allow_is_public, deny_leaves_public) in [
        ("StringEquals", "aws:PrincipalAccount", "111111111111", false, true),
        ("StringNotEquals", "aws:PrincipalAccount", "111111111111", true, false),
        ("StringEqualsIfExists", "aws:username", "app", true, true),
        ("ForAllValues:StringEquals", "aws:username", "app", true, true),
        ("ForAnyValue:StringNotEquals", "aws:username", "app", true, true),
        ("StringLike", "aws:username", "*", true, true),
        ("StringEquals", "aws:username", "${aws:username}", true, true),
        ("ArnLike", "aws:PrincipalArn", "arn:aws:iam::111111111111:user/app-*", false, true),
        ("ArnLike", "aws:PrincipalArn", "arn:aws:iam::*:user/app", true, true),
        ("IpAddress", "aws:SourceIp", "192.0.2.0/24", false, true),
        ("IpAddress", "aws:SourceIp", "0.0.0.0/1", true, true),
        ("Bool", "aws:SecureTransport", "true", true, true),
        ("Null", "aws:username", "false", true, true),
    ] {
        let condition = json!({operator: {key: value}});
        let is_public = |statements| resource_policy(statements).why_public("r").is_some();
        assert_eq!(
            is_public(to_anyone("Allow", condition.clone())),
            allow_is_public,
            "{condition}"
        );
        assert_eq!(
            is_public(json!([to_anyone("Allow", json!({})), to_anyone("Deny", condition.clone())])),
            deny_leaves_public,
            "{condition}"
        );
    }
}

#[test]
fn many_wildcards_do_not_take_exponential_time() {
    assert!(!resource_matches(&("*a".repeat(2000) + "b"), &"a".repeat(4000), &[]));
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::with_cases(1000)
    })]

    #[test]
    fn wildcards_agree_with_a_regular_expression(pattern in "[aé*?]{1,8}", text in "[aé]{0,8}") {
        let expression = regex::Regex::new(&format!("^{}$", pattern.replace('?', ".").replace('*', ".*"))).unwrap();
        prop_assert_eq!(resource_matches(&pattern, &text, &[]), expression.is_match(&text));
    }
}
