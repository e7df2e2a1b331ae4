//! Posts envelopes to the one URL, and keeps a transcript.

use std::fmt::{self, Display};
use std::time::Duration;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, Request, Response, StatusCode, Uri};
use soapbridge_soap::xml::{Document, Element, EscapedUri};
use soapbridge_soap::{Envelope, Fault, Limits};
use uuid::Uuid;

use crate::report::shorten;
use crate::rule::{Boxed, Stop, Verdict, fail};
use crate::{Options, Sleep, SoapVersion};

pub(crate) struct Wire<'t> {
    transport: &'t mut dyn Transport,
    uri: Uri,
    /// The URL without any user name and password, for messages and reports.
    pub(crate) address: String,
    pub(crate) soap: SoapVersion,
    /// The action of test messages.
    pub(crate) action: String,
    pub(crate) transcript: Vec<Exchange>,
    payload: String,
    payloads_made: u64,
    sleep: Option<Sleep>,
}

impl<'t> Wire<'t> {
    pub(crate) fn new(options: &Options, transport: &'t mut dyn Transport) -> Result<Self, String> {
        let uri: Uri = options.url.parse().map_err(|error| format!("a bad URL: {error}"))?;
        let (Some(scheme @ ("http" | "https")), Some(authority)) =
            (uri.scheme_str(), uri.authority())
        else {
            return Err("a URL that does not start with http:// or https://".to_owned());
        };
        let host = authority.as_str().rsplit('@').next().unwrap_or_default();
        let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
        let address = format!("{scheme}://{host}{}{query}", uri.path());

        // Only the root is kept, since a file's XML declaration cannot stand inside a Body.
        let payload = options.payload.trim_start_matches('\u{FEFF}');
        let payload = Document::parse(payload, &Limits::default())
            .map_err(|error| format!("a bad payload: {error}"))?;
        Ok(Self {
            transport,
            uri,
            address,
            soap: SoapVersion::Soap12,
            action: options.action.clone(),
            transcript: Vec::new(),
            payload: payload.root().outer_xml().to_owned(),
            payloads_made: 0,
            sleep: options.sleep,
        })
    }

    /// The body of a new test message.
    pub(crate) fn next_payload(&mut self) -> String {
        self.payloads_made += 1;
        self.payload.replace("{n}", &self.payloads_made.to_string())
    }

    /// Sends an envelope whose prefix is `s`. To get no HTTP response is a failure.
    pub(crate) async fn post(&mut self, message: Message<'_>) -> Verdict<Answer> {
        let request = self.request(message).or_else(fail)?;
        let start_line = format!("POST {}", self.address);
        let sent = transcribe(&start_line, request.headers(), request.body());
        let (response, answer) = match self.transport.send(request).await {
            Ok(response) => Answer::read(response),
            Err(problem) => {
                let problem = format!("no response: {}", shorten(&problem, MESSAGE_BYTES));
                (problem.clone(), Err(Stop::Fail(problem)))
            }
        };
        self.transcript.push(Exchange { request: sent, response });
        answer
    }

    fn request(&self, message: Message<'_>) -> http::Result<Request<Bytes>> {
        let Message { action, declarations, headers, body } = message;
        let envelope = format!(
            "<s:Envelope xmlns:s=\"{}\"{declarations}>\n<s:Header>\n{headers}\n</s:Header>\n\
             <s:Body>{body}</s:Body>\n</s:Envelope>",
            self.soap.namespace(),
        );
        let (request, action) = (Request::post(self.uri.clone()), EscapedUri(action));
        let request = match self.soap {
            SoapVersion::Soap11 => request
                .header(CONTENT_TYPE, "text/xml; charset=utf-8")
                .header("soapaction", format!("\"{action}\"")),
            SoapVersion::Soap12 => request.header(
                CONTENT_TYPE,
                format!("application/soap+xml; charset=utf-8; action=\"{action}\""),
            ),
        };
        request.body(envelope.into())
    }

    /// Waits, and tells whether there is a timer to do so with.
    pub(crate) async fn wait(&self, duration: Duration) -> bool {
        let Some(sleep) = self.sleep else { return false };
        sleep(duration).await;
        true
    }

