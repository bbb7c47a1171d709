//! `torpor pack` and `torpor inspect`, and reading an app from a folder or a pack.

use std::path::PathBuf;

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::json;

use super::args::{CodeCacheArg, assignment};
use super::files::write_output;
use super::output::{print_line, printable, progress};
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
        after_help = "It builds nothing, and runs the app's code only in the sandbox, \
                      with no grants."
    )]
    Inspect {
        /// A pack, or the folder of a built app
        #[arg(default_value = ".")]
        path: PathBuf,
        /// Show it as it would be with this variable overridden
        #[arg(long = "var", value_name = "NAME=VALUE", value_parser = assignment)]
        vars: Vec<(String, String)>,
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        cache: CodeCacheArg,
    },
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
                write_output(&path, &pack)?;
                let file = path.to_string_lossy();
                if json {
                    print_line(json!({"file": file, "bytes": pack.len(), "digest": digest}))
                } else {
                    let size = HumanBytes(pack.len() as u64);
                    print_line(format_args!("Wrote {file} ({size})\nDigest {digest}"))
                }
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
                    print_line(serde_json::to_string(&inspection)?)
                } else {
                    print_inspection(&inspection)
                }
            }
        }
    }
}

/// Reads a pack, or an app's folder. A folder is built first, unless `no_build` is set.
pub async fn load(path: PathBuf, no_build: bool) -> Result<Bundle> {
    if no_build || path.is_file() {
        Ok(Bundle::read(path)?)
    } else {
        super::build(path).await
    }
}

fn comma_list<T: AsRef<str>>(items: impl IntoIterator<Item = T>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.as_ref().into()).collect();
    if items.is_empty() {
        "none".into()
    } else {
        items.join(", ")
    }
}

/// Prints named rows under a heading. Unlike a table, it truncates nothing, because the reader is
/// looking for what an app's author might hide.
fn print_section<'a, T: 'a>(
    heading: &str,
    rows: impl IntoIterator<Item = (&'a String, T)>,
    describe: impl Fn(T) -> String,
) -> Result<()> {
    let rows: Vec<_> = rows
        .into_iter()
        .map(|(name, item)| (printable(name), printable(&describe(item))))
        .collect();
    if rows.is_empty() {
        return print_line(format_args!("{heading}: none"));
    }
    let name_widths = rows.iter().map(|(name, _)| name.chars().count());
    let width = name_widths.max().unwrap_or(0).min(40);
    print_line(format_args!("{heading}:"))?;
    for (name, text) in &rows {
        print_line(format_args!("  {name:width$}  {text}"))?;
    }
    Ok(())
}

fn print_inspection(app: &Inspection) -> Result<()> {
    print_line(format_args!("App: {}\nDigest: {}", app.name, app.digest))?;
    print_section("Components", &app.components, |file| {
        format!("{}, {}", HumanBytes(file.bytes as u64), file.digest)
    })?;
    print_section("Classes", &app.classes, |class| {
        format!(
            "methods: {}; runs: {}",
            comma_list(&class.methods),
            comma_list(&class.runs)
        )
    })?;
    print_line(format_args!(
        "Triggers: {}\nStreams: {}",
        comma_list(&app.triggers),
        comma_list(&app.streams)
    ))?;
    if let Some(web) = &app.web {
        let handler = if web.handler { "a" } else { "no" };
        print_line(format_args!(
            "Web: {handler} handler; {} static files; hosts: {}",
            web.static_files,
            printable(&comma_list(&web.hosts))
        ))?;
    }
    if !app.users.is_empty() {
        print_section("Users", &app.users, |issuer| format!("issuer: {issuer}"))?;
    }
    print_section("Variables", &app.vars, |value| format!("{value:?}"))?;
    print_line("\nIt asks for\n")?;
    print_section("Egress", &app.egress, comma_list)?;
    print_section("Secrets", &app.secrets, |secret| {
        format!(
            "used by: {}; sent to: {}",
            comma_list(&secret.used_by),
            comma_list(&secret.sent_to)
        )
    })?;
    print_section("Models", &app.models, |classes| {
        format!("classes: {}", comma_list(classes))
    })?;
    print_section("Tools", &app.tools, |tool| {
        format!("{}; classes: {}", tool.kind, comma_list(&tool.classes))
    })?;
    print_section("Host functions", &app.functions, comma_list)?;
    print_line(format_args!(
        "Native triggers: {}",
        printable(&comma_list(&app.native_triggers))
    ))?;
    print_section("Limits", &app.limits, |limits| {
        let assignments = limits
            .iter()
            .map(|(name, value)| format!("{name} = {value}"));
        comma_list(assignments)
    })?;
    print_section("Sources", &app.sources, |source| {
        format!("{} {} starts {}", source.kind, source.on, source.start)
    })
}
