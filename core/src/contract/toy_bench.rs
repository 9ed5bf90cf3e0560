//! A bench with a hidden field that the mirrors can cancel.

use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use crate::{Backend, Command, Complex64, Model, Readout, Result, Setup, Shot, State};

/// The mean contrast with flat mirrors.
const START_CONTRAST: f64 = 1e-5;

/// A backend for tests, which adds a hidden field of mean contrast 10⁻⁵ to a model's. Pixels
/// outside the dark hole are missing.
#[derive(Clone)]
#[non_exhaustive]
pub struct ToyBench {
    /// The true optics. At first they are the setup's; see [`Model::corrected`] for others.
    pub truth: Arc<dyn Model>,
    /// The field with flat mirrors, band after band.
    pub hidden_field: Vec<Complex64>,
    /// The contrast of incoherent light, band after band. At first there is none.
    pub incoherent: Vec<f64>,
    /// Whether frames have the photon and read noise of the layout's camera. At first they do.
    pub noisy: bool,
    /// The share of pixels, new ones in each frame, that are missing. At first, none.
    pub missing_share: f64,
    seed: u64,
    frames: usize,
    command: Command,
}

impl ToyBench {
    /// A bench whose field and noise come from the setup's seed.
    pub fn new(setup: &Setup) -> Self {
        let layout = setup.model.layout();
        let mut random = ChaCha8Rng::seed_from_u64(setup.seed);
        let flat = Command::flat(layout.actuators());
        let figure: Command = flat.iter().map(|_| random.sample::<f64, _>(StandardNormal)).collect();
        let field = setup.model.jacobian(&flat).apply(&figure);
        let scale = (START_CONTRAST / layout.contrast(&field)).sqrt();
        Self {
            truth: Arc::clone(&setup.model),
            hidden_field: field.iter().map(|sample| sample * scale).collect(),
            incoherent: vec![0.0; field.len()],
            noisy: true,
            missing_share: 0.0,
            seed: setup.seed,
            frames: 0,
            command: flat,
        }
    }

    /// The true field with the mirrors at `command`.
    pub fn field(&self, command: &Command) -> Vec<Complex64> {
        self.truth.field(command).iter().zip(&self.hidden_field).map(|(mirrors, hidden)| mirrors + hidden).collect()
    }
}

impl Backend for ToyBench {
    fn set_mirrors(&mut self, command: &Command) -> Result<()> {
        self.command = command.clone();
        Ok(())
    }

    fn expose(&mut self, shot: &Shot) -> Result<Readout> {
        self.frames += 1;
        let mut random = ChaCha8Rng::seed_from_u64(self.seed);
        random.set_stream(self.frames as u64);
        let layout = self.truth.layout();
        let (camera, samples) = (&layout.camera, layout.band_range(shot.band));
        let mut counts = vec![f64::NAN; camera.pixels()];
        let mirrors = self.truth.band_field(&self.command, shot.band);
        for ((pixel, mirrors), sample) in layout.hole.iter().zip(mirrors).zip(samples) {
            let contrast = (mirrors + self.hidden_field[sample]).norm_sqr() + self.incoherent[sample];
            let mean = (contrast * camera.peak_counts_per_s + camera.dark_counts_per_s) * shot.exposure_s;
            let noise = (mean + camera.read_noise_counts.powi(2)).sqrt() * random.sample::<f64, _>(StandardNormal);
            if random.random::<f64>() >= self.missing_share {
                counts[pixel.index] = (if self.noisy { mean + noise } else { mean }).min(camera.saturation_counts);
            }
        }
        Ok(Readout::new(counts))
    }

    fn true_field(&mut self) -> Option<Vec<Complex64>> {
        Some(self.field(&self.command))
    }

    fn save(&self) -> State {
        State::new().with_value("frames", &self.frames)
    }

    fn restore(&mut self, state: &State) -> Result<()> {
        self.frames = state.value("frames")?;
        Ok(())
    }
}
