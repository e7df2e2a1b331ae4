//! Messages as people really send them are read alike; bad ones are refused with their cause.

use std::io::Write;

use flate2::Compression;
use flate2::write::{DeflateEncoder, GzEncoder, ZlibEncoder};
use http::{HeaderMap, HeaderName};
use soapbridge_soap::{Envelope, Error, Limits};

fn envelope(header: &str, body: &str) -> String {
    format!(
        "<e:Envelope xmlns:e='http://schemas.xmlsoap.org/soap/envelope/'><e:Header>{header}\
         </e:Header><e:Body>{body}</e:Body></e:Envelope>"
    )
}

fn read(headers: &[(&'static str, &str)], body: Vec<u8>, limits: &Limits) -> Result<String, Error> {
    let headers: HeaderMap = (headers.iter())
        .map(|(name, value)| (HeaderName::from_static(name), value.parse().unwrap()))
        .collect();
    Ok(Envelope::from_http(&headers, body.into(), limits)?.content(&[]).body().to_owned())
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_large_compressed_body_is_read_whole_up_to_the_limit() {
    let body = String::from_iter((0..300_000).map(|n| format!("<n>{n}</n>")));
    let text = envelope("", &body);
    let (packed, mut limits) = (gzip(text.as_bytes()), Limits::default());
    let headers = [("content-encoding", "gzip")];
    limits.message_size = text.len();
    assert!(read(&headers, packed.clone(), &limits) == Ok(body));
    let cut = packed[..packed.len() - 1].to_vec();
    assert!(matches!(read(&headers, cut, &limits), Err(Error::Encoding(_))));
    limits.message_size -= 1;
    assert_eq!(read(&headers, packed, &limits), Err(Error::TooLarge(text.len() - 1)));
}

#[test]
fn every_encoding_gives_the_same_body() {
    let text = envelope("", "<a>café</a>");
    let declared = |name: &str| format!("<?xml version='1.0' encoding='{name}'?>\r\n{text}");
    let latin1 = |text: &str| text.chars().map(|c| c as u8).collect::<Vec<_>>();
    let le = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let be = |text: &str| text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>();
    let marked = format!("\u{FEFF}{text}");
    for (charset, bytes) in [
        ("", marked.clone().into_bytes()),
        ("; charset=utf-8", le(&marked)),
        ("; charset=UTF-16", be(&marked)),
        ("", le(&declared("UTF-16"))),
        ("", be(&text)),
        ("; CHARSET=\"ISO-8859-1\"", latin1(&text)),
        ("", latin1(&declared("iso-8859-1"))),
        ("; charset=utf-8", latin1(&declared("ISO-8859-1"))),
        ("; charset=utf-8", declared("utf-16").into_bytes()),
        ("", format!("\r\n {}\r\n", declared("UTF-8")).into_bytes()),
    ] {
        let body =
            read(&[("content-type", &format!("text/xml{charset}"))], bytes, &Limits::default());
        assert_eq!(body.as_deref(), Ok("<a>café</a>"), "{charset}");
    }

    let unlabelled = read(&[], latin1(&text), &Limits::default()).unwrap_err();
    assert!(unlabelled.to_string().contains("not valid UTF-8 at byte"));
    let conflict = [("content-type", "text/xml; charset=iso-8859-1")];
    let ambiguous =
        read(&conflict, declared("UTF-8").into_bytes(), &Limits::default()).unwrap_err();
    assert!(ambiguous.to_string().contains("make them agree"));
}

#[test]
fn every_compression_gives_the_same_body() {
    let text = envelope("", "<a/>");
    let mut zlib = ZlibEncoder::new(Vec::new(), Compression::fast());
    let mut raw = DeflateEncoder::new(Vec::new(), Compression::fast());
    zlib.write_all(text.as_bytes()).unwrap();
    raw.write_all(text.as_bytes()).unwrap();
    for (coding, bytes) in [
        ("GZIP", gzip(text.as_bytes())),
        ("deflate", zlib.finish().unwrap()),
        ("deflate", raw.finish().unwrap()),
    ] {
        assert_eq!(
            read(&[("content-encoding", coding)], bytes, &Limits::default()).unwrap(),
            "<a/>"
        );
    }
}

#[test]
fn what_is_not_well_formed_is_never_passed_on() {
    for body in [
        "<a>",
        "<a></b>",
        "<p:a/>",
        "<a p:b='1'/>",
        "<a b='1' b='2'/>",
        "<a b='1'c='2'/>",
        "<a b=1/>",
        "<a b/>",
        "<a b='<'/>",
        "<a b='&x;'/>",
        "<a b='&#1;'/>",
        "&nbsp;",
        "&#0;",
        "&#xFFFF;",
        "a & b",
        "]]>",
        "\u{1}",
        "\u{FFFE}",
        "<1a/>",
        "<a:b:c xmlns:a='u'/>",
        "< a/>",
        "<!-- -- -->",
        "<a xmlns:p=''/>",
        "<a xmlns:p='u' xmlns:p='v'/>",
        "<a xmlns='u' xmlns='v'/>",
        "<?xml v?>",
        "<a xmlns:p='u' xmlns:q='u' p:b='1' q:b='2'/>",
        "<a xmlns:xml='u'/>",
        "<a/ >",
        "<a><b xmlns:p='u'/><p:c/></a>",
    ] {
        let error = Envelope::parse(envelope("", body), &Limits::default()).unwrap_err();
        assert!(matches!(error, Error::Malformed { line: 1, .. }), "{body}: {error}");
    }
    let good = envelope("", "");
    for text in [String::new(), format!("{good}x"), format!("{good}{good}"), good[..70].to_owned()]
    {
        assert!(matches!(Envelope::parse(text, &Limits::default()), Err(Error::Malformed { .. })));
    }
}

#[test]
fn what_is_no_envelope_is_named() {
    let error = |text: String| Envelope::parse(text, &Limits::default()).unwrap_err();
    assert_eq!(error(format!("<!DOCTYPE x [<!ENTITY a 'b'>]>{}", envelope("", "&a;"))), Error::Dtd);
    assert!(matches!(error("<Envelope xmlns='urn:x'/>".into()), Error::VersionMismatch(_)));
    assert!(error("<html/>".into()).to_string().contains("<html>"));
    assert!(error(envelope("", "").replace("Body", "Header")).to_string().contains("out of place"));
    assert!(
        error(envelope("", "").replace("<e:Body></e:Body>", "")).to_string().contains("no Body")
    );
}

#[test]
fn each_limit_admits_its_value_and_refuses_one_more() {
    let mut limits = Limits::default();
    let parse = |header: &str, body: &str| Envelope::parse(envelope(header, body), &limits).err();
    let nested = |depth: usize| "<a>".repeat(depth - 2) + &"</a>".repeat(depth - 2);
    assert_eq!(parse("", &nested(256)), None);
    assert_eq!(parse("", &nested(257)), Some(Error::TooDeep(256)));
    let wide =
        |count| format!("<a{}/>", (0..count).map(|n| format!(" a{n}=''")).collect::<String>());
    assert_eq!(parse("", &wide(1000)), None);
    assert_eq!(parse("", &wide(1001)), Some(Error::TooManyAttributes(1000)));
    let header =
        |size: usize| format!("<a>{}</a>", "x".repeat(size - "<e:Header><a></a></e:Header>".len()));
    assert_eq!(parse(&header(1 << 20), ""), None);
    assert_eq!(parse(&header((1 << 20) + 1), ""), Some(Error::HeadersTooLarge(1 << 20)));

    let text = envelope("", &" ".repeat(5000));
    for (size, expected) in
        [(text.len(), None), (text.len() - 1, Some(Error::TooLarge(text.len() - 1)))]
    {
        limits.message_size = size;
        assert_eq!(
            read(&[("content-encoding", "gzip")], gzip(text.as_bytes()), &limits).err(),
            expected
        );
    }
}
