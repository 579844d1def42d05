//! The requests and replies of Keyward's own operations.

use keyward_base::bounded::{List, Number, SecretText, Text};
use keyward_core::Error;
use keyward_core::identity::credentials::CredentialKind;
use keyward_core::keys::WrapMethod;
use keyward_core::tags::Tag;

use crate::aws::members::Epoch;
use crate::aws::paging::Page;

const MAX_TOKEN_SECONDS: i64 = 100 * 366 * 86_400;

requests! {
    pub struct CreateUser {
        pub user_name: Text<1, 64>,
        pub policy: Option<String>,
        pub unix_uid: Option<u32>,
        pub unix_gid: Option<u32>,
        pub tags: Option<Vec<Tag>>,
    }

    pub struct UpdateUser {
        pub user_name: Text<1, 64>,
        pub policy: Option<String>,
        pub unix_uid: Option<u32>,
        pub unix_gid: Option<u32>,
        pub remove_unix_uid: Option<bool>,
        pub remove_unix_gid: Option<bool>,
        pub tags: Option<Vec<Tag>>,
        pub remove_tags: Option<List<Text<1, 128>, 0, 50>>,
    }

    pub struct NamedUser {
        pub user_name: Text<1, 64>,
    }

    pub struct PutUserPolicy {
        pub user_name: Text<1, 64>,
        pub policy: String,
    }

    pub struct CreateToken {
        pub user_name: Text<1, 64>,
        pub ttl_seconds: Option<Number<1, MAX_TOKEN_SECONDS>>,
        pub max_ttl_seconds: Option<Number<1, MAX_TOKEN_SECONDS>>,
    }

    pub struct DeleteCredential {
        pub user_name: Text<1, 64>,
        pub credential_id: Text<1, 128>,
    }

    pub struct Named {
        pub name: Text<1, 64>,
    }

    pub struct PutRole {
        pub name: Text<1, 64>,
        pub trust_policy: Option<String>,
        pub policy: Option<String>,
        pub max_session_duration: Option<Number<900, 43_200>>,
    }

    pub struct PutPolicy {
        pub name: Text<1, 64>,
        pub policy: String,
    }

    pub struct CreateKey {
        pub name: Text<1, 256>,
        pub tags: Option<Vec<Tag>>,
        pub device: Option<Text<1, 64>>,
    }

    pub struct NamedKey {
        pub key_id: Text<1, 2048>,
    }

    pub struct MoveKeys {
        pub device: String,
    }

    pub struct RotateKey {
        pub key_id: Text<1, 2048>,
        pub device: Option<Text<1, 64>>,
    }

    pub struct Listing {
        pub max_results: Option<Number<1, 1000>>,
        pub next_token: Option<String>,
    }
}

impl Listing {
    pub fn page(&self, listing: String) -> Result<Page<String>, Error> {
        Page::new(listing, self.next_token.as_deref(), self.max_results, 100)
    }
}

replies! {
    pub struct UserList {
        pub users: Vec<User>,
        pub next_token: Option<String>,
    }

    pub struct User {
        pub arn: String,
        pub user_name: String,
        pub user_id: String,
        pub created_at: Epoch,
        pub policy: Option<String>,
        pub unix_uid: Option<u32>,
        pub unix_gid: Option<u32>,
        pub tags: Vec<Tag>,
        /// Only GetUser lists them.
        pub credentials: Option<Vec<Credential>>,
    }

    pub struct Credential {
        pub id: String,
        pub r#type: CredentialKind,
        pub created_at: Epoch,
        pub expires_at: Option<Epoch>,
    }

    pub struct NewAccessKey {
        pub access_key_id: String,
        pub secret_access_key: SecretText<256>,
    }

    pub struct NewToken {
        pub token_id: String,
        pub token: SecretText<256>,
        pub expires_at: Option<Epoch>,
    }

    pub struct Role {
        pub arn: String,
        pub name: String,
        pub role_id: String,
        pub trust_policy: String,
        pub policy: String,
        pub max_session_duration: i64,
        pub created_at: Epoch,
    }

    pub struct RoleList {
        pub roles: Vec<Role>,
        pub next_token: Option<String>,
    }

    pub struct NamedPolicy {
        pub arn: String,
        pub name: String,
        pub policy: String,
    }

    pub struct PolicyList {
        pub policies: Vec<NamedPolicy>,
        pub next_token: Option<String>,
    }

    pub struct Key {
        pub arn: String,
        pub key_id: String,
        pub alias: String,
        pub enabled: bool,
        pub version: u32,
        pub device: String,
        pub method: WrapMethod,
        pub created_at: Epoch,
        pub data_keys: i64,
        pub data_keys_to_rewrap: i64,
        pub rotating: bool,
        pub tags: Vec<Tag>,
        pub rotation_failure: Option<String>,
    }

    pub struct KeyList {
        pub keys: Vec<Key>,
        pub next_token: Option<String>,
    }

    pub struct MovedKeys {
        pub moving: Vec<String>,
        pub staying: Vec<StayingKey>,
    }

    pub struct StayingKey {
        pub arn: String,
        pub name: String,
        pub device: String,
        pub reason: &'static str,
    }
}
