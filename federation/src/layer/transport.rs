//! Any tower HTTP service, seen as something that takes and returns whole bodies.

use std::error::Error as StdError;
use std::future::Future;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex, PoisonError};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use http::{Request, Response};
use http_body::Body;
use http_body_util::{BodyExt, Full};
use tower::{BoxError, Service, ServiceExt};

pub(crate) type BoxFuture<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// An HTTP service that a route can send its messages through: hyper's client, an axum router, or
/// any other tower service over `http` types that can be cloned.
pub trait HttpService: Clone + Send + 'static {
    /// Makes one request on this clone of the service, and reads at most `limit` bytes of response.
    #[doc(hidden)]
    fn exchange(
        self,
        request: Request<Bytes>,
        limit: usize,
    ) -> BoxFuture<Result<Response<Bytes>, String>>;
}

impl<S, B> HttpService for S
where
    S: Service<Request<Full<Bytes>>, Response = Response<B>> + Clone + Send + 'static,
    S::Future: Send,
    S::Error: Into<BoxError>,
    B: Body + Send + 'static,
    B::Data: Send,
    B::Error: Into<BoxError>,
{
    fn exchange(
        self,
        request: Request<Bytes>,
        limit: usize,
    ) -> BoxFuture<Result<Response<Bytes>, String>> {
        Box::pin(async move {
            let response = self
                .oneshot(request.map(Full::new))
                .await
                .map_err(|error| describe(&*error.into()))?;
            let (head, body) = response.into_parts();
            match read_body(body, limit).await {
                Ok(Some(body)) => Ok(Response::from_parts(head, body)),
                Ok(None) => {
                    Err(format!("its answer is larger than {limit} bytes (limits.message_size)"))
                }
                Err(error) => Err(format!("it answered {}, but broke off: {error}", head.status)),
            }
        })
    }
}

/// An [`HttpService`] of any type.
#[derive(Clone)]
pub(crate) struct Transport(Arc<Call>);

type Call =
    dyn Fn(Request<Bytes>, usize) -> BoxFuture<Result<Response<Bytes>, String>> + Send + Sync;

impl Transport {
    pub(crate) fn new(service: impl HttpService) -> Self {
        let service = Mutex::new(service);
        Self::from_fn(move |request, limit| {
            let clone = service.lock().unwrap_or_else(PoisonError::into_inner).clone();
            clone.exchange(request, limit)
        })
    }

    pub(crate) fn from_fn(
        call: impl Fn(Request<Bytes>, usize) -> BoxFuture<Result<Response<Bytes>, String>>
        + Send
        + Sync
        + 'static,
    ) -> Self {
        Self(Arc::new(call))
    }

    pub(crate) fn call(
        &self,
        request: Request<Bytes>,
        limit: usize,
    ) -> BoxFuture<Result<Response<Bytes>, String>> {
        (self.0)(request, limit)
    }
}

impl std::fmt::Debug for Transport {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Transport")
    }
}

/// Reads a whole body; `None` as soon as it is known to pass `limit` bytes.
pub(crate) async fn read_body<B>(body: B, limit: usize) -> Result<Option<Bytes>, String>
where
    B: Body,
    B::Error: Into<BoxError>,
{
    if body.size_hint().lower() > limit as u64 {
        return Ok(None);
    }
    let (mut body, mut whole) = (pin!(body), BytesMut::new());
    while let Some(frame) = body.frame().await {
        let Ok(mut data) = frame.map_err(|error| describe(&*error.into()))?.into_data() else {
            continue;
        };
        if whole.len() + data.remaining() > limit {
            return Ok(None);
        }
        if whole.is_empty() && body.is_end_stream() {
            return Ok(Some(data.copy_to_bytes(data.remaining())));
        }
        whole.put(data);
    }
    Ok(Some(whole.freeze()))
}

/// An error with its causes, since the outermost alone rarely says what happened.
fn describe(error: &(dyn StdError + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |&error| error.source());
    let mut texts: Vec<_> = causes.map(ToString::to_string).collect();
    // hyper-util's wrapper reads as if the request were at fault.
    if texts.len() > 1 && texts[0].starts_with("client error (") {
        texts.remove(0);
    }
    texts.join(": ")
}
