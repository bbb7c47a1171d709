//! Running the build script of the Python or the TypeScript SDK.

use std::path::Path;
use std::process::{Command, Stdio};

use super::{Language, failed, sdk};
use crate::Result;

const TOOLS_VARIABLE: &str = "TORPOR_TOOLS";

pub struct Script {
    language: Language,
    interpreter: &'static str,
    file: &'static str,
    /// What to install if the interpreter is missing.
    needs: &'static str,
}

pub const PYTHON: Script = Script {
    language: Language::Python,
    interpreter: "python3",
    file: "build.py",
    needs: "Python 3.11 or later",
};

pub const TYPESCRIPT: Script = Script {
    language: Language::TypeScript,
    interpreter: "node",
    file: "build.mjs",
    needs: "Node.js 20 or later, with npm",
};

impl Script {
    /// Builds the app in `dir` into `component`, a path within it.
    pub fn run(&self, dir: &Path, component: &str) -> Result<()> {
        let Self {
            language,
            interpreter,
            file,
            needs,
        } = self;
        sdk::write(*language, dir)?;
        let mut command = Command::new(interpreter);
        command
            .current_dir(dir)
            .arg(Path::new(sdk::FOLDER).join(file))
            .arg(component);
        // The script runs in the app's folder, where a relative path would mean something else.
        if let Some(tools) =
            std::env::var_os(TOOLS_VARIABLE).and_then(|tools| std::path::absolute(tools).ok())
        {
            command.env(TOOLS_VARIABLE, tools);
        }
        command.stdin(Stdio::null()).stdout(std::io::stderr());
        match command.status() {
            Ok(status) if status.success() => Ok(()),
            Ok(_) => Err(failed(format!(
                "{} could not be built; fix the errors above",
                dir.display()
            ))),
            Err(error) => Err(failed(format!(
                "cannot run {interpreter} ({error}); install {needs}, on the PATH"
            ))),
        }
    }
}
