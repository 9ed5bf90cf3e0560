//! The reference of settings, made from the schemas that the parser itself is made from.

use std::collections::BTreeSet;
use std::fmt::Write;

use darkhole_core::settings::{self, Entry, Schema, Settings};
use darkhole_core::{Error, Result, registry};
use serde::Serialize;

use crate::recipe::{Experiment, pretty};

const WIDTH: usize = 100;
const FIELDS_OF: &str = "the fields of ";

/// A plugin, or another kind of settings.
#[derive(Clone, Serialize)]
pub struct Topic {
    pub name: &'static str,
    /// A plugin's role.
    pub role: Option<&'static str>,
    meaning: String,
    /// Whether its entries are alternatives rather than fields.
    is_choice: bool,
    entries: Vec<Setting>,
}

#[derive(Clone, Serialize)]
struct Setting {
    name: &'static str,
    /// The form of its value, in words and the names of other topics.
    form: String,
    unit: Option<&'static str>,
    default: Option<String>,
    range: Option<(f64, f64)>,
    meaning: String,
}

/// Every plugin, by role and name.
pub fn plugins() -> Vec<Topic> {
    registry::plugins()
        .into_iter()
        .map(|plugin| Topic::new(plugin.name(), Some(plugin.role()), plugin.schema()))
        .collect()
}

/// The recipe and then each plugin, each followed by the kinds of settings that it is the first to use.
pub fn topics() -> Vec<Topic> {
    fn add(topic: Topic, schema: &Schema, all: &mut Vec<Topic>) {
        all.push(topic);
        for entry in schema.entries() {
            for name in entry.type_name.split(|character: char| !character.is_alphanumeric()) {
                for inner in settings::schemas().into_iter().filter(|inner| inner.name() == name) {
                    if !all
                        .iter()
                        .any(|topic| topic.role.is_none() && topic.name == name && topic.meaning == inner.meaning())
                    {
                        add(Topic::new(inner.name(), None, inner), inner, all);
                    }
                }
            }
        }
    }
    let mut all = Vec::new();
    add(Topic::new("Experiment", None, Experiment::SCHEMA), Experiment::SCHEMA, &mut all);
    registry::plugins().into_iter().zip(plugins()).for_each(|(plugin, topic)| add(topic, plugin.schema(), &mut all));
    all
}

/// The topics with this name, in any letter case. An alternative such as `Image` leads to its fields, or else to the
/// choice that it is one of.
pub fn named(name: &str) -> Result<Vec<Topic>> {
    let (all, is_it) = (topics(), |other: &str| other.eq_ignore_ascii_case(name.trim_end_matches("()")));
    let mut found: Vec<&Topic> = all.iter().filter(|topic| is_it(topic.name)).collect();
    let choices = all.iter().filter(|topic| topic.is_choice);
    let alternatives = choices.flat_map(|choice| choice.entries.iter().map(move |entry| (choice, entry)));
    if found.is_empty() {
        for (choice, entry) in alternatives.clone().filter(|(_, entry)| is_it(entry.name)) {
            let fields = entry.form.strip_prefix(FIELDS_OF);
            found.push(all.iter().find(|topic| Some(topic.name) == fields).unwrap_or(choice));
        }
    }
    if found.is_empty() {
        let names = all.iter().map(|topic| topic.name).chain(alternatives.map(|(_, entry)| entry.name));
        let advice = settings::suggest(name, names.collect::<BTreeSet<_>>());
        return Err(Error::input(format!("no plugin or kind of settings is called `{name}`")).advise(advice));
    }
    Ok(found.into_iter().cloned().collect())
}

/// A line for each plugin, under its role.
pub fn overview(plugins: &[Topic]) -> String {
    let width = plugins.iter().map(|plugin| plugin.name.len()).max().unwrap_or(0);
    let mut text = String::new();
    for group in plugins.chunk_by(|a, b| a.role == b.role) {
        let _ = writeln!(text, "{}", group[0].role.unwrap_or_default());
        for plugin in group {
            let first_sentence = plugin.meaning.split_inclusive(". ").next().unwrap_or_default();
            let _ = writeln!(text, "  {:width$}  {}", plugin.name, wrapped(first_sentence, width + 4).trim_start());
        }
        text.push('\n');
    }
    text + "`darkhole list NAME` shows a plugin's settings, and `darkhole list Experiment` a recipe's."
}

/// The page `docs/settings.md`.
pub fn markdown() -> String {
    let mut text = String::from(
        "# Settings\n\nEvery field that a recipe can have. `darkhole list NAME` shows one section, and\n\
         `darkhole list --markdown` writes this page. A range holds for each number in a value.\n\
         [Recipes](recipes.md) explains the syntax.\n",
    );
    for topic in topics() {
        let heading = if topic.role.is_some() || topic.name == "Experiment" { "##" } else { "###" };
        let _ = write!(text, "\n{heading} {}\n\n{}\n", topic.title(), topic.meaning);
        text += match (topic.entries.is_empty(), topic.is_choice) {
            (true, _) => "",
            (_, true) => "\n| Choice | In its brackets | Meaning |\n|---|---|---|\n",
            (_, false) => "\n| Field | Value | Default | Meaning |\n|---|---|---|---|\n",
        };
        for entry in &topic.entries {
            let mut cells = vec![format!("`{}`", entry.name), entry.value(), entry.meaning.clone()];
            if !topic.is_choice {
                cells.insert(2, entry.default.as_ref().map_or("required".to_owned(), |default| format!("`{default}`")));
            }
            let cells: Vec<_> = cells.iter().map(|cell| cell.replace('|', "\\|")).collect();
            let _ = writeln!(text, "| {} |", cells.join(" | "));
        }
    }
    text
}

