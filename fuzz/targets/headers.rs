//! Whatever is read of either protocol can be written, and then reads the same.

#![no_main]

use libfuzzer_sys::fuzz_target;
use soapbridge_common::RangeSet;
use soapbridge_fuzz::message::{receive, reread};
use soapbridge_soap::addressing::{self, EndpointReference};
use soapbridge_soap::{self as soap, Envelope, Writer};
use wsreliability::{PollRequest, Request, Response};
use wsrm::make_connection::{self, Selection};
use wsrm::{Acknowledgement, Body, Headers, Version};

fuzz_target!(|data: &[u8]| {
    let Ok(envelope) = receive(data) else { return };
    let checks = [check_rm_headers, check_rm_body, check_make_connection];
    for fault in checks.into_iter().filter_map(|check| check(&envelope).err()) {
        assert!(reread(Writer::owning(fault.to_content(envelope.version()))).fault().is_some());
    }
    check_rm_fault(&envelope);

    let checks = [check_request, check_poll];
    for fault in checks.into_iter().filter_map(|check| check(&envelope).err()) {
        let mut writer = Writer::owning(fault.to_soap().to_content(envelope.version()));
        fault.to_response().inspect(|response| response.write(&mut writer));
        assert_eq!(Response::read(&reread(writer)), fault.to_response());
    }
    if let Some(response) = Response::read(&envelope).filter(|it| !it.replies.is_empty()) {
        let written = rewrite(&envelope, |writer| response.write(writer));
        assert_eq!(Response::read(&written), Some(response));
    }
});

fn rewrite(envelope: &Envelope, write: impl FnOnce(&mut Writer<'_>)) -> Envelope {
    let mut writer = Writer::new(envelope.version(), String::new());
    write(&mut writer);
    reread(writer)
}

fn check_rm_headers(envelope: &Envelope) -> Result<(), soap::Fault> {
    let headers = Headers::read(envelope)?;
    let Some(version) = headers.version else { return Ok(()) };
    let written = rewrite(envelope, |writer| {
        headers.sequence.iter().for_each(|header| header.write(writer, version));
        headers.acknowledgements.iter().for_each(|header| header.write(writer, version));
        headers.ack_requested.iter().for_each(|id| wsrm::write_ack_requested(writer, version, id));
    });
    let read = Headers::read(&written).unwrap();

    let mut sequence = headers.sequence;
    sequence.iter_mut().for_each(|header| header.is_last &= version == Version::V1_0);
    assert_eq!(read.sequence, sequence);
    let expected = headers.acknowledgements.into_iter().map(|it| legal_form(it, version));
    assert_eq!(read.acknowledgements, Vec::from_iter(expected));
    assert_eq!(read.ack_requested, headers.ack_requested);
    Ok(())
}

/// Reading is lenient; writing keeps only what the schema of `version` allows.
fn legal_form(mut header: Acknowledgement, version: Version) -> Acknowledgement {
    header.is_final &= version == Version::V1_1;
    if header.nacks.is_empty() {
        return header;
    }
    let mut legal = Acknowledgement::new(header.id, RangeSet::new());
    header.nacks.iter().take(128).for_each(|number| legal.nacks.insert(number));
    legal
}

fn check_rm_body(envelope: &Envelope) -> Result<(), soap::Fault> {
    let Some((version, mut body)) = Body::read(envelope)? else { return Ok(()) };
    let xml = body.to_xml(version, addressing::Version::V2004);
    let read = Body::read(&reread(Writer::new(envelope.version(), xml))).unwrap();

    let is_new = version == Version::V1_1;
    let bare = |to: &EndpointReference| EndpointReference::new(to.address());
    match &mut body {
        Body::Create(create) => {
            create.acks_to = bare(&create.acks_to);
            if let Some(offer) = &mut create.offer {
                let endpoint = offer.endpoint.as_ref().unwrap_or(&create.acks_to);
                offer.endpoint = is_new.then(|| bare(endpoint));
            }
        }
        Body::Created(created) => {
            created.accept = created.accept.as_ref().map(bare);
            created.behavior = created.behavior.filter(|_| is_new);
        }
        Body::Close(end) | Body::Terminate(end) => end.last = end.last.filter(|_| is_new),
        Body::Closed(_) | Body::Terminated(_) => {}
    }
    assert_eq!(read, Some((version, body)));
    Ok(())
}

fn check_make_connection(envelope: &Envelope) -> Result<(), soap::Fault> {
    if let Some(address) = Selection::read(envelope).transpose()?.and_then(|it| it.address) {
        let written = reread(Writer::new(envelope.version(), make_connection::request(&address)));
        assert_eq!(Selection::read(&written).unwrap().unwrap().address, Some(address));
    }
    Ok(())
}

fn check_rm_fault(envelope: &Envelope) {
    let Some(fault) = wsrm::Fault::read(envelope) else { return };
    for version in [Version::V1_0, Version::V1_1] {
        let rewrite = |soap, like_wcf| {
            wsrm::Fault::read(&reread(fault.to_message(version, soap, like_wcf).0)).unwrap()
        };
        assert_eq!(rewrite(soap::Version::Soap12, false), fault);
        // SOAP 1.1 has no room for a second subcode, nor for the detail of some faults.
        for read in [false, true].map(|like_wcf| rewrite(soap::Version::Soap11, like_wcf)) {
            assert_eq!(read.to_string(), fault.to_string());
            assert!(read.id().is_none_or(|id| Some(id) == fault.id()));
        }
    }
}

fn check_request(envelope: &Envelope) -> Result<(), wsreliability::Fault> {
    if let Some(request) = Request::read(envelope)? {
        let written = rewrite(envelope, |writer| request.write(writer));
        assert_eq!(Request::read(&written), Ok(Some(request)));
    }
    Ok(())
}

fn check_poll(envelope: &Envelope) -> Result<(), wsreliability::Fault> {
    if let Some(poll) = PollRequest::read(envelope)? {
        let written = rewrite(envelope, |writer| poll.write(writer));
        assert_eq!(PollRequest::read(&written), Ok(Some(poll)));
    }
    Ok(())
}
