//! A WSDL pulls in nothing from another origin, and is published as well-formed XML.
//!
//! The input is the documents in the order in which they are wanted, with `====` between them.

#![no_main]

use std::time::Duration;

use libfuzzer_sys::fuzz_target;
use soapbridge_fuzz::xml::{can_judge, parse_independently};
use soapbridge_wsdl::{Loader, Location, Published, Usage, Wsdl};

fuzz_target!(|data: &[u8]| {
    let text = String::from_utf8_lossy(data);
    let documents: Vec<_> = text.split("====").collect();
    let Some(wsdl) = load(&documents).filter(|_| can_judge(&text)) else { return };
    let requirements = wsdl.requirements(TARGET);

    let reliable = Published::Wsrm { ordered: true, inactivity: Some(Duration::from_secs(60)) };
    for inbound in [Published::Soap, reliable] {
        let Some(root) = wsdl.publish("wsdl", BRIDGE, inbound) else { return };
        parse_independently(&root);
        for number in 1..documents.len().min(8) {
            let queries = ["wsdl", "xsd", "policy"].map(|kind| format!("{kind}={number}"));
            for import in queries.iter().filter_map(|query| wsdl.publish(query, BRIDGE, inbound)) {
                parse_independently(&import);
            }
        }

        let published = load(&[&root]).expect("what is published can be loaded");
        if let (Published::Soap, Ok(_), Ok(offered)) =
            (inbound, &requirements, published.requirements(BRIDGE))
        {
            assert_ne!(offered.reliability.usage, Usage::Required, "{root}");
        }
    }
});

fn load(documents: &[&str]) -> Option<Wsdl> {
    let mut loader = Loader::new(&format!("{TARGET}?wsdl"));
    let mut documents = documents.iter();
    while let Some(location) = loader.next_wanted() {
        assert!(matches!(&location, Location::Url(url) if url.starts_with(ORIGIN)), "{location}");
        match documents.next() {
            // A document that is refused counts as skipped.
            Some(document) => drop(loader.supply(document.to_string(), None)),
            None => loader.skip(),
        }
    }
    loader.finish().ok()
}

const ORIGIN: &str = "http://target.example/";
const TARGET: &str = "http://target.example/orders";
const BRIDGE: &str = "http://bridge.example/in?a=<&b=\"";
