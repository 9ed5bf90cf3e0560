//! Errors as the user sees them: the file, the line, the field, and what to try.

use std::error::Error as _;
use std::fmt;
use std::ops::Range;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};
use darkhole_core::Error;

/// The most bytes of a line that are shown on either side of a mistake.
const MARGIN_BYTES: usize = 200;
/// The most characters of a message, which may quote the user's text, that are shown.
const MESSAGE_CHARACTERS: usize = 4000;

/// The line that an error is about. It travels as the error's source.
#[derive(Debug)]
pub(crate) struct Excerpt {
    origin: String,
    line_number: usize,
    line: String,
    span: Range<usize>,
}

impl Excerpt {
    /// The line of `text` on which `span` starts.
    pub fn new(origin: &str, text: &str, span: Range<usize>) -> Self {
        let boundary = |at: usize| (0..=at.min(text.len())).rfind(|&at| text.is_char_boundary(at)).unwrap_or(0);
        let start = boundary(span.start);
        let line_start = text[..start].rfind('\n').map_or(0, |newline| newline + 1);
        let line_end = text[start..].find('\n').map_or(text.len(), |length| start + length);
        let first = boundary(line_start.max(start.saturating_sub(MARGIN_BYTES)));
        let last = boundary(line_end.min(start + MARGIN_BYTES));
        Self {
            origin: origin.to_owned(),
            line_number: 1 + text[..start].matches('\n').count(),
            line: text[first..last].to_owned(),
            span: start - first..boundary(span.end.clamp(start, last)) - first,
        }
    }
}

impl fmt::Display for Excerpt {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "in {}, line {}", self.origin, self.line_number)
    }
}

impl std::error::Error for Excerpt {}

/// An error as the command line shows it, with the line of the recipe that it is about.
pub fn explain(error: &Error) -> String {
    render(error, &Renderer::plain())
}

pub(crate) fn render(error: &Error, renderer: &Renderer) -> String {
    let title = match error.field() {
        Some(field) => format!("{}: {}", shortened(field), shortened(error.message())),
        None => shortened(error.message()),
    };
    // A primary title must be one line; a bench's traceback is many.
    let (title, details) = title.split_once('\n').unwrap_or((&title, ""));
    let mut group = Group::with_title(Level::ERROR.primary_title(title));
    if let Some(excerpt) = error.source().and_then(|source| source.downcast_ref::<Excerpt>()) {
        let snippet = Snippet::source(&excerpt.line).line_start(excerpt.line_number).path(&excerpt.origin);
        group = group.element(snippet.annotation(AnnotationKind::Primary.span(excerpt.span.clone())));
    }
    if !details.is_empty() {
        group = group.element(Level::NOTE.message(details));
    }
    if let Some(advice) = error.advice() {
        group = group.element(Level::HELP.message(shortened(advice)));
    }
    renderer.render(&[group])
}

fn shortened(text: &str) -> String {
    let shown = text.chars().take(MESSAGE_CHARACTERS).map(|c| if c.is_control() && c != '\n' { ' ' } else { c });
    shown.chain(text.chars().nth(MESSAGE_CHARACTERS).map(|_| '…')).collect()
}
