//! `torpor runs feed`.

use anyhow::Result;
use http::StatusCode;
use serde_json::Value;

use super::target::RunArg;
use crate::base::numbers;
use crate::cli::client::{Client, EventReader};
use crate::cli::output::{plain, print_fragment, print_line};

#[derive(clap::Args)]
pub struct FeedArgs {
    #[command(flatten)]
    run: RunArg,
    /// Begin after the event with this position, which `--json` shows
    #[arg(long, value_name = "POSITION")]
    after: Option<String>,
    /// What to leave out: text, reasoning, tools, children, model:NAME
    #[arg(long, value_name = "LIST")]
    hide: Option<String>,
}

impl FeedArgs {
    /// Prints the events until the run ends, and resumes if the connection breaks.
    pub async fn print(self, client: &Client) -> Result<()> {
        let request = self.run.get(&["feed"]).query("hide", self.hide);
        let mut after = self.after;
        let mut printer = Printer::default();
        let first = request.clone().query("after", after.clone());
        let mut response = client.send(first).await?;
        while response.status() != StatusCode::NO_CONTENT {
            let mut events = EventReader::new(response);
            while let Some(json) = events.next().await? {
                let event: Value = numbers::parse(&json)?;
                let Some(position) = event["position"].as_str() else {
                    continue;
                };
                after = Some(position.into());
                if client.json {
                    print_line(json)?;
                } else {
                    printer.print(&event)?;
                }
                if event["type"] == "end" {
                    return Ok(());
                }
            }
            let again = request.clone().query("after", after.clone());
            response = client.send_with_retries(again).await?;
        }
        Ok(())
    }
}

/// Prints text as it is, and everything else as a line in brackets.
#[derive(Default)]
struct Printer {
    /// The type of the pieces on the line that has not ended.
    open_line: Option<String>,
}

impl Printer {
    fn print(&mut self, event: &Value) -> Result<()> {
        let kind = event["type"].as_str().unwrap_or_default();
        if self.open_line.take_if(|open| *open != kind).is_some() {
            print_line("")?;
        }
        if let Some(text) = event["text"].as_str() {
            if self.open_line.replace(kind.into()).is_none() && kind == "reasoning" {
                print_fragment("[reasoning] ")?;
            }
            return print_fragment(text);
        }
        let member = |name: &str| plain(&event[name]);
        let json = |name: &str| numbers::to_string(&event[name]);
        let has_error = !event["error"].is_null();
        let line = match kind {
            "tool_call" => format!("tool {} {}", member("name"), json("input")),
            "tool_result" if has_error => format!("tool failed: {}", member("error")),
            "tool_result" => format!("result {:.500}", json("output")),
            "call_discarded" => "that attempt does not count".into(),
            "approval_requested" => format!("approval {}: {}", member("id"), member("reason")),
            "approval_decided" if event["approved"] == true => "approved".into(),
            "approval_decided" => "rejected".into(),
            "child_started" => format!("{} started as {}", member("name"), member("child")),
            "child_ended" => format!("{} {}", member("name"), member("status")),
            "end" if has_error => format!("{}: {}", member("status"), member("error")),
            "end" => member("status"),
            _ => return Ok(()),
        };
        print_line(format!("[{line}]"))
    }
}
