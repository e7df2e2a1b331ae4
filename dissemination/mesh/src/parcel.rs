//! A SOAP message, packed to cross the mesh.

use std::io::Read;

use bytes::Bytes;
use flate2::Compression;
use flate2::read::{DeflateDecoder, DeflateEncoder};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request};
use serde::{Deserialize, Serialize};

/// An HTTP body with the headers that say how to read it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Parcel {
    /// Each by its place in `HEADERS`.
    headers: Vec<(u8, Bytes)>,
    coding: Coding,
    body: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Coding {
    Plain,
    Deflate,
}

impl Parcel {
    /// Packs `body` in whichever way makes it smallest.
    pub fn pack(headers: &HeaderMap, body: Bytes) -> Self {
        let known = (0..).zip(HEADERS);
        let headers = known
            .filter_map(|(at, name)| Some((at, headers.get(name)?.as_bytes().to_vec().into())));
        let level = if body.len() > 1 << 20 { Compression::fast() } else { Compression::default() };
        let mut deflated = Vec::new();
        let deflated =
            DeflateEncoder::new(&body[..], level).read_to_end(&mut deflated).map(|_| deflated);
        let (coding, body) = match deflated {
            Ok(deflated) if deflated.len() < body.len() => (Coding::Deflate, deflated.into()),
            _ => (Coding::Plain, body),
        };
        Self { headers: headers.collect(), coding, body }
    }

    /// How many bytes its body takes while it is packed.
    pub fn size(&self) -> usize {
        self.body.len()
    }

    /// The message as a POST, unless its body is broken or has more than `limit` bytes.
    pub fn unpack(&self, limit: usize) -> Result<Request<Bytes>, String> {
        let body = match self.coding {
            Coding::Plain => self.body.clone(),
            Coding::Deflate => {
                let mut body = Vec::new();
                let read = DeflateDecoder::new(&self.body[..])
                    .take(limit as u64 + 1)
                    .read_to_end(&mut body);
                read.map(|_| body.into())
                    .map_err(|error| format!("it cannot be inflated: {error}"))?
            }
        };
        if body.len() > limit {
            return Err(format!("it is larger than {limit} bytes (limits.message_size)"));
        }
        let mut request = Request::new(body);
        *request.method_mut() = Method::POST;
        request.headers_mut().extend(self.headers.iter().filter_map(|(at, value)| {
            let name = HeaderName::from_static(HEADERS.get(usize::from(*at))?);
            Some((name, HeaderValue::from_bytes(value).ok()?))
        }));
        Ok(request)
    }
}

const HEADERS: [&str; 5] =
    ["content-type", "soapaction", "content-encoding", "traceparent", "tracestate"];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_parcel_is_smaller_and_cannot_swell_past_the_limit() {
        let request =
            Request::post("/").header("soapaction", "urn:a").header("authorization", "secret");
        let (head, body) = request.body(Bytes::from("<a>b</a>".repeat(1000))).unwrap().into_parts();
        let parcel = Parcel::pack(&head.headers, body.clone());
        assert!(parcel.size() < 100);
        let unpacked = parcel.unpack(8000).unwrap();
        assert_eq!((unpacked.body(), unpacked.headers().len()), (&body, 1));
        assert_eq!(unpacked.headers()["soapaction"], "urn:a");
        assert!(parcel.unpack(7999).unwrap_err().contains("message_size"));
    }
}
