//! Building an app's component from its source, as `torpor build` does.

mod cargo;
#[cfg(feature = "cli")]
pub(crate) mod extension;
mod script;
pub(crate) mod sdk;
#[cfg(feature = "cli")]
pub(crate) mod template;
mod toolchain;

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use self::script::StayingProcess;
use crate::app::read_manifest;
use crate::{Bundle, Error, ErrorKind, Result};

const TARGET: &str = "wasm32-wasip2";

/// This process's executable, if that is the `torpor` command. Python's build script runs it to
/// convert native packages. In a program that embeds Torpor, the script looks for one itself.
pub(crate) static TORPOR_EXECUTABLE: OnceLock<PathBuf> = OnceLock::new();

/// A language that has an SDK.
#[derive(Clone, Copy, PartialEq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum), value(rename_all = "lower"))]
pub(crate) enum Language {
    Rust,
    Python,
    TypeScript,
}

impl Language {
    /// The language of the app in `dir`, or `None` if its author builds it with other tools.
    pub fn of(dir: &Path) -> Option<Self> {
        let marker_files = [
            ("Cargo.toml", Self::Rust),
            ("app.py", Self::Python),
            ("package.json", Self::TypeScript),
        ];
        marker_files
            .into_iter()
            .find(|(file, _)| dir.join(file).exists())
            .map(|(_, language)| language)
    }

    fn name(self) -> &'static str {
        match self {
            Self::Rust => "rust",
            Self::Python => "python",
            Self::TypeScript => "typescript",
        }
    }
}

/// Builds the app in `dir` and reads it. Blocks; the tools' progress and errors go to stderr.
///
/// The first of `Cargo.toml`, `app.py` and `package.json` that exists determines the language,
/// whose build tools are found or installed first. An app with none of these files is assumed to be
/// built already.
pub fn app(dir: impl AsRef<Path>) -> Result<Bundle> {
    build(dir.as_ref(), None)
}

/// Builds one app again and again, as `torpor dev` does. TypeScript's tools stay loaded between
/// builds, until this is dropped.
#[cfg(feature = "cli")]
pub(crate) struct Rebuilder {
    dir: PathBuf,
    process: Option<StayingProcess>,
}

#[cfg(feature = "cli")]
impl Rebuilder {
    pub fn new(dir: PathBuf) -> Self {
        Self { dir, process: None }
    }

    /// Does what [`app`] does.
    pub fn build(&mut self) -> Result<Bundle> {
        build(&self.dir, Some(&mut self.process))
    }
}

/// `process` is where a build may leave its process for the next.
fn build(dir: &Path, process: Option<&mut Option<StayingProcess>>) -> Result<Bundle> {
    let (_, manifest) = read_manifest(dir).map_err(|error| error.context(dir.display()))?;
    let component = manifest.main_component().into_inner();
    match Language::of(dir) {
        Some(Language::Rust) => cargo::run(dir, &component)?,
        Some(Language::Python) => script::PYTHON.run(dir, &component)?,
        Some(Language::TypeScript) => match process {
            Some(process) => script::TYPESCRIPT.run_in(process, dir, &component)?,
            None => script::TYPESCRIPT.run(dir, &component)?,
        },
        None => {}
    }
    Bundle::read(dir)
}

/// The current user's cache folder for Torpor.
pub(crate) fn cache_dir() -> Result<PathBuf> {
    let chosen = std::env::var_os("XDG_CACHE_HOME")
        .map(PathBuf::from)
        .filter(|dir| dir.is_absolute());
    let base = chosen.or_else(|| Some(std::env::home_dir()?.join(".cache")));
    match base {
        Some(base) => Ok(base.join("torpor")),
        None => Err(failed(
            "there is no home folder for a cache; set XDG_CACHE_HOME".into(),
        )),
    }
}

fn failed(message: String) -> Error {
    ErrorKind::BuildFailed.error(message)
}

fn missing_tool(tool: &str, error: &std::io::Error) -> Error {
    failed(format!(
        "cannot run {tool} ({error}); install Rust, as https://rustup.rs describes"
    ))
}
