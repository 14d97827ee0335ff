//! Serves the process's metrics over HTTP, as Prometheus reads them.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use crate::Result;

const MAX_REQUESTS: usize = 16;
const MAX_REQUEST_BYTES: u64 = 16 << 10;
const REQUEST_TIME: Duration = Duration::from_secs(10);
/// A histogram keeps each sample until it is folded, whether or not anyone asks for it.
const FOLD_EVERY: Duration = Duration::from_secs(5);

/// Answers requests until it is dropped.
pub struct Exporter {
    address: SocketAddr,
    _runtime: Runtime,
}

impl Exporter {
    /// Installs the process's recorder.
    pub fn start(address: SocketAddr) -> Result<Self> {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        Ok(Self { address: runtime.block_on(serve(address))?, _runtime: runtime })
    }

    pub fn announce(&self) -> io::Result<()> {
        writeln!(io::stdout(), "Metrics are at http://{}/metrics", self.address)
    }
}

async fn serve(address: SocketAddr) -> Result<SocketAddr> {
    let listener = TcpListener::bind(address).await;
    let listener = listener.map_err(|cause| format!("cannot listen on {address}: {cause}"))?;
    let (address, recorder) =
        (listener.local_addr()?, PrometheusBuilder::new().install_recorder()?);
    tokio::spawn(accept(listener, recorder.clone()));
    tokio::spawn(async move {
        loop {
            sleep(FOLD_EVERY).await;
            recorder.run_upkeep();
        }
    });
    Ok(address)
}

async fn accept(listener: TcpListener, recorder: PrometheusHandle) {
    let room = Arc::new(Semaphore::new(MAX_REQUESTS));
    while let Ok(place) = room.clone().acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            // File descriptors may have run out, which trying again at once does not help.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let answer = timeout(REQUEST_TIME, answer(socket, recorder.clone()));
        tokio::spawn(async move { (answer.await, place) });
    }
}

async fn answer(mut socket: TcpStream, recorder: PrometheusHandle) -> io::Result<()> {
    let mut lines = BufReader::new((&mut socket).take(MAX_REQUEST_BYTES)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}
    let (status, body) = match Vec::from_iter(request.split([' ', '?']))[..] {
        ["GET", "/metrics", ..] => ("200 OK", recorder.render()),
        _ => ("404 Not Found", "GET /metrics\n".into()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    );
    socket.write_all(response.as_bytes()).await
}
