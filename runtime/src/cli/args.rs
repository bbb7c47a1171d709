//! Arguments and value parsers that several commands share.

use std::io::Read;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Result, ensure};
use http::Method;

use super::files::read_file;
use super::request::Request;
use crate::base::text;

/// Parses `NAME=VALUE`.
pub fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write it as NAME=VALUE")?;
    Ok((name.into(), value.into()))
}

/// Parses a duration such as `30s`.
pub fn duration(text: &str) -> Result<Duration, String> {
    crate::base::limits::parse_duration(text).map_err(|error| error.message().into())
}

/// Lets a group's subcommands accept the options of the group's one `Client`.
pub fn global_client_args(arg: clap::Arg) -> clap::Arg {
    arg.global(true)
}

/// `APP/NAME`: something that belongs to an app, such as a run, a topic or a secret.
#[derive(Clone)]
pub struct QualifiedName {
    pub app: String,
    pub name: String,
}

impl FromStr for QualifiedName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (app, name) = text
            .split_once('/')
            .ok_or("put the app's name and a `/` first")?;
        Ok(Self {
            app: app.into(),
            name: name.into(),
        })
    }
}

impl QualifiedName {
    /// A request to `/v1/apps/{app}/{collection}/{name}`, followed by `rest`.
    pub fn request(&self, method: Method, collection: &str, rest: &[&str]) -> Request {
        let base = [self.app.as_str(), collection, self.name.as_str()];
        Request::new(method, &[&base, rest].concat())
    }
}

/// `APP/CLASS/NAME`. The name may contain further slashes.
#[derive(Clone)]
pub struct ActorPath {
    app: String,
    class: String,
    name: String,
}

impl FromStr for ActorPath {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts: Vec<&str> = text.splitn(3, '/').collect();
        let [app, class, name] = parts[..] else {
            return Err("name an actor as APP/CLASS/NAME, such as counter/counter/a");
        };
        Ok(Self {
            app: app.into(),
            class: class.into(),
            name: name.into(),
        })
    }
}

impl ActorPath {
    pub fn app(&self) -> &str {
        &self.app
    }

    /// A request to `/v1/apps/{app}/actors/{class}/{name}`, followed by `rest`.
    pub fn request(&self, method: Method, rest: &[&str]) -> Request {
        let base: [&str; 4] = [&self.app, "actors", &self.class, &self.name];
        Request::new(method, &[&base, rest].concat())
    }
}

/// One actor on one server.
#[derive(clap::Args)]
pub struct ActorArg {
    #[arg(value_name = "APP/CLASS/NAME")]
    pub actor: ActorPath,
}

impl ActorArg {
    pub fn get(&self, rest: &[&str]) -> Request {
        self.actor.request(Method::GET, rest)
    }

    pub fn post(&self, rest: &[&str]) -> Request {
        self.actor.request(Method::POST, rest)
    }

    pub fn delete(&self, rest: &[&str]) -> Request {
        self.actor.request(Method::DELETE, rest)
    }
}

/// JSON given on the command line.
#[derive(clap::Args)]
pub struct JsonArg {
    /// JSON, such as '{"ms": 500}'; or @FILE to read a file; or - to read stdin
    #[arg(value_name = "JSON")]
    input: Option<String>,
}

impl JsonArg {
    /// The JSON text, or an empty string if the argument was left out.
    pub fn read(self) -> Result<String> {
        match self.input {
            Some(input) => read_text(input, "put JSON in it, or leave the argument out"),
            None => Ok(String::new()),
        }
    }
}

/// An argument's own text, or that of the file for `@FILE`, or that of stdin for `-`. `remedy` says
/// what to do about an empty file.
pub fn read_text(input: String, remedy: &str) -> Result<String> {
    let (source, bytes) = match input.strip_prefix('@') {
        Some(path) => (path, read_file(path)?),
        None if input == "-" => {
            let mut bytes = Vec::new();
            std::io::stdin().read_to_end(&mut bytes)?;
            ("stdin", bytes)
        }
        None => return Ok(input),
    };
    let text = text::decode(&bytes).map_err(|error| error.context(source))?;
    // A failed export or pipe leaves empty input, which the server would take for a valid request.
    ensure!(!text.trim().is_empty(), "{source} is empty; {remedy}");
    Ok(text)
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
        match self.code_cache {
            Some(folder) => Ok(folder),
            None => Ok(crate::build::cache_dir()?.join("code-cache")),
        }
    }
}
