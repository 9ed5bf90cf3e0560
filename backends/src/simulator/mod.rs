//! The `Simulator` backend: the instrument with errors that the model does not know, and a noisy camera.

mod actuators;
mod detector;
mod drift;
mod flaws;
mod halo;
mod noise;
mod sampling;
mod settings;
mod sky;
mod truth;

use std::any::Any;

use darkhole_core::{
    Backend, Command, Complex64, Error, Layout, Model, Plugin, Readout, Result, SensorReading, Setup, Shot, State,
    Target, register,
};
use darkhole_optics::aberration::Spectrum;
use darkhole_optics::{Optics, Outline, Starlight};
use serde::{Deserialize, Serialize};

use self::settings::SimulatorSettings;
use actuators::Actuators;
use detector::Detector;
use noise::{Noise, Source};
use sky::{Pointing, Sky};
use truth::Truth;

/// Each step of time has its own random numbers. A frame's is its number, and those of slews count from here.
const FIRST_SLEW_STEP: usize = 1 << 31;

struct Simulator {
    settings: SimulatorSettings,
    seed: u64,
    model: Optics,
    /// The real instrument, before its random errors.
    nominal: Optics,
    detector: Detector,
    /// Made on first use, since it takes a few propagations.
    truth: Option<Truth>,
    actuators: Actuators,
    sky: Sky,
    frames: usize,
    /// Since the start, with overheads and slews.
    seconds: f64,
    /// Each band's starlight at the camera's pixels, until the mirrors or the drift change it.
    fields: Vec<Option<Starlight>>,
}

/// What changes as it runs. A flaw that it does not have needs no state.
#[derive(Serialize, Deserialize)]
struct Saved {
    frames: usize,
    command_nm: Command,
    drift_nm: Vec<f64>,
    #[serde(default)]
    creep_nm: Vec<f64>,
    flux_score: Option<f64>,
    pointing: Option<Pointing>,
    #[serde(default)]
    seconds: f64,
    #[serde(default)]
    disturbances_nm: Vec<f64>,
}

register!(Backend: Simulator);

impl Plugin for Simulator {
    type Settings = SimulatorSettings;

    fn build(settings: &SimulatorSettings, setup: &Setup) -> Result<Self> {
        let model = &optics_of(settings, setup)?;
        let layout = model.layout();
        let nominal = match &settings.instrument {
            Some(instrument) => model.with_instrument(instrument)?,
            None => model.uncalibrated()?,
        };
        check(settings, layout, nominal.layout())?;
        if settings.spectrum_cycles.is_some_and(|cycles| Spectrum::new(&nominal, cycles, 0.0).terms() == 0) {
            return Err(Error::input("it holds no frequency that the pupil's samples do")
                .advise("give (lowest, highest), such as (2, 40)")
                .within("spectrum_cycles"));
        }
        Ok(Self {
            settings: settings.clone(),
            seed: setup.seed,
            model: model.clone(),
            detector: Detector::new(settings, &nominal.layout().camera, setup.seed),
            actuators: Actuators::new(&settings.flaws.flaws(), nominal.layout(), setup.seed),
            sky: Sky::new(settings, &nominal)?,
            nominal,
            truth: None,
            frames: 0,
            seconds: 0.0,
            fields: vec![None; layout.bands.len()],
        })
    }
}

/// The recipe's optics, or the simulator's own if the recipe has none.
fn optics_of(settings: &SimulatorSettings, setup: &Setup) -> Result<Optics> {
    let model = &*setup.model as &dyn Any;
    match (model.downcast_ref::<Optics>(), model.downcast_ref::<Outline>().zip(settings.instrument.as_ref())) {
        (Some(optics), _) => Ok(optics.clone()),
        (None, Some((outline, instrument))) => outline.with_optics_of(instrument),
        (None, None) => Err(Error::input("the simulator needs the optics of a recipe's instrument")
            .advise("give that a `pupil` and each mirror's `pitch_um`, or the simulator an `instrument` of its own")),
    }
}

fn check(settings: &SimulatorSettings, model: &Layout, real: &Layout) -> Result<()> {
    let refuse = |field: &str, message: &str, advice: &str| Err(Error::input(message).advise(advice).within(field));
    let sizes = |layout: &Layout| {
        let mirrors: Vec<_> = layout.mirrors.iter().map(|mirror| (mirror.width, mirror.height)).collect();
        (mirrors, layout.camera.width, layout.camera.height, layout.bands.len())
    };
    if sizes(model) != sizes(real) {
        let advice = "give both the same numbers of mirrors, actuators, pixels and bands";
        return refuse("instrument", "its sizes are not those of the recipe's instrument", advice);
    }
    if settings.core_mask.as_ref().is_some_and(|mask| model.hole.iter().any(|pixel| mask.hides(pixel.position))) {
        return refuse("core_mask", "it hides part of the dark hole", "lower its `radius`, or widen its `opening_deg`");
    }
    Ok(())
}

impl Simulator {
    fn truth(&mut self) -> Result<&mut Truth> {
        let truth = match self.truth.take() {
            Some(truth) => truth,
            None => Truth::new(&self.settings, &self.nominal, &self.model, self.seed)?,
        };
        Ok(self.truth.insert(truth))
    }

    fn field(&mut self, band: usize) -> Result<Starlight> {
        if let Some(field) = &self.fields[band] {
            return Ok(field.clone());
        }
        let heights = self.actuators.heights();
        let field = self.truth()?.starlight(&heights, band);
        Ok(self.fields[band].insert(field).clone())
    }

