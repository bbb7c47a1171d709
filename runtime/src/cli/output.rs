//! What the commands print.

use std::fmt::Display;
use std::io::Write;
use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish};
use serde_json::Value;

use crate::base::numbers;

/// Prints a line, and ends quietly if the reader has gone, as after `| head`.
pub fn say(line: impl Display) -> Result<()> {
    match writeln!(std::io::stdout(), "{line}") {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => std::process::exit(0),
        written => Ok(written?),
    }
}

/// Prints a piece of a guest's or a model's text at once.
pub fn write(text: &str) -> Result<()> {
    let mut out = std::io::stdout();
    write!(
        out,
        "{}",
        text.split('\n')
            .map(printable)
            .collect::<Vec<_>>()
            .join("\n")
    )?;
    Ok(out.flush()?)
}

pub fn report(error: &anyhow::Error) {
    let lines: Vec<_> = format!("error: {error:#}").lines().map(printable).collect();
    eprintln!("{}", lines.join("\n"));
}

/// Guests write some of what is printed, and must not steer the terminal.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

/// A JSON value as a table shows it.
pub fn plain(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => printable(text),
        other => printable(&numbers::to_string(other)),
    }
}

/// Prints rows under headings. Each column is a heading and a JSON pointer into a row.
pub fn table(rows: &[Value], columns: &[(&str, &str)]) -> Result<()> {
    let cell = |row: &Value, pointer: &str| {
        let text = plain(row.pointer(pointer).unwrap_or(&Value::Null));
        if text.chars().count() > 100 {
            text.chars().take(99).chain(['…']).collect()
        } else {
            text
        }
    };
    let mut lines = vec![
        columns
            .iter()
            .map(|(heading, _)| heading.to_uppercase())
            .collect::<Vec<_>>(),
    ];
    lines.extend(rows.iter().map(|row| {
        columns
            .iter()
            .map(|(_, pointer)| cell(row, pointer))
            .collect()
    }));
    let width = |column: usize| {
        lines
            .iter()
            .map(|line| line[column].chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths: Vec<_> = (0..columns.len()).map(width).collect();
    lines.iter().try_for_each(|line| {
        say(line
            .iter()
            .zip(&widths)
            .map(|(text, width)| format!("{text:width$}  "))
            .collect::<String>()
            .trim_end())
    })
}

/// Shows on a terminal that work is going on, until it is dropped.
pub fn progress(message: String) -> ProgressBar {
    let spinner = ProgressBar::new_spinner()
        .with_message(message)
        .with_finish(ProgressFinish::AndClear);
    spinner.enable_steady_tick(Duration::from_millis(100));
    spinner
}
