//! `torpor pack` and `torpor inspect`, and reading an app from a folder or a pack.

use std::fs::Permissions;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use indicatif::HumanBytes;
use serde_json::json;

use super::output::{printable, progress, say};
use crate::Bundle;
use crate::agent::provider_names;
use crate::app::Inspection;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Build an app and write it as one file, to hand to someone else
    Pack {
        /// The folder that holds torpor.toml
        #[arg(default_value = ".")]
        dir: PathBuf,
        /// The file to write [default: DIR/build/NAME.torpor]
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
        /// Pack the component that is there, without building
        #[arg(long)]
        no_build: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show an app's digest, its classes and all that it asks for, without deploying it
    #[command(
        after_help = "It builds nothing, and runs the app's code only in the sandbox, with no grants."
    )]
    Inspect {
        /// A pack, or the folder of a built app
        #[arg(default_value = ".")]
        path: PathBuf,
        /// Show it as it would be with this variable overridden
        #[arg(long = "var", value_name = "NAME=VALUE", value_parser = super::assignment)]
        vars: Vec<(String, String)>,
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        cache: CodeCacheArg,
    },
}

/// For the commands that compile components without a data folder.
#[derive(clap::Args)]
pub struct CodeCacheArg {
    /// Where compiled code is cached [default: torpor/code-cache in the user's cache]
    #[arg(long, value_name = "DIR", env = "TORPOR_CODE_CACHE")]
    code_cache: Option<PathBuf>,
}

impl CodeCacheArg {
    pub fn folder(self) -> crate::Result<PathBuf> {
        self.code_cache
            .map_or_else(|| Ok(crate::build::cache_dir()?.join("code-cache")), Ok)
    }
}

impl Command {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Pack {
                dir,
                output,
                no_build,
                json,
            } => {
                let bundle = load(dir.clone(), no_build).await?;
                bundle.check_providers(&provider_names())?;
                let path =
                    output.unwrap_or_else(|| dir.join(format!("build/{}.torpor", bundle.name())));
                let pack = bundle.pack();
                let digest = bundle.digest();
                write_whole(&path, &pack)?;
                if json {
                    return say(
                        json!({"file": path.to_string_lossy(), "bytes": pack.len(), "digest": digest}),
                    );
                }
                say(format_args!(
                    "Wrote {} ({})\nDigest {digest}",
                    path.display(),
                    HumanBytes(pack.len() as u64)
                ))
            }
            Self::Inspect {
                path,
                vars,
                json,
                cache,
            } => {
                let bundle = Bundle::read(path)?;
                let progress = progress(format!("Compiling {}", bundle.name()));
                let inspection = Inspection::of(
                    bundle,
                    vars.into_iter().collect(),
                    provider_names(),
                    cache.folder()?,
                )
                .await?;
                drop(progress);
                if json {
                    say(serde_json::to_string(&inspection)?)
                } else {
                    print(&inspection)
                }
            }
        }
    }
}

/// Reads a pack as it is, and a folder once it is built.
pub async fn load(path: PathBuf, no_build: bool) -> Result<Bundle> {
    if no_build || path.is_file() {
        Ok(Bundle::read(path)?)
    } else {
        super::build(path).await
    }
}

/// Writes a file, and its folder if need be, so that no reader sees a part of it.
pub fn write_whole(path: &Path, bytes: &[u8]) -> Result<()> {
    let write = || -> std::io::Result<()> {
        let dir = path
            .parent()
            .filter(|dir| !dir.as_os_str().is_empty())
            .unwrap_or(Path::new("."));
        std::fs::create_dir_all(dir)?;
        // A device or a pipe must be written to, and not replaced.
        if path.metadata().is_ok_and(|present| !present.is_file()) {
            return std::fs::write(path, bytes);
        }
        let mut draft = tempfile::Builder::new()
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(dir)?;
        draft.write_all(bytes)?;
        Ok(draft.persist(path).map(drop)?)
    };
    write().with_context(|| {
        format!(
            "cannot write {}; name another file with --output",
            path.display()
        )
    })
}

fn listed<T: AsRef<str>>(items: impl IntoIterator<Item = T>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.as_ref().into()).collect();
    if items.is_empty() {
        "none".into()
    } else {
        items.join(", ")
    }
}

/// Nothing is cut short, since the reader is looking for what an author might hide.
fn section<'a, T: 'a>(
    heading: &str,
    rows: impl IntoIterator<Item = (&'a String, T)>,
    describe: impl Fn(T) -> String,
) -> Result<()> {
    let rows: Vec<_> = rows
        .into_iter()
        .map(|(name, item)| (printable(name), printable(&describe(item))))
        .collect();
    if rows.is_empty() {
        return say(format_args!("{heading}: none"));
    }
    let width = rows
        .iter()
        .map(|(name, _)| name.chars().count())
        .max()
        .unwrap_or(0)
        .min(40);
    say(format_args!("{heading}:"))?;
    rows.iter()
        .try_for_each(|(name, text)| say(format_args!("  {name:width$}  {text}")))
}

fn print(app: &Inspection) -> Result<()> {
    say(format_args!("App: {}\nDigest: {}", app.name, app.digest))?;
    section("Components", &app.components, |file| {
        format!("{}, {}", HumanBytes(file.bytes as u64), file.digest)
    })?;
    section("Classes", &app.classes, |class| {
        format!(
            "methods: {}; runs: {}",
            listed(&class.methods),
            listed(&class.runs)
        )
    })?;
    say(format_args!(
        "Triggers: {}\nStreams: {}",
        listed(&app.triggers),
        listed(&app.streams)
    ))?;
    section("Variables", &app.vars, |value| format!("{value:?}"))?;
    say("\nIt asks for\n")?;
    section("Egress", &app.egress, listed)?;
    section("Secrets", &app.secrets, |secret| {
        format!(
            "used by: {}; sent to: {}",
            listed(&secret.used_by),
            listed(&secret.sent_to)
        )
    })?;
    section("Models", &app.models, |classes| {
        format!("classes: {}", listed(classes))
    })?;
    section("Tools", &app.tools, |tool| {
        format!("{}; classes: {}", tool.kind, listed(&tool.classes))
    })?;
    section("Host functions", &app.functions, listed)?;
    say(format_args!(
        "Native triggers: {}",
        printable(&listed(&app.native_triggers))
    ))?;
    section("Limits", &app.limits, |limits| {
        listed(
            limits
                .iter()
                .map(|(name, value)| format!("{name} = {value}")),
        )
    })?;
    section("Sources", &app.sources, |source| {
        format!("{} {} starts {}", source.kind, source.on, source.start)
    })
}
