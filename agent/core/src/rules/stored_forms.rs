//! The JSON in the database, as the first release wrote it. None of these texts may change.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::ca::{RevocationSettings, Settings};
use crate::federation::{Anchor, Profile};
use crate::retention::Terms;
use crate::secrets::ScheduleRules;

fn assert_is_kept<T: Serialize + DeserializeOwned>(lines: &[&str]) {
    let stored = lines.concat();
    assert_eq!(
        serde_json::to_string(&serde_json::from_str::<T>(&stored).unwrap()).unwrap(),
        stored
    );
}

#[test]
fn a_ca() {
    assert_is_kept::<Settings>(&[
        r#"{"Type":"ROOT","Configuration":{"KeyAlgorithm":"EC_prime256v1","#,
        r#""SigningAlgorithm":"SHA256WITHECDSA","Subject":{"Country":"DE","CommonName":"a"},"#,
        r#""CsrExtensions":{"KeyUsage":{"CRLSign":true},"SubjectInformationAccess":[{"#,
        r#""AccessMethod":{"AccessMethodType":"CA_REPOSITORY"},"AccessLocation":{"DnsName":"a"}}]}},"#,
        r#""UsageMode":"GENERAL_PURPOSE","SecurityStandard":"CCPC_LEVEL_1_OR_HIGHER"}"#,
    ]);
    assert_is_kept::<RevocationSettings>(&[
        r#"{"CrlConfiguration":{"Enabled":true,"ExpirationInDays":7,"CustomCname":"a","#,
        r#""S3BucketName":"abc","S3ObjectAcl":"PUBLIC_READ","#,
        r#""CrlDistributionPointExtensionConfiguration":{"OmitExtension":false},"#,
        r#""CrlType":"PARTITIONED","CustomPath":"b"},"#,
        r#""OcspConfiguration":{"Enabled":true,"OcspCustomCname":"c"}}"#,
    ]);
}

#[test]
fn a_rotation_schedule() {
    assert_is_kept::<ScheduleRules>(&[
        r#"{"AutomaticallyAfterDays":3,"Duration":"2h","ScheduleExpression":"rate(1 day)"}"#,
    ]);
}

#[test]
fn a_retention_rule() {
    assert_is_kept::<Terms>(&[
        r#"{"description":null,"retention":{"RetentionPeriodValue":9,"RetentionPeriodUnit":"DAYS"},"#,
        r#""included":[{"ResourceTagKey":"a","ResourceTagValue":"b"}],"#,
        r#""excluded":[{"ResourceTagKey":"c"}],"#,
        r#""lock":{"UnlockDelay":{"UnlockDelayValue":7,"UnlockDelayUnit":"DAYS"}},"unlocks_at":null}"#,
    ]);
}

#[test]
fn a_trust_anchor_and_a_profile() {
    assert_is_kept::<Anchor>(&[
        r#"{"source":{"sourceType":"AWS_ACM_PCA","sourceData":{"acmPcaArn":"a"}},"#,
        r#""notificationSettings":[{"enabled":true,"event":"CA_CERTIFICATE_EXPIRY","#,
        r#""threshold":9,"channel":"ALL"}]}"#,
    ]);
    assert_is_kept::<Profile>(&[
        r#"{"roleArns":["a"],"sessionPolicy":"b","managedPolicyArns":["c"],"durationSeconds":900,"#,
        r#""acceptRoleSessionName":false,"requireInstanceProperties":true,"#,
        r#""tipConfiguration":{"status":"ENABLED","subjectType":"user","subjectSource":"x509SAN/URI"},"#,
        r#""attributeMappings":[{"certificateField":"x509SAN","mappingRules":[{"specifier":"DNS"}]}],"#,
        r#""createdBy":"d"}"#,
    ]);
}
