//! An invitation as one line of text: where the agent is, what verifies it, and any secret.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;

use crate::secret::SecretBytes;

pub const PREFIX: &str = "kwi1.";
/// So that a line which was cut short in pasting is noticed.
const END: &str = ".end";

pub struct Invitation {
    pub url: String,
    /// Letters and digits. A host that is registered by its TPM needs none.
    pub secret: Option<SecretBytes>,
    /// In DER. With none, the system's roots verify the agent.
    pub roots: Vec<Vec<u8>>,
}

impl Invitation {
    pub fn encode(&self) -> SecretBytes {
        let start = format!("{PREFIX}{}.", BASE64.encode(&self.url));
        let roots: String =
            self.roots.iter().map(|der| format!(".{}", BASE64.encode(der))).collect();
        let secret = self.secret.as_ref().map_or(&[][..], SecretBytes::expose);
        [start.as_bytes(), secret, roots.as_bytes(), END.as_bytes()].concat().into()
    }

    /// Takes it from the text around it, such as JSON, and across line breaks. No error quotes it.
    pub fn decode(text: &str) -> Result<Self, &'static str> {
        let joined = zeroize::Zeroizing::new(text.split_whitespace().collect::<String>());
        let (_, rest) =
            joined.split_once(PREFIX).ok_or("it is not an invitation, which starts with kwi1.")?;
        let (body, _) = rest.rsplit_once(END).ok_or("the invitation is cut short")?;
        let damaged = "the invitation is damaged";
        let [url, secret, roots @ ..] = &body.split('.').collect::<Vec<_>>()[..] else {
            return Err(damaged);
        };
        let url =
            BASE64.decode(url).ok().and_then(|url| String::from_utf8(url).ok()).ok_or(damaged)?;
        Ok(Self {
            url: checked_url(&url).map_err(|_| damaged)?,
            secret: Some(secret.as_bytes().to_vec().into()).filter(|_| !secret.is_empty()),
            roots: roots
                .iter()
                .map(|root| BASE64.decode(root).map_err(|_| damaged))
                .collect::<Result<_, _>>()?,
        })
    }
}

/// The address of an agent's TLS listener, without a final slash.
pub fn checked_url(text: &str) -> Result<String, &'static str> {
    let url = text.trim_end_matches('/');
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte);
    match url.strip_prefix("https://") {
        Some(authority) if !authority.is_empty() && authority.bytes().all(is_plain) => {
            Ok(url.to_owned())
        }
        _ => {
            Err("must be https:// with a host and a port, such as https://keyward.example.com:8443")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_survives_wrapping_and_no_shortened_one_is_taken() {
        let secret = Some(SecretBytes::from(b"abc".to_vec()));
        let sent = Invitation {
            url: "https://[::1]:1".into(),
            secret,
            roots: vec![vec![0xff; 9], vec![1]],
        };
        let text = String::from_utf8(sent.encode().expose().to_vec()).unwrap();
        let wrapped = format!("{{\"Invitation\": \"{}\r\n {}\"}}", &text[..9], &text[9..]);
        let read = Invitation::decode(&wrapped).unwrap();
        assert_eq!((read.url, read.secret, read.roots), (sent.url, sent.secret, sent.roots));
        assert!((0..text.len()).all(|end| Invitation::decode(&text[..end]).is_err()));
    }
}
