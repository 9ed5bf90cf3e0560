//! Which runs a sweep is made of.

use std::collections::BTreeMap;
use std::path::Path;

use darkhole_core::{Error, Result, array, settings};
use serde::{Deserialize, Serialize};

use crate::Recipe;
use crate::recipe::split_values;

const MAX_CASES: usize = 10_000;
pub const MAX_RUNS: usize = 100_000;

/// One `--vary`: a field, and the values that it takes.
#[derive(Clone, Debug)]
pub struct Axis {
    path: String,
    values: Vec<Value>,
}

/// One value of a field.
#[derive(Clone, Debug)]
pub struct Value {
    /// What the table and the report call it.
    pub name: String,
    /// As an override writes it. `None` stands for a program's own part, whose role is the field.
    pub text: Option<String>,
}

/// Every case with every seed. Runs are numbered seed by seed, so that a sweep that is cut short
/// has about as many of each case.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    /// The fields that vary.
    pub paths: Vec<String>,
    pub cases: Vec<Case>,
    /// Empty for each recipe's own.
    pub seeds: Vec<u64>,
}

/// One recipe with one value for each field that varies.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Case {
    pub recipe: String,
    pub values: Vec<String>,
    /// By role, the names of the parts that only the program which began the sweep can make.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub own_parts: BTreeMap<String, String>,
    /// Of the resolved recipe and its files, to notice one that was edited since the sweep began.
    checksum: u32,
}

impl Axis {
    pub fn new(path: String, values: Vec<Value>) -> Result<Self> {
        let refuse = |problem: &str, advice: &str| Err(Error::input(format!("`{path}` {problem}")).advise(advice));
        if values.is_empty() {
            refuse("is given no values", "write, for example, `probes.pairs=1,2,4` or `estimator=Kalman(),Iekf()`")
        } else if path == "seed" {
            refuse("cannot be varied like a setting", "use `--seeds`")
        } else {
            Ok(Self { path, values })
        }
    }

    pub fn parse(text: &str) -> Result<Self> {
        let (path, values) = text.split_once('=').unwrap_or((text, ""));
        let value = |text: String| Value { name: text.clone(), text: Some(text) };
        Self::new(path.trim().to_owned(), split_values(values).into_iter().map(value).collect())
    }
}

impl Case {
    fn with(mut self, mut recipe: Recipe, path: &str, value: &Value) -> Result<(Self, Recipe)> {
        match &value.text {
            Some(text) => recipe = recipe.with(&format!("{path}={text}"))?,
            None => self.own_parts.extend([(path.to_owned(), value.name.clone())]),
        }
        self.values.push(value.name.clone());
        Ok((self, recipe))
    }
}

/// Files count by what they hold, since a program's arrays lie somewhere else each time.
fn checksum(recipe: &Recipe) -> Result<u32> {
    let by_content = |path: &Path| {
        let (file, selector) = array::split_selector(path);
        let content = file.is_file().then(|| std::fs::read(&file).ok()).flatten();
        Ok(content.map_or(file, |content| format!("{}{selector:?}", crc32fast::hash(&content)).into()))
    };
    settings::rewriting_files(by_content, || recipe.to_ron()).map(|text| crc32fast::hash(text.as_bytes()))
}

/// The name of a recipe, with its number from 1 if another has it too.
fn name_among(recipes: &[Recipe], number: usize) -> String {
    let name = recipes[number].name();
    let is_shared = recipes.iter().filter(|other| other.name() == name).count() > 1;
    if is_shared { format!("{name}-{}", number + 1) } else { name.to_owned() }
}

