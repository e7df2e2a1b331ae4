//! Nothing that a disk can hold makes a decoder panic or a store give wrong data.

#![no_main]

mod store;

use arbitrary::{Arbitrary, Unstructured};
use libfuzzer_sys::fuzz_target;
use serde::Serialize;
use serde::de::DeserializeOwned;
use soapbridge_fuzz::postcard::store_and_load;
use soapbridge_soap::Content;
use soapbridge_soap::addressing::EndpointReference;

fuzz_target!(|data: &[u8]| {
    match data {
        // Opening a store takes as long as thousands of decodings, so few inputs do it.
        [b'S', rest @ ..] => {
            if let Ok(files) = store::Files::arbitrary_take_rest(Unstructured::new(rest)) {
                files.check();
            }
        }
        _ => {
            check_record::<wsrm::SourceState>(data);
            check_record::<wsrm::Destination>(data);
            check_record::<wsreliability::SenderState>(data);
            check_record::<wsreliability::Receiver>(data);
            check_record::<EndpointReference>(data);
            check_record::<Content>(data);
        }
    }
});

/// The store's checksums keep damaged records from being used, so only the codec is checked.
fn check_record<T: Serialize + DeserializeOwned + std::fmt::Debug>(data: &[u8]) {
    if let Ok(record) = postcard::from_bytes::<T>(data) {
        assert_eq!(format!("{:?}", store_and_load(&record)), format!("{record:?}"));
    }
}
