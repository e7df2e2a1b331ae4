//! Documents through the built-in grammars.

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use soapbridge_exi::{Error, Whitespace, decode, encode};

#[test]
fn a_small_document_has_the_bits_that_the_standard_gives() {
    let bits = [
        ("01 00000010 01100001", "the element a, in no namespace"),
        ("100 00000011 01111000", "the text x"),
        ("0", "the end"),
    ];
    assert_eq!(
        encode("<a>x</a>", Whitespace::Keep).unwrap(),
        stream(&bits.map(|it| it.0).concat())
    );
}

#[test]
fn xml_in_the_decoders_style_comes_back_byte_for_byte() {
    for xml in DOCUMENTS {
        assert_eq!(round_trip(xml, Whitespace::Keep), xml);
    }
}

#[test]
fn other_spellings_come_back_in_the_decoders_style() {
    for (xml, expected) in [
        ("\u{FEFF}<?xml version='1.0' encoding='UTF-8'?>\n<a ></a >\n", "<a/>"),
        ("<!--c--><a>x<?p q?>y<![CDATA[<&]]>&#x41;&gt;</a>", "<a>xy&lt;&amp;A></a>"),
        ("<a b = '\"\t\r\n&apos;'>\r\n\r</a>", "<a b=\"&quot;  '\">\n\n</a>"),
        ("<a b='1' xmlns='urn:a'/>", "<a xmlns=\"urn:a\" b=\"1\"/>"),
    ] {
        assert_eq!(round_trip(xml, Whitespace::Keep), expected);
    }
    let tag = |attributes| format!("<a xmlns:i=\"{XSI}\" {attributes}/>");
    let xml = round_trip(&tag(r#"type="" i:nil="1" i:type="T""#), Whitespace::Keep);
    assert_eq!(xml, tag(r#"i:type="T" i:nil="1" type="""#));
}

#[test]
fn a_type_comes_back_even_if_it_is_no_name() {
    for value in ["i:T", "T", "unbound:T", "", ":", "i:", " i:a:b &lt;"] {
        let xml = format!("<a xmlns=\"urn:a\" xmlns:i=\"{XSI}\" i:type=\"{value}\"/>");
        assert_eq!(round_trip(&xml, Whitespace::Keep), xml);
    }
}

#[test]
fn only_white_space_beside_a_child_is_dropped() {
    let kept = r#"<c xml:space="preserve"> <d> <e/></d><d xml:space="default">"#;
    assert_eq!(
        round_trip(&format!("<a> <b> </b> x {kept} <e/></d></c>\n</a>"), Whitespace::Drop),
        format!("<a><b> </b> x {kept}<e/></d></c></a>")
    );
}

#[test]
fn ill_formed_xml_is_refused() {
    let documents = "|x|<a>|</a>|<a></b>|<a/><b/>|<a/>x|&amp;<a/>|<![CDATA[]]><a/>|<1/>|<>|<:a/>|\
        <a:/>|<p:a/>|<xml:a:b/>|<xmlns:a/>|<a/ >|<a b/>|<a b=1/>|<a b='<'/>|<a b='&'/>|\
        <a b=''c=''/>|<a b='' b=''/>|<a p:b=''/>|<a 1=''/>|<a xmlns:=''/>|<a xmlns:p=''/>|\
        <a xmlns:1='u'/>|<a xmlns='u' xmlns='v'/>|<a xmlns:p='u' xmlns:q='u' p:b='' q:b=''/>|\
        <a xmlns:xml='u'/>|<a xmlns:xmlns='u'/>|<a xmlns='http://www.w3.org/2000/xmlns/'/>|\
        <a><b xmlns:p='u'/><p:c/></a>|<a>&b;</a>|<a>&</a>|<a>&#0;</a>|<a>&#+65;</a>|<a>\u{1}</a>|\
        <a>\u{FFFF}</a>|<a>]]></a>|<a><!-- -- --></a>|<a><?XML?></a>| <?xml version='1.0'?><a/>|\
        <?xml?><a/>|<?xml version='2'?><a/>|<?xml encoding='a' version='1.0'?><a/>|\
        \u{FEFF}\u{FEFF}<a/>";
    for xml in documents.split('|') {
        assert!(matches!(encode(xml, Whitespace::Keep), Err(Error::Malformed { .. })), "{xml}");
    }
    assert_eq!(encode("<!DOCTYPE a><a/>", Whitespace::Keep), Err(Error::Dtd));
}

#[test]
fn the_header_may_have_a_cookie_but_no_options() {
    let stream = encode("<a/>", Whitespace::Keep).unwrap();
    assert_eq!(decode(&[b"$EXI", &stream[..]].concat(), 4).unwrap(), "<a/>");
    assert_eq!(decode(b"\xA0\x00", 4), Err(Error::Options));
    assert_eq!(decode(b"\x90\x00", 4), Err(Error::Version));
    assert_eq!(decode(b"<a/>", 4), Err(Error::NotExi));
    assert!(matches!(decode(&[&stream[..], &[0]].concat(), 4), Err(Error::Corrupt(_))));
}

#[test]
fn a_stream_for_ill_formed_xml_is_corrupt() {
    let a = "01 00000010 01100001";
    let attribute = "001 01 00000010 01100010 00000010";
    let xmlns = "xmlns".bytes().map(|byte| format!("{byte:08b}")).collect::<String>();
    for (bits, reason) in [
        ("01 00000010 00110001 000".into(), "invalid name"),
        ("00 00000001 01110101 00000010 01100001 000".into(), "not declared"),
        (format!("{a} 100 00000011 00000000 0"), "character"),
        (format!("{a} 100 00000001"), "no event or string"),
        (format!("{a} {attribute} 0 00000010 1 000"), "attribute twice"),
        (format!("{a} {attribute} 1 {attribute}"), "spelt out twice"),
        (format!("{a} {attribute} 1 010 01 1 0"), "follows an attribute"),
        (format!("{a} 001 01 00000110 {xmlns} 00000010 1 000"), "invalid name"),
        (format!("{a} 010 01 1 0 010 01 1 0 000"), "prefix twice"),
    ] {
        let result = decode(&stream(&bits), 100);
        assert!(matches!(result, Err(Error::Corrupt(it)) if it.contains(reason)), "{result:?}");
    }
}

#[test]
fn text_in_several_events_cannot_end_a_cdata_section() {
    let bits = "01 00000010 01100001 100 00000100 01011101 01011101 1 1 00000011 00111110 01";
    assert_eq!(decode(&stream(bits), 100).unwrap(), "<a>]]&gt;</a>");
}

#[test]
fn a_cut_stream_is_refused_and_a_flipped_bit_gives_an_error_or_well_formed_xml() {
    for xml in DOCUMENTS {
        let stream = encode(xml, Whitespace::Keep).unwrap();
        for length in 0..stream.len() {
            assert_eq!(decode(&stream[..length], 4096), Err(Error::Cut));
        }
        for bit in 0..stream.len() * 8 {
            let mut damaged = stream.clone();
            damaged[bit / 8] ^= 0x80 >> (bit % 8);
            if let Ok(xml) = decode(&damaged, 4096) {
                assert!(uppsala::parse(&xml).is_ok(), "{xml}");
                assert!(encode(&xml, Whitespace::Keep).is_ok(), "{xml}");
            }
        }
    }
}

#[test]
fn table_hits_do_not_amplify_past_the_limit() {
    let long = "x".repeat(1000);
    for item in [
        format!("<{long}/>"),
        format!("<b>{long}</b>"),
        format!("<b {long}=\"\"/>"),
        format!("<b c=\"{}\"/>", "&quot;".repeat(200)),
        format!("<b xmlns:{long}=\"{long}\"/>"),
    ] {
        let xml = format!("<a>{}</a>", item.repeat(1000));
        let stream = encode(&xml, Whitespace::Keep).unwrap();
        assert!(stream.len() < xml.len() / 100);
        assert_eq!(decode(&stream, xml.len() - 1), Err(Error::TooLarge(xml.len() - 1)));
        assert_eq!(decode(&stream, xml.len()).unwrap(), xml);
    }
}

#[test]
fn endless_nesting_stops_at_the_limit() {
    // Once `a` has learnt that it holds an `a`, each zero bit opens another.
    let mut bomb = stream("01 00000010 01100001 011 01 00000000");
    bomb.resize(1 << 20, 0);
    assert_eq!(decode(&bomb, 4096), Err(Error::TooLarge(4096)));
}

#[test]
fn a_length_that_the_stream_cannot_hold_reserves_no_memory() {
    let bits = format!("01 {} 01111111", "11111111".repeat(8));
    assert_eq!(decode(&stream(&bits), usize::MAX), Err(Error::Cut));
}

#[test]
fn very_deep_and_very_wide_documents_come_back() {
    let many = |item: fn(usize) -> String| (0..100_000).map(item).collect::<String>();
    for xml in [
        format!("{}x{}", "<a>".repeat(100_000), "</a>".repeat(100_000)),
        format!("<a>{}</a>", many(|n| format!("<e{n}>{n}</e{n}>")).repeat(2)),
        format!("<a{}/>", many(|n| format!(" b{n}=\"{n}\""))),
        format!(
            "<a{}>{}</a>",
            many(|n| format!(" xmlns:p{n}=\"{n}\"")),
            many(|n| format!("<p{n}:b/>"))
        ),
    ] {
        assert!(round_trip(&xml, Whitespace::Keep) == xml);
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(9),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_document_comes_back(content in content()) {
        let xml = format!("<r xmlns:p=\"urn:1\" xmlns:q=\"urn:1\">.{content}</r>");
        prop_assert_eq!(round_trip(&xml, Whitespace::Keep), xml);
    }

    #[test]
    fn what_is_encoded_is_well_formed(
        content in "(<a>|</a>|<b c=|<!--|-->|<\\?p|\\?>|<!\\[CDATA\\[|&#65;|[]<>/'\"&é ]){0,6}",
    ) {
        let xml = format!("<r>{content}</r>");
        prop_assert_eq!(encode(&xml, Whitespace::Keep).is_ok(), uppsala::parse(&xml).is_ok());
    }
}

/// Text and elements in the decoder's style, with few enough names that they repeat.
fn content() -> impl Strategy<Value = String> {
    let text = "([ab \né\u{1F321}]|&lt;|&amp;|&#13;){0,3}".prop_map(String::from);
    text.prop_recursive(5, 60, 6, |inner| {
        let declarations = btree_map("xmlns(:[pq])?", "urn:[123]", 0..3);
        let attributes = btree_map("[a-c]|p:[d-z]|q:[A-C]", "([ab>']|&quot;|&#9;){0,2}", 0..4);
        ("([pq]:)?[a-c]", declarations, attributes, vec(inner, 0..6)).prop_map(
            |(name, declarations, attributes, children)| {
                let pairs = declarations.iter().chain(&attributes);
                let pairs: String = pairs.map(|(name, it)| format!(" {name}=\"{it}\"")).collect();
                match children.concat().as_str() {
                    "" => format!("<{name}{pairs}/>"),
                    content => format!("<{name}{pairs}>{content}</{name}>"),
                }
            },
        )
    })
}

fn round_trip(xml: &str, whitespace: Whitespace) -> String {
    decode(&encode(xml, whitespace).unwrap(), usize::MAX).unwrap()
}

/// The header, then the zeros and ones in `bits`.
fn stream(bits: &str) -> Vec<u8> {
    let bits = bits.replace(' ', "");
    let byte = |bits: &[u8]| (0..8).fold(0, |byte, at| byte << 1 | bits.get(at).unwrap_or(&0) & 1);
    [0x80].into_iter().chain(bits.as_bytes().chunks(8).map(byte)).collect()
}

const XSI: &str = "http://www.w3.org/2001/XMLSchema-instance";

const DOCUMENTS: [&str; 5] = [
    "<a/>",
    "<a b=\"&lt;>&amp;&quot;'&#9;&#10;&#13;\" c=\"\">&lt;>&amp;\"'\t\n&#13;]]&gt; \u{1F321}</a>",
    "<a>\n <é b=\"1\" c=\"1\">1</é> <é b=\"1\">2</é><é>2</é><a><a/>1</a></a>",
    "<p:a xmlns:p=\"u\" xmlns:q=\"u\" xmlns=\"v\"><q:a p:b=\"\" q:c=\"\"/><a xmlns=\"\"/>\
     <p:a xmlns:p=\"v\" p:b=\"\" q:b=\"\" xml:lang=\"en\"/><p:a/><a/></p:a>",
    "<a xmlns:xsi=\"http://www.w3.org/2001/XMLSchema-instance\" xmlns:t=\"u\">\
     <b xsi:type=\"t:T\" xsi:nil=\"true\"/><b xsi:type=\"t:T\"/><t:T xsi:type=\"b\"/></a>",
];
