//! The contract of probes, estimators and controllers.

use std::fmt::Debug;

use proptest::prelude::Strategy;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestCaseError, TestError, TestRunner};

use super::trial::{Calls, Case, Subject, require};
use crate::run::without_panic;
use crate::{Error, ErrorKind, Result, State};

const DIGGING_ITERATIONS: usize = 15;
const TIMES_DARKER: f64 = 20.0;
/// Long enough to be past any warm-up.
const SHORT_RUN: usize = 6;

/// Checks a plugin that need not be registered. Errors call it `plugin`.
#[doc(hidden)]
pub fn check(plugin: &str, subject: &Subject) -> Result<()> {
    let plain = || (0..1000_u64).prop_map(Case::plain);
    let history = |case: &Case, iterations| case.assemble(subject, iterations)?.history(None);
    let digs = |case: Case| {
        let history = history(&case, DIGGING_ITERATIONS)?;
        history.darkens(TIMES_DARKER).and_then(|()| history.finds_every_band())
    };

    clause(plugin, "convergence", 2, plain(), digs)?;
    clause(plugin, "several bands", 1, (plain(), 2..=3_usize).prop_map(|(case, bands)| Case { bands, ..case }), digs)?;
    let gappy = (plain(), 0.02..0.1).prop_map(|(case, missing_share)| Case { missing_share, ..case });
    clause(plugin, "missing pixels", 2, gappy, digs)?;

    let hardships: [fn(Case) -> Case; 3] = [
        |case| Case { calls: Calls::WithoutPixels, ..case },
        |case| Case { calls: Calls::WithoutFrames, ..case },
        |case| Case { max_height_nm: 0.1, ..case },
    ];
    for hardship in hardships {
        clause(plugin, "finite output", 1, plain().prop_map(hardship), |case| history(&case, SHORT_RUN).map(drop))?;
    }

    clause(plugin, "determinism", 1, plain(), |case| {
        let first = history(&case, SHORT_RUN)?;
        history(&case, SHORT_RUN)?.repeats(&first, "between two runs with one seed")?;
        let irregular = history(&Case { calls: Calls::Irregularly, ..case }, SHORT_RUN)?;
        irregular.repeats(&first, "when `prepare` is left out and `predict` is called twice")
    })?;
    let two_bands = plain().prop_map(|case| Case { bands: 2, missing_share: 0.02, ..case });
    clause(plugin, "saving and restoring", 1, two_bands, |case| continues(subject, &case))?;
    survives_damage(plugin, subject)
}

/// Tests `property` on so many seeded cases, and on simpler ones if it fails.
pub(super) fn clause<S: Strategy<Value: Debug>>(
    plugin: &str,
    name: &str,
    cases: u32,
    strategy: S,
    property: impl Fn(S::Value) -> Result<()>,
) -> Result<()> {
    let config = Config {
        cases,
        max_shrink_iters: 4,
        failure_persistence: None,
        rng_seed: RngSeed::Fixed(1),
        ..Config::default()
    };
    let test = |case| without_panic(|| property(case)).map_err(|error| TestCaseError::fail(error.to_string()));
    TestRunner::new(config).run(&strategy, test).map_err(|failure| {
        let detail = match failure {
            TestError::Fail(reason, case) => format!("{reason}, in {case:?}"),
            TestError::Abort(reason) => reason.to_string(),
        };
        Error::new(ErrorKind::Plugin, format!("{plugin} breaks the clause \"{name}\": {detail}"))
    })
}

fn continues(subject: &Subject, case: &Case) -> Result<()> {
    let (mut run, whole) = case.assemble(subject, SHORT_RUN)?.run(None)?;
    for iteration in [0, 1, SHORT_RUN - 2] {
        let resumed = case.assemble(subject, SHORT_RUN)?.history(Some(&whole.checkpoints[iteration]))?;
        resumed.repeats(
            &whole,
            &format!("after resuming from iteration {iteration}; `save` must hold all that it remembers"),
        )?;
    }
    // The loop does this when it backs off.
    require(run.forgets()?, || {
        "given the state that it had when new, it keeps some of what it has learned since".to_owned()
    })
}

#[derive(Clone, Copy, Debug)]
enum Damage {
    Remove,
    Empty,
    Shorten,
    Lengthen,
    Fill(f64),
}

fn survives_damage(plugin: &str, subject: &Subject) -> Result<()> {
    let case = Case::plain(0);
    let checkpoint = case.assemble(subject, 3)?.history(None)?.checkpoints.pop().unwrap_or_default();
    let prefix = format!("{}.", subject.state_name());
    let names: Vec<String> =
        checkpoint.iter().map(|(name, _)| name.to_owned()).filter(|name| name.starts_with(&prefix)).collect();
    if names.is_empty() {
        return Ok(());
    }
    let fills = [f64::NAN, f64::INFINITY, -1.0, 0.0, 1e14].map(Damage::Fill);
    let damages =
        select([[Damage::Remove, Damage::Empty, Damage::Shorten, Damage::Lengthen].as_slice(), &fills].concat());
    clause(plugin, "damaged state", 24, (select(names), damages), |(name, damage)| {
        match case.assemble(subject, 4)?.history(Some(&damaged(&checkpoint, &name, damage))) {
            Err(error) if crate::run::is_panic(&error) => Err(error),
            _ => Ok(()),
        }
    })
}

fn damaged(state: &State, name: &str, damage: Damage) -> State {
    let spoil = |(other, values): (&str, &[f64])| {
        let values = match damage {
            _ if other != name => values.to_vec(),
            Damage::Remove => return None,
            Damage::Empty => Vec::new(),
            Damage::Shorten => values[..values.len().saturating_sub(1)].to_vec(),
            Damage::Lengthen => [values, &[1.0]].concat(),
            Damage::Fill(value) => vec![value; values.len()],
        };
        Some((other.to_owned(), values))
    };
    state.iter().filter_map(spoil).collect()
}
