//! How near a run came to the information bound, in photons for digging and in contrast for holding.

mod lanczos;
mod law;
mod matrix_free;

use std::sync::Arc;

use darkhole_core::{
    Backend, CameraLayout, Command, Complex64, Error, Frame, Jacobian, Layout, Purpose, Result, Shot, TimeLaw, array,
};
use darkhole_linalg::{self as linalg, Cholesky, Mat};
use serde::Serialize;

use crate::report::Source;
use crate::{Recipe, RunFolder, folder};
use law::Modes;
use matrix_free::Drift;

/// The frames of drift that are drawn for each field of the basis. The roots of their covariance's eigenvalues, and so
/// the bound, are then low by at most about 1 / (8 × this).
const DRAWS_PER_FIELD: usize = 3;
/// With a matrix-free Jacobian they only size each ring of waves. The ring at r cycles has about 2π r of them, so these
/// give its light to a tenth at 4 cycles.
const MATRIX_FREE_DRAWS: usize = 16;

#[derive(Serialize)]
pub struct Distance {
    /// `None` if the run never reached the contrast.
    pub digging: Option<Digging>,
    /// If it was on a simulator whose drift is a random walk.
    pub holding: Option<Holding>,
}

/// Counts are the peak's, summed over all frames.
#[derive(Serialize)]
pub struct Digging {
    pub contrast: f64,
    pub peak_counts: f64,
    pub least_peak_counts: f64,
}

/// The mean of the last frames, probes included.
#[derive(Serialize)]
pub struct Holding {
    pub frames: usize,
    pub contrast: f64,
    pub least_contrast: f64,
}

impl Distance {
    /// Digging counts up to `goal`, or else to the run's darkest hole. No device is touched.
    pub fn of(run: &RunFolder, goal: Option<f64>) -> Result<Self> {
        let recipe = Recipe::load(run.path().join(folder::RECIPE))?;
        let parts = array::on_trust(|| recipe.parts_without_bench()).0?;
        let model = match parts.measurer {
            Some(_) => Arc::new(darkhole_folder::response::model(run.path(), parts.instrument.model.layout())?),
            None => Arc::clone(&parts.setup.model),
        };
        if model.layout().samples() != run.layout().samples() {
            return Err(
                Error::input("the folder's recipe has another hole than its run").advise("copy the folder again")
            );
        }
        let flat = Command::flat(model.layout().actuators());
        let jacobian = model.jacobian(&flat);
        let is_simulated = recipe.is_simulated() && !run.summary().own_parts.iter().any(|role| role == "backend");
        let mut camera = run.layout().camera.clone();
        if let Some(real) = parts.backend.true_peak_counts_per_s().filter(|_| is_simulated) {
            camera.peak_counts_per_s = real;
        }
        let holding = if is_simulated { holding(run, recipe, &jacobian, model.layout(), &camera)? } else { None };
        Ok(Self { digging: digging(run, &jacobian, &camera, goal)?, holding })
    }
}

/// `camera` has the real flux, where that is known.
fn digging(run: &RunFolder, jacobian: &Jacobian, camera: &CameraLayout, goal: Option<f64>) -> Result<Option<Digging>> {
    let rows =
        || run.history().iter().filter_map(|row| Some((Source::Best.of(row)?, row.frames))).filter(|row| row.0 > 0.0);
    let contrast = goal.unwrap_or_else(|| rows().map(|row| row.0).fold(1.0, f64::min));
    let Some(((start, _), (_, frames))) = rows().next().zip(rows().find(|row| row.0 <= contrast)) else {
        return Ok(None);
    };
    let on_first_star_s = |frame: Frame| frame.shot.exposure_s * frame.shot.brightness;
    let exposure_s = (0..frames).map(|number| run.frame(number).map(on_first_star_s)).sum::<Result<f64>>()?;
    let layout = run.layout();
    let speckle = speckle(jacobian, layout.samples())?.scaled_to(start);
    Ok(Some(Digging {
        contrast,
        peak_counts: camera.peak_counts_per_s * exposure_s,
        least_peak_counts: speckle.counts_to_dig(contrast) * layout.bands.len() as f64,
    }))
}

