//! Commands about topics on a server.

use anyhow::{Context, Result};
use http::Method;
use serde_json::{Value, json};

use super::args::{JsonArg, QualifiedName, global_client_args};
use super::client::Client;
use super::output::plain;
use super::request::Request;

#[derive(clap::Args)]
#[command(mut_args = global_client_args)]
pub struct TopicsCommand {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    client: Client,
}

#[derive(clap::Args)]
struct TopicArg {
    #[arg(value_name = "APP/TOPIC")]
    topic: QualifiedName,
}

#[derive(clap::Args)]
struct FollowerArgs {
    #[command(flatten)]
    topic: TopicArg,
    #[arg(value_name = "CLASS/NAME")]
    actor: String,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show a topic's counters
    Show(TopicArg),
    /// List a topic's followers
    Followers(TopicArg),
    /// Have an actor get each message as a call of a method
    Follow {
        #[command(flatten)]
        follower: FollowerArgs,
        method: String,
    },
    /// Remove a follower
    Unfollow(FollowerArgs),
    /// Send a message to every follower
    Emit {
        #[command(flatten)]
        topic: TopicArg,
        #[command(flatten)]
        payload: JsonArg,
    },
    /// List the messages that started no run of a subscription; or, for an app, the topics that
    /// have such
    DeadLetters {
        #[arg(value_name = "APP[/TOPIC]")]
        scope: String,
    },
    /// Start a dead letter's run, by its subscription as that is deployed now
    Redrive(DeadLetterArgs),
    /// Drop a dead letter
    Discard(DeadLetterArgs),
}

#[derive(clap::Args)]
struct DeadLetterArgs {
    #[command(flatten)]
    topic: TopicArg,
    /// The dead letter's number
    seq: u64,
}

impl TopicArg {
    fn request(&self, method: Method, rest: &[&str]) -> Request {
        self.topic.request(method, "topics", rest)
    }
}

impl FollowerArgs {
    fn class_and_name(&self) -> Result<(&str, &str)> {
        self.actor
            .split_once('/')
            .context("name the follower as CLASS/NAME")
    }
}

impl TopicsCommand {
    pub async fn run(self) -> Result<()> {
        let client = self.client;
        match self.command {
            Command::Show(topic) => client.show(topic.request(Method::GET, &[])).await,
            Command::Followers(topic) => {
                let request = topic.request(Method::GET, &["followers"]);
                let columns = [
                    ("class", "/class"),
                    ("name", "/name"),
                    ("method", "/method"),
                ];
                client.list(request, &columns).await
            }
            Command::Follow { follower, method } => {
                let (class, name) = follower.class_and_name()?;
                let body = json!({"followers": [{"class": class, "name": name, "method": method}]});
                let request = follower.topic.request(Method::POST, &["followers"]);
                client.execute(request.json(body), "Following").await
            }
            Command::Unfollow(follower) => {
                let (class, name) = follower.class_and_name()?;
                let path = ["followers", class, name];
                let request = follower.topic.request(Method::DELETE, &path);
                client.execute(request, "Removed").await
            }
            Command::Emit { topic, payload } => {
                let request = topic.request(Method::POST, &["emit"]).body(payload.read()?);
                let describe = |emitted: &Value| format!("Emitted as number {}", emitted["seq"]);
                client.show_with(request, describe).await
            }
            Command::DeadLetters { scope } => match scope.split_once('/') {
                Some((app, topic)) => {
                    let request = Request::get(&[app, "topics", topic, "dead-letters"]);
                    let columns = [
                        ("seq", "/seq"),
                        ("subscription", "/subscription"),
                        ("payload", "/payload"),
                        ("error", "/error/message"),
                    ];
                    client.list(request, &columns).await
                }
                None => {
                    let request = Request::get(&[&scope, "dead-letters", "topics"]);
                    client.list(request, &[("topic", "/name")]).await
                }
            },
            Command::Redrive(DeadLetterArgs { topic, seq }) => {
                let request =
                    topic.request(Method::POST, &["dead-letters", &seq.to_string(), "redrive"]);
                let app = &topic.topic.app;
                let describe = |redriven: &Value| format!("{app}/{}", plain(&redriven["run"]));
                client.show_with(request, describe).await
            }
            Command::Discard(DeadLetterArgs { topic, seq }) => {
                let request = topic.request(Method::DELETE, &["dead-letters", &seq.to_string()]);
                client.execute(request, "Discarded").await
            }
        }
    }
}
