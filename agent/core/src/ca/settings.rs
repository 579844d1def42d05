//! What is fixed when a CA is made. The names in quotes are the stored ones, and never change.

use keyward_base::named_enum;
use keyward_pki::algorithm::{KeyAlgorithm, SigningAlgorithm};

use super::names::{CsrExtensions, Subject};

named_enum! {
    pub enum AuthorityType {
        Root = "ROOT",
        Subordinate = "SUBORDINATE",
    }
}

named_enum! {
    pub enum UsageMode {
        GeneralPurpose = "GENERAL_PURPOSE",
        ShortLived = "SHORT_LIVED_CERTIFICATE",
    }
}

named_enum! {
    pub enum SecurityStandard {
        FipsLevel2 = "FIPS_140_2_LEVEL_2_OR_HIGHER",
        FipsLevel3 = "FIPS_140_2_LEVEL_3_OR_HIGHER",
        CcpcLevel1 = "CCPC_LEVEL_1_OR_HIGHER",
    }
}

stored! { "PascalCase":
    pub struct Settings {
        #[serde(rename = "Type")]
        pub kind: AuthorityType,
        #[serde(rename = "Configuration")]
        pub identity: Identity,
        pub usage_mode: UsageMode,
        pub security_standard: Option<SecurityStandard>,
    }

    /// The CA's name and key, as its CSR states them.
    pub struct Identity {
        pub key_algorithm: KeyAlgorithm,
        pub signing_algorithm: SigningAlgorithm,
        pub subject: Subject,
        pub csr_extensions: Option<CsrExtensions>,
    }
}
