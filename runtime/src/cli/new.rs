//! `torpor new`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::output::say;
use crate::text;

const FILES: [(&str, &str); 4] = [
    ("Cargo.toml", include_str!("template/cargo.toml.in")),
    ("torpor.toml", include_str!("template/torpor.toml.in")),
    ("src/lib.rs", include_str!("template/lib.rs.in")),
    (".gitignore", "/target/\n/build/\n/.torpor/\n"),
];

#[derive(clap::Args)]
pub struct New {
    /// The folder to make; its name, in kebab-case, is the app's
    #[arg(value_name = "NAME")]
    dir: PathBuf,
    /// The language of its source
    #[arg(long, value_enum, default_value = "rust")]
    lang: Language,
}

#[derive(Clone, clap::ValueEnum)]
enum Language {
    Rust,
}

impl New {
    pub fn run(self) -> Result<()> {
        let Self { dir, lang: Language::Rust } = self;
        let name = dir.file_name().unwrap_or_default().to_string_lossy();
        text::check_identifier(&name, "the app's name")?;
        ensure!(!name.starts_with(char::is_numeric), "cargo takes no name that starts with a digit; choose another");
        let is_free = !dir.exists() || dir.read_dir().is_ok_and(|mut entries| entries.next().is_none());
        ensure!(is_free, "{} exists already; choose another name", dir.display());
        let sdk = Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("guest-sdk");
        ensure!(sdk.is_dir(), "the SDK is no longer at {}; build Torpor again from its checkout", sdk.display());
        let sdk = toml::Value::from(sdk.to_string_lossy().as_ref()).to_string();
        std::fs::create_dir_all(dir.join("src")).with_context(|| format!("cannot make {}", dir.display()))?;
        for (path, template) in FILES {
            std::fs::write(dir.join(path), template.replace("{name}", &name).replace("{sdk}", &sdk))?;
        }
        say(format_args!(
            "Made {name}. Next:\n  torpor dev {}\n  torpor call {name}/counter/a increment",
            dir.display()
        ))
    }
}
