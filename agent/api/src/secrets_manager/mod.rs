//! AWS Secrets Manager.

mod policies;
mod replication;
mod rotation;
mod secrets;
mod versions;
mod wire;

use keyward_core::secrets::Secret;
use keyward_core::{Error, ErrorKind, Services};

use crate::aws::{Api, Codes, VALIDATION};

const CODES: Codes = &[(ErrorKind::Invalid, "InvalidParameterException")];

pub static API: Api = Api {
    target: "secretsmanager",
    service: "secretsmanager",
    operations: operations! {
        CreateSecret: Changes, CODES, secrets::create;
        DescribeSecret: Reads, CODES, secrets::describe;
        UpdateSecret: Changes, CODES, secrets::update;
        DeleteSecret: Changes, CODES, secrets::delete;
        RestoreSecret: Changes, CODES, secrets::restore;
        ListSecrets: Reads, CODES, secrets::list;
        GetSecretValue: Reads, CODES, versions::get_value;
        BatchGetSecretValue: Reads, CODES, versions::get_values;
        PutSecretValue: Changes, CODES, versions::put_value;
        UpdateSecretVersionStage: Changes, CODES, versions::move_stage;
        ListSecretVersionIds: Reads, CODES, versions::list_versions;
        GetRandomPassword: Reads, CODES, versions::random_password;
        TagResource: Changes, CODES, policies::tag;
        UntagResource: Changes, CODES, policies::untag;
        PutResourcePolicy: Changes, CODES, policies::put_policy;
        GetResourcePolicy: Reads, CODES, policies::get_policy;
        DeleteResourcePolicy: Changes, CODES, policies::delete_policy;
        ListResourcePolicies: Reads, CODES, policies::list_policies;
        ValidateResourcePolicy: Reads, CODES, policies::validate_policy;
        RotateSecret: Changes, CODES, rotation::rotate;
        CancelRotateSecret: Changes, CODES, rotation::cancel_rotation;
        ReplicateSecretToRegions: Changes, CODES, replication::replicate;
        RemoveRegionsFromReplication: Changes, CODES, replication::remove_replicas;
        StopReplicationToReplica: Changes, CODES, replication::promote;
        AssociateCrossAccountReplica: Reads, CODES, replication::refuse_cross_account;
        DisassociateCrossAccountReplica: Reads, CODES, replication::refuse_cross_account;
    },
};

/// What Keyward's own API adds, for the agent of a replica's primary.
pub static EXTRAS: Api = Api::own(operations! {
    PutReplica: Changes, VALIDATION, replication::put_replica;
    DeleteReplica: Changes, VALIDATION, replication::delete_replica;
});

/// The reply that most operations start from.
fn identify(services: &Services, secret: &Secret) -> wire::Changed {
    wire::Changed {
        arn: services.secrets.arn(secret),
        name: Some(secret.name.clone()),
        ..Default::default()
    }
}

fn no_partners(member: &str) -> Error {
    Error::invalid(format!("{member}: secrets that a third party manages are not supported"))
}
