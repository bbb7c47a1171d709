//! The `torpor` command line.
//!
//! Each group of commands has a module, with its clap definition and a `run` method. Doc comments
//! on those definitions are the help text. Most commands build a `request::Request` and pass it to
//! `client::Client`, which sends it to a server and prints the answer. `args`, `files` and `output`
//! hold what the commands share.
//!
//! - Local: `new`, `dev`, `serve`, `packs`, `types` (which fills in the templates in `clients`),
//!   `test_server`, and `data` for a store as a whole.
//! - Apps on a server: `apps`, `access`, `govern`, `retention`, `audit`, `mcp` for sign-ins,
//!   `models` for their check, and `agents` for secrets, approvals, pools and quotas.
//! - Their work: `actors` with `restore`, `history` (ledgers and intents), `conversations`, `sql`, `runs`,
//!   `topics` and `observe`.

mod access;
mod actors;
mod agents;
mod apps;
mod args;
mod audit;
mod client;
mod conversations;
mod data;
mod dev;
mod files;
mod govern;
mod history;
mod mcp;
mod models;
mod new;
mod observe;
mod output;
mod packs;
mod request;
mod restore;
mod retention;
mod runs;
mod serve;
mod sql;
mod test_server;
mod topics;
mod types;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use self::output::print_line;

const EXAMPLES: &str = "\
To start:
  torpor new hello && torpor dev hello
  torpor call hello/counter/a increment";

/// Durable actors on WebAssembly
#[derive(Parser)]
#[command(name = "torpor", version, after_help = EXAMPLES, max_term_width = 110)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Make a new app
    New(new::NewCommand),
    /// Build an app's component, installing the tools for it if need be
    Build {
        /// The folder that holds torpor.toml
        #[arg(default_value = ".")]
        dir: PathBuf,
    },
    /// Build and serve apps on this machine without a token, and redeploy them when they change
    Dev(dev::DevCommand),
    /// Serve the apps in a data folder
    Serve(serve::ServeCommand),
    /// Run a throwaway server for one test, as the SDKs' test kits do
    TestServer(test_server::TestServerCommand),
    #[command(flatten)]
    Packs(packs::Command),
    /// Write a typed TypeScript or Python client of an app
    Types(types::TypesCommand),
    #[command(flatten)]
    Apps(apps::Command),
    #[command(flatten)]
    Actors(actors::Command),
    #[command(flatten)]
    History(history::Command),
    Conversations(conversations::ConversationsCommand),
    Sql(sql::SqlCommand),
    #[command(flatten)]
    Runs(runs::Command),
    #[command(flatten)]
    Agents(agents::Command),
    #[command(flatten)]
    Govern(govern::Command),
    #[command(flatten)]
    Access(access::Command),
    Models(models::ModelsCommand),
    Mcp(mcp::McpCommand),
    Audit(audit::AuditCommand),
    #[command(flatten)]
    Observe(observe::Command),
    #[command(flatten)]
    Data(data::Command),
    /// Follow topics and emit to them
    Topics(topics::TopicsCommand),
    /// Convert a Python extension module from Emscripten, for the Python SDK's build script
    #[command(hide = true)]
    ConvertExtension {
        from: PathBuf,
        to: PathBuf,
    },
    /// Print a shell's completion script
    Completions {
        shell: clap_complete::Shell,
    },
}

pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    if let Ok(executable) = std::env::current_exe() {
        crate::build::TORPOR_EXECUTABLE.get_or_init(|| executable);
    }
    match run_to_completion(command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::print_error(&error);
            ExitCode::FAILURE
        }
    }
}

fn run_to_completion(command: Command) -> Result<()> {
    let tokio = tokio::runtime::Runtime::new()?;
    let result = tokio.block_on(run(command));
    // A build or a compilation may still be running, and must not delay the exit.
    tokio.shutdown_background();
    result
}

async fn run(command: Command) -> Result<()> {
    match command {
        Command::New(new) => new.run(),
        Command::Build { dir } => {
            let name = build(dir).await?.name().to_owned();
            print_line(format_args!("Built {name}"))
        }
        Command::Dev(dev) => dev.run().await,
        Command::Serve(serve) => serve.run().await,
        Command::TestServer(server) => server.run().await,
        Command::Packs(command) => command.run().await,
        Command::Types(types) => types.run().await,
        Command::Apps(command) => command.run().await,
        Command::Actors(command) => command.run().await,
        Command::History(command) => command.run().await,
        Command::Conversations(command) => command.run().await,
        Command::Sql(command) => command.run().await,
        Command::Runs(command) => command.run().await,
        Command::Agents(command) => command.run().await,
        Command::Govern(command) => command.run().await,
        Command::Access(command) => command.run().await,
        Command::Models(command) => command.run().await,
        Command::Mcp(command) => command.run().await,
        Command::Audit(command) => command.run().await,
        Command::Observe(command) => command.run().await,
        Command::Data(command) => command.run().await,
        Command::Topics(topics) => topics.run().await,
        Command::ConvertExtension { from, to } => {
            let converted = crate::build::extension::convert(&std::fs::read(from)?)?;
            Ok(std::fs::write(to, converted)?)
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "torpor", &mut script);
            print_line(String::from_utf8(script)?)
        }
    }
}

async fn build(dir: PathBuf) -> Result<crate::Bundle> {
    Ok(tokio::task::spawn_blocking(|| crate::build::app(dir)).await??)
}
