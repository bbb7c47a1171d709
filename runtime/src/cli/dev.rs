//! `torpor dev`: serve on this machine, and rebuild on change.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use notify::{Event, RecommendedWatcher, RecursiveMode, Watcher};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::output::{print_error, print_line};
use super::serve::{ServerArgs, deploy};
use crate::api::Access;
use crate::build::{Language, Rebuilder};
use crate::manifest::FILE_NAME;
use crate::{Bundle, Runtime};

/// How long files must stay unchanged before a rebuild. One save in an editor is several events.
const DEBOUNCE: Duration = Duration::from_millis(150);

#[derive(clap::Args)]
pub struct DevCommand {
    /// The folders of the apps
    #[arg(value_name = "DIR", default_value = ".")]
    dirs: Vec<PathBuf>,
    #[command(flatten)]
    server: ServerArgs,
}

impl DevCommand {
    pub async fn run(self) -> Result<()> {
        let access = Access::local();
        let listener = self.server.bind(Some(&access)).await?;
        let address = listener.local_addr()?;
        let web = self.server.bind_web(Some(address)).await?;
        let mut apps = Vec::new();
        for dir in &self.dirs {
            let app = WatchedApp::start(dir, &self.server.state.data)?;
            let bundle = app.build().await;
            apps.push((app, bundle));
        }
        let built = apps.iter().filter_map(|(_, bundle)| bundle.as_ref().ok());
        let bundles: Vec<Bundle> = built.cloned().collect();
        let mut builder = self.server.configure(&listener, &bundles)?;
        if bundles.len() < apps.len() {
            builder = builder.unknown_upcoming_apps();
        }
        let runtime = self.server.open(builder.replay_at_every_wait(true)).await?;
        let deploy_all = async {
            for (mut app, bundle) in apps {
                app.serve(&runtime, bundle).await;
                tokio::spawn(app.redeploy_on_change(runtime.clone()));
            }
            suggest_calls(&runtime, &bundles, address)
        };
        self.server
            .serve(&runtime, listener, access, web, deploy_all)
            .await
    }
}

/// Prints a call that works, taken from the first class that has a method without arguments.
fn suggest_calls(runtime: &Runtime, bundles: &[Bundle], address: SocketAddr) -> Result<()> {
    for bundle in bundles {
        let Ok(app) = runtime.app(bundle.name()).info() else {
            continue;
        };
        for (class, info) in &app.classes {
            let mut methods = info.methods.iter();
            let without_arguments = methods.rfind(|(_, method)| method.input["required"].is_null());
            let Some((method, _)) = without_arguments else {
                continue;
            };
            let app = &app.name;
            let program = std::env::args().next().unwrap_or_default();
            let url = if address.to_string() == "127.0.0.1:7420" {
                String::new()
            } else {
                format!(" --url http://{address}")
            };
            return print_line(format_args!(
                "\nTry, in another terminal:\n  \
                 curl -X POST http://{address}/v1/apps/{app}/actors/{class}/a/call/{method}\n  \
                 {program} call {app}/{class}/a {method}{url}\n  \
                 {program} actors show {app}/{class}/a{url}\n"
            ));
        }
    }
    Ok(())
}

/// One app, which is built and deployed at each change. No failure of that ends the watch.
struct WatchedApp {
    sources: SourceWatcher,
    rebuilder: Arc<Mutex<Rebuilder>>,
    has_been_deployed: bool,
}

impl WatchedApp {
    fn start(dir: &Path, data: &Path) -> Result<Self> {
        Ok(Self {
            sources: SourceWatcher::start(dir, data)?,
            rebuilder: Arc::new(Mutex::new(Rebuilder::new(dir.into()))),
            has_been_deployed: false,
        })
    }

    async fn build(&self) -> Result<Bundle> {
        let rebuilder = self.rebuilder.clone();
        Ok(tokio::task::spawn_blocking(move || rebuilder.lock().build()).await??)
    }

    /// Deploys what has been built, or reports why that cannot be done.
    async fn serve(&mut self, runtime: &Runtime, built: Result<Bundle>) {
        let deployed = async { deploy(runtime, built?).await };
        match deployed.await {
            Ok(()) => self.has_been_deployed = true,
            Err(error) if self.has_been_deployed => {
                print_error(&error.context("the version before is still being served"));
            }
            Err(error) => print_error(&error.context("the app will be served once it is fixed")),
        }
    }

