//! The Kalman filter with a 2 x 2 covariance for each pixel, as most other codes have it.

use std::sync::Arc;

use darkhole_core::{
    Command, Complex64, Context, Estimate, Estimator, Frame, Layout, Measurement, NoiseModel, NoiseScales, Pair,
    Result, State,
};

use super::mirrors::Mirrors;
use super::options::{MeasurementNoise, Options, ProcessNoise};
use super::process_noise::coupled_neighbours;
use super::start::Start;
use super::transition::Phi;
use crate::pixel::{Symmetric, along};

/// The limits of the factor by which the innovations scale the model's error.
const SCALE_RANGE: (f64, f64) = (0.1, 100.0);

pub(super) struct PerPixel {
    options: Options,
    phi: Arc<Phi>,
    mirrors: Mirrors,
    field: Vec<Complex64>,
    covariance: Vec<Symmetric>,
    /// The Q of the steps since the last update.
    blur: Vec<Symmetric>,
    command: Command,
    scale: f64,
}

impl PerPixel {
    /// A filter at its start, or as it was saved.
    pub fn new(options: &Options, phi: &Arc<Phi>, context: &Context<'_>, saved: Option<&State>) -> Result<Self> {
        let Start { field, variance, .. } = Start::new(context);
        let mut filter = Self {
            options: options.clone(),
            phi: Arc::clone(phi),
            mirrors: Mirrors::new(options, false, None, context)?,
            covariance: vec![Symmetric::round(variance / 2.0); field.len()],
            blur: vec![Symmetric::default(); field.len()],
            field,
            command: context.command.clone(),
            scale: 1.0,
        };
        saved.map_or(Ok(()), |state| filter.restore_from(state))?;
        Ok(filter)
    }

    fn restore_from(&mut self, state: &State) -> Result<()> {
        let samples = self.field.len();
        (self.covariance, self.blur) =
            (Symmetric::saved(state, "covariance", samples)?, Symmetric::saved(state, "blur", samples)?);
        self.command = state.values("command_nm", self.command.len())?.to_vec().into();
        self.scale = state.number("scale")?;
        self.field = state.field("field", samples)?;
        // Format 1 kept to the first Jacobian.
        let mirrors = state.part("mirrors");
        if mirrors.is_empty() { Ok(()) } else { self.mirrors.restore(&mirrors) }
    }

    /// The variance of a field that the mirrors make, over its own intensity.
    fn relative_variance(&self, layout: &Layout) -> f64 {
        let errors = &self.options.mirror_errors;
        let radius = layout.mean(layout.hole.iter().cycle().map(|pixel| pixel.position.0.hypot(pixel.position.1)));
        let phase_per_pitch = std::f64::consts::TAU * radius * layout.mirrors[0].pitch();
        let parts =
            [errors.actuator_gain, errors.mirror_gain, errors.phase_rad, errors.offset_pitches * phase_per_pitch];
        self.scale * parts.iter().map(|part| part * part).sum::<f64>()
    }

    fn move_to(&mut self, context: &Context<'_>) {
        if self.command == *context.command {
            return;
        }
        let step = context.command - &self.command;
        self.field.iter_mut().zip(self.mirrors.gamma.apply(&step)).for_each(|(field, change)| *field += change);
        if matches!(self.options.process_noise, ProcessNoise::Step) {
            let relative = self.relative_variance(context.layout);
            let added =
                spread(&self.mirrors, step.iter().enumerate().map(|(actuator, nm)| (actuator, actuator, nm * nm)));
            for ((covariance, blur), added) in self.covariance.iter_mut().zip(&mut self.blur).zip(added) {
                let added = Symmetric::round(relative * added.trace() / 2.0);
                (*covariance, *blur) = (*covariance + added, *blur + added);
            }
        }
        self.command = context.command.clone();
    }

    /// Φ, the drift, and the paper's constant Q.
    fn wait(&mut self, context: &Context<'_>, elapsed_s: f64) {
        if let Some(factor) = self.phi.factor(elapsed_s) {
            self.field.iter_mut().for_each(|field| *field *= factor);
            self.covariance.iter_mut().for_each(|covariance| *covariance = covariance.carried_by(factor));
        }
        let each = |variance: f64| (0..context.layout.actuators()).map(move |actuator| (actuator, actuator, variance));
        if self.options.drift_nm_per_root_s > 0.0 {
            add_each(
                &mut self.covariance,
                &spread(&self.mirrors, each(self.options.drift_nm_per_root_s.powi(2) * elapsed_s)),
            );
        }
        if let ProcessNoise::Constant(noise) = &self.options.process_noise {
            let variance = self.scale * noise.actuator_nm.powi(2);
            let coupled = coupled_neighbours(context.layout).map(|(a, b)| (a, b, 2.0 * noise.coupling * variance));
            self.blur = spread(&self.mirrors, each(variance).chain(coupled));
            add_each(&mut self.covariance, &self.blur);
        }
    }

