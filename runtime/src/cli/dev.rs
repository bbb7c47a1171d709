//! `torpor dev`: serve on this machine, and rebuild on change.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use notify::{Event, EventKind, RecommendedWatcher, RecursiveMode, Watcher};
use tokio::sync::mpsc;

use super::output::{report, say};
use super::serve::{ServerArgs, deploy};
use crate::api::Access;
use crate::build::Language;
use crate::{Bundle, Runtime};

/// An editor's save is several events.
const QUIET: Duration = Duration::from_millis(150);

#[derive(clap::Args)]
pub struct DevCommand {
    /// The folders of the apps
    #[arg(value_name = "DIR", default_value = ".")]
    dirs: Vec<PathBuf>,
    #[command(flatten)]
    host: ServerArgs,
}

impl DevCommand {
    pub async fn run(mut self) -> Result<()> {
        self.host.replay_at_every_wait = true;
        let access = Access::local();
        let listener = self.host.bind(Some(&access)).await?;
        let mut watched = Vec::new();
        for dir in &self.dirs {
            watched.push((
                SourceWatcher::watch(dir, &self.host.place.data)?,
                super::build(dir.clone()).await?,
            ));
        }
        let bundles: Vec<Bundle> = watched.iter().map(|(_, bundle)| bundle.clone()).collect();
        let runtime = self.host.open(&listener, &bundles).await?;
        let address = listener.local_addr()?;
        let deploy_all = async {
            for (sources, bundle) in watched {
                deploy(&runtime, bundle).await?;
                tokio::spawn(sources.redeploy_on_change(runtime.clone()));
            }
            suggest_calls(&runtime, &bundles, address)
        };
        self.host
            .serve(&runtime, listener, access, deploy_all)
            .await
    }
}

/// Prints a call that works, taken from the first class that has a method without arguments.
fn suggest_calls(
    runtime: &Runtime,
    bundles: &[Bundle],
    address: std::net::SocketAddr,
) -> Result<()> {
    for app in bundles
        .iter()
        .filter_map(|bundle| runtime.app(bundle.name()).info().ok())
    {
        for (class, info) in &app.classes {
            let Some((method, _)) = info
                .methods
                .iter()
                .rfind(|(_, method)| method.input["required"].is_null())
            else {
                continue;
            };
            let app = &app.name;
            let program = std::env::args().next().unwrap_or_default();
            let url = if address.to_string() == "127.0.0.1:7420" {
                String::new()
            } else {
                format!(" --url http://{address}")
            };
            return say(format_args!(
                "\nTry, in another terminal:\n  \
                 curl -X POST http://{address}/v1/apps/{app}/actors/{class}/a/call/{method}\n  \
                 {program} call {app}/{class}/a {method}{url}\n  \
                 {program} actors show {app}/{class}/a{url}\n"
            ));
        }
    }
    Ok(())
}

/// The files of one app, being watched.
struct SourceWatcher {
    dir: PathBuf,
    outputs: Vec<PathBuf>,
    watcher: RecommendedWatcher,
    changes: mpsc::Receiver<()>,
}

/// Whether an entry of a watched folder is the author's, and not a tool's.
fn is_source(path: &Path, outputs: &[PathBuf]) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let is_output = matches!(
        &*name,
        "target" | "node_modules" | "__pycache__" | "Cargo.lock"
    ) || name.ends_with(".log")
        || outputs.iter().any(|output| path.starts_with(output));
    !(is_output || name.starts_with('.') || name.ends_with('~') || path.join("pyvenv.cfg").exists())
}

impl SourceWatcher {
    fn watch(dir: &Path, data: &Path) -> Result<Self> {
        let dir = dir
            .canonicalize()
            .with_context(|| format!("cannot open {}; name the folder of an app", dir.display()))?;
        ensure!(
            dir.is_dir(),
            "{} is not the folder of an app; serve a pack with `torpor serve --app`",
            dir.display()
        );
        let mut outputs = vec![std::path::absolute(data)?];
        let (changed, changes) = mpsc::channel(1);
        // What Torpor builds is no reason to build again; a component that the author's own tool builds is.
        outputs.extend(Language::of(&dir).map(|_| dir.join("build")));
        let ignored = outputs.clone();
        let watcher = notify::recommended_watcher(move |event: notify::Result<Event>| {
            let Ok(Event {
                kind: EventKind::Create(_) | EventKind::Modify(_) | EventKind::Remove(_),
                paths,
                ..
            }) = event
            else {
                return;
            };
            if paths.iter().any(|path| is_source(path, &ignored)) {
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
        sources.cover_folders().map(|()| sources)
    }

    /// Folder by folder, to keep clear of the tools' folders, which can use up the system's watches.
    fn cover_folders(&mut self) -> Result<()> {
        let mut pending = vec![self.dir.clone()];
        let mut seen = HashSet::new();
        while let Some(folder) = pending.pop() {
            // A folder can go at any moment, and a link can lead in a circle.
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

    async fn redeploy_on_change(mut self, runtime: Runtime) {
        while self.changes.recv().await.is_some() {
            while let Ok(Some(())) = tokio::time::timeout(QUIET, self.changes.recv()).await {}
            let redeploy = async {
                self.cover_folders()?;
                deploy(&runtime, super::build(self.dir.clone()).await?).await
            };
            if let Err(error) = redeploy.await {
                report(&error.context("the version before is still being served"));
            }
        }
    }
}
