//! Verifies AWS Signature Version 4, in a header or in the query string.

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::hmac;
use hyper::header::{AUTHORIZATION, HOST, HeaderName, HeaderValue};
use hyper::http::request::Parts;
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp, civil};
use keyward_base::secret::SecretBytes;
use keyward_base::sigv4::{CERTIFICATE_HEADER, CHAIN_HEADER, DATE_FORMAT, ENCODED};
use keyward_base::{clock, query};
use keyward_core::{Error, ErrorKind};
use percent_encoding::{AsciiSet, percent_decode_str, percent_encode};

use super::Scope;
use crate::aws::json_protocol::TARGET_HEADER;

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const MAX_SKEW: SignedDuration = SignedDuration::from_mins(15);
const MAX_PRESIGNED_SECONDS: i64 = 7 * 24 * 3600;
const ENCODED_IN_PATH: &AsciiSet = &ENCODED.remove(b'/');
/// Headers that decide what a request does, and so must be signed when present.
static MUST_BE_SIGNED: [HeaderName; 4] = [
    HOST,
    TARGET_HEADER,
    HeaderName::from_static(CERTIFICATE_HEADER),
    HeaderName::from_static(CHAIN_HEADER),
];
const SESSION_TOKEN_HEADER: HeaderName = HeaderName::from_static("x-amz-security-token");

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SignatureError {
    #[error("the signature is incomplete: {0}")]
    Incomplete(String),
    #[error("{0}")]
    Expired(String),
    #[error(
        "the request signature does not match; check the secret access key and the signing method"
    )]
    Mismatch,
}

impl From<SignatureError> for Error {
    fn from(error: SignatureError) -> Self {
        let kind = match error {
            SignatureError::Incomplete(_) => ErrorKind::IncompleteSignature,
            SignatureError::Expired(_) => ErrorKind::ExpiredSignature,
            SignatureError::Mismatch => ErrorKind::WrongSignature,
        };
        Self::new(kind, error)
    }
}

/// A request with the parts of its signature picked out. Nothing is verified yet.
pub struct SignedRequest<'a> {
    pub request: &'a Parts,
    pub access_key_id: String,
    pub scope: Scope,
    pub(super) time: Timestamp,
    /// The same time, in `DATE_FORMAT`.
    stamp: String,
    /// How long a presigned request lasts.
    lifetime: Option<SignedDuration>,
    signed_headers: String,
    pub(super) signature: Vec<u8>,
}

impl<'a> SignedRequest<'a> {
    pub fn from_header(
        request: &'a Parts,
        authorization: &HeaderValue,
    ) -> Result<Self, SignatureError> {
        let parts = authorization
            .to_str()
            .ok()
            .and_then(|value| value.strip_prefix(ALGORITHM)?.strip_prefix(' '));
        let parts = parts.ok_or_else(|| {
            incomplete(format!("the Authorization header must start with {ALGORITHM} or Bearer"))
        })?;
        Self::from_fields(request, parts)
    }

    /// The first signature of a request, in its header or else in its query.
    pub fn find(request: &'a Parts) -> Result<Option<Self>, SignatureError> {
        match request.headers.get(AUTHORIZATION) {
            Some(authorization) => Self::from_header(request, authorization).map(Some),
            None => Self::from_query(request),
        }
    }

    /// `parts` is what follows the algorithm in the header.
    pub(super) fn from_fields(request: &'a Parts, parts: &str) -> Result<Self, SignatureError> {
        let part = |name: &str| {
            let value =
                parts.split(',').find_map(|part| part.trim().strip_prefix(name)?.strip_prefix('='));
            value.ok_or_else(|| incomplete(format!("the Authorization header has no {name}")))
        };
        let header = |name| request.headers.get(name).and_then(|value| value.to_str().ok());
        let http_date =
            || jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(header("date")?).ok();
        let time = header("x-amz-date").map_or_else(http_date, parse_time);
        Self::assemble(
            request,
            part("Credential")?,
            time,
            None,
            part("SignedHeaders")?,
            part("Signature")?,
        )
    }

