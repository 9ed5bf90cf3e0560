//! The HTML of a report. All text reaches it through [`Text`], so that users' text stays text.

use std::fmt::{self, Display};
use std::fs::File;
use std::io::Read;
use std::path::Path;

use serde_json::Value;

/// How every report begins.
const OPENING: &str = "<!DOCTYPE html>\n<html lang=\"en\" data-darkhole-report>";
/// The browser is to fetch nothing, whatever the page holds, but a newer copy of the page itself.
const POLICY: &str = "default-src 'none'; img-src data: blob:; style-src 'unsafe-inline'; script-src 'unsafe-inline'; frame-src 'self' file:";
const STYLE: &str = include_str!("assets/style.css");
const SHARED_SCRIPT: &str =
    concat!(include_str!("assets/drawing.js"), include_str!("assets/chart.js"), include_str!("assets/figure.js"));

/// A page, built from the top down.
pub struct Page {
    title: String,
    body: String,
}

/// Text as HTML.
struct Text<'a>(&'a str);

impl Display for Text<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match character {
            '&' | '<' | '>' | '"' | '\'' => write!(formatter, "&#{};", u32::from(character)),
            _ if character.is_control() && !character.is_whitespace() => formatter.write_str("\u{fffd}"),
            _ => write!(formatter, "{character}"),
        })
    }
}

/// The same, with what stands between backticks as code.
fn prose(text: &str) -> String {
    let part = |(number, part): (usize, &str)| {
        if number % 2 == 1 { format!("<code>{}</code>", Text(part)) } else { Text(part).to_string() }
    };
    let is_paired = text.matches('`').count().is_multiple_of(2);
    if is_paired { text.split('`').enumerate().map(part).collect() } else { Text(text).to_string() }
}

impl Page {
    /// A page headed by what `kind` of thing it shows, its title and a line about it.
    pub fn new(kind: &str, title: &str, about: &str) -> Self {
        let (kind, heading, about) = (Text(kind), Text(title), Text(about));
        let body =
            format!("<header><p class=\"kind\">darkhole · {kind}</p><h1>{heading}</h1><p>{about}</p></header>\n");
        Self { title: title.to_owned(), body }
    }

    /// The headline figures: each a name, a value and a remark.
    pub fn tiles(&mut self, tiles: &[[String; 3]]) {
        let tile = |tile: &[String; 3]| {
            let [name, value, remark] = tile.each_ref().map(|text| Text(text));
            format!("<div><dt>{name}</dt><dd>{value}</dd><dd>{remark}</dd></div>")
        };
        self.body += &format!("<dl class=\"tiles\">{}</dl>\n", tiles.iter().map(tile).collect::<String>());
    }

    /// What needs attention, if anything does.
    pub fn warnings(&mut self, warnings: &[String]) {
        if !warnings.is_empty() {
            let items: String = warnings.iter().map(|warning| format!("<li>{}</li>", prose(warning))).collect();
            self.body += &format!("<aside id=\"warnings\"><h2>Warnings</h2><ul>{items}</ul></aside>\n");
        }
    }

    /// Markup of our own.
    pub fn markup(&mut self, html: &'static str) {
        self.body += html;
    }

    /// A card with a heading, a caption, and what `fill` adds.
    pub fn section(&mut self, heading: &str, caption: &str, fill: impl FnOnce(&mut Self)) {
        self.body += &format!("<section><h2>{}</h2><p class=\"caption\">{}</p>", Text(heading), prose(caption));
        fill(self);
        self.body += "</section>\n";
    }

    /// The place for the figure that the script knows by this name.
    pub fn figure(&mut self, name: &'static str) {
        self.body += &format!("<figure id=\"{name}\"><noscript>Figures need JavaScript.</noscript></figure>");
    }

    /// A table whose first row is its header.
    pub fn table(&mut self, id: &'static str, rows: &[Vec<String>]) {
        let row = |(number, cells): (usize, &Vec<String>)| {
            let tag = if number == 0 { "th" } else { "td" };
            let cells: String = cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", Text(cell))).collect();
            format!("<tr>{cells}</tr>\n")
        };
        let rows: String = rows.iter().enumerate().map(row).collect();
        self.body += &format!("<div class=\"scrolls\"><table id=\"{id}\">{rows}</table></div>");
    }

    /// Text whose lines and spaces matter.
    pub fn listing(&mut self, text: &str) {
        self.body += &format!("<pre>{}</pre>", Text(text));
    }

    /// The whole file. `script` draws the figures from `data`.
    pub fn finish(self, data: &Value, script: &'static str) -> String {
        // In JSON a `<` can stand only within a string, where it could otherwise end the element.
        let data = data.to_string().replace('<', "\\u003c");
        let (title, body, version) = (Text(&self.title), self.body, env!("CARGO_PKG_VERSION"));
        format!(
            "{OPENING}\n<head>\n<meta charset=\"utf-8\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"{POLICY}\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{title} · darkhole</title>\n<style>\n{STYLE}</style>\n</head>\n\
             <body>\n<main>\n{body}<footer>Written by darkhole {version}</footer>\n</main>\n\
             <script type=\"application/json\" id=\"data\">{data}</script>\n\
             <script>\n\"use strict\";\n{SHARED_SCRIPT}{script}</script>\n</body>\n</html>\n"
        )
    }
}

/// Whether there is nothing at `path`, or only an older report.
pub fn may_be_replaced(path: &Path) -> bool {
    let mut start = [0; OPENING.len()];
    let mut read_start = || File::open(path)?.read_exact(&mut start);
    !path.exists() || (path.is_file() && read_start().is_ok() && start == OPENING.as_bytes())
}

/// A contrast as print has it: 2.5 × 10⁻⁷.
pub fn in_powers_of_ten(value: f64) -> String {
    typeset(&format!("{value:.1e}"))
}

/// The same for each number among some words.
pub fn typeset(words: &str) -> String {
    let raised = |digit: char| "⁰¹²³⁴⁵⁶⁷⁸⁹".chars().nth(digit.to_digit(10).unwrap_or(10) as usize).unwrap_or('⁻');
    let word = |word: &str| match word.split_once('e').filter(|_| word.parse::<f64>().is_ok()) {
        Some((mantissa, exponent)) => format!("{mantissa} × 10{}", exponent.chars().map(raised).collect::<String>()),
        None => word.to_owned(),
    };
    words.split(' ').map(word).collect::<Vec<_>>().join(" ")
}
