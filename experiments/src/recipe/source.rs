//! The text of a recipe or an instrument file: reading it, and pointing into it.

use std::ops::Range;
use std::path::{Path, PathBuf};

use darkhole_core::{Error, Result, array, settings};
use serde::de::DeserializeOwned;

use super::outline::{self, Edit, Item, Node};
use crate::diagnostic::Excerpt;

/// The most bytes of RON that may be parsed again to mend the form of numbers.
const MAX_REPARSED_BYTES: usize = 32 << 20;

#[derive(Clone, Debug)]
pub struct Source {
    /// What messages call it.
    origin: String,
    text: String,
    /// The absolute path that its own paths start from.
    pub folder: PathBuf,
}

/// A mistake in a text, with the bytes at fault.
pub struct Mistake {
    pub error: Error,
    pub span: Range<usize>,
}

impl Source {
    pub fn read(path: &Path) -> Result<Self> {
        let text = array::read_text(path)?;
        let folder = path.parent().unwrap_or(Path::new(""));
        let nearby = std::env::current_dir().ok().and_then(|here| path.strip_prefix(here).ok());
        Self::new(nearby.unwrap_or(path).display().to_string(), text, folder)
    }

    pub fn new(origin: String, text: String, folder: &Path) -> Result<Self> {
        let folder = std::path::absolute(Path::new(".").join(folder))
            .map_err(|cause| Error::input(format!("cannot find the folder of {origin}: {cause}")))?;
        Ok(Self { origin, text, folder })
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        parse(&self.text, &self.folder).map_err(|mistake| self.attach(mistake.error, mistake.span))
    }

    /// Adds to `error` the line of the field at this dotted path, or of the nearest that holds it.
    pub fn point_at(&self, error: Error, path: &str) -> Error {
        let Ok(root) = Node::of(&self.text) else { return error };
        let (mut node, mut span) = (&root, root.head());
        for step in path.split('.') {
            let Some(item) = node.item(&self.text, step) else { break };
            (node, span) = (&item.value, item.start()..item.value.span.end);
        }
        self.attach(error, span)
    }

    fn attach(&self, error: Error, span: Range<usize>) -> Error {
        error.caused_by(Excerpt::new(&self.origin, &self.text, span))
    }
}

/// Reads RON whose paths start from `folder`. A number may stand in quotes, and a whole number may
/// be written as `256.0` or `1e3`, since programs that write recipes do both.
pub fn parse<T: DeserializeOwned>(text: &str, folder: &Path) -> Result<T, Mistake> {
    let outline = |text: &str| {
        Node::of(text)
            .map_err(|syntax| Mistake { error: Error::input(syntax.problem).advise(syntax.advice), span: syntax.span })
    };
    let original = outline(text)?;
    let (mut mended, mut root, mut budget) = (text.to_owned(), original.clone(), MAX_REPARSED_BYTES);
    loop {
        let failure = match settings::relative_to(folder, || settings::dialect().from_str(&mended)) {
            Ok(value) => return Ok(value),
            Err(failure) => failure,
        };
        let message = failure.code.to_string();
        let (path, problem) =
            message.strip_prefix('`').and_then(|rest| rest.split_once("`: ")).unwrap_or(("", &message));
        let [at, cursor] = [failure.span.start, failure.span.end].map(|at| byte_offset(&mended, at.line, at.col));
        let place = Place::find(&mended, &root, path, problem, at, cursor);
        // A whole number is read up to its point or exponent, so a check of ours may have judged only that much.
        let span = place.node(&root).span.clone();
        let is_cut_short = span.start < cursor && cursor < span.end && mended[span].parse::<f64>().is_ok();
        let problem = if is_cut_short && !is_about_form(problem) { "Expected integer" } else { problem };
        budget = budget.saturating_sub(mended.len());
        match mends(&mended, &root, &place, problem).filter(|_| budget > 0) {
            Some(edits) => mended = outline::edited(&mended, edits),
            None => return Err(place.mistake(text, &original, problem)),
        }
        root = outline(&mended)?;
    }
}

