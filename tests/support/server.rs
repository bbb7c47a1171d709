//! The real `torpor` binary.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::Signal;
use serde_json::Value;
use torpor_runtime::api;

pub const TOKEN: &str = "test-token";

pub fn torpor(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_torpor"));
    command
        .args(arguments)
        .env("TORPOR_ADMIN_TOKEN", TOKEN)
        .env("TORPOR_CODE_CACHE", super::code_cache());
    command
        .env("TORPOR_LOG", "error")
        .env_remove("TORPOR_URL")
        .env_remove("TORPOR_TOKEN")
        .env_remove("TORPOR_STORE");
    command
}

/// Runs a command to its end, and returns its stdout, or else its stderr.
pub fn outcome(command: &mut Command) -> Result<String, String> {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap().trim().to_owned();
    if output.status.success() {
        Ok(text(output.stdout))
    } else {
        Err(text(output.stderr))
    }
}

/// A server on a free loopback port, killed on drop.
pub struct Server {
    child: Child,
    pub client: Client,
    /// Where it serves apps' own routes, if it does.
    pub web_url: Option<String>,
}

/// An HTTP and command-line client of a server, with the admin token.
#[derive(Clone)]
pub struct Client {
    pub url: String,
    pub http: reqwest::Client,
}

impl std::ops::Deref for Server {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Server {
    pub fn command(data: &Path, arguments: &[&str]) -> Command {
        let mut command = torpor(&[
            "serve",
            "--listen",
            "127.0.0.1:0",
            "--slots",
            "64",
            "--data",
            data.to_str().unwrap(),
        ]);
        if let Some(url) = super::shared_store(data) {
            command
                .env("TORPOR_STORE", url)
                .env("TORPOR_MASTER_KEY", super::MASTER_KEY);
        }
        for name in ["HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY", "NO_PROXY"] {
            command.env_remove(name).env_remove(name.to_lowercase());
        }
        command.env_remove("TORPOR_ALLOW_INTERNAL").args(arguments);
        command
    }

    pub fn start(data: &Path, arguments: &[&str]) -> Self {
        Self::spawn(&mut Self::command(data, arguments))
    }

    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap())
            .lines()
            .map_while(Result::ok);
        let mut web_url = None;
        let url = lines.find_map(|line| {
            if let Some(url) = line.strip_prefix("Web on ") {
                web_url = Some(url.to_owned());
            }
            Some(line.strip_prefix("Listening on ")?.to_owned())
        });
        std::thread::spawn(move || lines.count());
        Self {
            child,
            web_url,
            client: Client::new(url.expect("the server did not start")),
        }
    }

    /// A visitor of its apps' own routes.
    pub fn visitor(&self) -> super::web::Visitor {
        super::web::Visitor::new(self.web_url.as_ref().expect("it has no --web-listen"))
    }

    pub fn pid(&self) -> rustix::process::Pid {
        rustix::process::Pid::from_child(&self.child)
    }

    pub fn terminate(&self) {
        self.signal(Signal::TERM);
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(self.pid(), signal).unwrap();
    }

    /// The server's peak resident memory.
    pub fn peak_mib(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let (_, rest) = status.split_once("VmHWM:").unwrap();
        let kib: u64 = rest.split_whitespace().next().unwrap().parse().unwrap();
        kib >> 10
    }

    pub async fn exit_status(&mut self) -> ExitStatus {
        super::eventually("the server exits", async || {
            self.child.try_wait().unwrap().is_some()
        })
        .await;
        self.child.wait().unwrap()
    }
}

impl Drop for Server {
    /// Kills the server with SIGKILL.
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

impl Client {
    pub fn new(url: String) -> Self {
        #[allow(deprecated, reason = "the provider that the runtime uses")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        Self {
            url,
            http: reqwest::Client::builder()
                .no_proxy()
                .tls_certs_only([])
                .build()
                .unwrap(),
        }
    }

    /// Serves a runtime of this process, until the test ends.
    pub async fn of(runtime: &torpor_runtime::Runtime) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let access = api::Access::token(TOKEN).unwrap();
        tokio::spawn(api::serve(
            runtime.clone(),
            listener,
            access,
            std::future::pending(),
            super::SECOND,
        ));
        Self::new(url)
    }

    /// Makes a request that must succeed. `Value::Null` stands for an empty body.
    pub async fn ok(&self, method: &str, path: &str, body: Value) -> Value {
        let mut request = self.request(method, path).body("");
        if !body.is_null() {
            request = request.body(body.to_string());
        }
        let (status, answer) = Self::answer(request).await.unwrap();
        assert!((200..300).contains(&status), "{method} {path}: {answer}");
        answer
    }

    /// A request with the token, for a path under `/v1/apps/`.
    pub fn request(&self, method: &str, path: &str) -> reqwest::RequestBuilder {
        self.http
            .request(
                method.parse().unwrap(),
                format!("{}/v1/apps/{path}", self.url),
            )
            .bearer_auth(TOKEN)
    }

    /// Sends a request, and returns its status and its JSON body, or `null` for any other body.
    pub async fn answer(request: reqwest::RequestBuilder) -> reqwest::Result<(u16, Value)> {
        let response = request.send().await?;
        let status = response.status().as_u16();
        let body = response.bytes().await?;
        Ok((status, serde_json::from_slice(&body).unwrap_or_default()))
    }

    pub async fn try_post(&self, path: &str, body: impl ToString) -> reqwest::Result<(u16, Value)> {
        Self::answer(self.request("POST", path).body(body.to_string())).await
    }

    pub async fn post(&self, path: &str, body: impl ToString) -> (u16, Value) {
        self.try_post(path, body).await.unwrap()
    }

    pub async fn get(&self, path: &str) -> (u16, Value) {
        Self::answer(self.request("GET", path)).await.unwrap()
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = torpor(arguments);
        command
            .env("TORPOR_URL", &self.url)
            .env("TORPOR_TOKEN", TOKEN);
        command
    }

    pub fn cli(&self, arguments: &[&str]) -> Result<String, String> {
        outcome(&mut self.command(arguments))
    }
}
