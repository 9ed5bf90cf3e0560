//! Where each value of a RON text lies.
//!
//! `ron` gives values but keeps no positions. An outline has the positions and no values, which is
//! what pointing at a field, replacing it and laying a recipe out all need.

use std::ops::Range;

/// The deepest that brackets may nest.
const MAX_DEPTH: usize = 24;
/// The most values in one text.
const MAX_VALUES: usize = 1_000_000;

/// A value, such as `3.0`, `"a.fits"`, `[1, 2]` or `Kalman(passes: 2)`.
#[derive(Clone, Debug)]
pub struct Node {
    /// Its bytes, name and brackets included.
    pub span: Range<usize>,
    /// Its opening bracket's place, if it has brackets.
    pub bracket: Option<usize>,
    pub items: Vec<Item>,
}

/// One of the things in a pair of brackets.
#[derive(Clone, Debug)]
pub struct Item {
    pub key: Option<Range<usize>>,
    pub value: Node,
}

/// Why a text has no outline.
#[derive(Debug)]
pub struct SyntaxError {
    pub span: Range<usize>,
    pub problem: String,
    pub advice: &'static str,
}

impl Node {
    /// The outline of a text that holds one value.
    pub fn of(text: &str) -> Result<Self, SyntaxError> {
        let mut scanner = Scanner { text, at: 0, values: 0 };
        scanner.skip_blanks()?;
        while scanner.rest().starts_with("#!") {
            scanner.at += scanner.rest().find(']').map_or(2, |end| end + 1);
            scanner.skip_blanks()?;
        }
        let root = scanner.value(0)?;
        scanner.skip_blanks()?;
        if scanner.rest().is_empty() {
            Ok(root)
        } else {
            Err(scanner.error_here("more follows the end", "remove it, or look for a bracket that closes too early"))
        }
    }

    /// The item with this key, or at this place from 0.
    pub fn item(&self, text: &str, step: &str) -> Option<&Item> {
        let named = self.items.iter().find(|item| item.key.clone().is_some_and(|key| &text[key] == step));
        named.or_else(|| self.items.get(step.parse::<usize>().ok()?).filter(|item| item.key.is_none()))
    }

    /// The name before its brackets with the opening one, or all of it if it has none.
    pub fn head(&self) -> Range<usize> {
        self.span.start..self.bracket.map_or(self.span.end, |bracket| bracket + 1)
    }

    /// The values without brackets in it, in order.
    pub fn leaves(&self) -> Vec<&Self> {
        match self.bracket {
            None => vec![self],
            Some(_) => self.items.iter().flat_map(|item| item.value.leaves()).collect(),
        }
    }
}

impl Item {
    /// Where it begins, with its key.
    pub fn start(&self) -> usize {
        self.key.as_ref().map_or(self.value.span.start, |key| key.start)
    }
}

/// The bytes of a text to replace, and what to put there.
pub type Edit = (Range<usize>, String);

/// `text` with edits that are in order and do not overlap.
pub fn edited(text: &str, edits: impl IntoIterator<Item = Edit>) -> String {
    let (mut edited, mut done) = (String::new(), 0);
    for (span, replacement) in edits {
        edited.extend([&text[done..span.start], &replacement]);
        done = span.end;
    }
    edited + &text[done..]
}

struct Scanner<'a> {
    text: &'a str,
    at: usize,
    values: usize,
}