    /// A figure of the starlight at each sample of the dark hole.
    fn in_hole<T>(&mut self, figure: impl Fn(&Starlight, usize) -> T) -> Option<Vec<T>> {
        let mut samples = Vec::new();
        for band in 0..self.fields.len() {
            let light = self.field(band).ok()?;
            samples.extend(self.model.layout().hole.iter().map(|pixel| figure(&light, pixel.index)));
        }
        Some(samples)
    }

    /// Lets one step of time pass: a slew, or all that leads up to a frame's image.
    fn wait(&mut self, seconds: f64, step: usize) -> Result<()> {
        self.detector.wait(seconds, step);
        self.seconds += seconds;
        let now_s = self.seconds;
        if self.actuators.creep_for(seconds) | self.truth()?.advance(seconds, now_s, step) {
            self.fields.fill(None);
        }
        Ok(())
    }

    fn sense(&self) -> Result<Option<SensorReading>> {
        let Some(mut modes_nm) = self.truth.as_ref().and_then(Truth::sense) else {
            return Ok(None);
        };
        let (rms_nm, mut noise) = (self.settings.sensor_noise_nm, Noise::new(self.seed, Source::Sensor, self.frames));
        modes_nm.iter_mut().for_each(|mode| *mode += noise.normal(rms_nm));
        let variances = vec![rms_nm * rms_nm; modes_nm.len()];
        SensorReading::new(modes_nm, variances).map(Some)
    }
}

impl Backend for Simulator {
    fn open(&mut self) -> Result<()> {
        self.truth().map(|_| ())
    }

    fn set_mirrors(&mut self, command: &Command) -> Result<()> {
        let held = &mut self.actuators.command;
        if command.len() != held.len() || !command.iter().all(|height| height.is_finite()) {
            return Err(Error::device(format!("the simulated mirrors take {} finite heights", held.len())));
        }
        if command != held {
            held.clone_from(command);
            self.fields.fill(None);
        }
        Ok(())
    }

    fn expose(&mut self, shot: &Shot) -> Result<Readout> {
        let (band, seconds) = (shot.band, shot.exposure_s);
        if band >= self.fields.len()
            || ![seconds, shot.overhead_s].iter().all(|time| (0.0..f64::INFINITY).contains(time))
        {
            return Err(Error::device(format!("the simulated camera cannot take {seconds} s in band {band}")));
        }
        self.wait(shot.duration_s(), self.frames)?;
        let mut contrast = self.field(band)?.contrast;
        self.truth.iter().for_each(|truth| self.sky.add_light(&mut contrast, truth, band));
        if let Some(halo) = &self.settings.halo {
            halo.add_light(&mut contrast, self.model.layout(), self.seed, self.frames);
        }
        let mut readout = Readout::new(self.detector.counts(&contrast, self.sky.brightness(), seconds, self.frames));
        readout.sensor = self.sense()?;
        self.frames += 1;
        Ok(readout)
    }

    fn check_target(&self, target: &Target) -> Result<()> {
        self.model.layout().peak_counts_per_s_of(target)?;
        self.sky.check_planets(target.planets.as_deref().unwrap_or_default())
    }

    fn point(&mut self, target: &Target) -> Result<()> {
        self.check_target(target)?;
        // As a ratio, so that the real instrument's flux stays as far from the model's as it was.
        let layout = self.model.layout();
        let brightness = layout.peak_counts_per_s_of(target)?.map(|rate| rate / layout.camera.peak_counts_per_s);
        self.wait(target.slew_s, FIRST_SLEW_STEP + self.sky.slews())?;
        self.sky.point(target, brightness);
        Ok(())
    }

    fn true_field(&mut self) -> Option<Vec<Complex64>> {
        self.in_hole(|light, pixel| light.field[pixel])
    }

    fn true_contrasts(&mut self) -> Option<Vec<f64>> {
        self.in_hole(|light, pixel| light.contrast[pixel])
    }

    fn true_peak_counts_per_s(&self) -> Option<f64> {
        Some(self.detector.mean_peak_counts_per_s() * self.sky.brightness())
    }

    fn save(&self) -> State {
        let [drift_nm, disturbances_nm] = self.truth.as_ref().map_or_else(Default::default, |truth| {
            [&truth.drift, &truth.disturbances].map(|coefficients| coefficients.values_nm.clone())
        });
        State::of(&Saved {
            frames: self.frames,
            command_nm: self.actuators.command.clone(),
            drift_nm,
            seconds: self.seconds,
            disturbances_nm,
            creep_nm: self.actuators.followers_nm.clone(),
            flux_score: self.detector.has_varying_flux().then_some(self.detector.flux_score),
            pointing: self.sky.save(),
        })
    }

    fn restore(&mut self, state: &State) -> Result<()> {
        let Saved { frames, command_nm, drift_nm, creep_nm, flux_score, pointing, seconds, disturbances_nm } =
            state.read()?;
        State::require("seconds", seconds >= 0.0)?;
        State::require("command_nm", command_nm.len() == self.actuators.command.len())?;
        State::require("creep_nm", creep_nm.len() == self.actuators.followers_nm.len())?;
        State::require("flux_score", flux_score.is_some() || !self.detector.has_varying_flux())?;
        self.sky.restore(pointing)?;
        self.set_mirrors(&command_nm)?;
        (self.frames, self.actuators.followers_nm) = (frames, creep_nm);
        self.detector.flux_score = flux_score.unwrap_or(0.0);
        self.seconds = seconds;
        self.fields.fill(None);
        self.truth()?.restore(drift_nm, disturbances_nm)
    }
}
