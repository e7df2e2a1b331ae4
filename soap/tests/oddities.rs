//! The corners of XML: they are read as other parsers read them, and never written ill-formed.

use soapbridge_soap::addressing::{self, Headers};
use soapbridge_soap::xml::{Document, complete_escaping};
use soapbridge_soap::{Envelope, Error, Fault, Limits, Version, Writer};

const WSA: &str = "http://www.w3.org/2005/08/addressing";

fn document(text: &str) -> Result<Document, Error> {
    Document::parse(text, &Limits::default())
}

fn envelope(header: &str, body: &str) -> Envelope {
    let text = format!(
        "<e:Envelope xmlns:e='http://www.w3.org/2003/05/soap-envelope' xmlns:a='{WSA}'>\
         <e:Header>{header}</e:Header><e:Body>{body}</e:Body></e:Envelope>"
    );
    Envelope::parse(text, &Limits::default()).unwrap()
}

fn reread(writer: Writer<'_>) -> Envelope {
    Envelope::parse(writer.into_text(), &Limits::default()).unwrap()
}

#[test]
fn written_line_breaks_are_line_feeds_in_text_and_spaces_in_attributes() {
    let document =
        document("<a xmlns='u\tv' b='&#32;1\r\n2\t3&#10;4'>1\r\n2\r3&#13;<![CDATA[4\r\n5]]></a>");
    let root = document.as_ref().unwrap().root();
    assert_eq!(root.text(), "1\n2\n3\r4\n5");
    assert_eq!(root.attribute("b").unwrap(), "1 2 3\n4");
    assert_eq!(root.namespace(), "u v");
}

#[test]
fn text_keeps_a_leading_zero_width_space() {
    assert_eq!(document("<a>\u{FEFF}&amp;</a>").unwrap().root().text(), "\u{FEFF}&");
}

#[test]
fn namespaces_are_judged_by_their_value_and_not_their_spelling() {
    for text in [
        "<a xmlns:p='http://www.w3.org/2000/xmlns/'/>",
        "<a xmlns='http://www.w3.org/2000/xmlns/'/>",
        "<a xmlns:p='http://www.w3.org/XML/1998/namespac&#101;'/>",
        "<a xmlns:p='u v' xmlns:q='u\tv' p:b='' q:b=''/>",
    ] {
        assert!(matches!(document(text), Err(Error::Malformed { .. })), "{text}");
    }
    let longest = document(&format!("<a xmlns='{}'><b/></a>", "\"".repeat(4096))).unwrap();
    document(&longest.root().children().next().unwrap().to_standalone()).unwrap();
}

#[test]
fn a_fault_about_a_name_in_the_xml_namespace_is_well_formed() {
    let block = "<xml:a xmlns:xml='http://www.w3.org/XML/1998/namespace' e:mustUnderstand='1'/>";
    let fault = envelope(block, "").check_as_receiver(&[]).unwrap_err();
    let written = reread(Writer::owning(fault.to_content(Version::Soap12)));
    assert_eq!(written.headers().next().unwrap().attribute("qname").unwrap(), "xml:a");
}

#[test]
fn the_children_of_a_converted_detail_keep_their_default_namespaces() {
    let fault =
        "<e:Fault xmlns='urn:outer'><e:Detail><a/><b xmlns='urn:own'/></e:Detail></e:Fault>";
    let content = envelope("", fault).content(&[]);
    let converted = reread(Writer::carrying(&content.to_version(Version::Soap11).unwrap()));
    let detail = Fault::detail_element(converted.payload().unwrap()).unwrap();
    let namespaces: Vec<_> = detail.children().map(|child| child.namespace()).collect();
    assert_eq!(namespaces, ["urn:outer", "urn:own"]);
}

#[test]
fn a_reference_parameter_is_marked_once_whatever_it_holds() {
    let lookalikes = format!("<p>:IsReferenceParameter xmlns:wsa5{}</p>", "x".repeat(60_000));
    for parameter in [&lookalikes, "<p xmlns:wsa5='u'/>", "<p a:IsReferenceParameter='true'/>"] {
        let block = format!(
            "<a:ReplyTo><a:Address>urn:a</a:Address>\
             <a:ReferenceParameters>{parameter}</a:ReferenceParameters></a:ReplyTo>"
        );
        let mut reply = Headers::new(addressing::Version::V2005);
        reply.to = Headers::read(&envelope(&block, "")).unwrap().reply_to;
        let mut writer = Writer::new(Version::Soap12, String::new());
        reply.write(&mut writer, false);

        let written = reread(writer);
        let header = written.headers().last().unwrap();
        assert_eq!(header.attribute_in(WSA, "IsReferenceParameter").unwrap(), "true");
        assert!(header.outer_xml().len() < parameter.len() + 300);
    }
}

#[test]
fn endpoint_references_cannot_be_repeated_without_end() {
    let block = "<a:ReplyTo><a:Address>urn:a</a:Address></a:ReplyTo>";
    assert!(Headers::read(&envelope(&block.repeat(12), "")).is_ok());
    let fault = Headers::read(&envelope(&block.repeat(13), "")).unwrap_err();
    assert!(fault.reason().contains("repeated"));
}

#[test]
fn completing_the_escaping_leaves_markup_alone() {
    assert_eq!(
        complete_escaping("<a b=\"\t\">\"\r\0>&amp;</a>"),
        "<a b=\"&#9;\">&quot;&#13;\u{FFFD}&gt;&amp;</a>"
    );
}
