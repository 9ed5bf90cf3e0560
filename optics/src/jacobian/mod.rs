//! The Jacobian, by sending a few waves back from the dark hole.
//!
//! Four things make it cheap. The hole's pixels are combinations of fewer [`Modes`]. The mirrors make only low
//! frequencies, so between them a coarser grid serves, and trying a few pixels on the full grid shows how coarse.
//! Eight modes travel at once, in single precision, in the lanes of a vector. And as far as the last mirror the
//! way back does not depend on the command, so a loop that relinearises finds it in the [`Memory`].

mod adjoint;
mod memory;
mod modes;

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use darkhole_core::progress;
use rayon::prelude::*;

use crate::Optics;
use crate::lanes::{LANES, Lanes};
use crate::propagation::{Pool, once};
use adjoint::{AcrossMirrors, Leg, ToPupil, Workspace};
pub(crate) use memory::{KEPT_BYTES, Memory};
use modes::Modes;

/// The most of the field, as an rms fraction, that the modes may leave out. What they leave out the controller cannot
/// reach, so this is strict whatever the tolerance: from a start of 10⁻⁴ it is a contrast of 10⁻¹².
const MOST_LEFT_OUT: f64 = 1e-4;

/// The Jacobian about these real heights, in the order of `darkhole_core::Jacobian::new`.
pub(crate) fn jacobian(optics: &Optics, heights_nm: &[Vec<f64>]) -> Vec<f64> {
    let (layout, workspaces) = (&optics.layout, Pool::default());
    let spanning = |band| Modes::spanning(&optics.imager, band, MOST_LEFT_OUT.min(optics.tolerance / 2.0));
    let modes = once(&optics.memory.modes, || (0..layout.bands.len()).map(spanning).collect());
    let (done, total) = (AtomicUsize::new(0), modes.iter().map(Modes::batches).sum());
    let level = coarsest_level(optics, heights_nm, &workspaces);

    let mut values = vec![0.0; layout.actuators() * 2 * layout.samples()];
    for (band, modes) in modes.iter().enumerate() {
        let way = WayBack::new(optics, heights_nm, band, level);
        let send_back = |batch| {
            let responses = workspaces.lend(|workspace| way.run(Some(batch), || modes.batch(batch), workspace));
            progress::report("Jacobian", done.fetch_add(1, Ordering::Relaxed) + 1, total);
            responses
        };
        let responses: Vec<Vec<Lanes>> = (0..modes.batches()).into_par_iter().with_max_len(1).map(send_back).collect();
        expand(optics, modes, &responses, band, &mut values);
    }
    optics.memory.start_keeping();
    values
}

/// From the camera to every actuator, in one band and on the grid of one level.
struct WayBack<'a> {
    optics: &'a Optics,
    band: usize,
    level: usize,
    to_last_mirror: OnceLock<(ToPupil<'a>, Leg)>,
    across_mirrors: AcrossMirrors<'a>,
}

impl<'a> WayBack<'a> {
    fn new(optics: &'a Optics, heights_nm: &[Vec<f64>], band: usize, level: usize) -> Self {
        let relay = optics.relay(level);
        let surfaces = relay.shape(heights_nm, &[]);
        let across_mirrors =
            optics.beams.lend(|beam| AcrossMirrors::new(relay, &surfaces, beam, optics.wavelength_m(band)));
        Self { optics, band, level, to_last_mirror: OnceLock::new(), across_mirrors }
    }

    /// Each actuator's response to the `waves` of a batch of modes, or of the trial pixels.
    fn run(
        &self,
        batch: Option<usize>,
        waves: impl FnOnce() -> [Vec<Lanes>; 2],
        workspace: &mut Workspace,
    ) -> Vec<Lanes> {
        let Self { optics, band, level, .. } = *self;
        if !optics.memory.recall((band, level, batch), &mut workspace.waves) {
            let (to_pupil, leg) = once(&self.to_last_mirror, || {
                let relay = optics.relay(level);
                let distance_m = relay.legs_m[relay.mirrors.len()];
                let leg = Leg::new(optics.grid.size, &relay.grid, optics.wavelength_m(band), distance_m);
                (ToPupil::new(&optics.imager, band), leg)
            });
            to_pupil.run(&waves(), workspace);
            leg.run(optics.imager.entry.start, workspace);
            optics.memory.keep((band, level, batch), &workspace.waves);
        }
        self.across_mirrors.run(workspace)
    }
}

/// The coarsest grid on which eight pixels, spread over the hole in the shortest band, respond as on the full grid.
fn coarsest_level(optics: &Optics, heights_nm: &[Vec<f64>], workspaces: &Pool<Workspace>) -> usize {
    let (hole, levels) = (&optics.imager.hole.chosen, optics.levels());
    if levels == 1 {
        return 0;
    }
    let bands = 0..optics.layout.bands.len();
    let band = bands.min_by(|&a, &b| optics.wavelength_m(a).total_cmp(&optics.wavelength_m(b))).unwrap_or(0);
    let waves = || {
        let spread = (0..LANES).map(|lane| hole[lane * (hole.len() - 1) / (LANES - 1)]);
        Modes::pixels(&optics.imager, band, spread.collect()).batch(0)
    };
    let respond = |level| {
        let way = WayBack::new(optics, heights_nm, band, level);
        workspaces.lend(|workspace| way.run(None, waves, workspace))
    };
    let (exact, coarsest) = rayon::join(|| respond(0), || respond(levels - 1));
    let agrees = |responses: &[Lanes]| {
        let (mut error, mut power) = (0.0, 0.0);
        for (found, exact) in responses.iter().zip(&exact) {
            error += (0..LANES).map(|lane| f64::from((found.lane(lane) - exact.lane(lane)).norm_sqr())).sum::<f64>();
            power += (0..LANES).map(|lane| f64::from(exact.lane(lane).norm_sqr())).sum::<f64>();
        }
        error <= optics.tolerance.powi(2) * power
    };
    if agrees(&coarsest) {
        levels - 1
    } else {
        (1..levels - 1).rev().find(|&level| agrees(&respond(level))).unwrap_or(0)
    }
}

/// Writes one band's rows of the Jacobian from the modes' responses, eight actuators at a time.
fn expand(optics: &Optics, modes: &Modes, responses: &[Vec<Lanes>], band: usize, values: &mut [f64]) {
    let (pixels, rows) = (optics.layout.hole.len(), 2 * optics.layout.samples());
    let (expansion, gains) = (modes.expansion(&optics.imager.hole.chosen), optics.gains.concat());
    let groups = values.par_chunks_mut(LANES * rows).enumerate();
    groups.for_each_init(<[Vec<Lanes>; 3]>::default, |[by_mode, partial, fields], (group, columns)| {
        let actuator = |lane: usize| (group * LANES + lane).min(gains.len() - 1);
        by_mode.clear();
        for batch in responses {
            let actuators: [Lanes; LANES] = std::array::from_fn(|lane| batch[actuator(lane)]);
            by_mode.extend((0..LANES).map(|mode| Lanes::from_fn(|lane| actuators[lane].lane(mode))));
        }
        expansion.run(by_mode, partial, fields);
        for (lane, column) in columns.chunks_mut(rows).enumerate() {
            let (real, imaginary) = column[2 * pixels * band..][..2 * pixels].split_at_mut(pixels);
            let gain = gains[actuator(lane)];
            for ((real, imaginary), field) in real.iter_mut().zip(imaginary).zip(&*fields) {
                (*real, *imaginary) = (gain * f64::from(field.re[lane]), gain * f64::from(field.im[lane]));
            }
        }
    });
}
