//! The settings in which runs differ, from the text of their resolved recipes.

use crate::recipe::outline::Node;

const MOST_SETTINGS: usize = 4;
/// These come first, since a choice of method says more than a detail of the instrument.
const METHODS: [&str; 3] = ["estimator", "probes", "controller"];
const MOST_CHARACTERS: usize = 40;

/// One run's value of a setting.
#[derive(Clone, Copy)]
struct Setting<'a> {
    run: usize,
    text: &'a str,
    node: &'a Node,
}

/// For each recipe, words such as `estimator=Kalman probes.pairs=2`. They are empty if it cannot be read.
pub fn differences(recipes: &[String]) -> Vec<String> {
    let outlines: Vec<_> = recipes.iter().map(|text| Node::of(text).ok()).collect();
    let whole = |run: usize| Some(Setting { run, text: &recipes[run], node: outlines[run].as_ref()? });
    let mut found = vec![Vec::new(); recipes.len()];
    compare_parts(&[], &(0..recipes.len()).filter_map(whole).collect::<Vec<_>>(), &mut found);
    let all = found.concat();
    let words = |mut found: Vec<(usize, String)>| {
        // A setting that a run shares with most others does not distinguish it.
        let is_usual = |words: &String| 2 * all.iter().filter(|(_, other)| other == words).count() > recipes.len();
        let is_method = |words: &String| METHODS.iter().any(|method| words.starts_with(method));
        found.sort_by_cached_key(|(depth, words)| (is_usual(words), !is_method(words), *depth));
        let more = (found.len() > MOST_SETTINGS).then(|| "…".to_owned());
        found.into_iter().take(MOST_SETTINGS).map(|(_, words)| words).chain(more).collect::<Vec<_>>().join(" ")
    };
    found.into_iter().map(words).collect()
}

/// Compares the fields that all of `settings` have. One that only a later release knows is no difference.
fn compare_parts(path: &[String], settings: &[Setting<'_>], found: &mut [Vec<(usize, String)>]) {
    let [first, _, ..] = settings else { return };
    for (place, item) in first.node.items.iter().enumerate() {
        let step = item.key.clone().map_or_else(|| place.to_string(), |key| first.text[key].to_owned());
        let parts =
            settings.iter().map(|whole| Some(Setting { node: &whole.node.item(whole.text, &step)?.value, ..*whole }));
        if let Some(parts) = parts.collect::<Option<Vec<_>>>() {
            compare(&[path, &[step]].concat(), parts, found);
        }
    }
}

/// The insides of a plugin are compared only among the runs that have that plugin.
fn compare(path: &[String], mut settings: Vec<Setting<'_>>, found: &mut [Vec<(usize, String)>]) {
    settings.sort_by_cached_key(Setting::outside);
    for alike in settings.chunk_by(|first, second| first.outside() == second.outside()) {
        if alike.len() < settings.len() {
            let value = alike[0].outside();
            let ellipsis = if value.chars().count() > MOST_CHARACTERS { "…" } else { "" };
            let words = format!("{}={value:.MOST_CHARACTERS$}{ellipsis}", path.join("."));
            alike.iter().for_each(|setting| found[setting.run].push((path.len(), words.clone())));
        }
        if alike[0].has_fields() {
            compare_parts(path, alike, found);
        }
    }
}

impl Setting<'_> {
    fn has_fields(&self) -> bool {
        self.node.items.iter().any(|item| item.key.is_some() || Self { node: &item.value, ..*self }.has_fields())
    }

    /// The value without its fields: a plugin's name, the length of a list of them, or all of a plain value.
    fn outside(&self) -> String {
        match &self.text[self.node.head()] {
            _ if !self.has_fields() => {
                let words = self.text[self.node.span.clone()].split_whitespace().collect::<Vec<_>>().join(" ");
                words.replace(", ", ",").trim_end_matches("()").to_owned()
            }
            "[" => format!("[{}]", vec!["…"; self.node.items.len()].join(",")),
            "(" => "(…)".to_owned(),
            name => name.trim_end_matches('(').to_owned(),
        }
    }
}