impl Scanner<'_> {
    fn rest(&self) -> &str {
        &self.text[self.at..]
    }

    fn peek(&self) -> Option<char> {
        self.rest().chars().next()
    }

    fn error_here(&self, problem: impl Into<String>, advice: &'static str) -> SyntaxError {
        error_at(self.at..self.at + self.peek().map_or(0, char::len_utf8), problem, advice)
    }

    fn skip_blanks(&mut self) -> Result<(), SyntaxError> {
        loop {
            self.at = self.text.len() - self.rest().trim_start().len();
            if self.rest().starts_with("//") {
                self.at += self.rest().find('\n').unwrap_or(self.rest().len());
            } else if self.rest().starts_with("/*") {
                self.skip_block_comment()?;
            } else {
                return Ok(());
            }
        }
    }

    fn skip_block_comment(&mut self) -> Result<(), SyntaxError> {
        let (start, mut open) = (self.at, 0);
        loop {
            let (length, change) = match self.text.as_bytes()[self.at..] {
                [b'/', b'*', ..] => (2, 1),
                [b'*', b'/', ..] => (2, -1),
                [_, ..] => (1, 0),
                [] => return Err(error_at(start..start + 2, "this comment never ends", "end it with `*/`")),
            };
            (self.at, open) = (self.at + length, open + change);
            if open == 0 {
                return Ok(());
            }
        }
    }

    fn value(&mut self, depth: usize) -> Result<Node, SyntaxError> {
        self.values += 1;
        if self.values > MAX_VALUES {
            return Err(self.error_here(format!("there are more than {MAX_VALUES} values"), "keep arrays in files"));
        }
        let start = self.at;
        let leaf = |end: usize| Node { span: start..end, bracket: None, items: Vec::new() };
        if self.skip_string()? {
            return Ok(leaf(self.at));
        }
        let in_word = |character: char| character.is_alphanumeric() || "_.+-".contains(character);
        self.at = self.text.len() - self.rest().trim_start_matches(in_word).len();
        let word_end = self.at;
        let is_name = self.text[start..word_end].starts_with(char::is_alphabetic);
        self.skip_blanks()?;
        match self.peek() {
            Some('(') if is_name || word_end == start => self.group(start, ')', depth),
            Some('[') if word_end == start => self.group(start, ']', depth),
            Some('{') if word_end == start => self.group(start, '}', depth),
            _ if word_end > start => Ok(leaf(word_end)),
            None => {
                Err(self.error_here("the text ends where a value should be", "`darkhole init` writes a whole recipe"))
            }
            Some('#' | '%') => Err(self.error_here("this is not a value", "a comment starts with `//`")),
            Some('\'' | '“' | '”' | '‘' | '’') => {
                Err(self.error_here("this is not a value", "put text in straight double quotes"))
            }
            Some(_) => {
                Err(self.error_here("a value should be here", "give a number, a name, or text in double quotes"))
            }
        }
    }

    /// Passes over `"…"` or `r#"…"#`, if one starts here.
    fn skip_string(&mut self) -> Result<bool, SyntaxError> {
        let rest = self.rest();
        let length = if let Some(body) = rest.strip_prefix('"') {
            let mut escaped = false;
            let closes = |character: char| {
                let closes = character == '"' && !escaped;
                escaped = character == '\\' && !escaped;
                closes
            };
            body.find(closes).map(|end| end + 2)
        } else if let Some(body) = rest.strip_prefix('r').and_then(|raw| raw.trim_start_matches('#').strip_prefix('"'))
        {
            let hashes = &rest[1..rest.len() - body.len() - 1];
            body.find(&format!("\"{hashes}")).map(|end| end + 2 * hashes.len() + 3)
        } else {
            return Ok(false);
        };
        self.at += length.ok_or_else(|| self.error_here("this text never ends", "add the closing quote"))?;
        Ok(true)
    }

    fn group(&mut self, start: usize, closing: char, depth: usize) -> Result<Node, SyntaxError> {
        if depth == MAX_DEPTH {
            return Err(self.error_here(format!("brackets nest more than {MAX_DEPTH} deep"), "remove the extra ones"));
        }
        let (bracket, mut items) = (self.at, Vec::<Item>::new());
        self.at += 1;
        let mut separated = true;
        loop {
            self.skip_blanks()?;
            match (self.peek(), items.last()) {
                (Some(next), _) if next == closing => break,
                (None, _) => {
                    return Err(error_at(start..bracket + 1, "this bracket never closes", "add the closing one"));
                }
                (Some(')' | ']' | '}'), _) => {
                    let problem = format!("`{closing}` should come before this bracket");
                    return Err(self.error_here(problem, "make the brackets match"));
                }
                (Some('='), _) => return Err(self.error_here("a field has `=` after it", "write `field: value`")),
                (Some(','), _) if !separated => (self.at, separated) = (self.at + 1, true),
                (_, Some(last)) if !separated => {
                    let advice = "separate values with commas; a unit belongs to the field's name, not to its value";
                    let span = last.value.span.clone();
                    let end = if last.value.bracket.is_some() { span.end - 1..span.end } else { span };
                    return Err(error_at(end, "a comma should follow this", advice));
                }
                _ => {
                    items.push(self.item(depth + 1)?);
                    separated = false;
                }
            }
        }
        self.at += 1;
        Ok(Node { span: start..self.at, bracket: Some(bracket), items })
    }

    fn item(&mut self, depth: usize) -> Result<Item, SyntaxError> {
        let first = self.value(depth)?;
        self.skip_blanks()?;
        if self.peek() != Some(':') {
            return Ok(Item { key: None, value: first });
        }
        self.at += 1;
        self.skip_blanks()?;
        Ok(Item { key: Some(first.span), value: self.value(depth)? })
    }
}

fn error_at(span: Range<usize>, problem: impl Into<String>, advice: &'static str) -> SyntaxError {
    SyntaxError { span, problem: problem.into(), advice }
}
