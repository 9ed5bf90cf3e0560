//! Focal masks, as convolutions of the pupil's field.
//!
//! Multiplying the focal plane by m(f) convolves the pupil with k(Δ) = ∫ m(f) exp(2πi f·Δ) d²f, taken over all the
//! frequencies that the pupil's samples hold. Only the lags between the pupil and the stop matter, so k is worked out
//! once for those, and a padded transform applies it exactly. The focal plane is never sampled, so neither a vortex's
//! core nor a spot's edge needs a finer grid.

use std::f64::consts::{PI, TAU};
use std::ops::Range;

use darkhole_linalg::eigen;
use faer::{Mat, c64};

use super::fourier::Fourier;
use super::plane::{Plane, centred, fast_size};
use super::relay::Beam;
use super::strips::Strips;

/// What lies in the coronagraph's focal plane. Lengths are in λ₀/D.
#[derive(Clone, Debug)]
pub(crate) enum FocalMask {
    Spot {
        radius: f64,
        transmission: c64,
    },
    Vortex {
        charge: i32,
    },
    FourQuadrant,
    /// An image for each band.
    Sampled(Vec<FocalImage>),
}

/// A focal mask whose pixels are points.
#[derive(Clone, Debug)]
pub(crate) struct FocalImage {
    pub image: Plane,
    /// The (column, row) of the optical axis.
    pub centre: (f64, f64),
    /// Negative for an image that is turned half a turn.
    pub pixels_per_lambda_d: f64,
    /// What it transmits beyond the image. With `None`, the pixels of the border go on outwards.
    pub plate: Option<c64>,
}

impl FocalImage {
    /// Babinet: a uniform plate, plus the image's difference from it.
    fn kernel(&self, unit: f64, most: usize) -> Plane {
        let (side, step) = (2 * most + 1, unit / self.pixels_per_lambda_d);
        let waves = |count: usize, centre: f64| {
            // The pixels, counted from the image's first, whose frequencies the pupil's samples hold.
            let resolved = ((centre - 0.5 / step.abs()).ceil(), (centre + 0.5 / step.abs()).floor());
            Mat::from_fn(side, count, |lag, pixel| {
                let goes_on = |edge: usize| self.plate.is_none() && pixel == edge;
                let first = if goes_on(0) { resolved.0 } else { resolved.0.max(pixel as f64) };
                let last = if goes_on(count - 1) { resolved.1 } else { resolved.1.min(pixel as f64) };
                // The waves of a run of pixels are a geometric series.
                let (run, angle) = ((last - first + 1.0).max(0.0), PI * step * centred(lag, side));
                let sum = if angle.sin().abs() < 1e-9 {
                    run * (run * angle).cos() / angle.cos()
                } else {
                    (run * angle).sin() / angle.sin()
                };
                c64::cis(angle * (first + last - 2.0 * centre)) * sum * step.abs()
            })
        };
        let plate = self.plate.unwrap_or(self.image.at(0, 0));
        let difference = self.image.map(|value| value - plate);
        let [across, down] = [waves(difference.width, self.centre.0), waves(difference.height, self.centre.1)];
        let mut kernel = down * difference.matrix() * across.transpose();
        kernel[(most, most)] += plate;
        Plane::from_fn(side, |x, y| kernel[(y, x)])
    }
}

impl FocalMask {
    /// Whether it acts alike in every band.
    pub fn is_achromatic(&self) -> bool {
        matches!(self, Self::Vortex { .. } | Self::FourQuadrant)
    }

    /// k at the lags from `-most` to `most` on both axes. One λ₀/D is `unit` cycles per sample in this band.
    fn kernel(&self, band: usize, unit: f64, most: usize) -> Plane {
        match self {
            Self::Spot { radius, transmission } => {
                let cutoff = radius * unit;
                let quadrant = Mat::from_fn(most + 1, most + 1, |y, x| match (x as f64).hypot(y as f64) {
                    0.0 => PI * cutoff * cutoff,
                    lag => cutoff * libm::j1(TAU * cutoff * lag) / lag,
                });
                unfolded(most, |x, y, _| (transmission - 1.0) * quadrant[(y, x)] + f64::from(x + y == 0))
            }
            Self::Vortex { charge } => vortex_kernel(*charge, most),
            Self::FourQuadrant => {
                // The mask is sign(fx) sign(fy), and each sign gives 2i / (πΔ) at the odd lags.
                let hilbert = |lag: usize| if lag % 2 == 1 { 2.0 / (PI * lag as f64) } else { 0.0 };
                unfolded(most, |x, y, sign| (-sign * hilbert(x) * hilbert(y)).into())
            }
            Self::Sampled(images) => images[band].kernel(unit, most),
        }
    }
}

/// A kernel from its first quadrant: `value(|x|, |y|, sign of xy)`.
fn unfolded(most: usize, value: impl Fn(usize, usize, f64) -> c64) -> Plane {
    Plane::from_fn(2 * most + 1, |x, y| {
        value(x.abs_diff(most), y.abs_diff(most), if (x < most) == (y < most) { 1.0 } else { -1.0 })
    })
}