/// The prior is white noise on the actuators, as in the filters.
fn speckle(jacobian: &Jacobian, samples: usize) -> Result<Modes> {
    if jacobian.is_held() {
        return modes(jacobian.low_rank()?.coefficients(), samples);
    }
    Ok(Modes { variances: lanczos::variances(jacobian)?, samples, sensed: 0.0 })
}

/// Over the second half of the last stage, which leaves the first half for it to settle.
fn holding(
    run: &RunFolder,
    recipe: Recipe,
    jacobian: &Jacobian,
    layout: &Layout,
    camera: &CameraLayout,
) -> Result<Option<Holding>> {
    let Some(last) = run.history().last() else { return Ok(None) };
    let before = run.history().iter().rfind(|row| row.stage < last.stage).map_or(0, |row| row.frames);
    let numbers = before.midpoint(last.frames)..last.frames;
    let figures = |frame: Frame| {
        [layout.mean(frame.contrast), frame.shot.exposure_s, frame.shot.duration_s(), frame.shot.brightness]
    };
    let frames = numbers.map(|number| run.frame(number).map(figures)).collect::<Result<Vec<_>>>()?;
    if frames.is_empty() {
        return Ok(None);
    }
    let mean = |figure: fn(&[f64; 4]) -> f64| frames.iter().map(figure).sum::<f64>() / frames.len() as f64;
    let (exposure_s, brightness, frame_s) = (mean(|frame| frame[1]), mean(|frame| frame[3]), mean(|frame| frame[2]));
    // A drift that can be foreseen, or that comes back by itself, costs less than a walk with the same steps.
    let is_walk = |law: &TimeLaw| match law {
        TimeLaw::Walk { .. } => true,
        TimeLaw::Decorrelation { time_s, .. } => *time_s >= frame_s * frames.len() as f64,
        TimeLaw::Ramp { .. } | TimeLaw::Series { .. } => false,
    };
    if !layout.disturbances.laws().iter().all(is_walk) {
        return Ok(None);
    }
    let Some(drift) = array::on_trust(|| drift(recipe, jacobian, layout, frame_s)).0? else { return Ok(None) };
    let mut on_star = camera.clone();
    on_star.peak_counts_per_s *= brightness;
    Ok(Some(Holding {
        frames: frames.len(),
        contrast: mean(|frame| frame[0] * frame[1]) / exposure_s * layout.camera.peak_counts_per_s
            / camera.peak_counts_per_s,
        least_contrast: drift.contrast_held(&on_star, exposure_s, layout.bands.len()),
    }))
}

/// What the simulator's true field does by itself in so long, with the mirrors flat. `None` if it does nothing, or if a
/// sensor reads part of it and the Jacobian is matrix-free.
fn drift(recipe: Recipe, jacobian: &Jacobian, layout: &Layout, seconds: f64) -> Result<Option<Modes>> {
    let samples = layout.samples();
    if jacobian.is_held() {
        let basis = jacobian.basis()?;
        let draws = DRAWS_PER_FIELD * basis.rank();
        let steps = steps(&mut *recipe.parts()?.backend, seconds, draws, |step| basis.reduce(&step))?.concat();
        let steps = (!steps.is_empty()).then(|| linalg::matrix(&steps, basis.rank()) * (draws as f64).sqrt().recip());
        return steps.map(|steps| unsensed(&steps, jacobian, &layout.sensor_modes, samples)).transpose();
    }
    if !layout.sensor_modes.is_empty() {
        return Ok(None);
    }
    let mut disturbances = Vec::new();
    if !layout.disturbances.is_empty() {
        let optics = recipe.optics()?;
        disturbances = optics.mode_fields(&Command::flat(layout.actuators()), optics.disturbed_modes())?;
    }
    for (field, variance_nm2) in disturbances.iter_mut().zip(layout.disturbances.variances_nm2(seconds)) {
        field.iter_mut().for_each(|sample| *sample *= variance_nm2.sqrt());
    }
    let mut undisturbed = recipe.with("instrument.disturbances=[]")?.parts()?.backend;
    let steps = steps(&mut *undisturbed, seconds, MATRIX_FREE_DRAWS, |step| step)?;
    let variances = lanczos::variances(&Drift::new(jacobian, layout, &steps, disturbances))?;
    Ok((!variances.is_empty()).then_some(Modes { variances, samples, sensed: 0.0 }))
}