    /// One measurement update. Returns each squared innovation over its predicted variance.
    fn correct(&mut self, context: &Context<'_>, pair: &Pair<'_>) -> Vec<f64> {
        let (layout, relative) = (context.layout, self.relative_variance(context.layout));
        let dark = [pair.plus, pair.minus].map(|frame| layout.camera.variance(0.0, frame.shot.exposure_s));
        let mut surprises = Vec::new();
        let measurements = pair.measurements(&self.mirrors.gamma, context.command);
        for (sample, Measurement { probe, measured, variance, .. }) in layout.band_range(pair.band()).zip(measurements)
        {
            if !measured.is_finite() {
                continue;
            }
            let (field, covariance, row) = (&mut self.field[sample], &mut self.covariance[sample], 4.0 * probe);
            let noise = match self.options.measurement_noise {
                MeasurementNoise::Constant => dark[0] + dark[1],
                MeasurementNoise::PerPixel => {
                    variance
                        + NoiseModel::of_probe_error(field.norm_sqr() + covariance.trace(), relative * probe.norm_sqr())
                }
            };
            let (towards, innovation) = (covariance.apply(row), measured - along(row, *field));
            let predicted = along(row, towards) + noise;
            *field += towards * innovation / predicted;
            // P − P h hᵀ P / s for a 2 x 2 matrix, as a sum of two positive terms.
            let across = Symmetric::outer(row * Complex64::I) * covariance.determinant().max(0.0);
            *covariance = (*covariance * noise + across) * predicted.recip();
            surprises.push(innovation * innovation / predicted);
        }
        surprises
    }

    fn estimate(&self, layout: &Layout) -> Estimate {
        let variance = self.covariance.iter().map(|covariance| covariance.trace()).collect();
        let mut estimate = Estimate::new(self.field.clone(), variance);
        estimate.model_error = Some(self.relative_variance(layout).sqrt());
        (estimate.jacobian, estimate.takes_steps_as_linear) = (self.mirrors.published(), true);
        estimate.noise_scales = self.options.adapt.then(|| NoiseScales::new(self.scale, 1.0, 0.0));
        estimate
    }
}

impl Estimator for PerPixel {
    fn update(&mut self, context: &Context<'_>, frames: &[Frame]) -> Result<Estimate> {
        self.move_to(context);
        self.mirrors.follow(context.command)?;
        let idle_s = self.mirrors.idle_s(self.options.drift_nm_per_root_s.powi(2), context);
        self.wait(context, frames.iter().map(|frame| frame.shot.duration_s()).sum::<f64>() + idle_s);
        let pairs = Pair::among(frames);
        let surprises: Vec<f64> = pairs.iter().flat_map(|pair| self.correct(context, pair)).collect();
        for _ in (1..self.options.passes).filter(|_| !surprises.is_empty()) {
            add_each(&mut self.covariance, &self.blur);
            pairs.iter().for_each(|pair| drop(self.correct(context, pair)));
        }
        self.blur.fill(Symmetric::default());

        let consistency = (!surprises.is_empty()).then(|| surprises.iter().sum::<f64>() / surprises.len() as f64);
        if let Some(ratio) = consistency.filter(|_| self.options.adapt) {
            self.scale = (self.scale * ratio.sqrt()).clamp(SCALE_RANGE.0, SCALE_RANGE.1);
        }
        let mut estimate = self.estimate(context.layout);
        estimate.consistency = consistency;
        Ok(estimate)
    }

    fn predict(&mut self, context: &Context<'_>) -> Result<Option<Estimate>> {
        self.move_to(context);
        Ok(Some(self.estimate(context.layout)))
    }

    fn save(&self) -> State {
        State::new()
            .with_field("field", &self.field)
            .with("covariance", Symmetric::flattened(&self.covariance))
            .with("blur", Symmetric::flattened(&self.blur))
            .with("command_nm", &*self.command)
            .with("scale", [self.scale])
            .with_part("mirrors", self.mirrors.save())
    }
}

fn add_each(sums: &mut [Symmetric], terms: &[Symmetric]) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum = *sum + *term);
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
