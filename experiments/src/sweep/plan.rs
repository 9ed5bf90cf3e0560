//! Which runs a sweep is made of.

use darkhole_core::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::Recipe;
use crate::recipe::split_values;

const MAX_CASES: usize = 10_000;
const MAX_RUNS: usize = 100_000;

/// One `--vary`: a field, and the values that it takes.
#[derive(Clone, Debug)]
pub struct Axis {
    path: String,
    values: Vec<String>,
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
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Case {
    pub recipe: String,
    pub values: Vec<String>,
    /// Of the resolved recipe, to notice one that was edited since the sweep began.
    checksum: u32,
}

impl Axis {
    pub fn parse(text: &str) -> Result<Self> {
        let refuse =
            |problem: &str, advice: &str| Err(Error::input(format!("`--vary {text}` {problem}")).advise(advice));
        let (path, values) = text.split_once('=').unwrap_or((text, ""));
        let (path, values) = (path.trim().to_owned(), split_values(values));
        if values.is_empty() {
            refuse("gives no values", "write, for example, `probes.pairs=1,2,4` or `estimator=Kalman(),Iekf()`")
        } else if path == "seed" {
            refuse("would vary the seed", "use `--seeds`")
        } else {
            Ok(Self { path, values })
        }
    }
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
    seeds.sort_unstable();
    seeds.dedup();
    Ok(seeds)
}

impl Plan {
    /// The plan, and the recipe of each of its cases.
    pub fn new(recipes: Vec<Recipe>, axes: &[Axis], seeds: Vec<u64>) -> Result<(Self, Vec<Recipe>)> {
        check_size(
            axes.iter().fold(recipes.len(), |count, axis| count.saturating_mul(axis.values.len())),
            seeds.len(),
        )?;
        let mut grid: Vec<_> = recipes.into_iter().map(|recipe| (recipe, Vec::new())).collect();
        for (number, axis) in axes.iter().enumerate() {
            if axes[..number].iter().any(|earlier| earlier.path == axis.path) {
                return Err(Error::input(format!("`{}` is varied twice", axis.path))
                    .advise("list all its values in one `--vary`"));
            }
            let pairs = grid.iter().flat_map(|case| axis.values.iter().map(move |value| (case, value)));
            let extend = |((recipe, values), value): (&(Recipe, Vec<String>), &String)| {
                Ok((
                    recipe.clone().with(&format!("{}={value}", axis.path))?,
                    [&values[..], std::slice::from_ref(value)].concat(),
                ))
            };
            grid = pairs.map(extend).collect::<Result<_>>()?;
        }
        let case = |(recipe, values): &(Recipe, Vec<String>)| {
            Ok(Case {
                recipe: recipe.name().to_owned(),
                values: values.clone(),
                checksum: crc32fast::hash(recipe.to_ron()?.as_bytes()),
            })
        };
        let cases = grid.iter().map(case).collect::<Result<_>>()?;
        let paths = axes.iter().map(|axis| axis.path.clone()).collect();
        Ok((Self { paths, cases, seeds }, grid.into_iter().map(|(recipe, _)| recipe).collect()))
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
