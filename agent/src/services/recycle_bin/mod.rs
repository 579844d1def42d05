//! Recycle Bin: retention rules, the gate that every final deletion passes, and what it retains.

pub mod gate;
mod items;
mod queries;
mod rule;
mod rules;
mod wire;

use std::sync::Arc;

pub use items::{Item, name_taken};
pub use queries::promised_until;
pub use wire::ResourceType;

use super::{Api, Core};

const INVALID: &str = "ValidationException";

pub static API: Api = Api {
    target: "",
    service: "rbin",
    operations: operations! {
        CreateRule: Changes, INVALID, bin.create_rule, "POST /rules" => 201;
        GetRule: Reads, INVALID, bin.get_rule, "GET /rules/{Identifier}" => 200;
        UpdateRule: Changes, INVALID, bin.update_rule, "PATCH /rules/{Identifier}" => 200;
        DeleteRule: Changes, INVALID, bin.delete_rule, "DELETE /rules/{Identifier}" => 204;
        ListRules: Reads, INVALID, bin.list_rules, "POST /list-rules" => 200;
        LockRule: Changes, INVALID, bin.lock_rule, "PATCH /rules/{Identifier}/lock" => 200;
        UnlockRule: Changes, INVALID, bin.unlock_rule, "PATCH /rules/{Identifier}/unlock" => 200;
        TagResource: Changes, INVALID, bin.tag, "POST /tags/{ResourceArn}" => 201;
        UntagResource: Changes, INVALID, bin.untag, "DELETE /tags/{ResourceArn}" => 204;
        ListTagsForResource: Reads, INVALID, bin.list_tags, "GET /tags/{ResourceArn}" => 200;
    },
};

pub struct RecycleBin {
    core: Arc<Core>,
    secrets: Arc<super::secrets_manager::SecretsManager>,
    kv: Arc<super::vault_kv::Kv>,
}

impl RecycleBin {
    pub fn new(
        core: Arc<Core>,
        secrets: Arc<super::secrets_manager::SecretsManager>,
        kv: Arc<super::vault_kv::Kv>,
    ) -> Self {
        Self { core, secrets, kv }
    }
}
