//! The Jacobian, by sending a few waves back from the dark hole.
//!
//! Three things make it cheap. The hole's pixels are combinations of fewer [`Modes`]. The mirrors make only low
//! frequencies, so between them a coarser grid serves, and trying a few pixels on the full grid shows how coarse.
//! And eight modes travel at once, in single precision, in the lanes of a vector.

mod adjoint;
mod lanes;
mod modes;
mod transform;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};

use darkhole_core::{Model, progress};
use rayon::prelude::*;

use crate::Optics;
use crate::propagation::Beam;
use adjoint::{ToMirrors, ToPupil, Workspace};
use lanes::{LANES, Lanes};
use modes::Modes;

/// The Jacobian about these real heights, in the order of `darkhole_core::Jacobian::new`.
pub(crate) fn jacobian(optics: &Optics, heights_nm: &[Vec<f64>]) -> Vec<f64> {
    let (layout, imager) = (optics.layout(), &*optics.imager);
    let bands = layout.bands.len();
    let modes: Vec<Modes> = (0..bands).map(|band| Modes::spanning(imager, band, optics.tolerance / 2.0)).collect();
    let (done, total) = (AtomicUsize::new(0), modes.iter().map(Modes::batches).sum());
    let workspaces = Mutex::new(Vec::new());
    let level = coarsest_level(optics, heights_nm, &workspaces);

    let mut values = vec![0.0; layout.actuators() * 2 * layout.samples()];
    for (band, modes) in modes.iter().enumerate() {
        let (to_pupil, to_mirrors) = (ToPupil::new(imager, band), to_mirrors(optics, heights_nm, band, level));
        let send_back = |batch| {
            let responses = borrowing(&workspaces, |workspace| {
                to_pupil.run(&modes.batch(batch), workspace);
                to_mirrors.run(workspace)
            });
            progress::report("Jacobian", done.fetch_add(1, Ordering::Relaxed) + 1, total);
            responses
        };
        let responses: Vec<Vec<Lanes>> = (0..modes.batches()).into_par_iter().with_max_len(1).map(send_back).collect();
        expand(optics, modes, &responses, band, &mut values);
    }
    values
}

/// Lends `work` something from the pool, or a new one if all are in use.
pub(crate) fn borrowing<B: Default, T>(pool: &Mutex<Vec<B>>, work: impl FnOnce(&mut B) -> T) -> T {
    let mut buffers = pool.lock().unwrap_or_else(PoisonError::into_inner).pop().unwrap_or_default();
    let result = work(&mut buffers);
    pool.lock().unwrap_or_else(PoisonError::into_inner).push(buffers);
    result
}

fn to_mirrors<'a>(optics: &'a Optics, heights_nm: &[Vec<f64>], band: usize, level: usize) -> ToMirrors<'a> {
    let relay = optics.relay(level);
    borrowing(&optics.beams, |beam: &mut Beam| {
        relay.shape(beam, heights_nm, &[]);
        ToMirrors::new(relay, beam, optics.wavelength_m(band), optics.grid.size, optics.imager.entry.start)
    })
}

/// The coarsest grid on which eight pixels, spread over the hole in the shortest band, respond as on the full grid.
fn coarsest_level(optics: &Optics, heights_nm: &[Vec<f64>], workspaces: &Mutex<Vec<Workspace>>) -> usize {
    let (imager, levels) = (&*optics.imager, optics.levels());
    if levels == 1 {
        return 0;
    }
    let bands = 0..optics.layout().bands.len();
    let band = bands.min_by(|&a, &b| optics.wavelength_m(a).total_cmp(&optics.wavelength_m(b))).unwrap_or(0);
    let hole = &imager.hole.chosen;
    let spread = (0..LANES).map(|lane| hole[lane * (hole.len() - 1) / (LANES - 1)]).collect();
    let (to_pupil, waves) = (ToPupil::new(imager, band), Modes::pixels(imager, band, spread).batch(0));
    let respond = |level: usize| {
        let to_mirrors = to_mirrors(optics, heights_nm, band, level);
        borrowing(workspaces, |workspace| {
            to_pupil.run(&waves, workspace);
            to_mirrors.run(workspace)
        })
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
    let (pixels, rows) = (optics.layout().hole.len(), 2 * optics.layout().samples());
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
