//! The speckles and the drift of a hole whose Jacobian is known only by its products.

use std::f64::consts::PI;

use darkhole_core::{Complex64, Jacobian, Layout};
use darkhole_linalg::{self as linalg, Mat};

use super::lanczos::{Root, signs};

/// White noise on the actuators.
impl Root for Jacobian {
    fn numbers(&self) -> usize {
        self.actuators()
    }

    fn field(&self, numbers: &[f64]) -> Vec<Complex64> {
        self.apply(numbers)
    }

    fn adjoint(&self, field: &[Complex64]) -> Vec<f64> {
        self.adjoint(field)
    }
}

/// One frame's drift: noise on the first mirror that stands for its figure's, and the fields of disturbances.
pub struct Drift<'a> {
    jacobian: &'a Jacobian,
    /// The cosine transform along a column and along a row of that mirror, as (actuator, wave).
    cosines: [Mat<f64>; 2],
    /// The rms of each product of two waves, row by row.
    sizes_nm: Vec<f64>,
    disturbances: Vec<Vec<Complex64>>,
}

impl<'a> Drift<'a> {
    /// `steps` are some frames' changes of the field by the figure's drift. That is the same all over the mirror and in
    /// all directions, so its waves are independent, and each ring of them can be sized to give the light that they show.
    pub fn new(
        jacobian: &'a Jacobian,
        layout: &Layout,
        steps: &[Vec<Complex64>],
        disturbances: Vec<Vec<Complex64>>,
    ) -> Self {
        let mirror = &layout.mirrors[0];
        let cosines = [mirror.height, mirror.width].map(|count| {
            let first = (count as f64).sqrt().recip();
            Mat::from_fn(count, count, |at, wave| {
                let size = if wave == 0 { first } else { first * 2_f64.sqrt() };
                size * (PI * (at as f64 + 0.5) * wave as f64 / count as f64).cos()
            })
        });
        let white = Self { jacobian, cosines, sizes_nm: vec![1.0; mirror.actuators()], disturbances: Vec::new() };
        let noise: Vec<_> = (0..steps.len() as u64).map(|seed| white.field(&signs(white.numbers(), seed))).collect();
        let (wanted, given) = (light_by_cycles(steps, layout), light_by_cycles(&noise, layout));
        let size_nm = |wave: usize| {
            let per_pitch = |number: usize, count: usize| number as f64 / (2 * count) as f64;
            let along = [per_pitch(wave % mirror.width, mirror.width), per_pitch(wave / mirror.width, mirror.height)];
            let ring = (along[0].hypot(along[1]) / mirror.pitch()).round() as usize;
            let nearest = (0..given.len()).filter(|&at| given[at] > 0.0).min_by_key(|at| at.abs_diff(ring));
            nearest.map_or(0.0, |at| (wanted[at] / given[at]).sqrt())
        };
        Self { sizes_nm: (0..mirror.actuators()).map(size_nm).collect(), disturbances, ..white }
    }

    /// From the sizes of waves to heights, or with `is_adjoint` back, both row by row.
    fn transformed(&self, values: &[f64], is_adjoint: bool) -> Vec<f64> {
        let [down, across] = self.cosines.each_ref().map(|it| if is_adjoint { it.transpose() } else { it.as_ref() });
        let rows = linalg::product(across, linalg::matrix(values, across.nrows()));
        linalg::product(rows.as_ref(), down.transpose()).col_iter().flat_map(|row| row.iter().copied()).collect()
    }
}

/// The light of these fields at each whole number of cycles across the pupil.
fn light_by_cycles(fields: &[Vec<Complex64>], layout: &Layout) -> Vec<f64> {
    let frequencies = (0..layout.bands.len()).flat_map(|band| layout.frequencies(band));
    let rings: Vec<usize> = frequencies.map(|(x, y)| x.hypot(y).round() as usize).collect();
    let mut light = vec![0.0; rings.iter().max().map_or(0, |last| last + 1)];
    for field in fields {
        rings.iter().zip(field).for_each(|(&ring, sample)| light[ring] += sample.norm_sqr());
    }
    light
}

impl Root for Drift<'_> {
    fn numbers(&self) -> usize {
        self.sizes_nm.len() + self.disturbances.len()
    }

    fn field(&self, numbers: &[f64]) -> Vec<Complex64> {
        let (waves, modes) = numbers.split_at(self.sizes_nm.len());
        let waves_nm: Vec<f64> = waves.iter().zip(&self.sizes_nm).map(|(number, size)| number * size).collect();
        let mut heights_nm = self.transformed(&waves_nm, false);
        heights_nm.resize(self.jacobian.actuators(), 0.0);
        let mut field = self.jacobian.apply(&heights_nm);
        for (number, mode) in modes.iter().zip(&self.disturbances) {
            field.iter_mut().zip(mode).for_each(|(sum, sample)| *sum += number * sample);
        }
        field
    }

    fn adjoint(&self, field: &[Complex64]) -> Vec<f64> {
        let waves = self.transformed(&self.jacobian.adjoint(field)[..self.sizes_nm.len()], true);
        let along =
            |mode: &Vec<Complex64>| mode.iter().zip(field).map(|(mode, sample)| (mode.conj() * sample).re).sum();
        waves
            .iter()
            .zip(&self.sizes_nm)
            .map(|(sum, size)| sum * size)
            .chain(self.disturbances.iter().map(along))
            .collect()
    }
}
