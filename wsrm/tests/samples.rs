//! Messages from other stacks, which are kept outside the repository for their licences.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use soapbridge_common::RangeSet;
use soapbridge_soap::addressing::{self, EndpointReference};
use soapbridge_soap::{Envelope, Limits, Version as Soap, Writer};
use wsrm::Version::{V1_0, V1_1};
use wsrm::make_connection::Selection;
use wsrm::{Acknowledgement, Body, Create, Created, Headers, Offer, Sequence, Shutdown};

const CXF_ID: &str = "http://Business456.com/RM/ABC";
const SANDESHA1_ID: &str = "uuid:38c46700-7596-11d9-bc0a-e04431962602";
const SANDESHA2_ID: &str = "uuid:897ee740-1624-11da-a28e-b3b9c4e71445";

#[test]
#[ignore = "needs ../shared"]
fn every_sample_reads_as_its_stack_meant_it() {
    let mut samples = Samples::load();
    check_sequences(&mut samples);
    check_acknowledgements(&mut samples);
    check_creation(&mut samples);
    check_termination(&mut samples);
    check_make_connection(&mut samples);
    assert_eq!(samples.headers("sandesha1-1.0-no-rm-headers"), Headers::default());
    assert!(samples.0.is_empty(), "no values are expected for {:?}", samples.0.keys());
}

fn check_sequences(samples: &mut Samples) {
    for (name, id, number) in [
        ("cxf-1.0-sequence", CXF_ID, 1),
        ("sandesha1-1.0-sequence", "uuid:1103f940-c075-11d9-bcf8-d4be11fd17cb", 1),
        ("sandesha1-1.0-sequence-max-number", SANDESHA1_ID, u64::MAX),
        ("sandesha1-1.0-sequence-no-message-id", SANDESHA1_ID, 1),
        ("sandesha1-1.0-sequence-unknown-id", SANDESHA1_ID, 5),
        ("sandesha2-1.0-sequence-reply", "uuid:879da420-1624-11da-bed9-84d13db13902", 1),
    ] {
        let expected = old_headers(|headers| headers.sequence = Some(Sequence::new(id, number)));
        assert_eq!(samples.headers(name), expected, "{name}");
    }
    let last = Sequence::new("uuid:967F11455D2EC0EC9411374901147634", 1).last();
    let expected = old_headers(|headers| headers.sequence = Some(last));
    assert_eq!(samples.headers("axis2-1.0-last-message-soap12"), expected);

    let expected = old_headers(|headers| {
        headers.sequence = Some(Sequence::new(CXF_ID, 2));
        headers.ack_requested.push(CXF_ID.into());
    });
    assert_eq!(samples.headers("cxf-1.0-sequence-ackrequested"), expected);
}

fn check_acknowledgements(samples: &mut Samples) {
    for (name, id, ranges, nacks) in [
        ("cxf-1.0-ack-gap", CXF_ID, &[(1, 1), (3, 3)][..], &[][..]),
        ("cxf-1.0-ack-padded-numbers", CXF_ID, &[(1, 3)], &[]),
        ("sandesha2-1.0-ack-ranges-and-nack", SANDESHA2_ID, &[(1, 2), (4, 6), (8, 10)], &[3, 7]),
    ] {
        let ranges: RangeSet = ranges.iter().map(|&(lower, upper)| lower..=upper).collect();
        let mut header = Acknowledgement::new(id, ranges);
        nacks.iter().for_each(|&number| header.nacks.insert(number));
        let expected = old_headers(|headers| headers.acknowledgements.push(header));
        assert_eq!(samples.headers(name), expected, "{name}");
    }
    let expected = old_headers(|headers| headers.ack_requested.push(SANDESHA2_ID.into()));
    assert_eq!(samples.headers("sandesha2-1.0-ackrequested"), expected);
}

