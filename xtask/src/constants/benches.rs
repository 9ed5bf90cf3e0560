//! The small simulated benches on which the constants are tried.

const SEEDS: [u64; 2] = [1, 2];

/// Each one's optics and dark hole. The star is bright, so that errors of the model limit the hole.
const VORTEX: (&str, &str) = (
    "pupil: (diameter_mm: 3.5, samples: 24, aperture: Circle()), mirrors: [(actuators: 12, pitch_um: 300)],
    coronagraph: Vortex(charge: 4), camera: (size: (21, 21), pixels_per_lambda_d: 2.2, peak_counts_per_s: 1e11)",
    "Sector(radius: (1.5, 4), angle_deg: (-70, 70))",
);
const LYOT: (&str, &str) = (
    "pupil: (diameter_mm: 2.9, samples: 24, aperture: Circle()), coronagraph: Lyot(spot_radius: 1.5),
    mirrors: [(actuators: 10, pitch_um: 300), (actuators: 10, pitch_um: 300, distance_to_pupil_mm: 300)],
    camera: (size: (21, 21), pixels_per_lambda_d: 2.2, peak_counts_per_s: 1e11)",
    "Rectangle(x: (2, 3.7), y: (-1.5, 1.5), sides: Both)",
);
const SHAPED_PUPIL: (&str, &str) = (
    "pupil: (diameter_mm: 10, samples: 32, mask: Ripple(openings: 2, beta: 6)), mirrors: [(actuators: 14, pitch_um: 720)],
    camera: (size: (41, 15), pixels_per_lambda_d: 3, peak_counts_per_s: 1e11)",
    "Rectangle(x: (3, 5.5), y: (-1, 1))",
);

/// A name; an instrument; its overrides, separated by semicolons; and parts of the paths whose constants it tries, or
/// none for all.
type Case = (&'static str, (&'static str, &'static str), &'static str, &'static [&'static str]);

const CASES: [Case; 14] = [
    ("clean", VORTEX, "stop.iterations=20", &[]),
    ("flawed", LYOT, "backend.flaws=Laboratory; estimator.learn=[Gains, Registration]; stop.iterations=12", &[]),
    (
        "dim",
        SHAPED_PUPIL,
        "instrument.camera.peak_counts_per_s=1e8; instrument.camera.saturation_counts=1500; probes=SincCos; \
         estimator=Kalman; exposure=Automatic(target_counts: 100); stop=(iterations: 20, contrast: 1e-7)",
        &[],
    ),
    (
        "drifting",
        VORTEX,
        "instrument.sensor=Fourier(cycles: (1, 2)); probes=SingleFrame; estimator=IntensityEkf; monitor_every=0; \
         backend=Simulator(drift_nm_per_root_s: 0.1, planets: [(position: (2.8, 0), contrast: 1e-6)]); \
         then=[(probes: Dither(), stop: (iterations: 10))]",
        &[],
    ),
    (
        "batch",
        SHAPED_PUPIL,
        "backend.flaws=Laboratory(flux_variation: 0.2); probes=SincCos(pairs: 2); estimator=Batch",
        &[],
    ),
    (
        "diverging",
        VORTEX,
        "probes=SingleActuator; estimator=Kalman(covariance: PerPixel); stop.iterations=15; \
         controller=Efc(log_regularisation: Schedule([-2, -2, -2, -9, -9, -3]))",
        &[],
    ),
    (
        "windowed",
        VORTEX,
        "backend.background_contrast=1e-7; estimator.covariance=Windowed",
        &["estimators", "controllers", "probes"],
    ),
    ("wide", VORTEX, "instrument.bandwidth=0.1", &["estimators", "mixture"]),
    ("wide-batch", VORTEX, "instrument.bandwidth=0.1; probes=SincCos(pairs: 2); estimator=Batch", &["mixture"]),
    (
        "limited",
        VORTEX,
        "instrument.mirrors.0.max_height_nm=10; probes=ControlShape; estimator=Kalman",
        &["controllers", "probes", "diagnosis"],
    ),
    ("measured", VORTEX, "model=Measured(use_optics: false)", &["measured", "controllers/src/problem"]),
    ("prior", SHAPED_PUPIL, "model=Measured; backend.flaws=Laboratory", &["measured"]),
    ("textbook", VORTEX, "model=Measured(calibration: Textbook())", &["textbook"]),
    (
        "calibrated",
        VORTEX,
        "backend=Simulator(offset_error_pitches: 0.7, rotation_error_deg: 3); probes=SincCos; estimator=Kalman",
        &["calibrate"],
    ),
];

/// One case with one seed.
pub struct Bench {
    pub name: &'static str,
    pub recipe: String,
    /// The arguments of each command, in a folder with `recipe.ron`. The last writes the folder `run`.
    pub commands: Vec<Vec<String>>,
    paths: &'static [&'static str],
}

impl Bench {
    pub fn tries(&self, file: &str) -> bool {
        self.paths.is_empty() || self.paths.iter().any(|part| file.contains(part))
    }
}

pub fn benches() -> Vec<Bench> {
    let bench = |(name, (optics, hole), overrides, paths): Case, seed| {
        let command = |words: &[&str]| {
            let overrides = overrides.split("; ").map(|change| format!("--set={change}"));
            words.iter().map(|word| (*word).to_owned()).chain(overrides).collect()
        };
        let commands = match name {
            "calibrated" => vec![
                command(&["calibrate", "recipe.ron"]),
                command(&["run", "recipe.ron", "--out=run", "--set=instrument=File(\"calibrated.ron\")"]),
            ],
            _ => vec![command(&["run", "recipe.ron", "--out=run"])],
        };
        let recipe = format!(
            "Experiment(seed: {seed}, instrument: Instrument(wavelength_nm: 635, {optics}), dark_hole: {hole},
                stop: (iterations: 10))"
        );
        Bench { name, recipe, commands, paths }
    };
    CASES.into_iter().flat_map(|case| SEEDS.map(|seed| bench(case, seed))).collect()
}
