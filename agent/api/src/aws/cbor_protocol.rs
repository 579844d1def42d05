//! Smithy RPC v2 CBOR. It is turned into JSON and back, so both protocols use the same types.

use std::fmt::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use hyper::header::{CONTENT_TYPE, HeaderName};
use hyper::http::request::Parts;
use hyper::{Method, Response, StatusCode};
use keyward_core::{Error, ErrorKind};
use minicbor::data::{IanaTag, Type};
use minicbor::decode::Error as CborError;
use minicbor::{Decoder, Encoder};
use serde_json::{Value, json};

use super::Failure;
use super::json_protocol::{REQUEST_ID_HEADER, TARGET_HEADER};

pub const PROTOCOL_HEADER: HeaderName = HeaderName::from_static("smithy-protocol");
const PROTOCOL: &str = "rpc-v2-cbor";

/// The service and the operation that the path names.
pub fn target(head: &Parts) -> Option<(&str, &str)> {
    let is_well_formed = head.method == Method::POST
        && head.headers.get(PROTOCOL_HEADER)? == PROTOCOL
        && !head.headers.contains_key(TARGET_HEADER);
    let (service, operation) = head
        .uri
        .path()
        .strip_prefix("/service/")
        .filter(|_| is_well_formed)?
        .split_once("/operation/")?;
    Some((service.rsplit('.').next()?, operation))
}

pub fn members(body: &[u8]) -> Result<Vec<u8>, Error> {
    let (mut decoder, mut json) =
        (Decoder::new(if body.is_empty() { &[0xa0] } else { body }), String::new());
    // The decoder's own message could quote the input.
    match transcode(&mut decoder, &mut json, 0) {
        Ok(()) if decoder.position() >= body.len() => Ok(json.into_bytes()),
        _ => Err(Error::new(
            ErrorKind::MalformedBody,
            format!("the body is not acceptable CBOR, at byte {}", decoder.position()),
        )),
    }
}

pub fn response(outcome: Result<Vec<u8>, Failure>, request_id: &str) -> Response<Bytes> {
    let (status, reply) = match outcome.and_then(|json| {
        serde_json::from_slice(&json).map_err(|cause| Failure::new(Error::internal(cause), &[]))
    }) {
        Ok(reply) => (StatusCode::OK, reply),
        Err(Failure { code, status, message, .. }) => {
            (status, json!({"__type": format!("com.amazonaws.acmpca#{code}"), "message": message}))
        }
    };
    let mut encoder = Encoder::new(Vec::new());
    encode(&mut encoder, &reply).expect("writing to memory cannot fail");
    let head = Response::builder()
        .status(status)
        .header(PROTOCOL_HEADER, PROTOCOL)
        .header(CONTENT_TYPE, "application/cbor")
        .header(REQUEST_ID_HEADER, request_id);
    head.body(encoder.into_writer().into()).expect("a request id is a valid header value")
}

/// Builds no tree, and keeps repeated keys for the JSON checks to find.
fn transcode(decoder: &mut Decoder<'_>, json: &mut String, depth: usize) -> Result<(), CborError> {
    let scalar = match decoder.datatype()? {
        _ if depth > keyward_base::json::MAX_DEPTH => return Err(CborError::message("too deep")),
        Type::Map | Type::MapIndef => {
            return transcode_items(decoder.map()?, true, decoder, json, depth);
        }
        Type::Array | Type::ArrayIndef => {
            return transcode_items(decoder.array()?, false, decoder, json, depth);
        }
        Type::Null | Type::Undefined => decoder.skip().map(|()| Value::Null)?,
        Type::Bool => decoder.bool()?.into(),
        Type::F16 | Type::F32 | Type::F64 => serde_json::Number::from_f64(decoder.f64()?)
            .ok_or(CborError::message("not finite"))?
            .into(),
        Type::String | Type::StringIndef => {
            decoder.str_iter()?.collect::<Result<String, _>>()?.into()
        }
        Type::Bytes | Type::BytesIndef => STANDARD
            .encode(decoder.bytes_iter()?.try_fold(Vec::new(), |mut all, part| {
                part.map(|part| all.extend(part)).map(|()| all)
            })?)
            .into(),
        _ => decoder.i64()?.into(),
    };
    write!(json, "{scalar}").map_err(CborError::message)
}

fn transcode_items(
    length: Option<u64>,
    is_map: bool,
    decoder: &mut Decoder<'_>,
    json: &mut String,
    depth: usize,
) -> Result<(), CborError> {
    json.push(if is_map { '{' } else { '[' });
    for index in 0..length.unwrap_or(u64::MAX) {
        if length.is_none() && decoder.datatype()? == Type::Break {
            decoder.set_position(decoder.position() + 1);
            break;
        }
        json.extend((index > 0).then_some(','));
        if is_map {
            transcode(decoder, json, depth + 1)?;
            json.push(':');
        }
        transcode(decoder, json, depth + 1)?;
    }
    json.push(if is_map { '}' } else { ']' });
    Ok(())
}

/// Private CA's replies have no blobs, and their only fractions are times.
fn encode(
    encoder: &mut Encoder<Vec<u8>>,
    value: &Value,
) -> Result<(), minicbor::encode::Error<std::convert::Infallible>> {
    match value {
        Value::Null => encoder.null().map(drop),
        Value::Bool(flag) => encoder.bool(*flag).map(drop),
        Value::String(text) => encoder.str(text).map(drop),
        Value::Number(number) => match number.as_i64() {
            Some(whole) => encoder.i64(whole).map(drop),
            None => {
                encoder.tag(IanaTag::Timestamp)?.f64(number.as_f64().unwrap_or_default()).map(drop)
            }
        },
        Value::Array(items) => {
            encoder.array(items.len() as u64)?;
            items.iter().try_for_each(|item| encode(encoder, item))
        }
        Value::Object(members) => {
            encoder.map(members.len() as u64)?;
            members.iter().try_for_each(|(name, member)| encode(encoder.str(name)?, member))
        }
    }
}
