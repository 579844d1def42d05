//! Keeps arguments that could be secrets out of error messages, which end up in logs and tickets.
//!
//! People write `--private-key "$(cat key.pem)"`. Every message passes through here on its way
//! out, so no code that quotes a path or a name has to think of that.

use std::path::Path;
use std::sync::LazyLock;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use regex::Regex;

const HIDDEN: &str = "[hidden]";
const ADVICE: &str =
    " (what is hidden could be a secret; where a file is expected, give its name, not its content)";
/// Each names a file with a secret in it, so any value that is no path may be that secret.
const SECRET_FILE_FLAGS: [&str; 6] =
    ["--file", "--password-file", "--pin-file", "--private-key", "--recovery-key", "--token-file"];
const FILE_EXTENSIONS: [&str; 13] =
    ["der", "env", "json", "key", "p12", "pem", "pfx", "pin", "pub", "tss", "txt", "yaml", "yml"];
/// A message may cut or escape what it quotes, so every stretch of this many characters counts.
const STRETCH: usize = 8;
/// What lies between two hidden stretches is hidden too, up to this many characters.
const MAX_GAP: usize = 16;

/// Hides what `message` repeats of the secrets on this process's command line.
pub fn redact(message: &str) -> String {
    let arguments: Vec<_> =
        std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()).collect();
    hide(message, &possible_secrets(&arguments))
}

/// A mistake on the command line, as one line. A word that clap did not expect may be a password.
pub fn usage_problem(error: &clap::Error) -> String {
    let mut text = error.render().to_string();
    let quoted = match error.kind() {
        ErrorKind::UnknownArgument => ContextKind::InvalidArg,
        ErrorKind::InvalidSubcommand => ContextKind::InvalidSubcommand,
        _ => ContextKind::InvalidValue,
    };
    if let Some(ContextValue::String(word)) = error.get(quoted)
        && !word.is_empty()
        && !is_flag(word)
    {
        for form in [format!("'{word}'"), format!("'-- {word}'")] {
            text = text.replace(&form, HIDDEN);
        }
    }
    let lines = text.lines().map(str::trim).take_while(|line| {
        !line.starts_with("Usage:") && !line.starts_with("For more information")
    });
    let problem = lines.filter(|line| !line.is_empty()).collect::<Vec<_>>().join(" ");
    let advice = if problem.contains(HIDDEN) { ADVICE } else { "" };
    format!("{}{advice} (see --help)", problem.trim_start_matches("error: "))
}

/// What `keyward run --file` takes: it names a secret, and holds none.
fn is_binding(value: &str) -> bool {
    value
        .split_once('=')
        .is_some_and(|(_, source)| source.starts_with("secret:") || source.starts_with("kv:"))
}

fn possible_secrets(arguments: &[String]) -> Vec<&str> {
    static EMBEDDED: LazyLock<Regex> = LazyLock::new(|| {
        let forms = r"(?i:pin-value|password)=([^&;]+)|://[^/:@]*:(.+)@|((?:kwt|hv[sbr])\.[A-Za-z0-9_-]{16,}|kwi1\.\S+)";
        Regex::new(forms).expect("a valid pattern")
    });
    let (mut secrets, mut previous) = (Vec::new(), "");
    for argument in arguments {
        let (flag, value) = match argument.split_once('=') {
            Some((flag, value)) if is_flag(flag) => (flag, value),
            _ => (previous, argument.as_str()),
        };
        let may_be_flag = value == argument;
        previous = argument;
        let embedded =
            EMBEDDED.captures_iter(value).filter_map(|found| found.iter().flatten().last());
        secrets.extend(embedded.map(|found| found.as_str()));
        let is_suspect = value.contains('\n')
            || value.contains("-----BEGIN")
            || value.trim_start().starts_with('{')
            || value
                .split(|c: char| !c.is_ascii_alphanumeric() && !"+/".contains(c))
                .any(is_random)
            || (SECRET_FILE_FLAGS.contains(&flag)
                && !names_a_key_or_file(value)
                && !is_binding(value));
        if is_suspect && !(may_be_flag && is_flag(value)) && !is_path(value) {
            secrets.push(value);
        }
    }
    secrets
}

fn is_flag(word: &str) -> bool {
    let is_name = |name: &str| {
        (1..=40).contains(&name.len())
            && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
    };
    word.strip_prefix("--").is_some_and(is_name) || (word.starts_with('-') && word.len() == 2)
}

/// Whether it exists, or starts in a directory that does.
fn is_path(value: &str) -> bool {
    let has_directory =
        Path::new(value).ancestors().any(|path| path.parent().is_some() && path.exists());
    has_directory && !value.contains('\n')
}

