use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Uri};

use crate::Version;
use crate::xml::EscapedUri;

/// A message that is ready for HTTP.
#[derive(Clone, Debug)]
pub struct Packet {
    pub(crate) version: Version,
    pub(crate) content_type: String,
    pub(crate) action: Option<String>,
    pub(crate) body: Bytes,
}

impl Packet {
    /// The HTTP body.
    pub fn body(&self) -> &Bytes {
        &self.body
    }

    /// The packet as a POST to `uri`.
    pub fn into_request(self, uri: Uri) -> Request<Bytes> {
        let mut request = Request::new(self.body);
        *request.method_mut() = Method::POST;
        *request.uri_mut() = uri;
        set(request.headers_mut(), CONTENT_TYPE, self.content_type);
        if self.version == Version::Soap11 {
            let action = format!("\"{}\"", EscapedUri(self.action.as_deref().unwrap_or_default()));
            set(request.headers_mut(), HeaderName::from_static("soapaction"), action);
        }
        request
    }

    /// The packet as the answer to a request.
    pub fn into_response(self, status: StatusCode) -> Response<Bytes> {
        let mut response = Response::new(self.body);
        *response.status_mut() = status;
        set(response.headers_mut(), CONTENT_TYPE, self.content_type);
        response
    }
}

fn set(headers: &mut HeaderMap, name: HeaderName, value: String) {
    // Whatever came from a peer was escaped to visible ASCII, so every value is valid.
    if let Ok(value) = HeaderValue::try_from(value) {
        headers.insert(name, value);
    }
}
