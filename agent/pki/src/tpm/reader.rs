//! The TPM's encoding: big-endian numbers, and byte strings after their length.

use crate::Malformed;
use crate::algorithm::Hash;

pub const NULL_ALGORITHM: u16 = 0x10;

pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (first, rest) = self.0.split_first_chunk().ok_or_else(cut_short)?;
        self.0 = rest;
        Ok(*first)
    }

    pub fn u16(&mut self) -> Result<u16, Malformed> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Malformed> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn sized(&mut self) -> Result<&'a [u8], Malformed> {
        let length = self.u16()?.into();
        let (first, rest) = self.0.split_at_checked(length).ok_or_else(cut_short)?;
        self.0 = rest;
        Ok(first)
    }

    pub fn hash(&mut self) -> Result<Hash, Malformed> {
        match self.u16()? {
            0x0b => Ok(Hash::Sha256),
            0x0c => Ok(Hash::Sha384),
            0x0d => Ok(Hash::Sha512),
            other => {
                Err(Malformed(format!("its hash {other:#x} is not SHA-256, SHA-384 or SHA-512")))
            }
        }
    }

    pub fn finish(self) -> Result<(), Malformed> {
        if self.0.is_empty() { Ok(()) } else { Err(Malformed::new("it has bytes after its end")) }
    }
}

/// For the short strings that the verifier makes itself.
pub fn sized(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

fn cut_short() -> Malformed {
    Malformed::new("it is cut short")
}
