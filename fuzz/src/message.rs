//! Messages from the fuzzer's bytes, and from what soapbridge wrote.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Uri};
use soapbridge_soap::{Envelope, Error, Limits, Packet, Writer};

use crate::xml::parse_independently;

/// Reads `data` as a body with optional HTTP header lines before it, so that a bare envelope is a
/// valid input too.
pub fn receive(mut data: &[u8]) -> Result<Envelope, Error> {
    let mut headers = HeaderMap::new();
    for name in ["content-type", "content-encoding", "soapaction"] {
        if let Some(rest) = data.strip_prefix(name.as_bytes()).and_then(|d| d.strip_prefix(b": "))
            && let Some(end) = rest.iter().position(|&byte| byte == b'\n')
            && let Ok(value) = HeaderValue::from_bytes(&rest[..end])
        {
            headers.insert(name, value);
            data = &rest[end + 1..];
        }
    }
    let mut limits = Limits::default();
    // Compressed input reaches the default size cheaply, which would only slow the search.
    limits.message_size = 64 << 10;
    Envelope::from_http(&headers, Bytes::copy_from_slice(data), &limits)
}

/// Reads what soapbridge wrote, which both it and an independent parser must accept.
pub fn reread(writer: Writer<'_>) -> Envelope {
    reread_packet(writer.finish())
}

/// As [`reread`], for an envelope that is already packed.
pub fn reread_packet(packet: Packet) -> Envelope {
    let request = packet.into_request(Uri::default());
    // An envelope that was just within these may pass them by what the bridge adds.
    let mut limits = Limits::default();
    (limits.depth, limits.attributes) = (usize::MAX, usize::MAX);
    let envelope = Envelope::from_http(request.headers(), request.body().clone(), &limits)
        .unwrap_or_else(|error| panic!("{error}: {request:?}"));
    parse_independently(envelope.text());
    envelope
}
