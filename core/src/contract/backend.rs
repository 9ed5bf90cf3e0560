//! The contract of backends.

use std::sync::Arc;

use proptest::prelude::Just;

use super::clauses::clause;
use super::partners::Projection;
use super::trial::{Trial, require, stage};
use crate::{Backend, Choice, Command, Purpose, Result, Rig, Setup, Shot};

const ITERATIONS: usize = 6;

pub(super) fn check(plugin: &str, choice: &Choice<dyn Backend>, setup: &Setup) -> Result<()> {
    let trial = || -> Result<Trial> {
        Ok(Trial {
            setup: setup.clone(),
            backend: choice.build(setup)?,
            stage: stage(Box::new(Projection), ITERATIONS),
        })
    };
    // A recording has only the frames that it has.
    if choice.build(setup)?.recording().is_none() {
        clause(plugin, "frames", 2, 0.2..0.5, |share| scales_with_exposure(choice.build(setup)?, setup, share))?;
    }
    let whole = trial()?.history(None);
    let whole = || whole.as_ref().map_err(|error| crate::Error::new(error.kind(), error.to_string()));
    clause(plugin, "convergence", 1, Just(setup.seed), |_| whole()?.darkens(2.0))?;
    let whole = whole()?;
    if whole.rows.iter().all(|(record, _)| record.contrast_true.is_none()) {
        return Ok(());
    }
    clause(plugin, "determinism", 1, Just(setup.seed), |_| {
        trial()?.history(None)?.repeats(whole, "between two runs with one seed")
    })?;
    clause(plugin, "saving and restoring", 2, 0..whole.checkpoints.len() - 1, |iteration| {
        trial()?.history(Some(&whole.checkpoints[iteration]))?.repeats(whole, "after resuming from this iteration")
    })
}

/// A frame that is `share` times as long must show the same contrast, in every band.
fn scales_with_exposure(backend: Box<dyn Backend>, setup: &Setup, share: f64) -> Result<()> {
    let layout = setup.model.layout();
    let mut rig = Rig::open(backend, layout)?;
    let flat = Arc::new(Command::flat(layout.actuators()));
    for band in 0..layout.bands.len() {
        let mut take = |share: f64| {
            rig.take(layout, &Shot::new(band, Purpose::Unprobed, Arc::clone(&flat), share * layout.camera.exposure_s))
        };
        let (long, short) = (take(1.0)?, take(share)?);
        let known = long.contrast.iter().zip(&short.contrast).filter(|(long, short)| (*long + *short).is_finite());
        let (long, short) = known.fold((0.0, 0.0), |sums, (long, short)| (sums.0 + long, sums.1 + short));
        require(long > 0.0, || format!("band {band} shows no light in the dark hole"))?;
        let ratio = short / long;
        require((0.7..1.4).contains(&ratio), || {
            format!("in band {band}, a shorter exposure shows {ratio:.2} times the count rate")
        })?;
    }
    rig.close()
}
