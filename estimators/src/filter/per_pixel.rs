//! A 2 x 2 covariance for each pixel, as most other codes have it: the paper's P without its entries between pixels.

use darkhole_core::{Command, Complex64, Context, Estimate, Result, State};
use serde::{Deserialize, Serialize};

use super::covariance::{Correction, Covariance, Fit, PriorVariances, Problem, Solution};
use super::fit::mean_power;
use super::measurement::{Fields, Measurement, Rows};
use super::mirrors::Mirrors;
use super::options::Options;
use super::process_noise::{Noise, actuator_variances, coupled_neighbours};
use super::start::Start;
use super::transition::Phi;
use crate::pixel::Symmetric;

#[derive(Serialize, Deserialize)]
pub(super) struct PerPixel {
    blocks: Vec<Symmetric>,
    /// The mirrors' part of Q since the last update, at a scale of 1.
    mirror_noise: Vec<Symmetric>,
    /// The variance of a field that the mirrors make, over its own intensity, at a scale of 1.
    #[serde(skip)]
    relative_variance: f64,
}

impl Covariance for PerPixel {
    type Prior = ();
    /// Each band exposed, with its blocks of P⁺. The gain is K = P⁺ Hᵀ R⁻¹.
    type Gain = Vec<(usize, Vec<Symmetric>)>;
    type Update = Fields;

    const NAME: &str = "per_pixel";
    const NEEDS_BASIS: bool = false;
    const RELINEARISES: bool = false;
    const FITS_JOINTLY: bool = false;

    fn new(start: &mut Start, _: &Mirrors, options: &Options, context: &Context<'_>) -> Result<Self> {
        let (errors, layout) = (&options.mirror_errors, context.layout);
        // An offset δ turns the field at ξ by 2π ξ·δ.
        let radius = layout.mean(layout.hole.iter().cycle().map(|pixel| pixel.position.0.hypot(pixel.position.1)));
        let phase_per_pitch = std::f64::consts::TAU * radius * layout.mirrors[0].pitch();
        let parts =
            [errors.actuator_gain, errors.mirror_gain, errors.phase_rad, errors.offset_pitches * phase_per_pitch];
        Ok(Self {
            blocks: vec![Symmetric::round(start.variance / 2.0); layout.samples()],
            mirror_noise: vec![Symmetric::default(); layout.samples()],
            relative_variance: parts.iter().map(|part| part * part).sum(),
        })
    }

    fn step(&mut self, step: &Command, error_scale: Option<f64>, mirrors: &Mirrors) -> Result<()> {
        if let Some(scale) = error_scale {
            let mut noise =
                spread(mirrors, step.iter().enumerate().map(|(actuator, nm)| (actuator, actuator, nm * nm)));
            noise.iter_mut().for_each(|block| *block = Symmetric::round(self.relative_variance * block.trace() / 2.0));
            self.add_mirror_noise(scale, &noise);
        }
        Ok(())
    }

    fn apply_transition(&mut self, phi: &Phi, elapsed_s: f64, _: &Mirrors) {
        if let Some(factor) = phi.factor(elapsed_s) {
            self.blocks.iter_mut().for_each(|block| *block = block.transformed_by(factor));
        }
    }

    fn add(&mut self, noise: &Noise, mirrors: &Mirrors) -> Result<()> {
        let each = |variance: f64| (0..mirrors.light.len()).map(move |actuator| (actuator, actuator, variance));
        match *noise {
            Noise::Drift { variance_nm2, .. } if variance_nm2 <= 0.0 => {}
            Noise::Drift { variance_nm2, .. } => {
                add_scaled(&mut self.blocks, variance_nm2, &spread(mirrors, each(1.0)))
            }
            Noise::Modes(ref modes) => {
                let variances = actuator_variances(modes, mirrors).into_iter().enumerate();
                add_scaled(&mut self.blocks, 1.0, &spread(mirrors, variances.map(|(at, variance)| (at, at, variance))))
            }
            Noise::Repeated { scale } => add_scaled(&mut self.blocks, scale, &self.mirror_noise),
            Noise::Constant { ref noise, scale } => {
                let variance = noise.actuator_nm.powi(2);
                let coupled =
                    coupled_neighbours(mirrors.layout()).map(|(a, b)| (a, b, 2.0 * noise.coupling * variance));
                self.add_mirror_noise(scale, &spread(mirrors, each(variance).chain(coupled)));
            }
        }
        Ok(())
    }

    fn add_light_noise(&mut self, _: &[f64]) {}

    fn inflate(&mut self, factor: f64) {
        self.blocks.iter_mut().for_each(|block| *block = *block * factor);
    }

    fn prior(&self, measurement: &Measurement, error_scale: f64, mirrors: &Mirrors) -> Result<((), PriorVariances)> {
        let of_band = |&band: &usize| {
            let blocks = &self.blocks[mirrors.layout().band_range(band)];
            blocks.iter().map(|block| block.trace()).sum::<f64>() / blocks.len() as f64
        };
        let of_probe = |(band, shape): &(usize, Command)| {
            error_scale * self.relative_variance * mean_power(mirrors.gamma.apply_in_band(shape, *band).into_iter())
        };
        let mut fitted: Vec<f64> = measurement.bands.iter().map(of_band).collect();
        let mut unfitted = vec![0.0; fitted.len()];
        unfitted.extend(measurement.probes.iter().map(of_probe));
        fitted.resize(unfitted.len(), 0.0);
        Ok(((), PriorVariances { fitted, unfitted }))
    }

