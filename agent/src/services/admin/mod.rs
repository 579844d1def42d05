//! Keyward's own operations, which the commands use: users, roles, keys, backups and the audit log.

pub mod audit;
mod backups;
pub mod checkpoints;
mod keys;
pub mod retention;
mod roles;
pub mod status;
mod users;
pub mod wire;

use std::sync::Arc;

pub use backups::Backups;
pub use checkpoints::Checkpoints;
pub use keys::{find_key, key_arn, new_key};
use tokio_util::sync::CancellationToken;

use super::{Api, Core};

const INVALID: &str = "ValidationException";

pub static API: Api = Api {
    target: "Keyward",
    service: "keyward",
    operations: operations! {
        CreateUser: Changes, INVALID, admin.create_user;
        GetUser: Reads, INVALID, admin.get_user;
        ListUsers: Reads, INVALID, admin.list_users;
        DeleteUser: Changes, INVALID, admin.delete_user;
        PutUserPolicy: Changes, INVALID, admin.put_user_policy;
        DeleteUserPolicy: Changes, INVALID, admin.delete_user_policy;
        CreateAccessKey: Changes, INVALID, admin.create_access_key;
        CreateToken: Changes, INVALID, admin.create_token;
        DeleteCredential: Changes, INVALID, admin.delete_credential;
        CreateRole: Changes, INVALID, admin.create_role;
        UpdateRole: Changes, INVALID, admin.update_role;
        GetRole: Reads, INVALID, admin.get_role;
        ListRoles: Reads, INVALID, admin.list_roles;
        DeleteRole: Changes, INVALID, admin.delete_role;
        PutPolicy: Changes, INVALID, admin.put_policy;
        GetPolicy: Reads, INVALID, admin.get_policy;
        ListPolicies: Reads, INVALID, admin.list_policies;
        DeletePolicy: Changes, INVALID, admin.delete_policy;
        CreateKey: Changes, INVALID, admin.create_key;
        DescribeKey: Reads, INVALID, admin.describe_key;
        ListKeys: Reads, INVALID, admin.list_keys;
        RotateKey: Changes, INVALID, admin.rotate_key;
        DisableKey: Changes, INVALID, admin.disable_key;
        EnableKey: Changes, INVALID, admin.enable_key;
        DeleteKey: Changes, INVALID, admin.delete_key;
        PutReplica: Changes, INVALID, secrets.put_replica;
        DeleteReplica: Changes, INVALID, secrets.delete_replica;
        ListRetained: Reads, INVALID, bin.list_items;
        DescribeRetained: Reads, INVALID, bin.get_item;
        RestoreRetained: Changes, INVALID, bin.restore;
        ImportKvSecret: Changes, INVALID, kv.import;
        VerifyAuditLog: Reads, INVALID, admin.verify_audit_log;
        ReadAuditLog: Reads, INVALID, admin.read_audit_log;
        ListAuditKeys: Reads, INVALID, admin.list_audit_keys;
        GetStatus: Reads, INVALID, admin.status;
        MoveKeys: Changes, INVALID, admin.move_keys;
        CreateBackup: Changes, INVALID, backups.create;
        ReadBackup: Reads, INVALID, backups.read;
        DeleteBackup: Reads, INVALID, backups.delete;
        AdoptCertificateAuthority: Changes, INVALID, private_ca.adopt;
        ListCertificates: Reads, INVALID, private_ca.list_certificates;
    },
};

pub struct Admin {
    core: Arc<Core>,
    started_at: jiff::Timestamp,
    stop: CancellationToken,
}

impl Admin {
    pub fn new(core: Arc<Core>, stop: CancellationToken) -> Self {
        Self { started_at: core.clock.now(), core, stop }
    }
}