    pub(crate) fn soap_name(&self) -> &'static str {
        match self.soap {
            SoapVersion::Soap11 => "SOAP 1.1",
            SoapVersion::Soap12 => "SOAP 1.2",
        }
    }
}

/// The parts of an envelope, as XML.
pub(crate) struct Message<'a> {
    pub(crate) action: &'a str,
    pub(crate) declarations: &'a str,
    pub(crate) headers: &'a str,
    pub(crate) body: &'a str,
}

/// An HTTP response. It displays as a few words on what it is.
pub(crate) struct Answer {
    status: StatusCode,
    /// The envelope, or why there is none.
    content: Result<Envelope, String>,
}

impl Answer {
    /// Gives the text for the transcript as well.
    fn read(response: Response<Bytes>) -> (String, Verdict<Self>) {
        let (status, headers, body) = (response.status(), response.headers(), response.body());
        let content = match body.trim_ascii() {
            [] => Err("no body".to_owned()),
            _ => Envelope::from_http(headers, body.clone(), &Limits::default())
                .map_err(|error| format!("no envelope ({error})")),
        };
        let shown = content.as_ref().map_or(&body[..], |envelope| envelope.text().as_bytes());
        (transcribe(&format!("HTTP {status}"), headers, shown), Ok(Self { status, content }))
    }

    pub(crate) fn envelope(&self) -> Option<&Envelope> {
        self.content.as_ref().ok()
    }

    pub(crate) fn headers<'a>(
        &'a self,
        namespace: &str,
        name: &str,
    ) -> impl Iterator<Item = Element<'a>> {
        let headers = self.envelope().into_iter().flat_map(Envelope::headers);
        headers.filter(move |header| header.is(namespace, name))
    }

    pub(crate) fn payload(&self) -> Option<Element<'_>> {
        self.envelope()?.payload()
    }

    pub(crate) fn fault(&self) -> Option<Fault> {
        self.envelope()?.fault()
    }

    /// Whether it is a SOAP fault or an HTTP error.
    pub(crate) fn is_refusal(&self) -> bool {
        !self.status.is_success() || self.fault().is_some()
    }
}

impl Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "HTTP {} with ", self.status.as_u16())?;
        match (&self.content, self.fault(), self.payload()) {
            (Err(problem), ..) => f.write_str(problem),
            (_, Some(fault), _) => write!(f, "a {fault}"),
            (_, _, Some(payload)) => write!(f, "<{}>", payload.qualified_name()),
            _ => f.write_str("an empty Body"),
        }
    }
}

/// A request and its response, as text.
#[derive(Clone, Debug)]
pub(crate) struct Exchange {
    pub(crate) request: String,
    pub(crate) response: String,
}

/// Leaves out the headers that do not bear on SOAP: reports get shared, and cookies should not.
fn transcribe(start_line: &str, headers: &HeaderMap, body: &[u8]) -> String {
    let mut text = format!("{start_line}\n");
    for name in ["content-type", "soapaction", "location"] {
        if let Some(value) = headers.get(name) {
            text += &format!("{name}: {}\n", String::from_utf8_lossy(value.as_bytes()));
        }
    }
    shorten(&(text + &String::from_utf8_lossy(body)), MESSAGE_BYTES)
}

/// The caller's `send` as a trait object, which keeps the rules free of type parameters.
pub(crate) trait Transport {
    fn send(&mut self, request: Request<Bytes>) -> Boxed<'_, Result<Response<Bytes>, String>>;
}

impl<F: AsyncFnMut(Request<Bytes>) -> Result<Response<Bytes>, String>> Transport for F {
    fn send(&mut self, request: Request<Bytes>) -> Boxed<'_, Result<Response<Bytes>, String>> {
        Box::pin(self(request))
    }
}

pub(crate) fn new_urn() -> String {
    Uuid::new_v4().urn().to_string()
}

/// The pauses before asking again for an acknowledgement, since neither protocol makes it prompt.
pub(crate) const PATIENCE: [Duration; 4] = [
    Duration::ZERO,
    Duration::from_millis(100),
    Duration::from_millis(500),
    Duration::from_secs(2),
];

/// Room for any protocol message, but not for a whole error page.
const MESSAGE_BYTES: usize = 8192;
