//! The condition keys that the agent supplies. A policy that names another gets a warning.

use std::collections::BTreeSet;

use super::Policy;

/// One that ends with a slash stands for every key that starts with it.
const SUPPLIED: &[&str] = &[
    "acm-pca:TemplateArn",
    "aws:CurrentTime",
    "aws:EpochTime",
    "aws:MultiFactorAuthPresent",
    "aws:OriginIdentity/Subject",
    "aws:OriginIdentity/SubjectType",
    "aws:PrincipalAccount",
    "aws:PrincipalArn",
    "aws:PrincipalIsAWSService",
    "aws:PrincipalTag/",
    "aws:PrincipalType",
    "aws:Referer",
    "aws:RequestTag/",
    "aws:RequestedRegion",
    "aws:ResourceAccount",
    "aws:ResourceTag/",
    "aws:SecureTransport",
    "aws:SourceIdentity",
    "aws:SourceIp",
    "aws:TagKeys",
    "aws:TokenIssueTime",
    "aws:UserAgent",
    "aws:ViaAWSMCPService",
    "aws:ViaAWSService",
    "aws:userid",
    "aws:username",
    "iam:PassedToService",
    "keyward:Attested",
    "keyward:EndorsementKey",
    "keyward:Host",
    "keyward:LifetimeSeconds",
    "keyward:Names",
    "keyward:Subject",
    "kms:ResourceAliases",
    "rbin:Attribute/ResourceType",
    "rbin:Request/ResourceType",
    "secretsmanager:AddReplicaRegions",
    "secretsmanager:BlockPublicPolicy",
    "secretsmanager:Description",
    "secretsmanager:ForceDeleteWithoutRecovery",
    "secretsmanager:ForceOverwriteReplicaSecret",
    "secretsmanager:KmsKeyArn",
    "secretsmanager:KmsKeyId",
    "secretsmanager:ModifyRotationRules",
    "secretsmanager:Name",
    "secretsmanager:RecoveryWindowInDays",
    "secretsmanager:ResourceTag/",
    "secretsmanager:RotateImmediately",
    "secretsmanager:RotationLambdaARN",
    "secretsmanager:SecretId",
    "secretsmanager:SecretPrimaryRegion",
    "secretsmanager:VersionId",
    "secretsmanager:VersionStage",
    "secretsmanager:resource/AllowRotationLambdaArn",
];

const SUPPLIED_TO_TRUST_POLICIES: &[&str] = &[
    "aws:CurrentTime",
    "aws:EpochTime",
    "aws:OriginIdentity/Subject",
    "aws:OriginIdentity/SubjectType",
    "aws:PrincipalArn",
    "aws:PrincipalIsAWSService",
    "aws:PrincipalServiceName",
    "aws:PrincipalServiceNamesList",
    "aws:PrincipalTag/",
    "aws:PrincipalType",
    "aws:Referer",
    "aws:RequestedRegion",
    "aws:ResourceAccount",
    "aws:SecureTransport",
    "aws:SourceAccount",
    "aws:SourceArn",
    "aws:SourceIdentity",
    "aws:SourceIp",
    "aws:UserAgent",
    "aws:ViaAWSMCPService",
    "aws:ViaAWSService",
    "aws:userid",
    "keyward:Attested",
    "keyward:EndorsementKey",
    "keyward:Host",
    "sts:RoleSessionName",
    "sts:SourceIdentity",
];

/// The requests that a policy is evaluated for.
#[derive(Clone, Copy)]
pub enum Judges {
    Calls,
    /// Requests for a role's session.
    Trust,
}

impl Judges {
    pub fn supplies(self, key: &str) -> bool {
        let table = match self {
            Self::Calls => SUPPLIED,
            Self::Trust => SUPPLIED_TO_TRUST_POLICIES,
        };
        table.iter().any(|known| {
            let compared = if known.ends_with('/') { key.get(..known.len()) } else { Some(key) };
            compared.is_some_and(|key| key.eq_ignore_ascii_case(known))
        })
    }
}

impl Policy {
    /// The keys of its conditions and variables that no request ever has, as its author wrote them.
    pub fn unsupplied_keys(&self, judges: Judges) -> BTreeSet<&str> {
        let named = self.statements.iter().flat_map(|statement| {
            let in_resources =
                statement.resources.patterns.iter().flat_map(|pattern| pattern.variables());
            in_resources.chain(statement.conditions.iter().flat_map(|condition| condition.keys()))
        });
        named.filter(|key| !judges.supplies(key)).collect()
    }
}

/// A condition key. It keeps its spelling for messages, but is looked up whatever its case.
#[derive(Clone, Debug)]
pub(super) struct Key {
    pub written: String,
    pub lower_case: String,
}

impl Key {
    pub fn new(written: &str) -> Self {
        Self { written: written.to_owned(), lower_case: written.to_lowercase() }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::policy::PolicyKind;

    #[test]
    fn keys_that_are_never_supplied_are_found_in_conditions_and_variables() {
        let text = json!({"Version": "2012-10-17", "Statement": {
            "Effect": "Deny",
            "Action": "*",
            "Resource": ["${aws:username}", "${aws:usernme}"],
            "Condition": {"StringEquals": {
                "AWS:sourceip": "${aws:PrincipalOrgID, 'none'}",
                "aws:ResourceTag/team": "a",
                "aws:ResourceTag": "a",
                "aws:SourceArn": "a",
            }},
        }});
        let policy = Policy::parse(&text.to_string(), PolicyKind::Identity).unwrap();
        assert_eq!(
            Vec::from_iter(policy.unsupplied_keys(Judges::Calls)),
            ["aws:PrincipalOrgID", "aws:ResourceTag", "aws:SourceArn", "aws:usernme"]
        );
        let in_trust_policy = policy.unsupplied_keys(Judges::Trust);
        assert!(
            in_trust_policy.contains("aws:username") && !in_trust_policy.contains("aws:SourceArn")
        );
    }
}
