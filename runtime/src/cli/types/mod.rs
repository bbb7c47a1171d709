//! `torpor types`: a typed client of an app, in one file.
//!
//! An app's author may be untrusted, so no text from a schema is emitted as code: names are rebuilt
//! from their letters and digits, and everything else is quoted or escaped.
//!
//! `reader` turns JSON Schemas into the declarations of `shapes`, which `python` and `typescript`
//! then render.
//!
//! - `schema` answers questions about one schema, and `names` makes identifiers and quoted text.

mod names;
mod python;
mod reader;
mod schema;
mod shapes;
mod typescript;

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use serde::Deserialize;
use serde_json::json;

use super::args::CodeCacheArg;
use super::client::Client;
use super::files::write_output;
use super::output::{print_line, progress};
use super::packs;
use super::request::Request;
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

/// The part of an app's description that a client needs.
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
        let extension = output.as_ref().and_then(|file| file.extension()?.to_str());
        let language = match (lang, extension) {
            (Some(language), _) => language,
            (None, Some("ts" | "mts" | "cts")) => Language::TypeScript,
            (None, Some("py")) => Language::Python,
            (None, _) => bail!("choose a language with `--lang typescript` or `--lang python`"),
        };
        let app = match app {
            Some(name) => {
                let answer = client.text(Request::get(&[&name])).await?;
                serde_json::from_str(&answer)
                    .context("the answer does not describe an app; is it a Torpor server?")?
            }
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
                write_output(&file, code.as_bytes())?;
                if client.json {
                    print_line(json!({"file": file.to_string_lossy()}))
                } else {
                    print_line(format_args!("Wrote {}", file.display()))
                }
            }
            None if client.json => print_line(json!({"code": code})),
            None => print_line(code.trim_end()),
        }
    }
}

impl AppSchema {
    /// Checks that all names are kebab-case. The generators rely on that, and a server's answer
    /// could hold anything.
    fn check_names(&self) -> crate::Result<()> {
        let handlers = self
            .classes
            .values()
            .flat_map(|class| class.methods.keys().chain(class.runs.keys()));
        for name in handlers.chain(self.classes.keys()).chain([&self.name]) {
            text::check_identifier(name, "the name")?;
        }
        Ok(())
    }
}
