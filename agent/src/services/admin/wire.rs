//! The requests and replies of Keyward's own operations.

use serde::Serializer;

use crate::auth::credentials::CredentialKind;
use crate::aws::constraints::{Epoch, Number, Text};
use crate::aws::tags::Tag;
use crate::secret::Secret;

requests! {
    pub struct CreateUser {
        pub user_name: Text<1, 64>,
        pub policy: Option<String>,
        pub unix_uid: Option<u32>,
        pub unix_gid: Option<u32>,
        pub tags: Option<Vec<Tag>>,
    }

    pub struct NamedUser {
        pub user_name: Text<1, 64>,
    }

    pub struct PutUserPolicy {
        pub user_name: Text<1, 64>,
        pub policy: String,
    }

    pub struct DeleteCredential {
        pub user_name: Text<1, 64>,
        pub credential_id: Text<1, 128>,
    }

    pub struct ListUsers {
        pub max_results: Option<Number<1, 1000>>,
        pub next_token: Option<String>,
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
    }

    pub struct NewAccessKey {
        pub access_key_id: String,
        #[serde(serialize_with = "expose")]
        pub secret_access_key: Secret,
    }

    pub struct NewToken {
        pub token_id: String,
        #[serde(serialize_with = "expose")]
        pub token: Secret,
    }

    pub struct VerifiedLog {
        pub records: u64,
        pub last_hash: String,
    }
}

fn expose<S: Serializer>(secret: &Secret, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&String::from_utf8_lossy(secret.expose()))
}
