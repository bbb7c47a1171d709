//! `torpor test-server`: a throwaway server for one test, which the SDKs' test kits start.
//!
//! It serves the usual API, the app's own routes and the routes of `control`, each on a loopback
//! port. No other command has the last. Their URL holds a random key, which only the process that
//! started it reads.

mod control;
mod server;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use self::server::{Ports, TestServer};
use super::output::print_line;
use super::serve::{init_logging, secrets_from_environment, shutdown_signal};
use crate::base::clock::Clock;
use crate::base::text;
use crate::testing::scripted::ScriptedModels;
use crate::testing::{START_MS, TestRuntime};
use crate::{Builder, Timestamp};

const ANY_LOOPBACK_PORT: &str = "127.0.0.1:0";

#[derive(clap::Args)]
#[command(
    after_help = "It prints the URLs of its API, the app's own routes and its control routes as \
                  one line of JSON, and ends when its standard input does."
)]
pub struct TestServerCommand {
    /// Move the clock only on request, from this time on [default: 2030-01-01T00:00:00Z]
    #[arg(long, value_name = "TIME", require_equals = true)]
    manual_clock: Option<Option<jiff::Timestamp>>,
    /// Answer every request to a model from a script, and let no other leave this machine
    #[arg(long)]
    scripted: bool,
    /// Let the app reach an internal name, *.domain or CIDR range, if its manifest names the host
    #[arg(
        long,
        value_name = "HOST",
        env = "TORPOR_ALLOW_INTERNAL",
        value_delimiter = ','
    )]
    allow_internal: Vec<String>,
    /// Where compiled code is cached [default: in the user's cache folder]
    #[arg(long, value_name = "DIR", env = "TORPOR_CODE_CACHE")]
    code_cache: Option<PathBuf>,
}

impl TestServerCommand {
    pub async fn run(self) -> Result<()> {
        init_logging("text");
        let stop = shutdown_signal(cancelled_at_end_of_input())?;
        let data = tempfile::tempdir().context("cannot make a temporary folder")?;
        let models = ScriptedModels::default();
        if self.scripted {
            models.switch_on();
        }
        let builder = self.builder(&models)?;
        let runtime = TestRuntime::start_on_builders_clock(builder, data.path().into()).await?;
        // Stored, unlike a real server's, so that the test can replace them.
        for (app, name, value) in secrets_from_environment()? {
            runtime.app(app).set_secret(&name, &value, &[]).await?;
        }
        let api = TcpListener::bind(ANY_LOOPBACK_PORT).await?.into_std()?;
        let url = format!("http://{}", api.local_addr()?);
        let web = TcpListener::bind(ANY_LOOPBACK_PORT).await?.into_std()?;
        let web_url = format!("http://{}", web.local_addr()?);
        let server = TestServer::start(
            runtime,
            Ports { api, web },
            models,
            self.manual_clock.is_some(),
        )?;
        let server = Arc::new(server);

        let listener = TcpListener::bind(ANY_LOOPBACK_PORT).await?;
        let prefix = format!("/{}", text::random_id());
        let control_url = format!("http://{}{prefix}", listener.local_addr()?);
        let routes = axum::Router::new().nest(&prefix, control::routes(server.clone()));
        print_line(serde_json::json!({"url": url, "web": web_url, "control": control_url}))?;
        tokio::select! {
            served = axum::serve(listener, routes).into_future() => served?,
            () = stop => {}
        }
        // Closing the store would take longer than most tests, and nothing in it is wanted.
        remove_data(data.path())?;
        std::process::exit(0)
    }

    fn builder(&self, models: &ScriptedModels) -> Result<Builder> {
        let code_cache = match &self.code_cache {
            Some(dir) => dir.clone(),
            None => crate::build::cache_dir()?.join("code-cache"),
        };
        let mut builder = TestRuntime::builder()
            .accept_test_tokens()
            .slots(256)
            .run_slots(256)
            .code_cache(code_cache);
        for entry in &self.allow_internal {
            if !entry.trim().is_empty() {
                builder = builder.allow_internal(entry);
            }
        }
        builder.interceptor = Some(Arc::new(models.clone()));
        if let Some(start) = self.manual_clock {
            let start = start.map_or(Timestamp::from_unix_ms(START_MS), Timestamp::from_jiff);
            builder.clock = Clock::manual(start);
        }
        Ok(builder)
    }
}

/// The store is still open, and may add a file meanwhile.
fn remove_data(folder: &Path) -> Result<()> {
    loop {
        match std::fs::remove_dir_all(folder) {
            Err(error) if error.kind() == ErrorKind::DirectoryNotEmpty => {}
            removed => return removed.context("cannot remove the test's data"),
        }
    }
}

/// The pipe closes however the test's process ends, so no server outlives it.
fn cancelled_at_end_of_input() -> CancellationToken {
    let ended = CancellationToken::new();
    let guard = ended.clone().drop_guard();
    std::thread::spawn(move || {
        // An error ends the input too.
        let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
        drop(guard);
    });
    ended
}
