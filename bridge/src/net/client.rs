use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::Full;
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use soapbridge_federation::HttpService;

pub(crate) type Client = legacy::Client<HttpConnector, Full<Bytes>>;

/// A client with a pool of connections. It follows no redirects.
pub(crate) fn client() -> Client {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    connector.set_connect_timeout(Some(Duration::from_secs(10)));
    legacy::Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(Duration::from_secs(15))
        // Some SOAP stacks compare header names letter by letter.
        .http1_title_case_headers(true)
        .build(connector)
}

/// Makes one request, and reads the response whole.
pub(crate) async fn fetch(
    client: impl HttpService,
    request: Request<Bytes>,
    limit: usize,
    wait: Duration,
) -> Result<Response<Bytes>, String> {
    let response = tokio::time::timeout(wait, client.exchange(request, limit)).await;
    response.unwrap_or_else(|_| Err(format!("it gave no answer within {wait:?}")))
}