    /// `None` if the query holds no part of a signature.
    pub fn from_query(request: &'a Parts) -> Result<Option<Self>, SignatureError> {
        let pairs: Vec<_> = query_pairs(request).collect();
        let parameter = |name: &str| {
            let value = pairs
                .iter()
                .find(|(key, _)| key == name.as_bytes())
                .and_then(|(_, value)| std::str::from_utf8(value).ok());
            value.ok_or_else(|| incomplete(format!("the query has no {name}")))
        };
        if !pairs.iter().any(|(key, _)| {
            ["X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Signature"]
                .iter()
                .any(|name| key.eq_ignore_ascii_case(name.as_bytes()))
        }) {
            return Ok(None);
        }
        if parameter("X-Amz-Algorithm")? != ALGORITHM {
            return Err(incomplete(format!("X-Amz-Algorithm must be {ALGORITHM}")));
        }
        // Without X-Amz-Expires it lasts as long as a signed header would.
        let seconds =
            parameter("X-Amz-Expires").map_or(Some(MAX_SKEW.as_secs()), |text| text.parse().ok());
        let seconds = seconds.filter(|seconds| (1..=MAX_PRESIGNED_SECONDS).contains(seconds));
        let lifetime = SignedDuration::from_secs(seconds.ok_or_else(|| {
            incomplete(format!("X-Amz-Expires must be from 1 to {MAX_PRESIGNED_SECONDS}"))
        })?);
        let time = parse_time(parameter("X-Amz-Date")?);
        Self::assemble(
            request,
            parameter("X-Amz-Credential")?,
            time,
            Some(lifetime),
            parameter("X-Amz-SignedHeaders")?,
            parameter("X-Amz-Signature")?,
        )
        .map(Some)
    }

    pub fn check_time(&self, now: Timestamp) -> Result<(), SignatureError> {
        let expired = |problem| {
            Err(SignatureError::Expired(format!(
                "Signature {problem}: it was made at {}, and the time is {now:.0}",
                self.time
            )))
        };
        if self.time > clock::add(now, MAX_SKEW) {
            return expired("not yet current");
        }
        if now > clock::add(self.time, self.lifetime.unwrap_or(MAX_SKEW)) {
            return expired("expired");
        }
        Ok(())
    }

