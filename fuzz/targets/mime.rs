//! The attachments of a multipart message survive repacking, byte for byte and in order.

#![no_main]

use http::Uri;
use libfuzzer_sys::fuzz_target;
use soapbridge_fuzz::message::{receive, reread_packet};
use soapbridge_fuzz::postcard::store_and_load;
use soapbridge_fuzz::xml::can_judge;
use soapbridge_soap::{Content, Packet, Version, Writer};

fuzz_target!(|data: &[u8]| {
    let Some(envelope) = receive(data).ok().filter(|it| can_judge(it.text())) else { return };
    let content = store_and_load(&envelope.content(&[]));
    let Some(parts) = attachments(pack(&content, None)) else { return };
    if !data.windows(16).any(|window| window == b"content-encoding") {
        let mut rest = data;
        for part in parts.iter().filter(|part| !part.is_empty()) {
            let at = find(rest, part).expect("a part is not as it was sent");
            rest = &rest[at + part.len()..];
        }
    }
    for version in [Version::Soap11, Version::Soap12] {
        let converted = content.to_version(version).unwrap();
        let packet = pack(&converted, envelope.http_action());
        let forwarded = reread_packet(packet);
        assert_eq!(forwarded.content(&[]).body(), converted.body());
        assert_eq!(forwarded.http_action().is_some(), envelope.http_action().is_some());
        assert_eq!(attachments(pack(&forwarded.content(&[]), None)).as_ref(), Some(&parts));
    }
});

fn pack(content: &Content, action: Option<&str>) -> Packet {
    let mut writer = Writer::carrying(content);
    action.inspect(|action| writer.action(action));
    writer.finish()
}

/// Splits as strictly as RFC 2046 does, and leaves out the envelope. `None` if not multipart.
fn attachments(packet: Packet) -> Option<Vec<Vec<u8>>> {
    let request = packet.into_request(Uri::default());
    let content_type = request.headers()["content-type"].to_str().unwrap();
    let (_, boundary) = content_type.strip_prefix("multipart/")?.split_once("boundary=\"").unwrap();
    let boundary = boundary.split('"').next().unwrap();

    let closing = format!("\r\n--{boundary}--\r\n");
    let mut rest = request.body().strip_suffix(closing.as_bytes()).unwrap();
    let (delimiter, mut parts) = (format!("\r\n--{boundary}\r\n"), Vec::new());
    while let Some(at) = find(rest, delimiter.as_bytes()) {
        parts.push(rest[..at].to_vec());
        rest = &rest[at + delimiter.len()..];
    }
    parts.push(rest.to_vec());
    Some(parts.split_off(1))
}

fn find(haystack: &[u8], needle: &[u8]) -> Option<usize> {
    haystack.windows(needle.len()).position(|window| window == needle)
}
