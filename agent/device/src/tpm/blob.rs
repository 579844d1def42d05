//! How a TPM key is stored. A saved context would not do: it is void after a reboot.

use der::asn1::OctetString;
use der::{Decode, Encode, Sequence};
use tss_esapi::structures::{Auth, Private, Public};
use tss_esapi::traits::{Marshall, UnMarshall};

use crate::DeviceError;

pub struct KeyBlob {
    pub public: Public,
    /// Encrypted by the TPM under the parent.
    pub private: Private,
    /// Random. It keeps whoever shares the TPM or its bus from using the key while it is loaded.
    pub auth: Auth,
}

#[derive(Sequence)]
struct Encoded {
    public: OctetString,
    private: OctetString,
    auth: OctetString,
}

impl KeyBlob {
    pub fn to_der(&self) -> Result<Vec<u8>, DeviceError> {
        let encode = || {
            let octets = |bytes: &[u8]| OctetString::new(bytes).ok();
            Encoded {
                public: octets(&self.public.marshall().ok()?)?,
                private: octets(&self.private)?,
                auth: octets(&self.auth)?,
            }
            .to_der()
            .ok()
        };
        encode().ok_or_else(|| DeviceError::Failed("its key cannot be encoded".into()))
    }

    pub fn from_der(der: &[u8]) -> Option<Self> {
        let encoded = Encoded::from_der(der).ok()?;
        Some(Self {
            public: Public::unmarshall(encoded.public.as_bytes()).ok()?,
            private: encoded.private.as_bytes().try_into().ok()?,
            auth: encoded.auth.as_bytes().try_into().ok()?,
        })
    }
}
