//! The apps that `torpor new` writes.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use super::Language;
use super::sdk::{FOLDER, TEMPLATE, files, synchronise, write_file};

/// Within a template, the files that make it a chat app. They replace those with the same paths.
const CHAT: &str = "chat/";
/// Lists the files of the plain template that a chat app does not have, one on each line.
const OMITTED: &str = "omit";
/// A chat app's page, which is the same in all languages.
const CHAT_PAGE: [(&str, &[u8]); 3] = [
    ("public/index.html", include_bytes!("chat_page/index.html")),
    ("public/chat.css", include_bytes!("chat_page/chat.css")),
    ("public/chat.js", include_bytes!("chat_page/chat.js")),
];

/// What a new app starts as.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Template {
    /// One actor with a durable field
    Counter,
    /// A chat agent with its own page
    Chat,
}

/// Writes a new app called `name`, with its SDK, so that editors and tests work before the first
/// build.
pub fn scaffold(language: Language, template: Template, name: &str, app: &Path) -> io::Result<()> {
    for (path, bytes) in template_files(language, template) {
        // The template has this file without its dot, or git would apply it to the template itself.
        let path = if path == "gitignore" {
            ".gitignore"
        } else {
            path
        };
        let text = String::from_utf8_lossy(bytes).replace("{name}", name);
        write_file(&app.join(path), text.as_bytes())?;
    }
    synchronise(language, &app.join(FOLDER))
}

/// A new app's files, each with its path.
fn template_files(language: Language, template: Template) -> BTreeMap<&'static str, &'static [u8]> {
    let mut chosen = BTreeMap::new();
    let mut for_chat = Vec::from(CHAT_PAGE);
    for (path, bytes) in files(language) {
        let Some(path) = path.strip_prefix(TEMPLATE) else {
            continue;
        };
        if let Some(path) = path.strip_prefix(CHAT) {
            for_chat.push((path, bytes));
        } else {
            chosen.insert(path, bytes);
        }
    }
    if template == Template::Chat {
        chosen.extend(for_chat);
        let omitted = String::from_utf8_lossy(chosen.remove(OMITTED).unwrap_or_default());
        for path in omitted.lines() {
            chosen.remove(path.strip_suffix(".in").unwrap_or(path));
        }
    }
    chosen
}
