use std::future::Future;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use http::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use soapbridge_federation::Peer;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::Reply;
use crate::failure::{Failure, Result};

pub(crate) fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr)> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let listener = socket.listen(4096)?;
        listener.local_addr().map(|bound| (listener, bound))
    };
    listen().map_err(|error| {
        let advice = match error.kind() {
            io::ErrorKind::AddrInUse => "; stop what is using the port, or choose another",
            io::ErrorKind::AddrNotAvailable => "; use an address of this machine",
            _ => "",
        };
        Failure::Failed(format!("cannot listen on {address}: {error}{advice}"))
    })
}

/// Serves one listener until it is dropped.
#[derive(Debug)]
pub(crate) struct Server {
    stop: CancellationToken,
    connections: TaskTracker,
}

impl Server {
    /// Has `handle` answer each request. If it gives `None`, the connection is cut.
    pub(crate) fn start<H, F>(listener: TcpListener, handle: H) -> Self
    where
        H: Fn(Request<Incoming>) -> F + Clone + Send + Sync + 'static,
        F: Future<Output = Option<Reply>> + Send + 'static,
    {
        let server = Self { stop: CancellationToken::new(), connections: TaskTracker::new() };
        let (stop, connections) = (server.stop.clone(), server.connections.clone());
        server.connections.spawn(async move {
            while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
                match accepted {
                    Ok((stream, peer)) => drop(connections.spawn(serve(
                        stream,
                        peer,
                        handle.clone(),
                        stop.child_token(),
                    ))),
                    Err(error) => {
                        tracing::warn!("cannot accept a connection: {error}");
                        sleep(Duration::from_millis(250)).await;
                    }
                }
            }
        });
        server
    }

    /// Stops listening, and gives the responses under way a moment to leave.
    pub(crate) async fn stop(&self) {
        self.stop.cancel();
        self.connections.close();
        let _ = timeout(Duration::from_secs(1), self.connections.wait()).await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}

async fn serve<H, F>(mut stream: TcpStream, peer: SocketAddr, handle: H, stop: CancellationToken)
where
    H: Fn(Request<Incoming>) -> F,
    F: Future<Output = Option<Reply>>,
{
    let _ = stream.set_nodelay(true);
    let service = service_fn(|mut request: Request<Incoming>| {
        request.extensions_mut().insert(Peer::new(peer.ip()));
        let reply = handle(request);
        async { reply.await.ok_or("the connection is to be cut") }
    });
    {
        let mut builder = http1::Builder::new();
        builder
            .timer(TokioTimer::new())
            .header_read_timeout(IDLE)
            .half_close(true)
            .title_case_headers(true);
        let mut connection = pin!(builder.serve_connection(TokioIo::new(&mut stream), service));
        if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
            return;
        }
    }
    // Closing with input unread would reset the connection, and the client would lose the fault
    // that says why its message was refused.
    let _ = stream.shutdown().await;
    let _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
}

const IDLE: Duration = Duration::from_secs(60);
const LINGER: Duration = Duration::from_secs(5);
