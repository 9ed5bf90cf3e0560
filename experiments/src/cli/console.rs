//! Results to standard output; progress, warnings and errors to standard error.

use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::sync::LazyLock;

use annotate_snippets::Renderer;
use darkhole_core::{Error, Result};
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use serde_json::{Value, json};

use crate::diagnostic;

/// All the bars on the terminal, which lines must be printed above.
static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Console {
    json: bool,
    quiet: bool,
    is_terminal: bool,
}

impl Console {
    pub fn new(json: bool, quiet: bool) -> Self {
        let is_dumb = std::env::var_os("TERM").is_none_or(|terminal| terminal == "dumb") && cfg!(unix);
        Self { json, quiet, is_terminal: io::stderr().is_terminal() && !is_dumb }
    }

    /// Prints a command's result, in the form that the user asked for.
    pub fn result(&self, text: &str, json: &Value) -> Result<()> {
        let mut output = io::stdout().lock();
        let written = if self.json { writeln!(output, "{json}") } else { writeln!(output, "{}", text.trim_end()) };
        match written.and_then(|()| output.flush()) {
            // The reader, such as `head`, has seen enough.
            Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            outcome => outcome.map_err(|cause| Error::storage(Path::new("standard output"), cause)),
        }
    }

    /// A line of progress.
    pub fn note(&self, line: &str) {
        if !self.quiet {
            print_line(line);
        }
    }

    pub fn warning(&self, message: &str) {
        let label = if self.has_colour() { "\x1b[1;33mwarning\x1b[0m" } else { "warning" };
        print_line(&format!("{label}: {message}"));
    }

    pub fn error(&self, error: &Error) {
        print_line(&diagnostic::render(error, &if self.has_colour() { Renderer::styled() } else { Renderer::plain() }));
        self.error_as_json(error);
    }

    /// Only the line that `--json` adds for an error.
    pub fn error_as_json(&self, error: &Error) {
        if self.json {
            let kind = format!("{:?}", error.kind()).to_lowercase();
            let details =
                json!({"kind": kind, "message": error.message(), "field": error.field(), "advice": error.advice()});
            let _ = self.result("", &json!({ "error": details }));
        }
    }

    /// A bar that vanishes when dropped, if there is a terminal to show it on. Without a length it
    /// only shows its message.
    pub fn bar(&self, length: Option<usize>) -> Option<ProgressBar> {
        if self.quiet || !self.is_terminal {
            return None;
        }
        let (bar, template) = match length {
            Some(length) => (ProgressBar::new(length as u64), "{bar:24.cyan/blue} {elapsed:>3} {wide_msg}"),
            None => (ProgressBar::no_length(), "{elapsed:>3} {wide_msg}"),
        };
        let template = if self.has_colour() { template.to_owned() } else { template.replace(".cyan/blue", "") };
        Some(BARS.add(bar.with_style(ProgressStyle::with_template(&template).ok()?)))
    }

    fn has_colour(&self) -> bool {
        // Asking is also what makes a Windows console understand the codes.
        #[cfg(windows)]
        if !console::colors_enabled_stderr() {
            return false;
        }
        self.is_terminal && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
    }
}

/// A closed terminal or a full log must not end a night's run, so a failure to print is ignored.
fn print_line(line: &str) {
    let _ = BARS.suspend(|| io::stderr().write_all(format!("{line}\n").as_bytes()));
}
