//! One profile of AWS's shared `config` and `credentials` files.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use keyward_base::secret::SecretBytes;
use keyward_base::{files, text};
use zeroize::Zeroizing;

use super::variable;

const MAX_FILE_BYTES: usize = 4 << 20;

#[derive(Default)]
pub struct Profile(BTreeMap<String, Zeroizing<String>>);

impl Profile {
    /// The one that `AWS_PROFILE` names, or else `default`, which need not exist.
    pub fn from_environment() -> anyhow::Result<Self> {
        let named = variable("AWS_PROFILE").or_else(|| variable("AWS_DEFAULT_PROFILE"));
        let name = named.as_deref().unwrap_or("default");
        let place = |setting, file| {
            variable(setting).map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(file)))
        };
        let mut profile = Self::default();
        let in_config = [format!("profile {name}"), name.to_owned()];
        let sections = if name == "default" { &in_config[..] } else { &in_config[..1] };
        for (path, sections) in [
            (place("AWS_CONFIG_FILE", ".aws/config"), sections),
            (place("AWS_SHARED_CREDENTIALS_FILE", ".aws/credentials"), &in_config[1..]),
        ] {
            path.iter().try_for_each(|path| profile.add_file(path, sections))?;
        }
        ensure!(named.is_none() || !profile.0.is_empty(), "there is no AWS profile named {name:?}");
        Ok(profile)
    }

    /// The profile `default` of this one file.
    pub fn from_file(path: &Path) -> anyhow::Result<Self> {
        let mut profile = Self::default();
        profile.add_file(path, &["default".into()]).map(|()| profile)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(|value| value.as_str()).filter(|value| !value.is_empty())
    }

    fn add_file(&mut self, path: &Path, sections: &[String]) -> anyhow::Result<()> {
        let content = match std::fs::File::open(path)
            .and_then(|file| files::read_bounded(file, MAX_FILE_BYTES))
        {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            content => SecretBytes::from(
                content.with_context(|| format!("cannot read {}", path.display()))?,
            ),
        };
        let text = text::decode(content.expose())
            .with_context(|| format!("{} is not UTF-8 or UTF-16 text", path.display()))?;
        self.add(&text, sections);
        Ok(())
    }

    fn add(&mut self, text: &str, sections: &[String]) {
        // The indentation of a setting without a value, below which come settings of its own.
        let (mut is_wanted, mut nested_below) = (false, None);
        for whole in text.split(['\n', '\r']) {
            let (line, indent) = (whole.trim(), whole.len() - whole.trim_start().len());
            if line.is_empty()
                || line.starts_with(['#', ';'])
                || nested_below.is_some_and(|outer| indent > outer)
            {
                continue;
            }
            nested_below = None;
            if let Some((header, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']'))
            {
                let words: Vec<_> =
                    header.split_whitespace().map(|word| word.trim_matches(['"', '\''])).collect();
                is_wanted = sections.contains(&words.join(" "));
            } else if let Some((name, value)) = line.split_once('=').filter(|_| is_wanted) {
                nested_below = value.trim().is_empty().then_some(indent);
                self.0.insert(name.trim().to_ascii_lowercase(), value.trim().to_owned().into());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_settings_of_the_wanted_section_count() {
        let text = "[default]\nregion=a\n[ profile  \"x\" ] ; note\r\n Region = b\r# region = c\n s3 =\n   region = d\n\
            credential_process = run --a=b\n[x]\nregion = e";
        let mut profile = Profile::default();
        profile.add(text, &["profile x".into()]);
        assert_eq!(
            [profile.get("region"), profile.get("credential_process"), profile.get("s3")],
            [Some("b"), Some("run --a=b"), None]
        );
    }
}
