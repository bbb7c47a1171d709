//! The HTTP client through which commands reach a server and print its answers.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;
use url::Url;

use super::output::{Columns, cells, plain, print_line, print_table};
use super::request::Request;
use crate::base::numbers;
use crate::sandbox::egress::{Network, Proxies, tls};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Together these give a server a minute to restart.
const RECONNECT_ATTEMPTS: usize = 120;
const RECONNECT_DELAY: Duration = Duration::from_millis(500);
/// The most items that one request for a page asks for.
pub const PAGE_LIMIT: usize = 1000;

/// The columns for the entries of a ledger or of a run's log.
pub const ENTRY_COLUMNS: Columns = &[
    ("seq", "/seq"),
    ("at", "/at"),
    ("kind", "/kind"),
    ("payload", "/payload"),
];

#[derive(clap::Args)]
#[command(next_help_heading = "Server")]
pub struct Client {
    /// The server's address
    #[arg(long, env = "TORPOR_URL", default_value = "http://127.0.0.1:7420")]
    url: String,
    /// The bearer token; `torpor dev` needs none
    #[arg(long, env = "TORPOR_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Print JSON, also for an error
    #[arg(long)]
    pub json: bool,
}

/// A page of a list, with each item as the exact JSON text that the server sent.
#[derive(Serialize, Deserialize, Default)]
pub struct RawPage {
    pub items: Vec<Box<RawValue>>,
    pub next: Option<String>,
}

impl Client {
    /// The URL of a request. It ends in `?` if the request has no query.
    pub fn url_of(&self, request: &Request) -> Result<Url> {
        for segment in &request.path {
            if matches!(segment.as_str(), "" | "." | "..") {
                bail!("{segment:?} cannot be a name");
            }
        }
        let not_a_url = || {
            anyhow!(
                "{:?} is not a URL such as http://127.0.0.1:7420; set TORPOR_URL or --url",
                self.url
            )
        };
        let mut url = Url::parse(self.url.trim()).map_err(|_| not_a_url())?;
        url.path_segments_mut()
            .map_err(|()| not_a_url())?
            .pop_if_empty()
            .push("v1")
            .extend(&request.path);
        url.query_pairs_mut().extend_pairs(&request.query);
        Ok(url)
    }

    /// Sends a request, and turns a problem document into an error.
    pub async fn send(&self, request: Request) -> Result<reqwest::Response> {
        let url = self.url_of(&request)?;
        // Without TLS a proxy would see the token.
        let client = if url.scheme() == "http" {
            tls::plain_client_builder()?.no_proxy()
        } else {
            let network = Arc::new(Network {
                proxies: Proxies::from_environment()?,
                ..Network::default()
            });
            tls::client_builder()?.proxy(network.operator_proxy())
        };
        let client = client.connect_timeout(CONNECT_TIMEOUT).build()?;
        let mut builder = client.request(request.method, url).body(request.body);
        if let Some(token) = &self.token {
            builder = builder.bearer_auth(token.trim());
        }
        if let Some(key) = request.idempotency_key {
            builder = builder.header("idempotency-key", key);
        }
        let sent = builder.send().await.map_err(reqwest::Error::without_url);
        let response = sent.with_context(|| {
            format!(
                "no answer from {}; start a server with `torpor dev` or `torpor serve`, \
                 or set TORPOR_URL",
                self.url
            )
        })?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let problem: Value = serde_json::from_slice(&response.bytes().await?).unwrap_or_default();
        let Some(detail) = problem["detail"].as_str() else {
            bail!("{} answered {status}; is it a Torpor server?", self.url)
        };
        if self.json {
            print_line(&problem)?;
        }
        bail!("{}: {detail}", plain(&problem["code"]))
    }

    /// Like [`Client::send`], but retries for long enough to outlast a restart of the server. The
    /// request must be safe to repeat.
    pub async fn send_with_retries(&self, request: Request) -> Result<reqwest::Response> {
        for _ in 0..RECONNECT_ATTEMPTS {
            match self.send(request.clone()).await {
                Err(error) if error.is::<reqwest::Error>() => {
                    tokio::time::sleep(RECONNECT_DELAY).await
                }
                result => return result,
            }
        }
        self.send(request).await
    }

    /// The answer's JSON text, unchanged. An empty answer gives `{}`.
    pub async fn text(&self, request: Request) -> Result<String> {
        let text = self.send(request).await?.text().await?;
        Ok(if text.is_empty() { "{}".into() } else { text })
    }

    pub async fn value(&self, request: Request) -> Result<Value> {
        Ok(serde_json::from_str(&self.text(request).await?)?)
    }

    pub async fn page(
        &self,
        request: Request,
        limit: usize,
        cursor: Option<String>,
    ) -> Result<RawPage> {
        let request = request.query("limit", Some(limit)).query("cursor", cursor);
        Ok(serde_json::from_str(&self.text(request).await?)?)
    }

