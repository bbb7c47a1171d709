//! Apps' own routes.

mod files;
mod handler;
mod handover;
mod limits;
mod routing;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use torpor_runtime::api::WebOptions;

use crate::support::web::{Visitor, site};
use crate::support::*;

/// A component that has a handler and no Torpor export.
fn stock(name: &str, manifest: &str) -> Bundle {
    Bundle::new(name, manifest).component("build/app.wasm", component("tests/guests/stock"))
}

/// Serves an app, as if behind a proxy on this machine.
async fn serve(bundle: Bundle) -> (TestRuntime, Visitor) {
    serve_with(builder(), bundle).await
}

async fn serve_with(builder: Builder, bundle: Bundle) -> (TestRuntime, Visitor) {
    let runtime = start_with(builder, bundle).await;
    let options = WebOptions::default().trust_proxy("127.0.0.0/8").unwrap();
    let visitor = Visitor::of(&runtime, options).await;
    (runtime, visitor)
}

fn header<'a>(response: &'a reqwest::Response, name: &str) -> Option<&'a str> {
    let value = response.headers().get(name)?;
    Some(value.to_str().unwrap())
}

async fn has_logged(runtime: &TestRuntime, app: &str, text: &str) -> bool {
    let lines = runtime.app(app).logs(0).await.unwrap();
    lines.iter().any(|line| line.text.contains(text))
}

/// A connection on which a test writes HTTP by hand.
struct Raw {
    stream: TcpStream,
    received: String,
}

impl Raw {
    /// Sends the head of a request. `line` is as in `GET /`, and each of `headers` ends in CRLF.
    async fn begin(visitor: &Visitor, line: &str, headers: &str) -> Self {
        let mut raw = Self {
            stream: TcpStream::connect(visitor.address()).await.unwrap(),
            received: String::new(),
        };
        raw.send(&format!("{line} HTTP/1.1\r\nhost: site\r\n{headers}\r\n"))
            .await;
        raw
    }

    async fn send(&mut self, text: &str) {
        self.stream.write_all(text.as_bytes()).await.unwrap();
    }

    async fn send_chunk(&mut self, text: &str) {
        self.send(&format!("{:x}\r\n{text}\r\n", text.len())).await;
    }

    /// Reads until `text` has come, and returns all that has.
    async fn read_until(&mut self, text: &str) -> &str {
        let mut buffer = [0; 4096];
        while !self.received.contains(text) {
            let length = self.stream.read(&mut buffer).await.unwrap();
            assert!(length > 0, "no {text:?} in {:?}", self.received);
            self.received += &String::from_utf8_lossy(&buffer[..length]);
        }
        &self.received
    }

    async fn status(&mut self) -> u16 {
        self.read_until("\r\n").await[9..12].parse().unwrap()
    }
}

const CHUNKED: &str = "transfer-encoding: chunked\r\n";
