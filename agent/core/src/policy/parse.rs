//! Reads a policy document.

use serde_json::{Map, Value};

use super::condition::{Condition, Operator};
use super::pattern::Pattern;
use super::principal::Principals;
use super::{Policy, PolicyKind, Selection, Statement};

type Object = Map<String, Value>;

pub fn statements(text: &str, kind: PolicyKind) -> Result<Vec<Statement>, String> {
    if text.chars().count() > Policy::MAX_CHARS {
        return Err(format!("the policy is longer than {} characters", Policy::MAX_CHARS));
    }
    let document: Value = keyward_base::json::parse(text.trim_start_matches('\u{feff}').as_bytes())
        .map_err(|cause| format!("the policy is not valid JSON: {cause}"))?;
    let document = object(&document, "the policy", &["Version", "Id", "Statement"])?;
    let variables = match document.get("Version").map(Value::as_str) {
        Some(Some("2012-10-17")) => true,
        Some(Some("2008-10-17")) => false,
        // IAM would read the variable as plain text, which is never what its author meant.
        None if text.contains("${") => {
            return Err("a policy with variables needs \"Version\": \"2012-10-17\"".into());
        }
        None => false,
        Some(_) => return Err("Version must be \"2012-10-17\" or \"2008-10-17\"".into()),
    };
    let statements =
        one_or_more(document.get("Statement").ok_or("the policy has no Statement")?, "Statement")?;
    let numbered = |(index, value)| {
        statement(value, kind, variables)
            .map_err(|cause| format!("statement {}: {cause}", index + 1))
    };
    statements.iter().enumerate().map(numbered).collect()
}

fn statement(value: &Value, kind: PolicyKind, variables: bool) -> Result<Statement, String> {
    let mut known =
        vec!["Sid", "Effect", "Action", "NotAction", "Resource", "NotResource", "Condition"];
    if kind == PolicyKind::Resource {
        known.extend(["Principal", "NotPrincipal"]);
    }
    let mut members = object(value, "a statement", &known)?.clone();
    // Without one, a resource policy is about the thing that it is attached to.
    if kind == PolicyKind::Resource && !members.contains_key("NotResource") {
        members.entry("Resource").or_insert("*".into());
    }
    let members = &members;
    let allows = match members.get("Effect").and_then(Value::as_str) {
        Some("Allow") => true,
        Some("Deny") => false,
        _ => return Err("Effect must be \"Allow\" or \"Deny\"".into()),
    };
    let action = |text: &str| match text.split_once(':') {
        _ if text.contains(char::is_whitespace) => {
            Err(format!("the action {text:?} has a space in it"))
        }
        None if text != "*" => {
            Err(format!("{text:?} is not an action, which has the form service:name"))
        }
        _ => Pattern::parse(&text.to_ascii_lowercase(), false),
    };
    Ok(Statement {
        allows,
        principals: (kind == PolicyKind::Resource)
            .then(|| {
                either(members, "Principal")
                    .and_then(|(value, negated)| Principals::parse(value, negated))
            })
            .transpose()?,
        actions: selection(members, "Action", action)?,
        resources: selection(members, "Resource", |text| Pattern::parse(text, variables))?,
        conditions: members
            .get("Condition")
            .map_or(Ok(Vec::new()), |block| conditions(block, variables))?,
    })
}

fn selection(
    members: &Object,
    name: &str,
    parse: impl Fn(&str) -> Result<Pattern, String>,
) -> Result<Selection, String> {
    let (value, negated) = either(members, name)?;
    let pattern = |item: &Value| {
        parse(
            item.as_str()
                .filter(|text| !text.is_empty())
                .ok_or_else(|| format!("each {name} must be a string that is not empty"))?,
        )
    };
    Ok(Selection {
        patterns: one_or_more(value, name)?.iter().map(pattern).collect::<Result<_, _>>()?,
        negated,
    })
}

/// The element `name` or its `Not` form, and whether it was the latter.
fn either<'a>(members: &'a Object, name: &str) -> Result<(&'a Value, bool), String> {
    match (members.get(name), members.get(&format!("Not{name}"))) {
        (Some(value), None) => Ok((value, false)),
        (None, Some(value)) => Ok((value, true)),
        _ => Err(format!("it needs exactly one of {name} and Not{name}")),
    }
}

fn conditions(block: &Value, variables: bool) -> Result<Vec<Condition>, String> {
    let mut conditions = Vec::new();
    for (name, keys) in block.as_object().ok_or("Condition must be an object")? {
        let operator =
            Operator::parse(name).ok_or_else(|| format!("unknown condition operator {name:?}"))?;
        for (key, values) in keys
            .as_object()
            .filter(|keys| !keys.is_empty())
            .ok_or_else(|| format!("{name} must be an object with a condition key"))?
        {
            let scalar = |value: &Value| match value {
                Value::String(text) => Ok(text.clone()),
                Value::Number(_) | Value::Bool(_) => Ok(value.to_string()),
                _ => Err(format!("each value of {key} must be a string, a number or a boolean")),
            };
            let values: Vec<_> =
                one_or_more(values, key)?.iter().map(scalar).collect::<Result<_, _>>()?;
            conditions.push(
                Condition::new(operator, key, &values, variables)
                    .map_err(|cause| format!("{name}: {cause}"))?,
            );
        }
    }
    Ok(conditions)
}

fn object<'a>(value: &'a Value, what: &str, known: &[&str]) -> Result<&'a Object, String> {
    let members = value.as_object().ok_or_else(|| format!("{what} must be a JSON object"))?;
    match members.keys().find(|name| !known.contains(&name.as_str())) {
        Some(unknown) => {
            Err(format!("{what} cannot have {unknown:?}; expected {}", known.join(", ")))
        }
        None => Ok(members),
    }
}

pub fn one_or_more<'a>(value: &'a Value, name: &str) -> Result<&'a [Value], String> {
    match value {
        Value::Array(items) if items.is_empty() => Err(format!("{name} is an empty list")),
        Value::Array(items) => Ok(items),
        single => Ok(std::slice::from_ref(single)),
    }
}
