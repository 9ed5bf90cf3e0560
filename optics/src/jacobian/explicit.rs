//! The explicit Jacobian, by adjoint propagation of a few modes from the dark hole to the mirrors.
//!
//! Four things make it cheap. The hole's pixels are combinations of fewer [`Modes`]. The mirrors make only low
//! frequencies, so a coarser grid serves, and a trial shows which [`level`] of them.
//! Eight modes travel at once, in single precision, in the lanes of a vector. And from the camera to the last mirror
//! the adjoint does not depend on the command, so a loop that relinearises finds it in the [`JacobianCache`](super::JacobianCache).

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use darkhole_core::{Command, progress};
use darkhole_linalg::Parallel;
use faer::Mat;

use super::adjoint::{AcrossMirrors, Leg, ToPupil, Workspace};
use super::factored::{Band, Factored};
use super::modes::Modes;
use super::{Reflection, level};
use crate::Optics;
use crate::drive::Coupling;
use crate::lanes::{LANES, Lanes};
use crate::propagation::{Plane, Pool, once};

/// The most of the field, as an rms fraction, that the modes may leave out. What they leave out the controller cannot
/// reach, so this is strict whatever the tolerance: from a start of 10⁻⁴ it is a contrast of 10⁻¹².
const MOST_LEFT_OUT: f64 = 1e-4;

impl Factored {
    pub fn new(optics: &Optics, command: &Command) -> Self {
        let (heights_nm, workspaces) = (optics.heights_nm(command), Pool::default());
        let (imager, tolerance) = (&*optics.imager, MOST_LEFT_OUT.min(optics.tolerance / 2.0));
        let spanning = |band| {
            let modes = Modes::spanning(&imager.train(band, optics.grid.size), &imager.hole, tolerance);
            let expansion = Arc::new(modes.expansion(&imager.hole, &imager.field_stop(&imager.hole, band)));
            (modes, expansion)
        };
        let modes = once(&optics.cache.modes, || (0..optics.layout.bands.len()).map(spanning).collect());
        let (done, total) = (AtomicUsize::new(0), modes.iter().map(|(modes, _)| modes.batches()).sum());
        let level = level::coarsest(optics, command);
        let relay = optics.relay(level);
        let runs = AcrossMirrors::runs(relay, level::negligible(optics));

        let mut bands = Vec::new();
        for (band, (modes, expansion)) in modes.iter().enumerate() {
            let (train, wavelength_m) = (imager.train(band, relay.grid.size), optics.wavelength_m(band));
            let mirrors = Reflection::at_each_mirror(optics, &heights_nm, band, level);
            let across_mirrors = AcrossMirrors::new(relay, &runs, mirrors, wavelength_m);
            let from_camera = OnceLock::new();
            let reach_last_mirror = |batch, workspace: &mut Workspace, reached: &mut Plane<Lanes>| {
                let (waves, to_pupil, leg) = once(&from_camera, || {
                    let leg = Leg::new(&relay.grid, wavelength_m, relay.legs_m[relay.mirrors.len()]);
                    (modes.waves(&train, &imager.hole), ToPupil::new(&train), leg)
                });
                to_pupil.run(&modes.batch(batch, waves), workspace);
                leg.run(train.entry.start, workspace);
                std::mem::swap(reached, &mut workspace.waves);
            };
            let send_back = |batch| {
                let responses = optics.cache.with_waves(
                    (level, (band, batch), optics.tolerance),
                    |waves| workspaces.lend(|workspace| reach_last_mirror(batch, workspace, waves)),
                    |waves| workspaces.lend(|workspace| across_mirrors.run(|x, line| waves.fill(x, line), workspace)),
                );
                progress::report("Jacobian", done.fetch_add(1, Ordering::Relaxed) + 1, total);
                responses
            };
            let batches: Vec<_> = (0..modes.batches()).map_in_parallel(send_back);
            bands.push(Band {
                expansion: Arc::clone(expansion),
                responses: commanded(optics, &batches, expansion.modes()),
            });
        }
        optics.cache.start_keeping();
        Self { bands }
    }
}

/// The modes' responses to each actuator's command, from those of each batch to its real height.
fn commanded(optics: &Optics, batches: &[Vec<Lanes>], modes: usize) -> Mat<f32> {
    let gains = &optics.drive.gains;
    let mut responses = Mat::zeros(2 * modes, gains.len());
    let own = (0..gains.len()).map(|actuator| Coupling { from: actuator, to: actuator, share: 1.0 });
    for Coupling { from, to, share } in own.chain(optics.drive.crosstalk.iter().copied()) {
        let share = (share * gains[from]) as f32;
        for (pairs, batch) in responses.col_as_slice_mut(from).as_chunks_mut().0.chunks_mut(LANES).zip(batches) {
            for (([re, im], more_re), more_im) in pairs.iter_mut().zip(batch[to].re).zip(batch[to].im) {
                (*re, *im) = (*re + share * more_re, *im + share * more_im);
            }
        }
    }
    responses
}
