//! The client commands' way to a server.

use std::io::Read;
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail};
use http::Method;
use serde_json::Value;
use serde_json::value::RawValue;
use url::Url;

use super::output::{self, plain, say};
use crate::base::{numbers, text};
use crate::sandbox::egress::tls;

/// Of a ledger, or of a run's log.
pub const ENTRY_COLUMNS: &[(&str, &str)] = &[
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

/// A request to some path under `/v1`.
#[derive(Clone)]
pub struct Request {
    method: Method,
    path: Vec<String>,
    query: Vec<(String, String)>,
    idempotency_key: Option<String>,
    body: bytes::Bytes,
}

impl Request {
    /// To a path under `/v1/apps`.
    pub fn new(method: Method, path: &[&str]) -> Self {
        Self::of_server(method, &[&["apps"], path].concat())
    }

    pub fn get(path: &[&str]) -> Self {
        Self::new(Method::GET, path)
    }

    pub fn of_server(method: Method, path: &[&str]) -> Self {
        let path = path.iter().map(|segment| (*segment).into()).collect();
        Self {
            method,
            path,
            query: Vec::new(),
            idempotency_key: None,
            body: bytes::Bytes::new(),
        }
    }

    pub fn query(mut self, name: &str, value: Option<impl ToString>) -> Self {
        self.query
            .extend(value.map(|value| (name.into(), value.to_string())));
        self
    }

    pub fn idempotency_key(self, idempotency_key: Option<String>) -> Self {
        Self {
            idempotency_key,
            ..self
        }
    }

    pub fn body(self, body: impl Into<bytes::Bytes>) -> Self {
        Self {
            body: body.into(),
            ..self
        }
    }
}

impl Client {
    /// It ends in `?` if the request has no query.
    pub fn url_of(&self, request: &Request) -> Result<Url> {
        let not_a_url = || {
            anyhow!(
                "{:?} is not a URL such as http://127.0.0.1:7420; set TORPOR_URL or --url",
                self.url
            )
        };
        if let Some(segment) = request
            .path
            .iter()
            .find(|segment| matches!(segment.as_str(), "" | "." | ".."))
        {
            bail!("{segment:?} cannot be a name");
        }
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
    pub async fn open(&self, request: Request) -> Result<reqwest::Response> {
        let url = self.url_of(&request)?;
        // In clear, a proxy would see the token.
        let client = if url.scheme() == "http" {
            tls::plain_client_builder()?.no_proxy()
        } else {
            tls::client_builder()?
        };
        let client = client.connect_timeout(std::time::Duration::from_secs(10));
        let mut builder = client
            .build()?
            .request(request.method, url)
            .body(request.body);
        if let Some(token) = &self.token {
            builder = builder.bearer_auth(token.trim());
        }
        if let Some(key) = request.idempotency_key {
            builder = builder.header("idempotency-key", key);
        }
        let response = builder.send().await.map_err(reqwest::Error::without_url).with_context(|| {
            format!(
                "no answer from {}; start a server with `torpor dev` or `torpor serve`, or set TORPOR_URL",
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
            say(&problem)?;
        }
        bail!("{}: {detail}", plain(&problem["code"]))
    }

    /// The answer as JSON text, unchanged; `{}` for an empty one.
    pub async fn text(&self, request: Request) -> Result<String> {
        let text = self.open(request).await?.text().await?;
        Ok(if text.is_empty() { "{}".into() } else { text })
    }

    pub async fn value(&self, request: Request) -> Result<Value> {
        Ok(serde_json::from_str(&self.text(request).await?)?)
    }

    /// Prints the answer as JSON, or else what `describe` makes of it.
    pub async fn tell(
        &self,
        request: Request,
        describe: impl FnOnce(&Value) -> String,
    ) -> Result<()> {
        let answer = self.text(request).await?;
        if self.json {
            say(answer)
        } else {
            say(describe(&numbers::parse(&answer)?))
        }
    }

    pub async fn show(&self, request: Request) -> Result<()> {
        self.tell(request, |answer| numbers::restore(format!("{answer:#}")))
            .await
    }

    /// Prints every page of a list.
    pub async fn list(&self, request: Request, columns: &[(&str, &str)]) -> Result<()> {
        self.list_up_to(request, columns, usize::MAX).await
    }

    pub async fn list_up_to(
        &self,
        request: Request,
        columns: &[(&str, &str)],
        max: usize,
    ) -> Result<()> {
        #[derive(serde::Serialize, serde::Deserialize, Default)]
        struct Listing {
            items: Vec<Box<RawValue>>,
            next: Option<String>,
        }
        let mut all = Listing::default();
        loop {
            let limit = (max - all.items.len()).min(1000);
            let page = self
                .text(
                    request
                        .clone()
                        .query("limit", Some(limit))
                        .query("cursor", all.next.take()),
                )
                .await?;
            let Listing { items, next } = serde_json::from_str(&page)?;
            all.items.extend(items);
            all.next = next;
            if all.next.is_none() || all.items.len() >= max {
                break;
            }
        }
        if self.json {
            return say(serde_json::to_string(&all)?);
        }
        let rows: Vec<Value> = all
            .items
            .iter()
            .map(|item| numbers::parse(item.get()))
            .collect::<Result<_, _>>()?;
        output::table(&rows, columns)
    }

    pub async fn list_or_follow(
        &self,
        request: Request,
        from: u64,
        follow: bool,
        columns: &[(&str, &str)],
    ) -> Result<()> {
        if follow {
            self.follow(request, from, columns).await.map(drop)
        } else {
            self.list(request.query("from", Some(from)), columns).await
        }
    }

    /// Prints the items of a numbered list as they come, each as a line of JSON or of `columns`.
    ///
    /// It connects again where it was cut off, until the server says that there is no more.
    pub async fn follow(
        &self,
        request: Request,
        from: u64,
        columns: &[(&str, &str)],
    ) -> Result<Value> {
        let print = |item: &Value| {
            say(columns
                .iter()
                .map(|(_, pointer)| plain(item.pointer(pointer).unwrap_or(&Value::Null)))
                .collect::<Vec<_>>()
                .join("  "))
        };
        self.follow_with(request, from, print).await
    }

    /// Returns the live frame that ends it, if there is one.
    pub async fn follow_with(
        &self,
        request: Request,
        mut from: u64,
        print: impl Fn(&Value) -> Result<()>,
    ) -> Result<Value> {
        let request = request.query("follow", Some(true));
        let mut response = self.open(request.clone().query("from", Some(from))).await?;
        while response.status() != http::StatusCode::NO_CONTENT {
            let mut pending = Vec::new();
            while let Ok(Some(chunk)) = response.chunk().await {
                pending.extend(chunk);
                while let Some(end) = pending.iter().position(|byte| *byte == b'\n') {
                    let line = String::from_utf8(pending.drain(..=end).collect())?;
                    let Some(json) = line.strip_prefix("data:").map(str::trim) else {
                        continue;
                    };
                    let item: Value = numbers::parse(json)?;
                    let Some(seq) = item["seq"].as_u64() else {
                        continue;
                    };
                    from = from.max(seq + 1);
                    if self.json {
                        say(json)?
                    } else {
                        print(&item)?
                    }
                    if item["type"] == "end" {
                        return Ok(item);
                    }
                }
            }
            response = self
                .open_patiently(request.clone().query("from", Some(from)))
                .await?;
        }
        Ok(Value::Null)
    }

    /// As [`Client::open`], but outlasts a restart of the server. The request must be safe to repeat.
    pub async fn open_patiently(&self, request: Request) -> Result<reqwest::Response> {
        for _ in 0..120 {
            match self.open(request.clone()).await {
                Err(error) if error.is::<reqwest::Error>() => {
                    tokio::time::sleep(std::time::Duration::from_millis(500)).await
                }
                opened => return opened,
            }
        }
        self.open(request).await
    }
}

/// `APP/CLASS/NAME`; the name may hold further slashes.
#[derive(Clone)]
pub struct ActorPath([String; 3]);

impl FromStr for ActorPath {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts: Vec<String> = text.splitn(3, '/').map(Into::into).collect();
        parts
            .try_into()
            .map(Self)
            .map_err(|_| "name an actor as APP/CLASS/NAME, such as counter/counter/a")
    }
}

impl ActorPath {
    pub fn app(&self) -> &str {
        &self.0[0]
    }

    pub fn request(&self, method: Method, rest: &[&str]) -> Request {
        let [app, class, name] = &self.0;
        Request::new(method, &[&[app, "actors", class, name], rest].concat())
    }
}

/// JSON given on the command line.
#[derive(clap::Args)]
pub struct JsonArg {
    /// JSON, such as '{"ms": 500}'; or @FILE to read a file; or - to read stdin
    #[arg(value_name = "JSON")]
    input: Option<String>,
}

impl JsonArg {
    pub fn read(self) -> Result<String> {
        let Some(input) = self.input else {
            return Ok(String::new());
        };
        let (source, bytes) = match input.strip_prefix('@') {
            Some(path) => (path, read_file(path)?),
            None if input == "-" => {
                let mut bytes = Vec::new();
                std::io::stdin().read_to_end(&mut bytes)?;
                ("stdin", bytes)
            }
            None => return Ok(input),
        };
        let json = text::decode(&bytes).map_err(|error| error.context(source))?;
        // It is what a failed export or pipe leaves, and would pass for no arguments.
        anyhow::ensure!(
            !json.trim().is_empty(),
            "{source} is empty; put JSON in it, or leave the argument out"
        );
        Ok(json)
    }
}

pub fn read_file(path: impl AsRef<std::path::Path>) -> Result<Vec<u8>> {
    std::fs::read(&path).with_context(|| format!("cannot read {}", path.as_ref().display()))
}