fn check_creation(samples: &mut Samples) {
    let create = |acks_to: &str, offer| {
        let mut create = Create::new(EndpointReference::new(acks_to));
        create.offer = offer;
        Body::Create(create)
    };
    let expected = create(addressing::Version::V2004.anonymous(), None);
    assert_eq!(samples.body("sandesha1-1.0-create-sequence-anonymous"), (V1_0, expected));

    let offer = Offer::new("uuid:c3671020-15e0-11da-9b3b-f0439d4867bd");
    let expected = create("http://127.0.0.1:9090/axis/services/RMService", Some(offer));
    assert_eq!(samples.body("sandesha2-1.0-create-sequence-offer"), (V1_0, expected));

    let anonymous = addressing::Version::V2005.anonymous();
    let mut offer = Offer::new("uuid:df3350ab-089a-4bef-915f-9cc33dca6a24");
    offer.endpoint = Some(EndpointReference::new(anonymous));
    let expected = create(anonymous, Some(offer));
    assert_eq!(samples.body("metro-1.1-create-sequence-offer-signed"), (V1_1, expected));

    let mut created = Created::new("uuid:88754b00-161a-11da-b6d6-8198de3c47c5");
    created.accept =
        Some(EndpointReference::new("http://localhost:8070/axis/services/TestService"));
    let expected = Body::Created(created);
    assert_eq!(samples.body("sandesha2-1.0-create-sequence-response-accept"), (V1_0, expected));
}

fn check_termination(samples: &mut Samples) {
    // This sample is only a body.
    let element = samples.0.get_mut("metro-1.1-terminate-sequence-element").unwrap();
    *element = Writer::new(Soap::Soap12, element.split_once("?>").unwrap().1.into()).into_text();
    for (name, id, last) in [
        ("metro-1.1-terminate-sequence-element", "uuid:839aabc1-fcfd-4402-9f88-0462c01a01ed", 3),
        ("sandesha2-1.1-terminate-sequence", "uuid:59b0c910-1625-11da-bdfc-b09ed76a1f06", 1),
    ] {
        assert_eq!(samples.body(name), (V1_1, Body::Terminate(Shutdown::new(id, Some(last)))));
    }
}

fn check_make_connection(samples: &mut Samples) {
    let request = samples.take("sandesha2-1.1-make-connection");
    let selection = Selection::read(&request).unwrap().unwrap();
    assert_eq!(selection.sequence.unwrap(), "urn:uuid:6367739C8350488CD411576188379313");
    assert_eq!(
        selection.address.unwrap(),
        "http://docs.oasis-open.org/wsrx/wsrm/200702/anonymous\
         ?id=550e8400-e29b-11d4-a716-446655440000"
    );
    let fault = Headers::read(&samples.take("sandesha2-1.1-message-pending")).unwrap_err();
    assert_eq!(fault.reason(), "Sequence needs one MessageNumber");
}

fn old_headers(fill: impl FnOnce(&mut Headers)) -> Headers {
    let mut headers = Headers::default();
    headers.version = Some(V1_0);
    fill(&mut headers);
    headers
}

/// The text of each sample that is not checked yet, by name.
struct Samples(BTreeMap<String, String>);

impl Samples {
    fn load() -> Self {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/samples/wsrm");
        let entries = fs::read_dir(&folder).unwrap_or_else(|error| panic!("{folder:?}: {error}"));
        let samples = entries.map(|entry| entry.unwrap().path()).filter_map(|path| {
            let name = path.file_name()?.to_str()?.strip_suffix(".xml")?;
            Some((name.to_owned(), fs::read_to_string(&path).unwrap()))
        });
        Self(samples.collect())
    }

    fn take(&mut self, name: &str) -> Envelope {
        let text = self.0.remove(name).unwrap_or_else(|| panic!("{name} is missing"));
        Envelope::parse(text, &Limits::default()).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    fn headers(&mut self, name: &str) -> Headers {
        let envelope = self.take(name);
        assert_eq!(Body::read(&envelope), Ok(None), "{name}");
        Headers::read(&envelope).unwrap()
    }

    fn body(&mut self, name: &str) -> (wsrm::Version, Body) {
        let envelope = self.take(name);
        assert_eq!(Headers::read(&envelope), Ok(Headers::default()), "{name}");
        Body::read(&envelope).unwrap().unwrap()
    }
}
