//! The argument that names a run, and what several commands do with that run.

use anyhow::{Result, bail};
use http::Method;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use crate::cli::args::QualifiedName;
use crate::cli::client::Client;
use crate::cli::output::{plain, print_fragment, print_line, progress};
use crate::cli::request::Request;

#[derive(clap::Args)]
pub struct RunArg {
    #[arg(value_name = "APP/ID")]
    run: QualifiedName,
}

/// The members of a run that show whether and how it has ended.
#[derive(Deserialize)]
struct RunProgress {
    status: crate::Status,
    output: Box<RawValue>,
    error: Option<crate::Error>,
    continued_as: Option<String>,
}

impl RunArg {
    pub fn new(app: &str, id: String) -> Self {
        let run = QualifiedName {
            app: app.into(),
            name: id,
        };
        Self { run }
    }

    pub fn app(&self) -> &str {
        &self.run.app
    }

    pub fn get(&self, rest: &[&str]) -> Request {
        self.run.request(Method::GET, "runs", rest)
    }

    pub fn post(&self, rest: &[&str]) -> Request {
        self.run.request(Method::POST, "runs", rest)
    }

    /// Posts an action that has no body, such as `cancel`, and prints the run's state after it.
    pub async fn apply(&self, client: &Client, action: &str) -> Result<()> {
        self.show_state(client, self.post(&[action])).await
    }

    /// Sends a request that is answered with the run, and prints the run's state.
    pub async fn show_state(&self, client: &Client, request: Request) -> Result<()> {
        let describe = |run: &Value| {
            let flags = ["paused", "stopping", "dismissed"];
            let state = match flags.into_iter().find(|flag| run[flag] == true) {
                Some(flag) => flag.to_owned(),
                None => plain(&run["status"]),
            };
            format!("{}/{} is {state}", self.app(), plain(&run["id"]))
        };
        client.show_with(request, describe).await
    }

    /// Prints the text of the run's models as it arrives. Each model call starts a new line.
    pub async fn print_text(&self, client: &Client) -> Result<()> {
        let mut is_mid_line = false;
        let mut has_printed = false;
        let print = |frame: &Value| match frame["data"].as_str() {
            Some(text) if frame["type"] == "text" => {
                is_mid_line = true;
                has_printed = true;
                print_fragment(text)
            }
            _ if is_mid_line => {
                is_mid_line = false;
                print_line("")
            }
            _ => Ok(()),
        };
        client.follow_with(self.get(&["text"]), 0, print).await?;
        if !client.json && !has_printed {
            eprintln!(
                "The server has no live text of this run; \
                 `torpor runs log` shows its models' whole messages."
            );
        }
        Ok(())
    }

    /// Waits for the run, and for any run that it continues as. Prints the result, and fails unless
    /// the run completes.
    pub async fn wait(mut self, client: &Client) -> Result<()> {
        loop {
            let path = format!("{}/{}", self.run.app, self.run.name);
            let progress = progress(format!("Waiting for {path}; it goes on after Ctrl-C"));
            let request = self.get(&[]).query("wait", Some("30s"));
            let answer = client.send_with_retries(request).await?.text().await?;
            drop(progress);

            let run: RunProgress = serde_json::from_str(&answer)?;
            if let Some(next) = run.continued_as {
                self.run.name = next;
                continue;
            }
            if !run.status.has_ended() {
                continue;
            }
            // A run that was stopped may have left a summary as its output.
            let has_output = run.error.is_none() || run.output.get() != "null";
            if client.json {
                print_line(&answer)?;
            } else if has_output {
                print_line(run.output.get())?;
            }
            if let Some(error) = run.error {
                bail!("{path} ended as {}: {error}", run.status.name());
            }
            return Ok(());
        }
    }
}
