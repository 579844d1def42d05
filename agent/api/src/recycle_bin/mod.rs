//! AWS Recycle Bin.

mod items;
mod rules;
mod wire;

use crate::aws::{Api, VALIDATION};

pub static API: Api = Api {
    target: "",
    service: "rbin",
    operations: operations! {
        CreateRule: Changes, VALIDATION, rules::create_rule, "POST /rules" => 201;
        GetRule: Reads, VALIDATION, rules::get_rule, "GET /rules/{Identifier}" => 200;
        UpdateRule: Changes, VALIDATION, rules::update_rule, "PATCH /rules/{Identifier}" => 200;
        DeleteRule: Changes, VALIDATION, rules::delete_rule, "DELETE /rules/{Identifier}" => 204;
        ListRules: Reads, VALIDATION, rules::list_rules, "POST /list-rules" => 200;
        LockRule: Changes, VALIDATION, rules::lock_rule, "PATCH /rules/{Identifier}/lock" => 200;
        UnlockRule: Changes, VALIDATION, rules::unlock_rule, "PATCH /rules/{Identifier}/unlock" => 200;
        TagResource: Changes, VALIDATION, rules::tag, "POST /tags/{ResourceArn}" => 201;
        UntagResource: Changes, VALIDATION, rules::untag, "DELETE /tags/{ResourceArn}" => 204;
        ListTagsForResource: Reads, VALIDATION, rules::list_tags, "GET /tags/{ResourceArn}" => 200;
    },
};

/// What Keyward's own API adds.
pub static EXTRAS: Api = Api::own(operations! {
    ListRetained: Reads, VALIDATION, items::list;
    DescribeRetained: Reads, VALIDATION, items::get;
    RestoreRetained: Changes, VALIDATION, items::restore;
});
