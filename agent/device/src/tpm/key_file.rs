//! The `TSS2 PRIVATE KEY` format, which OpenSSL's provider, tpm2-tools and AWS's helper share.

use anyhow::{Context, bail};
use der::asn1::{ObjectIdentifier, OctetString};
use der::{Decode, Encode, Sequence};
use keyward_pki::asn1::Element;
use keyward_pki::pem::Label;
use keyward_pki::{asn1, pem};
use tss_esapi::structures::{Private, Public};
use tss_esapi::traits::{Marshall, UnMarshall};

const LOADABLE: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.23.133.10.1.3");

pub struct KeyFile {
    pub has_password: bool,
    /// A persistent handle or a hierarchy.
    pub parent: u32,
    pub public: Public,
    pub private: Private,
}

impl KeyFile {
    pub fn parse(content: &[u8]) -> anyhow::Result<Self> {
        let der = pem::decode_one(Label::TpmKey, content)?;
        let fields = Element::parse(&der)?.children(asn1::SEQUENCE)?;
        let [kind, optional @ .., parent, public, private] = &fields[..] else {
            bail!("it does not have the structure of a TSS2 key")
        };
        if kind.oid()? != LOADABLE {
            bail!("importable and sealed TSS2 keys are not supported, only loadable ones");
        }
        let mut has_password = true;
        for field in optional {
            match field.tag & 0x1f {
                // Read loosely, since some writers encode "true" as 1.
                0 => {
                    has_password = Element::parse(field.content)?.content_of(asn1::BOOLEAN)? == [0]
                }
                1..=3 => bail!("TSS2 keys with a policy or an import secret are not supported"),
                4 => {}
                _ => bail!(
                    "TSS2 keys under a derived RSA parent are not supported; persist the parent"
                ),
            }
        }
        let sized = |element: &Element<'_>| {
            anyhow::Ok(
                element
                    .content_of(asn1::OCTET_STRING)?
                    .get(2..)
                    .context("it is cut short")?
                    .to_vec(),
            )
        };
        Ok(Self {
            has_password,
            // Some write a persistent handle as a negative number.
            parent: i64::from_der(parent.encoded)? as u32,
            public: Public::unmarshall(&sized(public)?)
                .ok()
                .context("its public area is malformed")?,
            private: sized(private)?.try_into().ok().context("its private area is malformed")?,
        })
    }

    pub fn to_pem(&self) -> anyhow::Result<String> {
        #[derive(Sequence)]
        struct Encoded {
            kind: ObjectIdentifier,
            #[asn1(context_specific = "0")]
            empty_auth: bool,
            parent: u32,
            public: OctetString,
            private: OctetString,
        }
        let sized = |bytes: &[u8]| {
            anyhow::Ok(OctetString::new(
                [&u16::try_from(bytes.len())?.to_be_bytes(), bytes].concat(),
            )?)
        };
        let encoded = Encoded {
            kind: LOADABLE,
            empty_auth: !self.has_password,
            parent: self.parent,
            public: sized(&self.public.marshall()?)?,
            private: sized(&self.private)?,
        };
        Ok(pem::encode(Label::TpmKey, &encoded.to_der()?))
    }
}
