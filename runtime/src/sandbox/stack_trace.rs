//! Guests' errors without their stack traces, for readers other than the app's author.
//!
//! The host does this, and not the SDKs, because an error can pass through other actors and runs,
//! in any language, on its way out.

use crate::{Error, ErrorKind};

/// The lines that Python puts around its frames.
const PYTHON_HEADINGS: &[&str] = &[
    "Traceback (most recent call last):",
    "The above exception was the direct cause of the following exception:",
    "During handling of the above exception, another exception occurred:",
];

/// The error's code and message, without the frames, source lines and output that the SDKs and the
/// host add to the error of a bug.
pub fn without_stack_trace(error: &Error) -> String {
    let code = error.code();
    if code == ErrorKind::Trap.code() {
        format!("{code}: {}", cause_of_trap(error.message()))
    } else if code == ErrorKind::Guest.code() {
        format!("{code}: {}", without_frames(error.message()))
    } else {
        error.to_string()
    }
}

/// A trap's message has one line from the host, then the end of the guest's stderr, and then any
/// frames.
fn cause_of_trap(message: &str) -> &str {
    let after_panic = message
        .rsplit_once("panicked at ")
        .and_then(|(_, rest)| rest.split_once('\n'));
    match after_panic {
        Some((_location, panic_message)) => panic_message,
        None => message.lines().next().unwrap_or_default(),
    }
}

fn without_frames(message: &str) -> String {
    let mut kept = Vec::new();
    let mut in_python_frames = false;
    for line in message.lines() {
        // Python draws a box around the exceptions of a group.
        let unboxed = line.trim_start().strip_prefix("| ").unwrap_or(line);
        let is_python_heading = PYTHON_HEADINGS
            .iter()
            .any(|heading| line.ends_with(heading));
        let is_box_edge = line.starts_with(' ') && line.trim_start().starts_with("+-");
        let is_javascript_frame = line.starts_with("    at ");
        in_python_frames =
            unboxed.starts_with("  File \"") || (in_python_frames && unboxed.starts_with(' '));
        let is_trace = in_python_frames || is_python_heading || is_box_edge || is_javascript_frame;
        if !is_trace && !unboxed.is_empty() {
            kept.push(line);
        }
    }
    // The Python SDK puts the exception's own line before the traceback, which has it again.
    if let Some((first, rest)) = kept.split_first()
        && rest.contains(first)
    {
        kept.remove(0);
    }
    kept.join("\n")
}
