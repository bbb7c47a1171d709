//! Reading and writing the files that commands name.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, bail};
use indicatif::HumanBytes;
use serde_json::json;
use tempfile::NamedTempFile;

use super::client::Client;
use super::output::{indented_lines, print_line, progress};
use super::request::Request;
use crate::ErrorKind;

pub fn read_file(path: impl AsRef<Path>) -> Result<Vec<u8>> {
    let path = path.as_ref();
    std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

/// Writes the file of an `--output` option atomically, and creates its folder if needed.
pub fn write_output(path: &Path, bytes: &[u8]) -> Result<()> {
    write_atomically(path, bytes).with_context(|| {
        format!(
            "cannot write {}; name another file with --output",
            path.display()
        )
    })
}

fn write_atomically(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let dir = parent_dir(path);
    std::fs::create_dir_all(dir)?;
    // A device or a pipe must be written to, and not replaced.
    if path.metadata().is_ok_and(|existing| !existing.is_file()) {
        return std::fs::write(path, bytes);
    }
    let mut file = tempfile::Builder::new()
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(dir)?;
    file.write_all(bytes)?;
    file.persist(path)?;
    Ok(())
}

/// Saves a response's body at `path`, readable only by its owner. The file appears only once it is
/// complete, has passed `check`, and is on disk.
///
/// `check` lists the values that the file lacks. If there are any, the file is kept but the command
/// fails.
pub async fn download(
    client: &Client,
    request: Request,
    path: &Path,
    check: fn(&Path) -> crate::Result<Vec<String>>,
) -> Result<()> {
    let cannot_write = || format!("cannot write {}", path.display());
    let mut file = NamedTempFile::new_in(parent_dir(path)).with_context(cannot_write)?;
    let mut bytes = 0;
    let mut response = client.send(request).await?;
    let progress = progress(String::new());
    let interrupted = "the server broke off; see its log, and try again";
    while let Some(chunk) = response.chunk().await.context(interrupted)? {
        file.write_all(&chunk).with_context(cannot_write)?;
        bytes += chunk.len() as u64;
        let size = HumanBytes(bytes);
        progress.set_message(format!("Writing {} ({size})", path.display()));
    }
    let left_out = check(file.path())?;
    persist_durably(file, path).with_context(cannot_write)?;
    drop(progress);

    if client.json {
        print_line(json!({"file": path, "bytes": bytes, "left_out": left_out}))?;
    } else {
        let size = HumanBytes(bytes);
        print_line(format_args!("Wrote {} ({size})", path.display()))?;
    }
    if left_out.is_empty() {
        return Ok(());
    }
    let code = ErrorKind::StoreDamaged.code();
    let message =
        "the backup has all but these values, which are damaged; write them again or delete them";
    bail!("{code}: {message}:{}", indented_lines(&left_out))
}

/// Syncs the file, moves it to `path`, and syncs the folder that now lists it.
fn persist_durably(file: NamedTempFile, path: &Path) -> io::Result<()> {
    file.as_file().sync_all()?;
    file.persist(path)?;
    File::open(parent_dir(path))?.sync_all()
}

/// The folder that holds `path`, which is `.` for a bare file name.
fn parent_dir(path: &Path) -> &Path {
    match path.parent() {
        Some(dir) if !dir.as_os_str().is_empty() => dir,
        _ => Path::new("."),
    }
}