/// What mends the number at `place`. A field of numbers alone, such as a list of dead actuators, is mended all at
/// once, since each round parses the whole text again.
fn mends(text: &str, root: &Node, place: &Place, problem: &str) -> Option<Vec<Edit>> {
    let mend = |node: &Node| Some((node.span.clone(), plain_number(&text[node.span.clone()], problem)?));
    let own = mend(place.node(root))?;
    let field = place.items(root).filter(|item| item.key.is_some()).last().map_or(root, |item| &item.value);
    let has_words = text[field.span.clone()].contains(|c: char| c.is_alphabetic() && !"eE".contains(c));
    let is_quoted = |span: &Range<usize>| text[span.clone()].starts_with('"');
    let alike = field.leaves().into_iter().filter(|leaf| is_quoted(&leaf.span) == is_quoted(&own.0));
    Some(if has_words { vec![own] } else { alike.filter_map(mend).collect() })
}

/// The number that `written` stands for, in the form that `problem` asks for.
fn plain_number(written: &str, problem: &str) -> Option<String> {
    let unquoted = written.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).map(str::trim);
    let value: f64 = unquoted.unwrap_or(written).parse().ok().filter(|value: &f64| value.is_finite())?;
    let plain = match unquoted {
        _ if !is_about_form(problem) => return None,
        Some(number) => number.to_owned(),
        None if value.fract() == 0.0 && value.abs() < 1e15 => format!("{value}"),
        None => return None,
    };
    (plain != written).then_some(plain)
}

/// Whether `ron` found the problem, rather than a check of ours.
fn is_about_form(problem: &str) -> bool {
    problem.starts_with(char::is_uppercase) && !problem.contains("; ")
}

/// Whether `ron` found that a value or its brackets go on for too long, or end too soon.
fn is_about_ending(problem: &str) -> bool {
    is_about_form(problem)
        && ["Expected comma", "Expected closing", "element"].iter().any(|words| problem.contains(words))
}

fn is_half_read(node: &Node, cursor: usize) -> bool {
    node.span.start < cursor && cursor < node.head().end
        || node.items.iter().any(|item| is_half_read(&item.value, cursor))
}

fn byte_offset(text: &str, line: usize, column: usize) -> usize {
    let line_start: usize = text.split_inclusive('\n').take(line.saturating_sub(1)).map(str::len).sum();
    line_start + text[line_start..].chars().take(column.saturating_sub(1)).map(char::len_utf8).sum::<usize>()
}

/// The value that a message is about.
#[derive(Default)]
struct Place {
    /// Which item to take at each level.
    route: Vec<usize>,
    /// The dotted path, with places in lists.
    steps: Vec<String>,
}

impl Place {
    /// Follows the message's `path`, which names fields only, and takes the place in each list from
    /// the parser's last step, which went from `at` to `cursor`.
    fn find(text: &str, root: &Node, path: &str, problem: &str, at: usize, cursor: usize) -> Self {
        let (mut place, mut node) = (Self::default(), root);
        let mut names = path.split('.').filter(|name| !name.is_empty()).peekable();
        let is_unknown = problem.starts_with("unknown ");
        loop {
            let reached = node.items.iter().rposition(|item| item.start() <= at);
            let unnamed = reached.filter(|&index| node.items[index].key.is_none());
            // The parser stops inside a value of which only the start made sense, such as `2.5` for a count.
            let half_read = node.items.iter().position(|item| is_half_read(&item.value, cursor));
            let index = match (names.peek(), unnamed) {
                (None, _) if is_about_ending(problem) => match half_read {
                    Some(index) => index,
                    None => break,
                },
                (Some(_), Some(index)) if node.items[index].value.bracket.is_some() => index,
                (Some(&name), _) => {
                    let is_it = |item: &Item| item.key.clone().is_some_and(|key| text[key] == *name);
                    let Some(index) = node.items.iter().rposition(is_it) else { break };
                    names.next();
                    index
                }
                (None, Some(index)) if is_unknown || is_about_form(problem) => index,
                (None, _) => match reached.filter(|_| problem.starts_with("unknown field")) {
                    Some(index) => {
                        place.route.push(index);
                        break;
                    }
                    None => break,
                },
            };
            let item = &node.items[index];
            match item.key.clone() {
                Some(key) => place.steps.push(text[key].to_owned()),
                None if node.head().len() == 1 => place.steps.push(index.to_string()),
                None => {}
            }
            place.route.push(index);
            node = &item.value;
        }
        place.steps.extend(names.map(str::to_owned));
        place
    }

