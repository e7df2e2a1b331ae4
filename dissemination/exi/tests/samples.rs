//! Vectors that are kept outside the repository, and EXIficient as an independent codec.

mod common;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::Event;
use soapbridge_exi::{EventData, Notification, Whitespace, decode, encode};

#[test]
#[ignore = "needs ../shared"]
fn every_vector_decodes_to_its_xml() {
    for Vector { name, xml, stream } in vectors() {
        let expected = match name.as_str() {
            "whitespace-only-text" => WITHOUT_INDENTATION,
            _ => &xml,
        };
        assert_eq!(canonical(&decode(&stream, LIMIT).unwrap()), canonical(expected), "{name}");
    }
}

#[test]
#[ignore = "needs ../shared"]
fn every_vector_encodes_to_the_same_bytes() {
    for Vector { name, xml, stream } in vectors() {
        assert_eq!(encode(&xml, Whitespace::Drop).unwrap(), stream, "{name}");
    }
}

#[test]
#[ignore = "needs ../shared, Maven and a JDK"]
fn exificient_decodes_our_schemaless_streams() {
    let vectors = vectors();
    let streams = vectors.iter().map(|it| encode(&it.xml, Whitespace::Keep).unwrap());
    for (vector, xml) in vectors.iter().zip(exificient("schemaless", "exi", None, streams)) {
        let xml = String::from_utf8(xml).unwrap();
        assert_eq!(canonical(&xml), canonical(&vector.xml), "{}", vector.name);
    }
}

#[test]
#[ignore = "needs ../shared, Maven and a JDK"]
fn exificient_decodes_our_packets() {
    let mut packets = common::packets();
    let carrying = |xml| Notification { data: common::element(xml), ..common::sensor_packet() };
    let vectors = vectors();
    packets.extend(vectors.iter().map(|vector| carrying(&vector.xml)));
    let streams = packets.iter().map(|packet| packet.to_exi().unwrap());
    for (packet, xml) in packets.iter().zip(exificient("packets", "exi", Some(SCHEMA), streams)) {
        assert_eq!(canonical(&String::from_utf8(xml).unwrap()), canonical(&packet.to_xml()));
    }
}

#[test]
#[ignore = "needs Maven and a JDK"]
fn we_decode_exificients_packets() {
    let mut packets = common::packets();
    // EXIficient would drop the indentation.
    packets.retain(
        |it| !matches!(&it.data, Some(EventData::Element { xml, .. }) if xml.contains('\n')),
    );
    let documents = packets.iter().map(|packet| packet.to_xml().into_bytes());
    for (packet, stream) in packets.iter().zip(exificient("xml", "xml", Some(SCHEMA), documents)) {
        assert_eq!(Notification::from_exi(&stream, LIMIT).as_ref(), Ok(packet));
        // It ends an empty element early, where we write an empty value.
        if !["<t:Opaque/>", "<t:EventID/>", "<t:EventIDSuffix/>"]
            .iter()
            .any(|it| packet.to_xml().contains(it))
        {
            assert_eq!(packet.to_exi().unwrap(), stream, "{packet:?}");
        }
    }
}

struct Vector {
    name: String,
    xml: String,
    stream: Vec<u8>,
}

fn vectors() -> Vec<Vector> {
    let folder = in_crate("../../../shared/samples/exi");
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let vectors: Vec<_> = paths
        .filter(|path| path.extension().is_some_and(|extension| extension == "xml"))
        .map(|path| Vector {
            name: path.file_stem().unwrap().to_string_lossy().into(),
            xml: fs::read_to_string(&path).unwrap(),
            stream: fs::read(path.with_extension("exi")).unwrap(),
        })
        .collect();
    assert_eq!(vectors.len(), 18);
    vectors
}

/// Has EXIficient decode inputs whose `extension` is `exi`, or encode those whose is `xml`.
fn exificient(
    run: &str,
    extension: &str,
    schema: Option<&str>,
    inputs: impl Iterator<Item = Vec<u8>>,
) -> Vec<Vec<u8>> {
    static HOME: LazyLock<PathBuf> = LazyLock::new(|| {
        let home = Path::new(env!("CARGO_TARGET_TMPDIR")).join("exificient");
        let _ = fs::remove_dir_all(&home);
        fs::create_dir_all(&home).unwrap();
        let build = in_crate("../../conformance/peers/exificient/build.sh");
        assert!(Command::new(build).arg(&home).status().unwrap().success(), "no EXIficient");
        home
    });
    let folder = HOME.join(run);
    fs::create_dir(&folder).unwrap();
    let other = if extension == "exi" { "xml" } else { "exi" };
    let mut outputs = Vec::new();
    for (number, input) in inputs.enumerate() {
        fs::write(folder.join(format!("{number}.{extension}")), input).unwrap();
        outputs.push(folder.join(format!("{number}.{extension}.{other}")));
    }
    let mut peer = Command::new(HOME.join("exificient"));
    assert!(peer.arg(&folder).args(schema.map(in_crate)).status().unwrap().success());
    outputs.iter().map(|path| fs::read(path).unwrap()).collect()
}

/// Tags with sorted attributes and the text between them, without comments and instructions.
fn canonical(xml: &str) -> Vec<String> {
    let mut reader = Reader::from_str(xml);
    reader.config_mut().expand_empty_elements = true;
    let (mut items, mut text) = (Vec::new(), String::new());
    loop {
        match reader.read_event().unwrap() {
            Event::Start(tag) => {
                let attributes = tag.attributes().map(Result::unwrap);
                let mut attributes: Vec<_> = attributes
                    .map(|it| format!("{}={}", it.key.0, unescape(&it.value).unwrap()))
                    .collect();
                attributes.sort();
                items.extend([
                    std::mem::take(&mut text),
                    format!("<{} {attributes:?}>", tag.name().0),
                ]);
            }
            Event::End(_) => items.extend([std::mem::take(&mut text), "</>".into()]),
            Event::Text(part) => text += &part,
            Event::CData(part) => text += &part,
            Event::GeneralRef(name) => text += &unescape(&format!("&{};", &*name)).unwrap(),
            // The first item is the white space before the root.
            Event::Eof => return items.split_off(1),
            _ => {}
        }
    }
}

fn in_crate(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

const SCHEMA: &str = "schema/notification.xsd";
const LIMIT: usize = 1 << 20;
const WITHOUT_INDENTATION: &str = "<doc><a>one</a><b> </b><c><d/></c><e>  padded  </e>\
    <f xml:space='preserve'>\n    <g/> <g>\t</g>\n  </f><p><i>x</i><i>y</i></p></doc>";
