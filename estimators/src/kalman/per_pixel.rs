//! The Kalman filter with a 2 x 2 covariance for each pixel, for holes too large for the full one.

use darkhole_core::{
    Command, Complex64, Context, Error, Estimate, Estimator, Frame, Layout, Measurement, Pair, Result, State,
};

use crate::filter::dynamics::{coupled_neighbours, starting_point};
use crate::filter::options::{MeasurementNoise, Options, ProcessNoise, Transition};
use crate::pixel::{Symmetric, along};

/// The limits of the factor by which the innovations scale the model's error.
const SCALE_RANGE: (f64, f64) = (0.1, 100.0);

pub(super) struct PerPixelFilter {
    options: Options,
    /// Empty until the first call.
    field: Vec<Complex64>,
    covariance: Vec<Symmetric>,
    /// The Q of the steps since the last update.
    blur: Vec<Symmetric>,
    command: Command,
    scale: f64,
}

impl PerPixelFilter {
    pub fn new(options: Options, layout: &Layout) -> Result<Self> {
        let needs_full = |what: &str| Error::input(format!("{what} needs the covariance between pixels"));
        if matches!(options.transition, Transition::File(_)) {
            return Err(needs_full("a transition matrix").within("transition").advise("use `covariance: Full`"));
        }
        if options.use_sensor && !layout.sensor_modes.is_empty() {
            let advice = "use `covariance: Full`, or `use_sensor: false`";
            return Err(needs_full("the instrument's sensor").within("use_sensor").advise(advice));
        }
        let (field, covariance, blur) = Default::default();
        Ok(Self { options, field, covariance, blur, command: Command::default(), scale: 1.0 })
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
        if self.field.is_empty() {
            let (field, variance) = starting_point(context);
            self.covariance = vec![Symmetric::round(variance / 2.0); field.len()];
            self.blur = vec![Symmetric::default(); field.len()];
            (self.field, self.command) = (field, context.command.clone());
        }
        if self.command == *context.command {
            return;
        }
        let step = context.command - &self.command;
        self.field.iter_mut().zip(context.first_jacobian.apply(&step)).for_each(|(field, change)| *field += change);
        if matches!(self.options.process_noise, ProcessNoise::Step) {
            let relative = self.relative_variance(context.layout);
            let added = spread(context, step.iter().enumerate().map(|(actuator, nm)| (actuator, actuator, nm * nm)));
            for ((covariance, blur), added) in self.covariance.iter_mut().zip(&mut self.blur).zip(added) {
                let added = Symmetric::round(relative * added.trace() / 2.0);
                (*covariance, *blur) = (*covariance + added, *blur + added);
            }
        }
        self.command = context.command.clone();
    }

    /// Φ, the drift, and the paper's constant Q.
    fn wait(&mut self, context: &Context<'_>, elapsed_s: f64) {
        if let Transition::Exponential(rates) = &self.options.transition {
            let factor = rates.factor(elapsed_s);
            self.field.iter_mut().for_each(|field| *field *= factor);
            self.covariance.iter_mut().for_each(|covariance| *covariance = covariance.carried_by(factor));
        }
        let each = |variance: f64| (0..context.layout.actuators()).map(move |actuator| (actuator, actuator, variance));
        if self.options.drift_nm_per_root_s > 0.0 {
            add_each(
                &mut self.covariance,
                &spread(context, each(self.options.drift_nm_per_root_s.powi(2) * elapsed_s)),
            );
        }
        if let ProcessNoise::Constant(noise) = &self.options.process_noise {
            let variance = self.scale * noise.actuator_nm.powi(2);
            let coupled = coupled_neighbours(context.layout).map(|(a, b)| (a, b, 2.0 * noise.coupling * variance));
            self.blur = spread(context, each(variance).chain(coupled));
            add_each(&mut self.covariance, &self.blur);
        }
    }

