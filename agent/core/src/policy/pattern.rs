//! Strings with wildcards and policy variables.

use super::keys::Key;
use super::{Budget, Context};

#[derive(Clone, Debug)]
pub struct Pattern(Vec<Part>);

#[derive(Clone, Debug)]
enum Part {
    Symbol(Symbol),
    Variable { key: Key, default: Option<String> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Symbol {
    Literal(char),
    AnyOne,
    AnyRun,
}

impl Pattern {
    /// `${…}` is plain text unless `variables` is set, as in policies older than 2012-10-17.
    pub fn parse(text: &str, variables: bool) -> Result<Self, String> {
        let (mut parts, mut rest) = (Vec::new(), text);
        while let Some(character) = rest.chars().next() {
            if let Some(opened) = rest.strip_prefix("${").filter(|_| variables) {
                let (inside, after) = opened
                    .split_once('}')
                    .ok_or_else(|| format!("a variable in {text:?} has no closing brace"))?;
                parts.push(
                    variable(inside)
                        .ok_or_else(|| format!("${{{inside}}} is not a valid variable"))?,
                );
                rest = after;
                continue;
            }
            parts.push(Part::Symbol(match character {
                '*' => Symbol::AnyRun,
                '?' => Symbol::AnyOne,
                other => Symbol::Literal(other),
            }));
            rest = &rest[character.len_utf8()..];
        }
        Ok(Self(parts))
    }

    /// The text with its variables filled in, and wildcards as plain characters.
    pub fn as_text(&self, context: &Context) -> Option<String> {
        let character = |symbol| match symbol {
            Symbol::Literal(character) => character,
            Symbol::AnyOne => '?',
            Symbol::AnyRun => '*',
        };
        Some(self.resolve(context)?.into_iter().map(character).collect())
    }

    pub fn is_open_ended(&self) -> bool {
        matches!(self.0.last(), Some(Part::Symbol(Symbol::AnyRun)))
    }

    pub fn has_variables(&self) -> bool {
        self.variables().next().is_some()
    }

    pub fn variables(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|part| match part {
            Part::Variable { key, .. } => Some(key.written.as_str()),
            Part::Symbol(_) => None,
        })
    }

    pub fn is_like(&self, text: &str, context: &Context) -> bool {
        self.resolve(context).is_some_and(|symbols| glob(&symbols, text, &context.budget))
    }

    /// Whether some text that starts with `prefix` would match.
    pub fn can_start_with(&self, prefix: &str, context: &Context) -> bool {
        self.resolve(context).is_some_and(|symbols| {
            let fixed = symbols.split(|symbol| *symbol == Symbol::AnyRun).next().unwrap_or(&[]);
            let agrees = |(symbol, character): (&Symbol, char)| {
                [Symbol::AnyOne, Symbol::Literal(character)].contains(symbol)
            };
            fixed.iter().zip(prefix.chars()).all(agrees)
                && (fixed.len() < symbols.len() || fixed.len() >= prefix.chars().count())
        })
    }

    /// Matches each of an ARN's six fields apart, so that a wildcard stays in its own.
    pub fn is_like_arn(&self, arn: &str, context: &Context) -> bool {
        const FIELDS: usize = 6;
        let Some(symbols) = self.resolve(context) else { return false };
        let patterns: Vec<_> =
            symbols.splitn(FIELDS, |symbol| *symbol == Symbol::Literal(':')).collect();
        let fields: Vec<_> = arn.splitn(FIELDS, ':').collect();
        symbols == [Symbol::AnyRun]
            || (patterns.len() == FIELDS
                && fields.len() == FIELDS
                && patterns
                    .iter()
                    .zip(fields)
                    .all(|(pattern, field)| glob(pattern, field, &context.budget)))
    }

    /// `None` if a variable has no single value. A variable's value is never a wildcard.
    fn resolve(&self, context: &Context) -> Option<Vec<Symbol>> {
        context.budget.spend(self.0.len()).then_some(())?;
        let mut symbols = Vec::with_capacity(self.0.len());
        for part in &self.0 {
            match part {
                Part::Symbol(symbol) => symbols.push(*symbol),
                Part::Variable { key, default } => {
                    let value = match context.values(&key.lower_case) {
                        [value] => value,
                        [] => default.as_ref()?,
                        _ => return None,
                    };
                    context.budget.spend(value.len()).then_some(())?;
                    symbols.extend(value.chars().map(Symbol::Literal));
                }
            }
        }
        Some(symbols)
    }
}

fn variable(inside: &str) -> Option<Part> {
    if let [escaped @ (b'*' | b'?' | b'$')] = inside.as_bytes() {
        return Some(Part::Symbol(Symbol::Literal(char::from(*escaped))));
    }
    let (key, default) = match inside.split_once(',') {
        Some((key, quoted)) => {
            (key, Some(quoted.trim().strip_prefix('\'')?.strip_suffix('\'')?.to_owned()))
        }
        None => (inside, None),
    };
    (key.contains(':') && !key.contains("${"))
        .then(|| Part::Variable { key: Key::new(key.trim()), default })
}

/// Goes back only to the latest `*`, so the time is at most the product of the two lengths.
fn glob(pattern: &[Symbol], text: &str, budget: &Budget) -> bool {
    let (mut pattern, mut text) = (pattern, text.chars());
    let mut latest_run = None;
    while budget.spend(1) {
        let mut after_one = text.clone();
        match (pattern, after_one.next()) {
            ([Symbol::AnyRun], _) | ([], None) => return true,
            ([Symbol::AnyRun, rest @ ..], _) => {
                pattern = rest;
                latest_run = Some((rest, text.clone()));
            }
            ([symbol, rest @ ..], Some(character))
                if [Symbol::AnyOne, Symbol::Literal(character)].contains(symbol) =>
            {
                (pattern, text) = (rest, after_one)
            }
            (_, None) => return false,
            (_, Some(_)) => {
                let Some((after_run, start)) = &mut latest_run else { return false };
                start.next();
                (pattern, text) = (after_run, start.clone());
            }
        }
    }
    false
}
