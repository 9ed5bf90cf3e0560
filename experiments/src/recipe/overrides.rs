//! `--set path=value`: an edit of the resolved recipe's text, which is then read again, so that it
//! gets every check that a recipe does.

use std::path::{Path, PathBuf};

use darkhole_core::{Error, Result, array, settings};

use super::Experiment;
use super::outline::{self, Edit, Node};
use super::source;
use crate::diagnostic::Excerpt;

/// The most bytes in one override.
const MAX_BYTES: usize = 1 << 20;
/// The most bytes in all the copies that a `*` makes of one.
const MAX_REPEATED_BYTES: usize = 16 << 20;

/// A replacement for one field, such as `estimator.passes=2`.
#[derive(Clone, Debug)]
pub struct Override {
    text: String,
    steps: Vec<String>,
    /// The place of the `=`.
    equals: usize,
}

impl Override {
    pub fn parse(text: &str) -> Result<Self> {
        if text.len() > MAX_BYTES {
            return Err(
                Error::input(format!("an override has more than {MAX_BYTES} bytes")).advise("put it in the recipe")
            );
        }
        let path = text.split_once('=').map_or("", |(path, _)| path);
        let steps: Vec<_> = path.trim().replace('[', ".").replace(']', "").split('.').map(str::to_owned).collect();
        let is_step =
            |step: &String| step == "*" || !step.is_empty() && step.chars().all(|c| c.is_alphanumeric() || c == '_');
        if !steps.iter().all(is_step) {
            return Err(Error::input("this is not of the form path=value")
                .advise("write, for example, `stop.iterations=20` or `instrument.mirrors.0.max_height_nm=400`")
                .caused_by(Excerpt::new("--set", text, 0..text.len())));
        }
        Ok(Self { text: text.to_owned(), steps, equals: path.len() })
    }

    /// Whether the field at this dotted path is, or lies within, the one that this sets.
    pub fn covers(&self, path: &str) -> bool {
        let mut path = path.split('.');
        self.steps.iter().all(|step| path.next().is_some_and(|other| step == "*" || step == other))
    }

    /// Whether the field at this dotted path holds, or lies within, the one that this sets.
    pub fn touches(&self, path: &str) -> bool {
        self.steps.iter().zip(path.split('.')).all(|(step, other)| step == "*" || step == other)
    }

    /// Adds this override to `error` as the line at fault.
    pub fn point_at(&self, error: Error) -> Error {
        let is_about_path = ["unknown field", "it has no part", "it has no entry"]
            .iter()
            .any(|words| error.message().starts_with(words))
            && !error.field().is_some_and(|field| self.covers(field));
        let span = if is_about_path { 0..self.equals } else { self.equals + 1..self.text.len() };
        error.caused_by(Excerpt::new("--set", &self.text, span))
    }

    /// `experiment` with this change. A shell strips quotes, and brackets are tiresome in one, so a
    /// value that makes no sense as it stands is tried as `Name()`, as text, and as `File("…")` if there is one.
    pub fn apply(&self, experiment: &Experiment, folder: &Path) -> Result<Experiment> {
        let text = settings::to_line(experiment);
        let value = self.text[self.equals + 1..].trim();
        if value.is_empty() {
            let error = Error::input("no value is given").advise("write one after the `=`, or `None` to take one away");
            return Err(self.point_at(error.within(self.steps.join("."))));
        }
        let attempt = |value: &str| {
            let value = Node::of(value).map(|node| &value[node.span]);
            let value = value
                .map_err(|syntax| Error::input(syntax.problem).advise(syntax.advice).within(self.steps.join(".")))?;
            parse_with_either_folder(&self.edited(&text, value)?, folder)
        };
        let (quoted, is_file) = (settings::to_line(value), Path::new(value).is_file() || folder.join(value).is_file());
        let file = is_file.then(|| format!("File({quoted})"));
        let mut readings = [format!("{value}()"), quoted].into_iter().chain(file);
        attempt(value)
            .or_else(|error| readings.find_map(|value| attempt(&value).ok()).ok_or_else(|| self.point_at(error)))
    }