/// Reads a count such as `20`, for the seeds from 1, or a list such as `3,7,11..20`.
pub fn parse_seeds(text: &str) -> Result<Vec<u64>> {
    let wrong = |problem: &str| {
        Error::input(format!("`--seeds {text}` {problem}"))
            .advise("give a count such as `20`, or a list such as `3,7,11..20`")
    };
    let number = |text: &str| text.trim().parse::<u64>().map_err(|_| wrong("is not made of whole numbers"));
    let mut seeds = Vec::new();
    for part in text.trim_end_matches(',').split(',') {
        let (first, last) = match part.split_once("..=").or(part.split_once("..")).or(part.split_once('-')) {
            Some((first, last)) => (number(first)?, number(last)?),
            None if part == text => (1, number(part)?),
            None => (number(part)?, number(part)?),
        };
        match last.checked_sub(first) {
            None => return Err(wrong("has an empty range")),
            Some(span) if span >= (MAX_RUNS - seeds.len()) as u64 => {
                return Err(wrong(&format!("has more than {MAX_RUNS} seeds")));
            }
            Some(_) => seeds.extend(first..=last),
        }
    }
    Ok(seeds)
}

impl Plan {
    /// The plan, and the recipe of each of its cases.
    pub fn new(recipes: &[Recipe], axes: &[Axis], mut seeds: Vec<u64>) -> Result<(Self, Vec<Recipe>)> {
        if recipes.is_empty() {
            return Err(Error::input("a sweep needs a recipe"));
        }
        seeds.sort_unstable();
        seeds.dedup();
        check_size(
            axes.iter().fold(recipes.len(), |count, axis| count.saturating_mul(axis.values.len())),
            seeds.len(),
        )?;
        let plain = |number| (Case { recipe: name_among(recipes, number), ..Case::default() }, recipes[number].clone());
        let mut grid: Vec<_> = (0..recipes.len()).map(plain).collect();
        for (number, Axis { path, values }) in axes.iter().enumerate() {
            if axes[..number].iter().any(|earlier| earlier.path == *path) {
                return Err(
                    Error::input(format!("`{path}` is varied twice")).advise("list all its values in one `--vary`")
                );
            }
            let pairs = grid.iter().flat_map(|case| values.iter().map(move |value| (case.clone(), value)));
            grid = pairs.map(|((case, recipe), value)| case.with(recipe, path, value)).collect::<Result<_>>()?;
        }
        let summed = |(case, recipe)| Ok((Case { checksum: checksum(&recipe)?, ..case }, recipe));
        let (cases, recipes) = grid.into_iter().map(summed).collect::<Result<_>>()?;
        Ok((Self { paths: axes.iter().map(|axis| axis.path.clone()).collect(), cases, seeds }, recipes))
    }

    /// Refuses a plan from a file that [`Plan::new`] could not have made.
    pub fn check(&self) -> Result<()> {
        if self.cases.is_empty() || self.cases.iter().any(|case| case.values.len() != self.paths.len()) {
            return Err(Error::input("the sweep's cases do not fit its fields").advise("begin the sweep again"));
        }
        check_size(self.cases.len(), self.seeds.len())
    }

    pub fn runs(&self) -> usize {
        self.cases.len() * self.seeds.len().max(1)
    }

    /// A run's case, and its seed unless it has the recipe's.
    pub fn run(&self, run: usize) -> (usize, Option<u64>) {
        (run % self.cases.len(), self.seeds.get(run / self.cases.len()).copied())
    }

    pub fn case_of(&self, run: usize) -> &Case {
        &self.cases[self.run(run).0]
    }

    /// A run in words: its case and its seed.
    pub fn run_label(&self, run: usize) -> String {
        let (case, seed) = self.run(run);
        format!("{}{}", self.label(case), seed.map_or_else(String::new, |seed| format!(" seed={seed}")))
    }

    /// A case in words: its recipe if there are several, and its values.
    pub fn label(&self, case: usize) -> String {
        let case = &self.cases[case];
        let needs_name = self.paths.is_empty() || self.cases.iter().any(|other| other.recipe != case.recipe);
        let values = self.paths.iter().zip(&case.values).map(|(path, value)| format!("{path}={value}"));
        needs_name.then(|| case.recipe.clone()).into_iter().chain(values).collect::<Vec<_>>().join(" ")
    }
}

fn check_size(cases: usize, seeds: usize) -> Result<()> {
    if cases > MAX_CASES || cases.saturating_mul(seeds) > MAX_RUNS {
        return Err(Error::input(format!("the sweep has more than {MAX_CASES} cases or {MAX_RUNS} runs"))
            .advise("vary fewer settings at once"));
    }
    Ok(())
}
