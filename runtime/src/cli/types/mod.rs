//! `torpor types`: a typed client of an app, in one file.
//!
//! An app's author may be a stranger, so nothing from a schema is written as code: names are rebuilt from their
//! letters and digits, and all else is quoted or escaped.

mod names;
mod python;
mod reader;
mod shapes;
mod typescript;

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use serde::Deserialize;

use super::client::{Client, Request};
use super::output::{progress, say};
use super::packs::{self, CodeCacheArg};
use crate::ClassInfo;
use crate::agent::provider_names;
use crate::base::text;

#[derive(clap::Args)]
pub struct TypesCommand {
    /// The folder of an app, which is built first, or a pack
    #[arg(default_value = ".")]
    path: PathBuf,
    /// Take the schemas from this app on a server instead
    #[arg(long, value_name = "NAME", conflicts_with_all = ["path", "no_build"])]
    app: Option<String>,
    /// The client's language [default: by the ending of --output]
    #[arg(long, value_enum)]
    lang: Option<Language>,
    /// The file to write [default: stdout]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Take the component that is there, without building
    #[arg(long)]
    no_build: bool,
    #[command(flatten)]
    cache: CodeCacheArg,
    #[command(flatten)]
    client: Client,
}

#[derive(Clone, Copy, clap::ValueEnum)]
#[value(rename_all = "lower")]
enum Language {
    TypeScript,
    Python,
}

/// As much of an app as a caller sees.
#[derive(Deserialize)]
struct AppSchema {
    name: String,
    classes: BTreeMap<String, ClassInfo>,
}

impl TypesCommand {
    pub async fn run(self) -> Result<()> {
        let Self {
            path,
            app,
            lang,
            output,
            no_build,
            cache,
            client,
        } = self;
        let language = match (
            lang,
            output.as_ref().and_then(|file| file.extension()?.to_str()),
        ) {
            (Some(language), _) => language,
            (None, Some("ts" | "mts" | "cts")) => Language::TypeScript,
            (None, Some("py")) => Language::Python,
            (None, _) => bail!("choose a language with `--lang typescript` or `--lang python`"),
        };
        let app = match app {
            Some(name) => serde_json::from_str(&client.text(Request::get(&[&name])).await?)
                .context("the answer does not describe an app; is it a Torpor server?")?,
            None => {
                let bundle = packs::load(path, no_build).await?;
                let _progress = progress(format!("Compiling {}", bundle.name()));
                let info = bundle
                    .assemble(provider_names(), cache.folder()?)
                    .await?
                    .1
                    .info();
                AppSchema {
                    name: info.name,
                    classes: info.classes,
                }
            }
        };
        app.check_names()?;
        let code = match language {
            Language::TypeScript => typescript::client(&app),
            Language::Python => python::client(&app),
        };
        match output {
            Some(file) => {
                packs::write_whole(&file, code.as_bytes())?;
                let json = serde_json::json!({"file": file.to_string_lossy()}).to_string();
                say(if client.json {
                    json
                } else {
                    format!("Wrote {}", file.display())
                })
            }
            None if client.json => say(serde_json::json!({"code": code})),
            None => say(code.trim_end()),
        }
    }
}

impl AppSchema {
    /// The writers rely on these being kebab-case, which an answer from a server need not be.
    fn check_names(&self) -> crate::Result<()> {
        let members = self
            .classes
            .values()
            .flat_map(|class| class.methods.keys().chain(class.runs.keys()));
        let mut names = members.chain(self.classes.keys()).chain([&self.name]);
        names.try_for_each(|name| text::check_identifier(name, "the name"))
    }
}