    /// The value of a header that the signature covers, unless the header is absent or repeated.
    pub fn signed_header(&self, name: &str) -> Option<&'a HeaderValue> {
        let mut values = self.request.headers.get_all(name).iter();
        let is_signed = self.signed_headers.split(';').any(|signed| signed == name);
        values.next().filter(|_| is_signed && values.next().is_none())
    }

    /// Compares in constant time. The body is always hashed: an unsigned payload is never accepted.
    pub fn verify(&self, secret: &SecretBytes, body: &[u8]) -> Result<(), SignatureError> {
        let string_to_sign = self.string_to_sign(ALGORITHM, body, "%3D");
        let key = |bytes: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, bytes);
        let first = key(SecretBytes::from([b"AWS4", secret.expose()].concat()).expose());
        let signing_key = self
            .scope_parts()
            .iter()
            .fold(first, |previous, part| key(hmac::sign(&previous, part.as_bytes()).as_ref()));
        hmac::verify(&signing_key, string_to_sign.as_bytes(), &self.signature)
            .map_err(|_| SignatureError::Mismatch)
    }

    fn assemble(
        request: &'a Parts,
        credential: &str,
        time: Option<Timestamp>,
        lifetime: Option<SignedDuration>,
        signed_headers: &str,
        signature: &str,
    ) -> Result<Self, SignatureError> {
        let time =
            time.ok_or_else(|| incomplete("X-Amz-Date must be a time such as 20260131T235959Z"))?;
        let [access_key_id, date, region, service, "aws4_request"] =
            credential.split('/').collect::<Vec<_>>()[..]
        else {
            return Err(incomplete("the credential must be KEY/DATE/REGION/SERVICE/aws4_request"));
        };
        let stamp = time.strftime(DATE_FORMAT).to_string();
        if date != day(&stamp) {
            return Err(incomplete("the date in the credential is not the date of the request"));
        }
        // Sorted without repeats, so that a short list cannot name one large header many times.
        if !signed_headers.split(';').is_sorted_by(|first, second| first < second)
            || signed_headers.contains(|c: char| c.is_ascii_uppercase())
        {
            return Err(incomplete("the signed headers must be lower-case, sorted and distinct"));
        }
        let is_signed = |name: &str| signed_headers.split(';').any(|signed| signed == name);
        if let Some(name) = MUST_BE_SIGNED
            .iter()
            .find(|name| request.headers.contains_key(*name) && !is_signed(name.as_str()))
        {
            return Err(incomplete(format!("the {name} header must be signed")));
        }
        let mut decoded = vec![0; signature.len() / 2];
        hex::decode_to_slice(signature, &mut decoded).map_err(|_| SignatureError::Mismatch)?;
        Ok(Self {
            request,
            access_key_id: access_key_id.to_owned(),
            scope: Scope { region: region.to_owned(), service: service.to_owned() },
            time,
            stamp,
            lifetime,
            signed_headers: signed_headers.to_owned(),
            signature: decoded,
        })
    }

    /// `equals` is how a `=` in a value of the query is written.
    pub(super) fn string_to_sign(&self, algorithm: &str, body: &[u8], equals: &str) -> String {
        let request_hash = hex::encode(digest(&SHA256, &self.canonical_request(body, equals)));
        [algorithm, &self.stamp, &self.scope_parts().join("/"), &request_hash].join("\n")
    }

    fn scope_parts(&self) -> [&str; 4] {
        [day(&self.stamp), &self.scope.region, &self.scope.service, "aws4_request"]
    }

    fn canonical_request(&self, body: &[u8], equals: &str) -> Vec<u8> {
        let encode = |bytes: &[u8]| percent_encode(bytes, ENCODED).to_string();
        let signed_pairs = query_pairs(self.request).filter(|(key, _)| key != b"X-Amz-Signature");
        let mut query: Vec<_> = signed_pairs
            .map(|(key, value)| (encode(&key), encode(&value).replace("%3D", equals)))
            .collect();
        query.sort();
        let query: Vec<_> = query.iter().map(|(key, value)| format!("{key}={value}")).collect();

        // The path is encoded a second time, as it is for every service but S3.
        let path = percent_encode(self.request.uri.path().as_bytes(), ENCODED_IN_PATH);
        let mut canonical = Vec::with_capacity(512);
        let mut add = |parts: &[&[u8]]| parts.iter().for_each(|part| canonical.extend(*part));
        add(&[self.request.method.as_str().as_bytes(), b"\n"]);
        path.for_each(|piece| add(&[piece.as_bytes()]));
        add(&[b"\n", query.join("&").as_bytes(), b"\n"]);
        for name in self.signed_headers.split(';') {
            add(&[name.as_bytes(), b":"]);
            for (value, comma) in self.request.headers.get_all(name).iter().zip(separators(b",")) {
                add(&[comma]);
                let words = value.as_bytes().split(u8::is_ascii_whitespace);
                for (word, space) in words.filter(|word| !word.is_empty()).zip(separators(b" ")) {
                    add(&[space, word]);
                }
            }
            add(&[b"\n"]);
        }
        let body_hash = hex::encode(digest(&SHA256, body));
        add(&[b"\n", self.signed_headers.as_bytes(), b"\n", body_hash.as_bytes()]);
        canonical
    }
}

pub fn session_token(request: &Parts) -> Option<Vec<u8>> {
    let in_query = || {
        query_pairs(request).find(|(key, _)| key == b"X-Amz-Security-Token").map(|(_, token)| token)
    };
    request
        .headers
        .get(SESSION_TOKEN_HEADER)
        .map(|token| token.as_bytes().to_vec())
        .or_else(in_query)
}

fn query_pairs(request: &Parts) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
    query::raw_pairs(request.uri.query().unwrap_or("")).map(|(key, value)| {
        (percent_decode_str(key).collect(), percent_decode_str(value).collect())
    })
}

/// What goes before each item of a list.
fn separators(separator: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::once(&b""[..]).chain(std::iter::repeat(separator))
}

fn parse_time(text: &str) -> Option<Timestamp> {
    TimeZone::UTC.to_timestamp(civil::DateTime::strptime(DATE_FORMAT, text).ok()?).ok()
}

fn day(stamp: &str) -> &str {
    stamp.split_once('T').map_or(stamp, |(day, _)| day)
}

fn incomplete(problem: impl Into<String>) -> SignatureError {
    SignatureError::Incomplete(problem.into())
}
