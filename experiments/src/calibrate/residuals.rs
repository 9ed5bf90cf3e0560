//! How far frames lie from a model's, allowing for the aberrations that the model does not know.
//!
//! In each pixel the real field is the model's M plus an unknown δ that no shape changes much, so a frame reads
//! |M|² + 2 Re(δ* M) + b, where b holds |δ|² and any incoherent light. That is linear in δ and b, which are solved for
//! pixel by pixel and so drop out of the fit.

use darkhole_core::Complex64;
use darkhole_linalg::statistics::median;

/// A pixel that gets less than this share of the model's light is dead, or behind a mask that the model lacks.
const HIDDEN_SHARE: f64 = 0.1;
/// The contrast of the light that uneven actuators scatter from a spot, if the aberrations scatter no more.
const LEAST_HALO: f64 = 2e-5;
/// The model's relative error in a spot's shape.
const SHAPE_ERROR: f64 = 0.03;

/// Frames to compare, and how far to trust each pixel. The first frame is the unprobed one.
pub(super) struct Comparison<'a> {
    counts: Vec<&'a [f64]>,
    /// One over the standard deviation of each frame's pixels, or 0.
    weights: Vec<Vec<f64>>,
    /// How large |δ|² may be in each pixel, in counts.
    unknown_counts: Vec<f64>,
}

impl<'a> Comparison<'a> {
    /// The weights come from a model near the right one: `fields`, times the root of `peak_counts`.
    pub fn new(counts: Vec<&'a [f64]>, fields: &[Vec<Complex64>], peak_counts: f64, read_noise: f64) -> Self {
        let modelled = |frame: usize, pixel: usize| peak_counts * fields[frame][pixel].norm_sqr();
        let is_seen = |pixel: usize| {
            let frames = (0..counts.len()).filter(|&frame| counts[frame][pixel].is_finite());
            let (real, model) =
                frames.fold((0.0, 0.0), |sum, frame| (sum.0 + counts[frame][pixel], sum.1 + modelled(frame, pixel)));
            real > HIDDEN_SHARE * model
        };
        let seen: Vec<bool> = (0..counts[0].len()).map(is_seen).collect();
        let speckle = median(counts[0].iter().zip(&seen).filter(|(_, seen)| **seen).map(|(counts, _)| *counts));
        let halo = speckle.max(0.0) + LEAST_HALO * peak_counts;
        let weight = |frame: usize, pixel: usize| {
            if !(seen[pixel] && counts[frame][pixel].is_finite()) {
                return 0.0;
            }
            // Each spot carries a copy of the star's halo, which interferes with whatever else is there.
            let level = (counts[frame][pixel].max(0.0) + modelled(frame, pixel)) / 2.0 + halo;
            (read_noise.powi(2) + level + level * halo + (SHAPE_ERROR * level).powi(2)).sqrt().recip()
        };
        Self {
            weights: (0..counts.len())
                .map(|frame| (0..seen.len()).map(|pixel| weight(frame, pixel)).collect())
                .collect(),
            unknown_counts: (0..seen.len()).map(|pixel| counts[0][pixel].max(0.0) + halo + read_noise).collect(),
            counts,
        }
    }

    /// The weighted residuals once δ and b are solved for, and the terms of their priors.
    pub fn residuals(&self, fields: &[Vec<Complex64>], peak_counts: f64) -> Vec<f64> {
        let mut residuals = Vec::with_capacity(self.unknown_counts.len() * (fields.len() + 3));
        let mut rows: Vec<([f64; 3], f64)> = Vec::new();
        for (pixel, &unknown) in self.unknown_counts.iter().enumerate() {
            // The unknowns are scaled so that each is expected to be about 1.
            let slope = (2.0 * peak_counts * unknown).sqrt();
            rows.clear();
            rows.extend((0..fields.len()).map(|frame| {
                let (field, weight) = (fields[frame][pixel], self.weights[frame][pixel]);
                let excess =
                    if weight > 0.0 { self.counts[frame][pixel] - peak_counts * field.norm_sqr() } else { 0.0 };
                ([slope * field.re, slope * field.im, 3.0 * unknown].map(|entry| weight * entry), weight * excess)
            }));
            let solution = ridge(&rows);
            residuals.extend(rows.iter().map(|(row, excess)| excess - dot(row, &solution)));
            residuals.extend(solution);
        }
        residuals
    }

    pub fn cost(&self, fields: &[Vec<Complex64>], peak_counts: f64) -> f64 {
        self.residuals(fields, peak_counts).iter().map(|residual| residual * residual).sum()
    }
}

fn dot(a: &[f64; 3], b: &[f64; 3]) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

/// Ridge regression: the x that minimises |x|² + Σ (row · x − value)², by Cramer's rule.
fn ridge(rows: &[([f64; 3], f64)]) -> [f64; 3] {
    let (mut normal, mut right) = ([[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]], [0.0; 3]);
    for (row, value) in rows {
        for axis in 0..3 {
            right[axis] += row[axis] * value;
            (0..3).for_each(|other| normal[axis][other] += row[axis] * row[other]);
        }
    }
    let cross =
        |a: [f64; 3], b: [f64; 3]| [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
    let adjugate = [cross(normal[1], normal[2]), cross(normal[2], normal[0]), cross(normal[0], normal[1])];
    adjugate.map(|row| dot(&row, &right) / dot(&normal[0], &adjugate[0]))
}