/// What is `kept` of the change of the true field in each of so many frames. Nothing, if it stands still.
fn steps<T>(
    simulator: &mut dyn Backend,
    seconds: f64,
    draws: usize,
    kept: impl Fn(Vec<Complex64>) -> T,
) -> Result<Vec<T>> {
    simulator.open()?;
    let shot = Shot::new(0, Purpose::Unprobed, Arc::default(), seconds);
    let (mut steps, mut field) = (Vec::new(), simulator.true_field().unwrap_or_default());
    for _ in 0..draws {
        simulator.expose(&shot)?;
        let next = simulator.true_field().unwrap_or_default();
        if next == field {
            return Ok(Vec::new());
        }
        steps.push(kept(next.iter().zip(&field).map(|(new, old)| new - old).collect()));
        field = next;
    }
    Ok(steps)
}

/// The modes of those `steps`, without the fields that a sensor's modes can make.
fn unsensed(steps: &Mat<f64>, jacobian: &Jacobian, sensor_modes: &[Command], samples: usize) -> Result<Modes> {
    if sensor_modes.is_empty() {
        return modes(steps.as_ref(), samples);
    }
    let shapes = Mat::from_fn(jacobian.actuators(), sensor_modes.len(), |actuator, mode| sensor_modes[mode][actuator]);
    let mut reach = linalg::gram(linalg::product(jacobian.low_rank()?.coefficients(), shapes.as_ref()).as_ref());
    // With G = F Fᵀ for the modes' fields F, ε (G + ε)⁻¹ leaves what lies outside their span.
    let rounding = f64::EPSILON.sqrt() * linalg::trace(reach.as_ref());
    (0..reach.nrows()).for_each(|row| reach[(row, row)] += rounding);
    let mut left = steps * rounding;
    Cholesky::new(reach.as_ref())?.solve_in_place(left.as_mut());
    let sensed = (steps - &left).squared_norm_l2() / samples as f64;
    Ok(Modes { sensed, ..modes(left.as_ref(), samples)? })
}

/// The modes of a sum of these columns, each with an independent random factor of variance 1.
fn modes(columns: linalg::MatRef<'_, f64>, samples: usize) -> Result<Modes> {
    let variances = linalg::eigen(linalg::gram(columns).as_ref())?.0;
    Ok(Modes { variances: variances.into_iter().map(|variance| (variance, 1.0)).collect(), samples, sensed: 0.0 })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_matrix_free_jacobian_gives_the_bounds_of_an_explicit_one() {
        let text = "Experiment(
            instrument: Instrument(
                wavelength_nm: 600, pupil: (diameter_mm: 4, samples: 40, aperture: Hexagons(rings: 2)),
                mirrors: [(actuators: 18, pitch_um: 240)], coronagraph: Vortex(charge: 4, stop: Circle(diameter: 0.8)),
                camera: (size: (29, 29), pixels_per_lambda_d: 2),
            ),
            dark_hole: Annulus(radius: (2, 7)),
        )";
        let segments = "instrument.disturbances=[(modes: Tilts(), law: Walk(nm_per_root_s: 0.01))]";
        for change in ["backend=Simulator(drift_nm_per_root_s: 0.01)", segments] {
            let recipe = Recipe::from_text(text, ".").unwrap().with(change).unwrap();
            let model = recipe.model().unwrap();
            let (layout, flat) = (model.layout(), Command::flat(324));
            let [explicit, free] = [model.jacobian(&flat), model.jacobian_operator(&flat)].map(|jacobian| {
                let speckle = speckle(&jacobian, layout.samples()).unwrap().scaled_to(1e-5);
                let drift = drift(recipe.clone(), &jacobian, layout, 1.0).unwrap().unwrap();
                let held = [1e-3, 1e3].map(|exposure_s| drift.contrast_held(&layout.camera, exposure_s, 1));
                (jacobian.is_held(), [speckle.counts_to_dig(1e-6), speckle.counts_to_dig(1e-9), held[0], held[1]])
            });
            let agree = explicit.1.iter().zip(free.1).all(|(explicit, free)| (free / explicit - 1.0).abs() < 0.06);
            assert!(explicit.0 && !free.0 && agree, "{change}: {explicit:?} against {free:?}");
        }
    }
}
