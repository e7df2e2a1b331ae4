//! Sends an order to a WS-RM service, and waits until that has acknowledged it.
//!
//! Start the `server` example first, or later: the order waits on disk, across restarts too.

use std::sync::Arc;
use std::time::Duration;

use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use soapbridge_federation::{Acknowledge, ClientLayer, Outbound, Route, SledStore};
use tower::{Layer, ServiceExt};

const ORDER: &str = r#"<Envelope xmlns="http://www.w3.org/2003/05/soap-envelope"><Body>
  <Submit xmlns="urn:example:orders"><n>1</n><text>one lamp</text></Submit>
</Body></Envelope>"#;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).unwrap_or("http://127.0.0.1:8080/orders".into());
    let store = Arc::new(SledStore::open("client-data")?);
    let layer = ClientLayer::open(store, Route::new("orders").to(Outbound::wsrm(url.parse()?)))?;
    let client = layer.layer(Client::builder(TokioExecutor::new()).build_http());

    let request =
        http::Request::post("/").extension(Acknowledge::Delivered).body(ORDER.to_owned())?;
    println!("{}", client.oneshot(request).await?.status());
    layer.handle().finish(Duration::from_secs(5)).await;
    Ok(())
}
