//! Keyward's own API, which the commands use: users, roles, keys, backups and the audit log.
//!
//! The operations that extend an AWS service are in that service's `EXTRAS`.

pub mod audit;
mod backups;
mod keys;
mod roles;
pub mod status;
mod users;
mod wire;

use keyward_core::ErrorKind::AlreadyExists;
use keyward_core::call::Call;
use keyward_core::kv::import::{ImportKey, ImportState};
use keyward_core::{Error, Services};

use crate::aws::{Api, Codes, VALIDATION};

const IDENTITIES: Codes = &[VALIDATION[0], (AlreadyExists, "EntityAlreadyExistsException")];
const KEYS: Codes = &[VALIDATION[0], (AlreadyExists, "AlreadyExistsException")];

pub static API: Api = Api::own(operations! {
    CreateUser: Changes, IDENTITIES, users::create_user;
    UpdateUser: Changes, IDENTITIES, users::update_user;
    GetUser: Reads, IDENTITIES, users::get_user;
    ListUsers: Reads, IDENTITIES, users::list_users;
    DeleteUser: Changes, IDENTITIES, users::delete_user;
    PutUserPolicy: Changes, IDENTITIES, users::put_user_policy;
    DeleteUserPolicy: Changes, IDENTITIES, users::delete_user_policy;
    CreateAccessKey: Changes, IDENTITIES, users::create_access_key;
    CreateToken: Changes, IDENTITIES, users::create_token;
    DeleteCredential: Changes, IDENTITIES, users::delete_credential;
    CreateRole: Changes, IDENTITIES, roles::create_role;
    UpdateRole: Changes, IDENTITIES, roles::update_role;
    GetRole: Reads, IDENTITIES, roles::get_role;
    ListRoles: Reads, IDENTITIES, roles::list_roles;
    DeleteRole: Changes, IDENTITIES, roles::delete_role;
    PutPolicy: Changes, IDENTITIES, roles::put_policy;
    GetPolicy: Reads, IDENTITIES, roles::get_policy;
    ListPolicies: Reads, IDENTITIES, roles::list_policies;
    DeletePolicy: Changes, IDENTITIES, roles::delete_policy;
    CreateKey: Changes, KEYS, keys::create_key;
    DescribeKey: Reads, KEYS, keys::describe_key;
    ListKeys: Reads, KEYS, keys::list_keys;
    RotateKey: Changes, KEYS, keys::rotate_key;
    DisableKey: Changes, KEYS, keys::disable_key;
    EnableKey: Changes, KEYS, keys::enable_key;
    DeleteKey: Changes, KEYS, keys::delete_key;
    ImportKvSecret: Changes, VALIDATION, import_kv;
    VerifyAuditLog: Reads, VALIDATION, audit::verify_audit_log;
    ReadAuditLog: Reads, VALIDATION, audit::read_audit_log;
    ListAuditKeys: Reads, VALIDATION, audit::list_audit_keys;
    AcceptAuditLoss: Changes, VALIDATION, audit::accept_loss;
    GetStatus: Reads, VALIDATION, status::status;
    MoveKeys: Changes, KEYS, keys::move_keys;
    CreateBackup: Changes, VALIDATION, backups::create;
    ReadBackup: Reads, VALIDATION, backups::read;
    DeleteBackup: Reads, VALIDATION, backups::delete;
});

async fn import_kv(
    services: &Services,
    call: &Call,
    request: ImportKey,
) -> Result<ImportState, Error> {
    services.kv.import(services.kv.authorize_import(call, request).await?).await
}