    /// One measurement update. Returns each squared innovation over its predicted variance.
    fn correct(&mut self, context: &Context<'_>, pair: &Pair<'_>) -> Vec<f64> {
        let (layout, relative) = (context.layout, self.relative_variance(context.layout));
        let dark = [pair.plus, pair.minus].map(|frame| layout.camera.variance(0.0, frame.shot.exposure_s));
        let mut surprises = Vec::new();
        let measurements = pair.measurements(context.first_jacobian, context.command);
        for (sample, Measurement { probe, measured, variance, .. }) in layout.band_range(pair.band()).zip(measurements)
        {
            if !measured.is_finite() {
                continue;
            }
            let (field, covariance, row) = (&mut self.field[sample], &mut self.covariance[sample], 4.0 * probe);
            let noise = match self.options.measurement_noise {
                MeasurementNoise::Constant => dark[0] + dark[1],
                MeasurementNoise::PerPixel => {
                    variance + relative * row.norm_sqr() * (field.norm_sqr() + covariance.trace()) / 2.0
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
        estimate
    }
}

impl Estimator for PerPixelFilter {
    fn update(&mut self, context: &Context<'_>, frames: &[Frame]) -> Result<Estimate> {
        self.move_to(context);
        self.wait(context, frames.iter().map(|frame| frame.shot.exposure_s).sum());
        let pairs = Pair::among(frames);
        let surprises: Vec<f64> = pairs.iter().flat_map(|pair| self.correct(context, pair)).collect();
        for _ in (1..self.options.passes).filter(|_| !surprises.is_empty()) {
            add_each(&mut self.covariance, &self.blur);
            pairs.iter().for_each(|pair| drop(self.correct(context, pair)));
        }
        self.blur.fill(Symmetric::default());

        let consistency = (!surprises.is_empty()).then(|| surprises.iter().sum::<f64>() / surprises.len() as f64);
        if let Some(ratio) = consistency.filter(|_| self.options.adapt) {
            self.scale = (self.scale * ratio.clamp(0.25, 4.0).sqrt()).clamp(SCALE_RANGE.0, SCALE_RANGE.1);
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
        if self.field.is_empty() {
            return State::new();
        }
        let flatten = |matrices: &[Symmetric]| -> Vec<f64> {
            matrices.iter().flat_map(|matrix| [matrix.real, matrix.cross, matrix.imaginary]).collect()
        };
        State::new()
            .with_field("field", &self.field)
            .with("covariance", flatten(&self.covariance))
            .with("blur", flatten(&self.blur))
            .with("command_nm", &*self.command)
            .with("scale", [self.scale])
    }

    fn restore(&mut self, context: &Context<'_>, state: &State) -> Result<()> {
        if state.is_empty() {
            *self = Self::new(self.options.clone(), context.layout)?;
            return Ok(());
        }
        let samples = context.layout.samples();
        let matrices = |name: &str| -> Result<Vec<Symmetric>> {
            let parts = state.values(name, 3 * samples)?.chunks(3);
            Ok(parts.map(|parts| Symmetric { real: parts[0], cross: parts[1], imaginary: parts[2] }).collect())
        };
        (self.covariance, self.blur) = (matrices("covariance")?, matrices("blur")?);
        self.command = state.values("command_nm", context.layout.actuators())?.to_vec().into();
        self.scale = state.number("scale")?;
        self.field = state.field("field", samples)?;
        Ok(())
    }
}

fn add_each(sums: &mut [Symmetric], terms: &[Symmetric]) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum = *sum + *term);
}

/// The diagonal blocks of Γ K Γᵀ, given the entries (row, column, value) of K. An entry off the
/// diagonal stands for itself and its mirror image together.
fn spread(context: &Context<'_>, entries: impl Iterator<Item = (usize, usize, f64)>) -> Vec<Symmetric> {
    let (pixels, rows) = (context.layout.hole.len(), 2 * context.layout.samples());
    let column = |actuator: usize| context.first_jacobian.values()[actuator * rows..][..rows].chunks(2 * pixels);
    let mut blocks = vec![Symmetric::default(); context.layout.samples()];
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
