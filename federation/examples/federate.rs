//! Takes WS-Reliability at one address, and delivers WS-RM to another, such as the `server` example.

use std::sync::Arc;

use axum::Router;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use soapbridge_federation::{FederationLayer, Inbound, Outbound, Route, SledStore};
use tower::Layer;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:8081".into());
    let target = std::env::args().nth(2).unwrap_or("http://127.0.0.1:8080/orders".into());
    let store = Arc::new(SledStore::open("federate-data")?);
    let route =
        Route::new("orders").from(Inbound::wsreliability()).to(Outbound::wsrm(target.parse()?));
    let bridge = FederationLayer::open(store, route)?
        .layer(Client::builder(TokioExecutor::new()).build_http());

    let listener = tokio::net::TcpListener::bind(address).await?;
    Ok(axum::serve(listener, Router::new().route_service("/orders", bridge)).await?)
}
