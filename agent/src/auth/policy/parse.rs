//! Reads a policy document.

use serde_json::{Map, Value};

use super::condition::{Condition, Operator};
use super::pattern::Pattern;
use super::{Policy, Selection, Statement};

type Object = Map<String, Value>;

pub fn statements(text: &str) -> Result<Vec<Statement>, String> {
    if text.len() > Policy::MAX_BYTES {
        return Err(format!("the policy is larger than {} bytes", Policy::MAX_BYTES));
    }
    let document: Value = crate::json::parse(text.as_bytes())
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
        statement(value, variables).map_err(|cause| format!("statement {}: {cause}", index + 1))
    };
    statements.iter().enumerate().map(numbered).collect()
}

fn statement(value: &Value, variables: bool) -> Result<Statement, String> {
    let members = object(
        value,
        "a statement",
        &["Sid", "Effect", "Action", "NotAction", "Resource", "NotResource", "Condition"],
    )?;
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
    let (value, negated) = match (members.get(name), members.get(&format!("Not{name}"))) {
        (Some(value), None) => (value, false),
        (None, Some(value)) => (value, true),
        _ => return Err(format!("it needs exactly one of {name} and Not{name}")),
    };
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

fn one_or_more<'a>(value: &'a Value, name: &str) -> Result<&'a [Value], String> {
    match value {
        Value::Array(items) if items.is_empty() => Err(format!("{name} is an empty list")),
        Value::Array(items) => Ok(items),
        single => Ok(std::slice::from_ref(single)),
    }
}
