//! The requests and replies of the operations on hosts.

use keyward_base::bounded::{Blob, List, Number, SecretBlob, SecretText, Text};
use keyward_core::hosts::State;
use keyward_pki::crl::RevocationReason;

use crate::aws::members::Epoch;

const YEAR: i64 = 366 * 86_400;

requests! {
    pub struct NewHost {
        pub name: Text<1, 63>,
        pub certificate_authority_arn: Text<1, 200>,
        pub role: Text<1, 200>,
        pub dns_names: Option<List<Text<1, 253>, 0, 20>>,
        pub validity_seconds: Option<Number<3600, { 10 * YEAR }>>,
        pub ttl_seconds: Option<Number<1, YEAR>>,
        pub endorsement_key: Option<Text<1, 200>>,
        pub require_attestation: Option<bool>,
        pub url: Option<Text<1, 300>>,
    }

    pub struct ListHosts {
        pub max_results: Option<Number<1, 1000>>,
        pub next_token: Option<String>,
    }

    pub struct RevokeHost {
        pub name: Text<1, 63>,
        pub revocation_reason: Option<RevocationReason>,
    }

    pub struct ChallengeHost {
        pub secret: Option<SecretText<128>>,
        pub endorsement_keys: List<EndorsementKey, 1, 4>,
        pub attestation_key: Blob<1, 2048>,
    }

    pub struct EndorsementKey {
        pub public_area: Blob<1, 2048>,
        pub certificate: Option<Blob<1, 4096>>,
    }

    pub struct JoinHost {
        pub secret: Option<SecretText<128>>,
        pub csr: Blob<1, 8192>,
        pub attestation: Option<Attestation>,
    }

    pub struct Attestation {
        pub challenge_id: Text<1, 64>,
        pub secret: SecretBlob<64>,
        pub public_area: Blob<1, 2048>,
        pub statement: Blob<1, 2048>,
        pub signature: Blob<1, 2048>,
    }
}

replies! {
    pub struct Invited {
        pub invitation: SecretText<{ usize::MAX }>,
        pub name: String,
        pub expires_at: Epoch,
    }

    pub struct HostList {
        pub hosts: Vec<Host>,
        pub next_token: Option<String>,
    }

    pub struct Host {
        pub name: String,
        pub status: State,
        pub dns_names: Vec<String>,
        pub attested: bool,
        pub endorsement_key: Option<String>,
        pub certificate_authority_arn: String,
        pub role_arn: String,
        pub serial: Option<String>,
        pub invited_by: String,
        pub invited_at: Epoch,
        pub joined_at: Option<Epoch>,
        pub last_contact: Option<Epoch>,
        /// Of the newest certificate, or before that of the invitation.
        pub expires_at: Epoch,
        pub revoked_at: Option<Epoch>,
    }

    pub struct Revoked {
        pub serials: Vec<String>,
    }

    pub struct Challenge {
        pub challenge_id: String,
        pub endorsement_key_index: usize,
        pub credential_blob: Blob<0, 0>,
        pub encrypted_seed: Blob<0, 0>,
        pub nonce: Blob<0, 0>,
    }

    pub struct NoChallenge {
        pub reason: String,
    }

    pub struct Enrolled {
        pub name: String,
        pub attested: bool,
        pub certificate: String,
        pub certificate_chain: Option<String>,
        /// Empty if the system's roots verify the agent.
        pub trust_bundle: Option<String>,
        pub region: String,
        pub trust_anchor_arn: String,
        pub profile_arn: String,
        pub role_arn: String,
    }
}
