//! The simulator as the light behind the stand-in devices.

use std::sync::{Arc, Mutex};

use darkhole_core::settings::parse;
use darkhole_core::{
    Backend, Choice, Command, Controller, Estimator, Learned, ProbeStrategy, Purpose, Result, Rig, Setup, Shot, Stage,
};
use darkhole_optics::Optics;
use {darkhole_backends as _, darkhole_controllers as _, darkhole_estimators as _, darkhole_probes as _};

/// Actuators along each side of the bench's two mirrors.
pub const SIDE: usize = 12;
pub const ACTUATORS: usize = SIDE * SIDE;
/// The (width, height) of its camera.
pub const FRAME: (usize, usize) = (31, 21);
/// The black level of the stand-in cameras.
pub const BIAS: f64 = 200.0;
/// Limits that `Hardware` accepts, and that no shape comes near.
pub const WIDE: &str = "max_height_nm: 1e5, max_neighbour_nm: 1e5";

/// An instrument with these mirrors and this camera size.
pub fn setup(mirrors: &str, size: (usize, usize), bands_nm: &str) -> Setup {
    exposing_for(0.1, mirrors, size, bands_nm)
}

/// The same, with a source that gives as much light in `exposure_s`.
fn exposing_for(exposure_s: f64, mirrors: &str, size: (usize, usize), bands_nm: &str) -> Setup {
    let peak_rate = 4e7 / exposure_s;
    let instrument = format!(
        "(wavelength_nm: 635, bands_nm: [{bands_nm}], pupil: (diameter_mm: 10, samples: 48, aperture: Circle()), mirrors: [{mirrors}],
          coronagraph: Vortex(charge: 4, stop: Circle(diameter: 0.9)),
          camera: (size: {size:?}, pixels_per_lambda_d: 3, peak_counts_per_s: {peak_rate:e}, exposure_s: {exposure_s}, read_noise_counts: 2))"
    );
    let hole =
        if size == FRAME { "Rectangle(x: (2, 4), y: (-1.5, 1.5), sides: Both)" } else { "Annulus(radius: (0, 0.34))" };
    Setup::new(Arc::new(Optics::new(&parse(&instrument).unwrap(), &parse(hole).unwrap()).unwrap()), 1)
}

/// One mirror of 3 × 3 and a camera of 5 × 3, for tests that need no light.
pub fn tiny(bands_nm: &str) -> Setup {
    setup(&format!("(actuators: 3, pitch_um: 3000, {WIDE})"), (5, 3), bands_nm)
}

pub fn build(setup: &Setup, backend: &str) -> Result<Box<dyn Backend>> {
    parse::<Choice<dyn Backend>>(backend)?.build(setup)
}

pub fn open(setup: &Setup, backend: &str) -> Result<Box<dyn Backend>> {
    let mut backend = build(setup, backend)?;
    backend.open().map(|()| backend)
}

pub fn expose(backend: &mut Box<dyn Backend>, band: usize, seconds: f64) -> Result<Vec<f64>> {
    backend.expose(&Shot::new(band, Purpose::Unprobed, Arc::default(), seconds)).map(|readout| readout.counts)
}

#[derive(Clone)]
pub struct Bench {
    pub setup: Setup,
    state: Arc<Mutex<(Box<dyn Backend>, Command)>>,
}

impl Bench {
    pub fn new(bands_nm: &str) -> Self {
        Self::exposing_for(0.1, bands_nm)
    }

    pub fn exposing_for(exposure_s: f64, bands_nm: &str) -> Self {
        let mirror =
            |distance_mm| format!("(actuators: {SIDE}, pitch_um: 900, distance_to_pupil_mm: {distance_mm}, {WIDE})");
        let setup = exposing_for(exposure_s, &format!("{}, {}", mirror(0), mirror(3000)), FRAME, bands_nm);
        let state = Arc::new(Mutex::new((open(&setup, "Simulator()").unwrap(), Command::flat(2 * ACTUATORS))));
        Self { setup, state }
    }

    /// Gives one mirror the height that `height_nm` says for each (column, row).
    pub fn shape(&self, mirror: usize, height_nm: impl Fn(usize, usize) -> f64) {
        let (simulator, command) = &mut *self.state.lock().unwrap();
        (0..ACTUATORS).for_each(|place| command[mirror * ACTUATORS + place] = height_nm(place % SIDE, place / SIDE));
        simulator.set_mirrors(command).unwrap();
    }

    /// Counts on top of the bias, row by row.
    pub fn frame(&self, band: usize, seconds: f64) -> Vec<f64> {
        expose(&mut self.state.lock().unwrap().0, band, seconds).unwrap().iter().map(|counts| counts + BIAS).collect()
    }

    pub fn true_contrast(&self) -> f64 {
        self.setup.model.layout().contrast(&self.state.lock().unwrap().0.true_field().unwrap())
    }

    /// Runs the paper's loop on `backend`. The hole must get 30 times darker, and be left so.
    #[track_caller]
    pub fn assert_digs(&self, backend: &str) {
        let (_, dug) = self.dig(backend);
        assert_eq!(self.true_contrast(), dug);
    }

    /// The same, but closing may spoil the hole. Gives the last command and its contrast.
    #[track_caller]
    pub fn dig(&self, backend: &str) -> (Command, f64) {
        let mut stage = Stage::default();
        stage.probes = parse::<Choice<dyn ProbeStrategy>>("SincCos(pairs: 2)").unwrap().build(&self.setup).ok();
        stage.estimator = parse::<Choice<dyn Estimator>>("Kalman()").unwrap().build(&self.setup).ok();
        stage.controller = parse::<Choice<dyn Controller>>("StrokeMin()").unwrap().build(&self.setup).ok();
        stage.stop.iterations = Some(12);
        let (before, flat) = (self.true_contrast(), Command::flat(2 * ACTUATORS));
        let backend = build(&self.setup, backend).unwrap();
        let (mut rig, mut run) = Rig::start(&self.setup, backend, vec![stage], &flat, Learned::default()).unwrap();
        while rig.step(&mut run, &mut ()).unwrap().is_none() {}
        let (command, after) = (run.command().clone(), self.true_contrast());
        rig.close().unwrap();
        println!("from {before:.1e} to {after:.1e}");
        assert!(after < before / 30.0, "from {before:.1e} to {after:.1e}");
        (command, after)
    }
}