    fn gain(&self, (): &(), measurement: &Measurement, rows: &Rows, mirrors: &Mirrors) -> Result<Self::Gain> {
        let of_band = |(unknown, &band): (usize, &usize)| {
            let blocks = &self.blocks[mirrors.layout().band_range(band)];
            let mut information = vec![Symmetric::default(); blocks.len()];
            for (_, rows) in rows.by_image(measurement).filter(|(image, _)| image.field == unknown) {
                information.iter_mut().zip(rows).for_each(|(sum, row)| *sum = *sum + Symmetric::outer(row.along_field));
            }
            (band, blocks.iter().zip(information).map(|(block, information)| block.conditioned(information)).collect())
        };
        Ok(measurement.bands.iter().enumerate().map(of_band).collect())
    }

    /// Its innovations are independent, so their statistics are known without an ensemble.
    fn solve(&self, problem: &Problem<'_, Self>, innovation: &[f64], mirrors: &Mirrors) -> Solution<Fields> {
        let Problem { measurement, rows, gain, .. } = problem;
        let mut change = measurement.zeros(mirrors.layout().hole.len());
        for ((change, gradient), (_, posterior)) in
            change.iter_mut().zip(rows.gradient(measurement, innovation)).zip(*gain)
        {
            *change = posterior.iter().zip(gradient).map(|(block, gradient)| block.apply(gradient)).collect();
        }
        let residuals = innovation.iter().zip(rows.apply(measurement, &change)).map(|(all, fitted)| all - fitted);
        Solution { update: change.clone(), real: Fit { residuals: residuals.collect(), change }, ensemble: Vec::new() }
    }

    fn weigh(&mut self, _: &Measurement, _: &[Fields], _: &Mirrors) -> Vec<[f64; 2]> {
        Vec::new()
    }

    fn condition(&mut self, (): (), gain: Self::Gain, update: Fields, mirrors: &Mirrors) -> Result<Correction> {
        let mut field = vec![Complex64::ZERO; self.blocks.len()];
        for ((band, posterior), change) in gain.into_iter().zip(update) {
            self.blocks[mirrors.layout().band_range(band)].copy_from_slice(&posterior);
            field[mirrors.layout().band_range(band)].copy_from_slice(&change);
        }
        Ok(Correction { field, light: Vec::new(), learned: Vec::new() })
    }

    fn finish(&mut self) {
        self.mirror_noise.fill(Symmetric::default());
    }

    fn learned_variances(&self) -> Vec<f64> {
        Vec::new()
    }

    fn model_error(&self, error_scale: f64, _: &Mirrors) -> f64 {
        (error_scale * self.relative_variance).sqrt()
    }

    fn light_variances(&self) -> Vec<f64> {
        Vec::new()
    }

    fn estimate(&self, field: Vec<Complex64>, _: &Mirrors) -> Estimate {
        Estimate::new(field, self.blocks.iter().map(|block| block.trace()).collect())
    }

    fn save(&self) -> State {
        State::of(self)
    }

    fn restore(&mut self, state: &State, _: &Mirrors) -> Result<()> {
        *self = Self { relative_variance: self.relative_variance, ..state.read_like(self)? };
        Ok(())
    }
}

impl PerPixel {
    /// Adds some of the mirrors' part of Q.
    fn add_mirror_noise(&mut self, scale: f64, noise: &[Symmetric]) {
        add_scaled(&mut self.blocks, scale, noise);
        add_scaled(&mut self.mirror_noise, 1.0, noise);
    }
}

fn add_scaled(sums: &mut [Symmetric], factor: f64, terms: &[Symmetric]) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum = *sum + *term * factor);
}

/// The diagonal blocks of Γ K Γᵀ, given the entries (row, column, value) of K. An entry off the
/// diagonal stands for itself and its mirror image together.
fn spread(mirrors: &Mirrors, entries: impl Iterator<Item = (usize, usize, f64)>) -> Vec<Symmetric> {
    let (pixels, samples) = (mirrors.layout().hole.len(), mirrors.layout().samples());
    if !mirrors.gamma.is_held() {
        // Without the matrix, all pixels get the mean.
        let own = entries.filter(|(first, second, _)| first == second);
        let contrast: f64 = own.map(|(actuator, _, value)| value * mirrors.light[actuator]).sum();
        return vec![Symmetric::round(contrast / 2.0); samples];
    }
    let column = |actuator: usize| mirrors.gamma.values()[actuator * 2 * samples..][..2 * samples].chunks(2 * pixels);
    let mut blocks = vec![Symmetric::default(); samples];
    for (first, second, value) in entries.filter(|entry| entry.2 != 0.0) {
        for ((blocks, a), b) in blocks.chunks_mut(pixels).zip(column(first)).zip(column(second)) {
            for (pixel, block) in blocks.iter_mut().enumerate() {
                block.real += value * a[pixel] * b[pixel];
                block.cross += value * (a[pixel] * b[pixel + pixels] + a[pixel + pixels] * b[pixel]) / 2.0;
                block.imaginary += value * a[pixel + pixels] * b[pixel + pixels];
            }
        }
    }
    blocks
}
