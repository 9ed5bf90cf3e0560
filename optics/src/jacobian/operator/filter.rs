//! Convolutions of a buffer, each with its adjoint: free space, the focal mask and the camera's Fourier sum.

use std::f64::consts::{PI, TAU};
use std::ops::Range;

use faer::{c32, c64};

use super::buffer::{Buffer, Visit, Workspace};
use crate::lanes::{Lanes, Unit, single, with_unit};
use crate::propagation::{Convolution, Grid, fast_size};
use crate::transform::Transform;

/// Where the samples enter or leave a line, and what multiplies them there, if anything does.
struct Port {
    window: Range<usize>,
    factors: Vec<c32>,
}

/// A convolution along one axis.
pub(crate) struct Filter {
    transform: Transform,
    /// In the scrambled order, and over the size; and those of the adjoint.
    gains: [Vec<c32>; 2],
    ports: [Port; 2],
}

impl Filter {
    /// Free space, from the whole grid to a window of it.
    pub fn free_space(grid: &Grid, wavelength_m: f64, distance_m: f64, window: Range<usize>) -> Self {
        let transform = Transform::new(grid.size);
        let gain = |&cycles: &isize| grid.free_space(cycles, wavelength_m, distance_m) / grid.size as f64;
        let ports = [0..grid.size, window].map(|window| Port { window, factors: Vec::new() });
        Self { gains: both_ways(transform.frequencies.iter().map(gain)), transform, ports }
    }

    /// Σ exp(−2πi f (first + n)) × value over `samples` values, at `count` frequencies f that rise from `lowest` by
    /// `step` cycles a sample. As 2jn = j² + n² − (j − n)², it is a convolution with a chirp (Bluestein, 1970).
    pub fn fourier_sum((first, samples): (f64, usize), (lowest, step, count): (f64, f64, usize)) -> Self {
        let size = fast_size(samples + count - 1);
        let chirp = |index: usize| c64::cis(PI * step * (index * index) as f64);
        let lag = |at: usize| if at < count { at } else { size - at };
        let mut kernel: Vec<_> = (0..size).map(|at| Lanes::from_fn(|_| chirp(lag(at)) / size as f64)).collect();
        Transform::<f64>::new(size).scramble(&mut kernel);
        let port = |length: usize, turns: &dyn Fn(f64) -> f64| Port {
            window: 0..length,
            factors: (0..length).map(|at| single(c64::cis(-TAU * turns(at as f64)) * chirp(at).conj())).collect(),
        };
        Self {
            gains: both_ways(kernel.iter().map(|gain| gain.lane(0))),
            transform: Transform::new(size),
            ports: [port(samples, &|n| lowest * n), port(count, &|j| (lowest + j * step) * first)],
        }
    }

    /// Filters the light's lines, and transposes them.
    pub fn apply(&self, workspace: &mut Workspace, is_adjoint: bool) {
        let [inlet, outlet] = in_order(&self.ports, is_adjoint);
        let scale = |line: &mut [Lanes], factors: &[c32]| {
            with_unit!(|unit| for (value, &factor) in line.iter_mut().zip(factors) {
                *value = (unit.load(value) * if is_adjoint { factor.conj() } else { factor }).stored();
            });
        };
        let (size, start, kept) = (self.transform.size(), inlet.window.start, outlet.window.clone());
        workspace.visit(Visit { size, start, kept, turns: true }, |_, line| {
            scale(&mut line[start..], &inlet.factors);
            self.transform.filter(line, &self.gains[usize::from(is_adjoint)]);
            scale(&mut line[outlet.window.start..], &outlet.factors);
        });
    }

    pub fn apply_to_both_axes(&self, workspace: &mut Workspace, is_adjoint: bool) {
        (0..2).for_each(|_| self.apply(workspace, is_adjoint));
    }
}

/// A focal mask's [`Convolution`].
pub(super) struct Focus {
    transform: Transform,
    /// With a line for each slot in y; and that of the adjoint.
    gains: [Buffer; 2],
    windows: [Range<usize>; 2],
}

impl Focus {
    pub fn new(convolution: &Convolution, entry: usize) -> Self {
        let size = convolution.fourier.size();
        let gain = Buffer::from_fn(size, |y, x| convolution.gain.at(x, y));
        Self {
            transform: Transform::new(size),
            gains: [gain.clone(), gain.conjugate()],
            windows: [0..entry, convolution.exit.clone()],
        }
    }

    pub fn apply(&self, workspace: &mut Workspace, is_adjoint: bool) {
        let ([inlet, outlet], size) = (in_order(&self.windows, is_adjoint), self.transform.size());
        let visit = |start, kept: &Range<usize>, turns| Visit { size, start, kept: kept.clone(), turns };
        workspace.visit(visit(inlet.start, &(0..size), true), |_, line| self.transform.scramble(line));
        workspace.visit(visit(inlet.start, outlet, true), |strip, line| {
            self.transform.filter(line, self.gains[usize::from(is_adjoint)].strips.row(strip));
        });
        workspace.visit(visit(0, outlet, false), |_, line| self.transform.unscramble(line));
    }
}

/// Gains, and their conjugates.
fn both_ways(gains: impl Iterator<Item = c64>) -> [Vec<c32>; 2] {
    gains.map(|gain| (single(gain), single(gain.conj()))).unzip().into()
}

/// The adjoint exchanges the entry and the exit.
fn in_order<T>([first, second]: &[T; 2], is_adjoint: bool) -> [&T; 2] {
    if is_adjoint { [second, first] } else { [first, second] }
}