impl Topic {
    fn new(name: &'static str, role: Option<&'static str>, schema: &Schema) -> Self {
        let mut entries: Vec<_> = schema.entries().into_iter().map(Setting::new).collect();
        for entry in entries.iter_mut().filter(|_| schema.is_choice()) {
            match settings::schemas().into_iter().find(|inner| inner.name() == entry.form && !inner.is_choice()) {
                Some(inner) if inner.entries().is_empty() => entry.form = "nothing".to_owned(),
                Some(_) => entry.form = format!("{FIELDS_OF}{}", entry.form),
                None => {}
            }
        }
        Self { name, role, meaning: schema.meaning(), is_choice: schema.is_choice(), entries }
    }

    fn title(&self) -> String {
        self.role.map_or(self.name.to_owned(), |role| format!("{} ({role})", self.name))
    }

    /// All of it, for a terminal.
    pub fn page(&self) -> String {
        let mut text = format!("{}\n{}\n\n", self.title(), wrapped(&self.meaning, 0));
        for entry in &self.entries {
            let _ = match (self.is_choice, &entry.default) {
                (true, _) if entry.form.is_empty() => writeln!(text, "  {}", entry.name),
                (true, _) => writeln!(text, "  {}(…)  ({})", entry.name, entry.form),
                (false, Some(default)) => writeln!(text, "  {}: {default}  ({})", entry.name, entry.value()),
                (false, None) => writeln!(text, "  {}  (required; {})", entry.name, entry.value()),
            };
            let _ = writeln!(text, "{}", wrapped(&entry.meaning, 6));
        }
        if self.entries.is_empty() { text + "  It has no named settings.\n" } else { text }
    }
}

impl Setting {
    fn new(entry: Entry) -> Self {
        const UNITS: [(&str, &str); 12] = [
            ("_nm_per_root_s", "nm/√s"),
            ("_counts_per_s", "counts/s"),
            ("_per_lambda_d", "per λ/D"),
            ("_lambda_d", "λ/D"),
            ("_nm", "nm"),
            ("_um", "µm"),
            ("_mm", "mm"),
            ("_s", "s"),
            ("_deg", "degrees"),
            ("_rad", "radians"),
            ("_pitches", "pitches"),
            ("_counts", "counts"),
        ];
        Self {
            name: entry.name,
            form: form(&entry.type_name.replace(char::is_whitespace, "")),
            unit: UNITS
                .iter()
                .find(|(suffix, _)| entry.name.strip_suffix(suffix).is_some_and(|rest| !rest.contains("_per")))
                .map(|(_, unit)| *unit),
            default: entry.default.map(|default| brief(&pretty::tidy(&default))),
            range: entry.range,
            meaning: entry.meaning,
        }
    }

    /// Its form, range and unit.
    fn value(&self) -> String {
        let range = self.range.map(|(low, high)| format!("{} to {}", pretty::number(low), pretty::number(high)));
        match (range, self.unit) {
            (Some(range), Some(unit)) => format!("{}, {range} {unit}", self.form),
            (Some(range), None) => format!("{}, {range}", self.form),
            (None, Some(unit)) => format!("{}, in {unit}", self.form),
            (None, None) => self.form.clone(),
        }
    }
}

/// A default with many settings of its own is shown as a recipe would write it: with empty brackets.
fn brief(default: &str) -> String {
    let Some((name, _)) = default.split_once('(').filter(|_| default.contains(": ")) else { return default.to_owned() };
    let is_at_defaults = |schema: &Schema| {
        let fields =
            schema.entries().into_iter().map(|entry| format!("{}: {}", entry.name, entry.default.unwrap_or_default()));
        pretty::tidy(&format!("{name}({})", fields.collect::<Vec<_>>().join(", "))) == default
    };
    if settings::schemas().into_iter().any(is_at_defaults) { format!("{name}()") } else { default.to_owned() }
}

/// A Rust type, without spaces, in a user's words.
fn form(rust: &str) -> String {
    let inside = |wrapper: &str| rust.strip_prefix(wrapper)?.strip_prefix('<')?.strip_suffix('>');
    if let Some(inner) = inside("Option").or(inside("Box")) {
        return form(inner);
    }
    if let Some(item) = inside("Vec") {
        return format!("[{}, …]", form(item));
    }
    if let Some(role) = inside("Choice") {
        return format!("{} plugin", role.trim_start_matches("dyn"));
    }
    if let Some(parts) = rust.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')) {
        return format!("({})", parts.split(',').map(form).collect::<Vec<_>>().join(", "));
    }
    match rust {
        "f64" => "number",
        "usize" | "u8" | "u16" | "u32" | "u64" | "i32" | "i64" => "whole number",
        "bool" => "true or false",
        "String" => "text",
        "FilePath" => "file",
        "Location" => "path",
        other => other,
    }
    .to_owned()
}

fn wrapped(text: &str, indent: usize) -> String {
    let mut lines = vec![String::new()];
    for word in text.split_whitespace() {
        match lines.last_mut() {
            Some(line) if line.is_empty() => *line += word,
            Some(line) if indent + line.chars().count() + word.chars().count() < WIDTH => *line += &format!(" {word}"),
            _ => lines.push(word.to_owned()),
        }
    }
    lines.iter().map(|line| format!("{:indent$}{line}", "")).collect::<Vec<_>>().join("\n")
}
