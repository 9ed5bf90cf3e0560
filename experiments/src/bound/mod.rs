//! How near a run came to the information bound, in photons for digging and in contrast for holding.

mod law;

use std::sync::Arc;

use darkhole_core::{Backend, CameraLayout, Command, Complex64, Error, Frame, Jacobian, Purpose, Result, Shot};
use darkhole_linalg::{self as linalg, Cholesky, Mat};
use serde::Serialize;

use crate::report::Source;
use crate::{Recipe, RunFolder, folder};
use law::Modes;

/// The frames of drift that are drawn for each field of the basis. The roots of their covariance's eigenvalues, and so
/// the bound, are then low by at most about 1 / (8 × this).
const DRAWS_PER_FIELD: usize = 3;

#[derive(Serialize)]
pub struct Distance {
    /// `None` if the run never reached the contrast.
    pub digging: Option<Digging>,
    /// If it was on a simulator that drifts.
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
        let mut parts = darkhole_core::array::on_trust(|| recipe.parts_without_bench()).0?;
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
        if !jacobian.is_held() {
            return Err(Error::input(
                "the bound needs an explicit Jacobian, and in a hole this large it is matrix-free",
            )
            .advise("try a smaller hole, or fewer bands"));
        }
        let is_simulated = recipe.is_simulated() && !run.summary().own_parts.iter().any(|role| role == "backend");
        let mut camera = run.layout().camera.clone();
        if let Some(real) = parts.backend.true_peak_counts_per_s().filter(|_| is_simulated) {
            camera.peak_counts_per_s = real;
        }
        Ok(Self {
            digging: digging(run, &jacobian, &camera, goal)?,
            holding: if is_simulated {
                holding(run, &jacobian, &camera, &mut *parts.backend, &model.layout().sensor_modes)?
            } else {
                None
            },
        })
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
    let exposure_s = (0..frames).map(|number| Ok(run.frame(number)?.shot.exposure_s)).sum::<Result<f64>>()?;
    // The prior is white noise on the actuators, scaled to the first contrast, as in the filters.
    let layout = run.layout();
    let speckle = modes(jacobian.low_rank()?.coefficients(), layout.samples())?.scaled_to(start);
    Ok(Some(Digging {
        contrast,
        peak_counts: camera.peak_counts_per_s * exposure_s,
        least_peak_counts: speckle.counts_to_dig(contrast) * layout.bands.len() as f64,
    }))
}

/// Over the second half of the last stage, which leaves the first half for it to settle.
fn holding(
    run: &RunFolder,
    jacobian: &Jacobian,
    camera: &CameraLayout,
    simulator: &mut dyn Backend,
    sensor_modes: &[Command],
) -> Result<Option<Holding>> {
    let (layout, Some(last)) = (run.layout(), run.history().last()) else { return Ok(None) };
    let before = run.history().iter().rfind(|row| row.stage < last.stage).map_or(0, |row| row.frames);
    let numbers = before.midpoint(last.frames)..last.frames;
    let figures = |frame: Frame| [layout.mean(frame.contrast), frame.shot.exposure_s, frame.shot.duration_s()];
    let frames = numbers.map(|number| run.frame(number).map(figures)).collect::<Result<Vec<_>>>()?;
    if frames.is_empty() {
        return Ok(None);
    }
    let mean = |figure: fn(&[f64; 3]) -> f64| frames.iter().map(figure).sum::<f64>() / frames.len() as f64;
    let exposure_s = mean(|frame| frame[1]);
    let Some(steps) = drift(simulator, jacobian, mean(|frame| frame[2]))? else { return Ok(None) };
    let drift = unsensed(&steps, jacobian, sensor_modes, layout.samples())?;
    Ok(Some(Holding {
        frames: frames.len(),
        contrast: mean(|frame| frame[0] * frame[1]) / exposure_s * layout.camera.peak_counts_per_s
            / camera.peak_counts_per_s,
        least_contrast: drift.contrast_held(camera, exposure_s, layout.bands.len()),
    }))
}

/// What the simulator's true field does by itself in so long, with the mirrors flat; `None` if it does nothing.
fn drift(simulator: &mut dyn Backend, jacobian: &Jacobian, seconds: f64) -> Result<Option<Mat<f64>>> {
    let (basis, shot) = (jacobian.basis()?, Shot::new(0, Purpose::Unprobed, Arc::default(), seconds));
    simulator.open()?;
    let draws = DRAWS_PER_FIELD * basis.rank();
    let (mut steps, mut field) = (Mat::zeros(basis.rank(), draws), simulator.true_field().unwrap_or_default());
    for draw in 0..draws {
        simulator.expose(&shot)?;
        let next = simulator.true_field().unwrap_or_default();
        if next == field {
            return Ok(None);
        }
        let step: Vec<Complex64> =
            next.iter().zip(&field).map(|(new, old)| (new - old) / (draws as f64).sqrt()).collect();
        steps.col_as_slice_mut(draw).copy_from_slice(&basis.reduce(&step));
        field = next;
    }
    Ok(Some(steps))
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
    Ok(Modes { variances: linalg::eigen(linalg::gram(columns).as_ref())?.0, samples, sensed: 0.0 })
}