    async fn redeploy_on_change(mut self, runtime: Runtime) {
        while self.sources.next_change().await.is_some() {
            let built = match self.sources.watch_folders() {
                Ok(()) => self.build().await,
                Err(error) => Err(error),
            };
            self.serve(&runtime, built).await;
        }
    }
}

/// Watches the source files of one app.
struct SourceWatcher {
    dir: PathBuf,
    /// Folders that Torpor itself writes to, whose changes are ignored.
    outputs: Vec<PathBuf>,
    watcher: RecommendedWatcher,
    changes: mpsc::Receiver<()>,
}

/// Whether an entry of a watched folder is written by the app's author, and not by a tool.
fn is_source(path: &Path, outputs: &[PathBuf]) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let is_generated = matches!(
        &*name,
        "target" | "node_modules" | "__pycache__" | "Cargo.lock"
    );
    let is_output = name.ends_with(".log") || outputs.iter().any(|output| path.starts_with(output));
    let is_hidden_or_backup = name.starts_with('.') || name.ends_with('~');
    let is_virtualenv = || path.join("pyvenv.cfg").exists();
    !(is_generated || is_output || is_hidden_or_backup || is_virtualenv())
}

impl SourceWatcher {
    fn start(dir: &Path, data: &Path) -> Result<Self> {
        let dir = dir
            .canonicalize()
            .with_context(|| format!("cannot open {}; name the folder of an app", dir.display()))?;
        ensure!(
            dir.is_dir(),
            "{} is not the folder of an app; serve a pack with `torpor serve --app`",
            dir.display()
        );
        ensure!(
            dir.join(FILE_NAME).exists(),
            "{} has no {FILE_NAME}; name the folder of an app, or make one with `torpor new`",
            dir.display()
        );
        let mut outputs = vec![std::path::absolute(data)?];
        let (changed, changes) = mpsc::channel(1);
        // Torpor's own build output must not trigger another build. A component that the author
        // builds with another tool must trigger a deployment.
        if Language::of(&dir).is_some() {
            outputs.push(dir.join("build"));
        }
        let ignored = outputs.clone();
        let watcher = notify::recommended_watcher(move |event: notify::Result<Event>| {
            let Ok(Event { kind, paths, .. }) = event else {
                return;
            };
            let is_change = kind.is_create() || kind.is_modify() || kind.is_remove();
            if is_change && paths.iter().any(|path| is_source(path, &ignored)) {
                // If the channel is full, a rebuild is due already.
                let _ = changed.try_send(());
            }
        })?;
        let mut sources = Self {
            dir,
            outputs,
            watcher,
            changes,
        };
        sources.watch_folders()?;
        Ok(sources)
    }

    /// Watches each source folder separately. A recursive watch would include the tools' folders,
    /// which can use up the system's limit on watches.
    fn watch_folders(&mut self) -> Result<()> {
        let mut pending = vec![self.dir.clone()];
        let mut seen = HashSet::new();
        while let Some(folder) = pending.pop() {
            // A folder can be deleted at any moment, and symbolic links can form a cycle.
            let (Ok(real), Ok(entries)) = (folder.canonicalize(), folder.read_dir()) else {
                continue;
            };
            if !seen.insert(real) {
                continue;
            }
            if let Err(error) = self.watcher.watch(&folder, RecursiveMode::NonRecursive)
                && folder.exists()
            {
                return Err(error).with_context(|| format!("cannot watch {}", folder.display()));
            }
            let paths = entries.flatten().map(|entry| entry.path());
            pending.extend(paths.filter(|path| path.is_dir() && is_source(path, &self.outputs)));
        }
        Ok(())
    }

    /// Waits until files have changed, and have then been left alone for a moment.
    async fn next_change(&mut self) -> Option<()> {
        self.changes.recv().await?;
        while let Ok(Some(())) = tokio::time::timeout(DEBOUNCE, self.changes.recv()).await {}
        Some(())
    }
}
