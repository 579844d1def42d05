//! The lines of an AWS profile that gets its credentials with an enrolled certificate.

use anyhow::{Context, ensure};
use keyward_base::arn::Arn;
use keyward_base::text::shell_word;
use keyward_client::enrollment::{CERTIFICATE, CHAIN, Enrollment};

pub struct Profile<'a> {
    /// Such as `profile web`.
    pub section: &'a str,
    pub trust_anchor_arn: &'a str,
    pub profile_arn: &'a str,
    pub role_arn: &'a str,
    /// Where the helper reaches the agent. SDKs do too, unless it is a socket.
    pub endpoint: &'a str,
    pub ca_bundle: Option<String>,
}

impl Profile<'_> {
    pub fn text(&self, enrollment: &Enrollment) -> anyhow::Result<String> {
        let helper = std::env::current_exe()?.with_file_name("keyward-credential-helper");
        let flags = [
            ("--certificate", Some(enrollment.path(CERTIFICATE))),
            ("--intermediates", Some(enrollment.path(CHAIN))),
            ("--private-key", Some(enrollment.key_name())),
            ("--tpm-device", enrollment.key.tpm()),
            ("--trust-anchor-arn", Some(self.trust_anchor_arn.into())),
            ("--profile-arn", Some(self.profile_arn.into())),
            ("--role-arn", Some(self.role_arn.into())),
            ("--endpoint", Some(self.endpoint.into())),
            ("--ca-bundle", self.ca_bundle.clone()),
        ];
        let flags: String = flags
            .into_iter()
            .filter_map(|(flag, value)| Some(format!(" {flag} {}", shell_word(&value?))))
            .collect();
        let region =
            Arn::parse(self.trust_anchor_arn).context("--trust-anchor-arn is not an ARN")?.region;
        let mut lines = vec![
            format!("[{}]", self.section),
            format!("region = {region}"),
            format!(
                "credential_process = {} credential-process{flags}",
                shell_word(&helper.to_string_lossy())
            ),
        ];
        lines.extend(
            (!self.endpoint.starts_with("unix://"))
                .then(|| format!("endpoint_url = {}", self.endpoint)),
        );
        lines.extend(self.ca_bundle.iter().map(|path| format!("ca_bundle = {path}")));
        ensure!(
            !lines.iter().any(|line| line.contains(char::is_control)),
            "a path, URL or ARN holds a control character"
        );
        Ok(lines.join("\n") + "\n")
    }
}