    fn edited(&self, text: &str, value: &str) -> Result<String> {
        let root = Node::of(text).map_err(|syntax| Error::input(syntax.problem).advise(syntax.advice))?;
        let mut edits = Vec::new();
        self.find_edits(text, &root, 0, value, &mut edits)?;
        Ok(outline::edited(text, edits))
    }

    fn find_edits(&self, text: &str, node: &Node, depth: usize, value: &str, edits: &mut Vec<Edit>) -> Result<()> {
        if edits.len() * self.text.len() > MAX_REPEATED_BYTES {
            let problem = format!("its `*` repeats it to more than {MAX_REPEATED_BYTES} bytes");
            return Err(Error::input(problem).advise("set the whole list"));
        }
        let Some(step) = self.steps.get(depth) else {
            edits.push((node.span.clone(), value.to_owned()));
            return Ok(());
        };
        if let Some(item) = node.item(text, step) {
            return self.find_edits(text, &item.value, depth + 1, value, edits);
        }
        let source = &text[node.span.clone()];
        let is_list = source.starts_with('[') || node.items.iter().any(|item| item.key.is_none());
        if step == "*" && is_list && !node.items.is_empty() {
            return node.items.iter().try_for_each(|item| self.find_edits(text, &item.value, depth + 1, value, edits));
        }
        // The parser knows the right names, so a field that is not there is added for it to refuse.
        let nested = self.steps[depth + 1..].iter().rfold(value.to_owned(), |inner, step| format!("({step}: {inner})"));
        let refuse = |problem: String, advice: &str| {
            Err(Error::input(problem).advise(advice).within(self.steps[..depth].join(".")))
        };
        match node.bracket {
            _ if is_list => {
                let problem = format!("it has no entry `{step}` among its {}", node.items.len());
                return refuse(problem, "number the entries from 0, write `*` for all, or set the whole list");
            }
            Some(bracket) => edits.push((bracket + 1..bracket + 1, format!("{step}: {nested}, "))),
            None if source == "None" => edits.push((node.span.clone(), format!("({step}: {nested})"))),
            None => return refuse(format!("it has no part `{step}`"), "set it as a whole"),
        }
        Ok(())
    }
}

/// Splits a list of values at the commas that are outside all brackets and quotes.
pub fn split_values(list: &str) -> Vec<String> {
    let (mut depth, mut quoted, mut escaped) = (0_isize, false, false);
    let separates = |character: char| {
        match character {
            '"' if !escaped => quoted = !quoted,
            '(' | '[' | '{' if !quoted => depth += 1,
            ')' | ']' | '}' if !quoted => depth -= 1,
            _ => {}
        }
        escaped = character == '\\' && !escaped;
        character == ',' && depth == 0 && !quoted
    };
    list.split(separates).map(str::trim).filter(|value| !value.is_empty()).map(str::to_owned).collect()
}

/// Reads `text` with its paths taken from the recipe's `folder`, except those that lead somewhere
/// only from the current folder, where the user typed them.
fn parse_with_either_folder(text: &str, folder: &Path) -> Result<Experiment> {
    let parse = |text: &str, folder: &Path| source::parse::<Experiment>(text, folder).map_err(|mistake| mistake.error);
    let experiment = parse(text, folder)?;
    let Ok(here) = std::env::current_dir() else { return Ok(experiment) };
    let (mut chosen, other) = (settings::to_line(&experiment), settings::to_line(&parse(text, &here)?));
    let (Ok(first), Ok(second)) = (Node::of(&chosen), Node::of(&other)) else { return Ok(experiment) };
    let exists =
        |quoted: &str| settings::parse::<PathBuf>(quoted).is_ok_and(|path| array::split_selector(&path).0.exists());
    for (first, second) in first.leaves().into_iter().zip(second.leaves()).rev() {
        let (beside_recipe, from_here) = (&chosen[first.span.clone()], &other[second.span.clone()]);
        if beside_recipe != from_here && !exists(beside_recipe) && exists(from_here) {
            chosen.replace_range(first.span.clone(), from_here);
        }
    }
    parse(&chosen, folder)
}
