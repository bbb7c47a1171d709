//! `torpor new`: creates an app from a template.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::output::print_line;
use crate::base::text;
use crate::build::Language;
use crate::build::template::{Template, scaffold};

#[derive(clap::Args)]
pub struct NewCommand {
    /// The folder to make; its name, in kebab-case, is the app's
    #[arg(value_name = "NAME")]
    dir: PathBuf,
    /// The language of its source
    #[arg(long, value_enum, default_value = "rust")]
    lang: Language,
    /// What it starts as
    #[arg(long, value_enum, default_value = "counter")]
    template: Template,
}

impl NewCommand {
    pub fn run(self) -> Result<()> {
        let Self {
            dir,
            lang,
            template,
        } = self;
        let name = dir.file_name().unwrap_or_default().to_string_lossy();
        text::check_identifier(&name, "the app's name")?;
        ensure!(
            lang != Language::Rust || !name.starts_with(char::is_numeric),
            "cargo takes no name that starts with a digit; choose another"
        );
        ensure!(
            !matches!(&*name, "torpor-sdk" | "torpor-macros"),
            "{name} is the SDK's own name; choose another"
        );
        let is_empty_dir = dir
            .read_dir()
            .is_ok_and(|mut entries| entries.next().is_none());
        ensure!(
            !dir.exists() || is_empty_dir,
            "{} exists already; choose another name",
            dir.display()
        );
        scaffold(lang, template, &name, &dir)
            .with_context(|| format!("cannot make {}", dir.display()))?;
        let last_step = match template {
            Template::Counter => format!("  torpor call {name}/counter/a increment"),
            Template::Chat => "Then open the address that it prints for the web.".into(),
        };
        print_line(format_args!(
            "Made {name}. Next:\n  torpor dev {}\n{last_step}",
            dir.display()
        ))
    }
}