    /// Prints what `describe` makes of the answer, or with `--json` the answer itself.
    pub async fn show_with(
        &self,
        request: Request,
        describe: impl FnOnce(&Value) -> String,
    ) -> Result<()> {
        let answer = self.text(request).await?;
        if self.json {
            print_line(answer)
        } else {
            print_line(describe(&numbers::parse(&answer)?))
        }
    }

    /// Prints the answer as indented JSON, or with `--json` unchanged.
    pub async fn show(&self, request: Request) -> Result<()> {
        let indented = |answer: &Value| numbers::restore(format!("{answer:#}"));
        self.show_with(request, indented).await
    }

    /// Prints `confirmation` once the request has succeeded, or with `--json` the answer.
    pub async fn execute(&self, request: Request, confirmation: &str) -> Result<()> {
        self.show_with(request, |_| confirmation.into()).await
    }

    /// Prints every page of a list, as one table.
    pub async fn list(&self, request: Request, columns: Columns<'_>) -> Result<()> {
        self.list_up_to(request, columns, usize::MAX).await
    }

    pub async fn list_up_to(
        &self,
        request: Request,
        columns: Columns<'_>,
        max: usize,
    ) -> Result<()> {
        let mut all = RawPage::default();
        loop {
            let limit = (max - all.items.len()).min(PAGE_LIMIT);
            let page = self.page(request.clone(), limit, all.next.take()).await?;
            all.items.extend(page.items);
            all.next = page.next;
            if all.next.is_none() || all.items.len() >= max {
                break;
            }
        }
        if self.json {
            return print_line(serde_json::to_string(&all)?);
        }
        let mut rows: Vec<Value> = Vec::new();
        for item in &all.items {
            rows.push(numbers::parse(item.get())?);
        }
        print_table(&rows, columns)
    }

    /// Prints a numbered list from item `from` on. With `follow`, it goes on printing new items.
    pub async fn list_or_follow(
        &self,
        request: Request,
        from: u64,
        follow: bool,
        columns: Columns<'_>,
    ) -> Result<()> {
        if follow {
            self.follow(request, from, columns).await?;
            Ok(())
        } else {
            self.list(request.query("from", Some(from)), columns).await
        }
    }

    /// Like [`Client::follow_with`], printing each item as a line of `columns`.
    pub async fn follow(&self, request: Request, from: u64, columns: Columns<'_>) -> Result<Value> {
        let print = |item: &Value| print_line(cells(item, columns).join("  "));
        self.follow_with(request, from, print).await
    }

    /// Passes the items of a numbered list to `print` as they arrive, or with `--json` prints them
    /// itself. After a lost connection it resumes at the next item, until the server answers that
    /// there are no more.
    ///
    /// Returns the `end` frame if the list is a live stream that has one, and `null` otherwise.
    pub async fn follow_with(
        &self,
        request: Request,
        mut from: u64,
        mut print: impl FnMut(&Value) -> Result<()>,
    ) -> Result<Value> {
        let request = request.query("follow", Some(true));
        let starting_at = |seq: u64| request.clone().query("from", Some(seq));
        let mut response = self.send(starting_at(from)).await?;
        while response.status() != StatusCode::NO_CONTENT {
            let mut events = EventReader::new(response);
            while let Some(json) = events.next().await? {
                let item: Value = numbers::parse(&json)?;
                let Some(seq) = item["seq"].as_u64() else {
                    continue;
                };
                from = from.max(seq + 1);
                if self.json {
                    print_line(json)?;
                } else {
                    print(&item)?;
                }
                if item["type"] == "end" {
                    return Ok(item);
                }
            }
            response = self.send_with_retries(starting_at(from)).await?;
        }
        Ok(Value::Null)
    }
}

/// Reads the data of a response's server-sent events.
pub struct EventReader {
    response: reqwest::Response,
    pending: Vec<u8>,
}

impl EventReader {
    pub fn new(response: reqwest::Response) -> Self {
        Self {
            response,
            pending: Vec::new(),
        }
    }

    /// `None` once the response has ended or broken off.
    pub async fn next(&mut self) -> Result<Option<String>> {
        loop {
            while let Some(line) = take_line(&mut self.pending)? {
                if let Some(data) = line.strip_prefix("data:") {
                    return Ok(Some(data.trim().into()));
                }
            }
            let Ok(Some(chunk)) = self.response.chunk().await else {
                return Ok(None);
            };
            self.pending.extend(chunk);
        }
    }
}

/// Removes the first complete line from `buffer`.
fn take_line(buffer: &mut Vec<u8>) -> Result<Option<String>> {
    let Some(end) = buffer.iter().position(|byte| *byte == b'\n') else {
        return Ok(None);
    };
    Ok(Some(String::from_utf8(buffer.drain(..=end).collect())?))
}
