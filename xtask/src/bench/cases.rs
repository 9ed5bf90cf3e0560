//! The instruments that are timed.

use std::fmt::Write;
use std::path::Path;

use crate::Result;

const GAUSSIAN: &str = "influence: Gaussian(coupling: 0.2)";
pub const FROM_FILE: &str = "influence: File(\"influence.txt\"), influence_samples_per_pitch: 10";

/// `Princeton()` with the paper's hole and method, and the sizes that the scaling tests change.
#[derive(Clone, Copy)]
pub struct Princeton {
    pub influence: &'static str,
    /// Empty for the default ones.
    pub methods: &'static str,
    pub actuators: u32,
    pub samples: u32,
    pub pixels_per_lambda_d: f64,
    pub iterations: u32,
}

impl Princeton {
    pub const BUILT_IN: Self = Self {
        influence: GAUSSIAN,
        methods: "probes: SincCos(pairs: 1), estimator: Kalman(),",
        actuators: 32,
        samples: 256,
        pixels_per_lambda_d: 4.0,
        iterations: 43,
    };

    pub fn recipe(self) -> String {
        let Self { influence, methods, actuators, samples, pixels_per_lambda_d, iterations } = self;
        // A finer mirror of the same size is moved closer, so that light spreads over as many of its pitches.
        let finer = f64::from(actuators) / 32.0;
        let mirrors = [870.0, 533.0].map(|distance_mm| {
            let (pitch_um, distance_mm) = (300.0 / finer, distance_mm / (finer * finer));
            format!("(actuators: {actuators}, pitch_um: {pitch_um}, distance_to_pupil_mm: {distance_mm}, {influence})")
        });
        let [width, height] = [12.0, 8.0].map(|half| 2 * (half * pixels_per_lambda_d) as u32 + 1);
        format!(
            "Experiment(
                instrument: Instrument(
                    wavelength_nm: 635, pupil: (diameter_mm: 10, samples: {samples}, mask: Ripple()), mirrors: [{}],
                    camera: (
                        size: ({width}, {height}), pixels_per_lambda_d: {pixels_per_lambda_d},
                        peak_counts_per_s: 2e8, read_noise_counts: 12,
                    ),
                ),
                dark_hole: Rectangle(x: (7, 10), y: (-2, 2), sides: Both),
                {methods} stop: (iterations: {iterations}),
            )",
            mirrors.join(", ")
        )
    }
}

/// Two mirrors of 48 x 48, a pupil of 250 samples, and 1828 pixels from 2.7 to 10 λ/D.
pub fn lyot() -> String {
    let mirror =
        "actuators: 48, pitch_um: 990.6, influence: File(\"wide-influence.txt\"), influence_samples_per_pitch: 10";
    format!(
        "Experiment(
            instrument: Instrument(
                wavelength_nm: 575, pupil: (diameter_mm: 46.3, samples: 250, aperture: Circle()),
                mirrors: [({mirror}), ({mirror}, distance_to_pupil_mm: -1000)],
                coronagraph: Lyot(spot_radius: 2.7, stop: Circle(diameter: 0.8)),
                camera: (size: (56, 56), pixels_per_lambda_d: 2.5),
            ),
            dark_hole: Annulus(radius: (2.7, 10)),
        )"
    )
}

/// One MEMS mirror of 34 x 34, a vortex, and half a ring of 1300 pixels, for 41 frames.
pub fn vortex() -> String {
    format!(
        "Experiment(
            instrument: Instrument(
                wavelength_nm: 635, pupil: (aperture: Circle(), diameter_mm: 9.3, samples: 128),
                mirrors: [(actuators: 34, pitch_um: 300, {FROM_FILE})],
                coronagraph: Vortex(charge: 6, stop: Circle(diameter: 0.9)),
                camera: (pixels_per_lambda_d: 3, size: (72, 72), peak_counts_per_s: 1e11, read_noise_counts: 3),
            ),
            dark_hole: Sector(radius: (3, 10), angle_deg: (-90, 90)),
            stop: (frames: 41), monitor_every: 0,
        )"
    )
}

pub fn shipped(name: &str) -> Result<String> {
    Ok(std::fs::read_to_string(crate::root().join(format!("experiments/recipes/{name}.ron")))?)
}

/// Writes the files that the recipes name, and a command of 7 nm rms for the Princeton mirrors.
pub fn write_files(folder: &Path) -> Result {
    let write = |name: &str, (rows, columns): (i32, i32), value: &dyn Fn(i32, i32) -> f64| -> Result {
        let mut text = String::new();
        for row in 0..rows {
            writeln!(
                text,
                "{}",
                (0..columns).map(|column| format!("{:e}", value(row, column))).collect::<Vec<_>>().join(" ")
            )?;
        }
        Ok(std::fs::write(folder.join(name), text)?)
    };
    // As wide as the measured functions of a MEMS and of a piezoelectric mirror, with their broad skirt and square
    // symmetry, so that no shortcut for a Gaussian applies.
    for (name, half) in [("influence.txt", 33), ("wide-influence.txt", 45)] {
        write(name, (2 * half + 1, 2 * half + 1), &|row, column| {
            let (x, y) = (f64::from(column - half) / 10.0, f64::from(row - half) / 10.0);
            0.7 * (-3.0 * (x * x + y * y)).exp() + 0.3 * (-0.65 * (x * x + y * y) - 0.2 * (x * y).powi(2)).exp()
        })?;
    }
    write("command.txt", (1, 2048), &|_, actuator| 10.0 * f64::from(actuator * actuator).sin())
}