    /// The items that the route passes through.
    fn items<'a>(&self, root: &'a Node) -> impl Iterator<Item = &'a Item> {
        self.route.iter().scan(root, |node, &index| {
            let item = &node.items[index];
            *node = &item.value;
            Some(item)
        })
    }

    fn item<'a>(&self, root: &'a Node) -> Option<&'a Item> {
        self.items(root).last()
    }

    fn node<'a>(&self, root: &'a Node) -> &'a Node {
        self.item(root).map_or(root, |item| &item.value)
    }

    fn mistake(&self, text: &str, root: &Node, problem: &str) -> Mistake {
        let node = self.node(root);
        let span = match self.item(root).and_then(|item| item.key.clone()) {
            Some(key) if problem.starts_with("unknown field") || problem.starts_with("given twice") => key,
            _ if problem.starts_with("unknown ") => node.span.start..node.bracket.unwrap_or(node.span.end),
            _ if problem.starts_with("missing") => node.head(),
            _ => node.span.clone(),
        };
        let error = match problem.split_once("; ") {
            Some((problem, advice)) => Error::input(problem).advise(advice),
            None if is_about_form(problem) => reworded(problem, &text[node.span.clone()]),
            None => Error::input(problem),
        };
        Mistake { error: if self.steps.is_empty() { error } else { error.within(self.steps.join(".")) }, span }
    }
}

/// One of `ron`'s messages about the value `written`, in a user's words and with advice.
fn reworded(problem: &str, written: &str) -> Error {
    let says = |words: &str| problem.contains(words);
    let is_name = written.starts_with(char::is_alphabetic) && written.chars().all(char::is_alphanumeric);
    let is_number = written.parse::<f64>().is_ok();
    let (problem, advice) = if says("Expected struct") {
        return Error::input(problem.replacen("Expected struct", "expected", 1)).advise(
            "a recipe is `Experiment(…)`, an instrument file is `Instrument(…)`, and plain brackets need no name",
        );
    } else if says("Expected float") || says("underscore") {
        ("this should be a number", "write one such as `635`, `0.1` or `1e-8`".to_owned())
    } else if says("nteger") || says("Invalid digit") || is_number && is_about_ending(problem) {
        ("this should be a whole number in the allowed range", "`darkhole list` shows each setting's range".to_owned())
    } else if says("Expected boolean") {
        ("this should be true or false", "write `true` or `false`, in small letters and without quotes".to_owned())
    } else if says("Expected string") {
        ("this should be text", "put it in double quotes".to_owned())
    } else if says("escape") {
        ("a backslash starts an escape here", "write paths with `/`, or double each backslash".to_owned())
    } else if says("Expected opening `[`") {
        ("this should be a list", "put it in square brackets, even if it has one entry".to_owned())
    } else if is_name && says("Expected opening `(`") {
        ("this needs brackets", format!("write `{written}(…)`, with its settings or nothing in them"))
    } else if says("Expected opening `(`") {
        ("this should be in round brackets", "write a pair as `(1, 2)` and settings as `(name: value)`".to_owned())
    } else if says("identifier") && written.starts_with('"') {
        ("this should be a name", "leave out the quotes; a file is written `File(\"…\")`".to_owned())
    } else if says("identifier") || says("Expected colon") {
        ("a name should be here", "write a choice as `Name(…)` and each setting as `name: value`".to_owned())
    } else if is_about_ending(problem) && written.ends_with("()") {
        ("this takes no brackets", "leave them out".to_owned())
    } else if is_about_ending(problem) && !written.ends_with([')', ']']) {
        ("only the start of this makes sense", "a unit belongs to the field's name, not to its value".to_owned())
    } else if is_about_ending(problem) {
        ("this has the wrong number of entries", "`darkhole list` shows each setting's form".to_owned())
    } else {
        return Error::input(problem.to_lowercase()).advise("`darkhole list` shows each setting's form");
    };
    Error::input(problem).advise(advice)
}