fn names_a_key_or_file(value: &str) -> bool {
    ["", "-"].contains(&value)
        || ["pkcs11:", "handle:"].iter().any(|scheme| value.starts_with(scheme))
        || value.rsplit_once('.').is_some_and(|(_, extension)| FILE_EXTENSIONS.contains(&extension))
}

/// Base64 changes between capitals, small letters and digits far more often than a name does.
fn is_random(word: &str) -> bool {
    const AWS_SECRET_KEY_CHARS: usize = 40;
    let classes: Vec<_> = word
        .bytes()
        .filter(u8::is_ascii_alphanumeric)
        .map(|byte| (byte.is_ascii_uppercase(), byte.is_ascii_lowercase()))
        .collect();
    let changes = classes.windows(2).filter(|pair| pair[0] != pair[1]).count();
    let percent = if word.len() >= AWS_SECRET_KEY_CHARS { 30 } else { 45 };
    word.len() >= 20
        && classes.contains(&(true, false))
        && classes.contains(&(false, true))
        && changes * 100 >= classes.len() * percent
}

fn hide(message: &str, secrets: &[&str]) -> String {
    let characters: Vec<char> = message.chars().collect();
    let is_in_word = |index: Option<usize>| {
        index.and_then(|index| characters.get(index)).is_some_and(|c| c.is_alphanumeric())
    };
    let mut spans = Vec::new();
    for secret in secrets {
        let secret: Vec<char> = secret.chars().collect();
        let length = secret.len().clamp(1, STRETCH);
        let stretches: std::collections::HashSet<_> = secret.windows(length).collect();
        for (start, stretch) in characters.windows(length).enumerate() {
            // A short one counts only as a whole word.
            let is_part_of_word = length < STRETCH
                && (is_in_word(start.checked_sub(1)) || is_in_word(Some(start + length)));
            if stretches.contains(stretch) && !is_part_of_word {
                spans.push((start, start + length));
            }
        }
    }
    spans.sort_unstable();
    let (mut shown, mut hidden_until) = (String::new(), None);
    for (start, end) in spans {
        if hidden_until.is_none_or(|until| start > until + MAX_GAP) {
            shown.extend(&characters[hidden_until.unwrap_or(0)..start]);
            shown.push_str(HIDDEN);
        }
        hidden_until = hidden_until.max(Some(end));
    }
    shown.extend(&characters[hidden_until.unwrap_or(0)..]);
    if hidden_until.is_some() && !shown.contains(ADVICE) {
        shown.push_str(ADVICE);
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    fn redacted(arguments: &[&str], message: &str) -> String {
        let arguments: Vec<_> = arguments.iter().map(ToString::to_string).collect();
        hide(message, &possible_secrets(&arguments)).replace(ADVICE, "")
    }

    #[test]
    fn a_secret_is_hidden_however_the_message_quotes_it() {
        let pem = "-----BEGIN KEY-----\nMIGHAgEAMBMGByqGSM49AgEG\nq3Zx==\n-----END KEY-----";
        for quoted in [pem.to_owned(), pem.escape_debug().to_string(), pem[..30].to_owned()] {
            assert_eq!(redacted(&[pem], &format!("no {quoted}: gone")), "no [hidden]: gone");
        }
    }

    #[test]
    fn each_kind_of_secret_is_recognized() {
        for (arguments, secret) in [
            (&["--pin-file", "1234"][..], "1234"),
            (&["--token-file=hunter2"], "hunter2"),
            (&["--file=--hunter2"], "--hunter2"),
            (&["--file", "correct horse/battery"], "correct horse/battery"),
            (&["pkcs11:token=a?pin-value=77;x"], "77"),
            (&["--from", "https://me:p/w@vault.example"], "p/w"),
            (&["kwt.aaaaaaaaaaaaaaaaaaaa"], "kwt.aaaaaaaaaaaaaaaaaaaa"),
            (&[r#"{"password": "x"}"#], r#"{"password": "x"}"#),
            (
                &["/Jq8vXr2TnWb/0LmZk4yHc9+aPdE7sGfU1oRiB5x"],
                "/Jq8vXr2TnWb/0LmZk4yHc9+aPdE7sGfU1oRiB5x",
            ),
        ] {
            assert_eq!(redacted(arguments, &format!("no {secret}: gone")), "no [hidden]: gone");
        }
    }

    #[test]
    fn names_and_paths_are_shown() {
        for arguments in [
            &["--private-key", "absent.pem"][..],
            &["--pin-file", "/etc/absent/pin"],
            &["--private-key", "pkcs11:object=web"],
            &["prod/MyApp2/DatabasePassword1"],
            &["arn:aws:secretsmanager:us-east-1:123456789012:secret:db-aB3dE9"],
            &["5f1c0a9be27d4c3381aa90ffe4d2b6175f1c0a9b"],
        ] {
            let message = format!("no {}", arguments.join(" "));
            assert_eq!(redacted(arguments, &message), message);
        }
    }
}