/// For an even charge, cos(lθ) is even in both frequencies and sin(lθ) is odd in both, so one quadrant gives k.
fn vortex_kernel(charge: i32, most: usize) -> Plane {
    let nodes = quadrature(most);
    let mask = Mat::from_fn(nodes.len(), nodes.len(), |y, x| {
        let direction = c64::new(nodes[x].0, nodes[y].0);
        (direction * direction / direction.norm_sqr()).powi(charge / 2)
    });
    let integral = |wave: fn(f64) -> f64, part: fn(&c64) -> f64| {
        let waves =
            Mat::from_fn(most + 1, nodes.len(), |lag, at| 2.0 * nodes[at].1 * wave(TAU * nodes[at].0 * lag as f64));
        &waves * Mat::from_fn(nodes.len(), nodes.len(), |y, x| part(&mask[(y, x)])) * waves.transpose()
    };
    let (even, odd) = (integral(f64::cos, |mask| mask.re), integral(f64::sin, |mask| mask.im));
    unfolded(most, |x, y, sign| c64::new(even[(y, x)], -sign * odd[(y, x)]))
}

/// Nodes and weights over frequencies from 0 to ½ for lags up to `most`: Gauss–Legendre panels of four cycles,
/// with the first halved again and again towards the singular core.
fn quadrature(most: usize) -> Vec<(f64, f64)> {
    const ORDER: usize = 16;
    const HALVINGS: i32 = 14;
    // Golub and Welsch: the rule is the eigensystem of the Legendre polynomials' recurrence.
    let recurrence = Mat::from_fn(ORDER, ORDER, |row, column| {
        if row == column + 1 { row as f64 / (4.0 * (row * row) as f64 - 1.0).sqrt() } else { 0.0 }
    });
    let (roots, vectors) = eigen(recurrence.as_ref()).expect("a small tridiagonal matrix decomposes");
    let panels = most.div_ceil(8).max(8);
    let width = 0.5 / panels as f64;
    let graded = (1..=HALVINGS).rev().map(|level| width * 0.5_f64.powi(level));
    let edges: Vec<f64> =
        [0.0].into_iter().chain(graded).chain((1..=panels).map(|panel| panel as f64 * width)).collect();
    let node = |panel: &[f64], index: usize| {
        let width = panel[1] - panel[0];
        (panel[0] + width * (roots[index] + 1.0) / 2.0, width * vectors[(0, index)].powi(2))
    };
    edges.windows(2).flat_map(|panel| (0..ORDER).map(move |index| node(panel, index))).collect()
}

/// A focal mask in one band, ready to take the field from a window of the pupil to a window of the stop.
pub(crate) struct Convolution {
    pub fourier: Fourier,
    /// The kernel's spectrum over size².
    pub gain: Strips,
    /// The stop's window, counted from the start of the pupil's.
    pub exit: Range<usize>,
}

impl Convolution {
    /// The side of the transform that keeps every lag between the two windows apart.
    pub fn size(entry: usize, exit: &Range<usize>) -> usize {
        fast_size(entry + exit.len() - 1)
    }

    pub fn new(mask: &FocalMask, band: usize, unit: f64, entry: usize, exit: Range<usize>) -> Self {
        let size = Self::size(entry, &exit);
        let most = (exit.end - 1).max(entry - 1 - exit.start);
        let kernel = mask.kernel(band, unit, most);
        // Lags from 0 to the last of the exit come first; the negative ones wrap round to the end.
        let source =
            |index: usize| if index < exit.end { Some(most + index) } else { (most + index).checked_sub(size) };
        let wrapped = Plane::from_fn(size, |x, y| match (source(x), source(y)) {
            (Some(x), Some(y)) => kernel.at(x, y) / (size * size) as f64,
            _ => c64::ZERO,
        });
        let fourier = Fourier::new(size);
        Self { gain: fourier.spectrum(&wrapped), fourier, exit }
    }

    pub fn apply(&self, beam: &mut Beam) {
        self.fourier.filter(&mut beam.light, &mut beam.spares, &self.gain, &self.exit);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Far from the origin, the transform of exp(ilθ) is i^l |l| exp(ilφ) / (2π r²). The square's edge adds a ripple
    /// that alternates from one lag to the next, which a binomial average removes.
    #[test]
    fn a_vortex_kernel_tends_to_the_continuous_one() {
        for charge in [2, -4, 6] {
            let kernel = vortex_kernel(charge, 100);
            let binomial = [0.25, 0.5, 0.25];
            let smoothed: c64 =
                (0..9).map(|at| kernel.at(169 + at % 3, 139 + at / 3) * binomial[at % 3] * binomial[at / 3]).sum();
            let lag = c64::new(70.0, 40.0);
            let expected = (c64::I * lag / lag.norm()).powi(charge) * f64::from(charge.abs()) / (TAU * lag.norm_sqr());
            assert!((smoothed / expected - 1.0).norm() < 5e-3, "charge {charge}: {smoothed} against {expected}");
        }
    }
}
