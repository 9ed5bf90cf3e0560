//! The optics against answers found another way. The comparisons with HCIPy are in `xtask/peer`.

mod analytic;
mod coronagraphs;
mod elements;
mod files;
mod forms;
mod holes;
mod jacobian;
mod meaning;
mod mirrors;
mod mistakes;
mod mixtures;
mod plain;
mod stored;

use darkhole_core::array::{Image, write_fits};
use darkhole_core::{Command, Complex64, Model, Result, settings};
use darkhole_optics::{Instrument, Optics};
use tempfile::TempDir;

/// A small instrument: 4 mm across at 600 nm, with pitches of 400 µm for a mirror of 10 x 10.
#[derive(Clone)]
struct Sketch {
    pupil: String,
    mirrors: Vec<String>,
    camera: String,
    more: String,
    hole: String,
}

const MIRROR: &str = "actuators: 10, pitch_um: 400";

impl Sketch {
    fn new() -> Self {
        Self {
            pupil: "samples: 64, mask: Circle()".into(),
            mirrors: vec![MIRROR.into()],
            camera: "size: (31, 27), pixels_per_lambda_d: 3".into(),
            more: String::new(),
            hole: "Annulus(radius: (2, 4))".into(),
        }
    }

    fn pupil(self, pupil: impl Into<String>) -> Self {
        Self { pupil: pupil.into(), ..self }
    }

    /// Mirrors of 10 x 10 with these further settings.
    fn mirrors(self, mirrors: &[&str]) -> Self {
        Self { mirrors: mirrors.iter().map(|mirror| format!("{MIRROR}, {mirror}")).collect(), ..self }
    }

    fn camera(self, camera: impl Into<String>) -> Self {
        Self { camera: camera.into(), ..self }
    }

    /// More fields of the instrument.
    fn with(self, more: impl AsRef<str>) -> Self {
        Self { more: format!("{}{},", self.more, more.as_ref()), ..self }
    }

    fn hole(self, hole: impl Into<String>) -> Self {
        Self { hole: hole.into(), ..self }
    }

    fn instrument(&self) -> Result<Instrument> {
        let Self { pupil, camera, more, .. } = self;
        let mirrors: String = self.mirrors.iter().map(|mirror| format!("({mirror}),")).collect();
        settings::parse(&format!(
            "(wavelength_nm: 600, pupil: (diameter_mm: 4, {pupil}), mirrors: [{mirrors}], camera: ({camera}), {more})"
        ))
    }

    fn try_build(&self) -> Result<Optics> {
        Optics::new(&self.instrument()?, &settings::parse(&self.hole)?)
    }

    fn build(&self) -> Optics {
        self.try_build().unwrap()
    }
}

/// Files that last as long as a test.
struct Files(TempDir);

impl Files {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// Writes FITS, and gives its path as a recipe writes it.
    fn array(&self, shape: &[usize], values: &[f64]) -> String {
        self.saved(Image::new(shape, values))
    }

    fn saved(&self, image: Image<'_>) -> String {
        let path = self.0.path().join(format!("{}.fits", self.0.path().read_dir().unwrap().count()));
        write_fits(&path, &[image]).unwrap();
        format!("{:?}", path.to_str().unwrap())
    }

    /// An image whose sample at (x, y) from its middle is `value(x, y)`.
    fn image(&self, width: usize, height: usize, value: impl Fn(f64, f64) -> f64) -> String {
        self.image_in("", width, height, value)
    }

    /// The same, with a `BUNIT`.
    fn image_in(&self, unit: &str, width: usize, height: usize, value: impl Fn(f64, f64) -> f64) -> String {
        let sample = |at: usize| value(centred(at % width, width), centred(at / width, height));
        self.saved(
            Image::new(&[height, width], &(0..width * height).map(sample).collect::<Vec<_>>()).card("BUNIT", unit),
        )
    }

    /// A mirror's settings for the [`lopsided`] influence function.
    fn lopsided_influence(&self) -> String {
        let file = self.image(81, 71, |x, y| lopsided(x / 12.0, y / 12.0));
        format!("influence: File({file}), influence_samples_per_pitch: 12, influence_centre: (40, 35)")
    }
}

/// An influence function that no flip or turn leaves as it is.
fn lopsided(x: f64, y: f64) -> f64 {
    (-1.5 * x * x - 2.2 * y * y - 0.6 * x * y).exp() * (1.0 + 0.3 * x + 0.15 * y)
}

fn centred(index: usize, count: usize) -> f64 {
    index as f64 - (count as f64 - 1.0) / 2.0
}

fn flat(optics: &Optics) -> Command {
    Command::flat(optics.layout().actuators())
}

/// Heights up to `peak_nm` with no pattern to them, different for each `seed`.
fn random_command(optics: &Optics, seed: usize, peak_nm: f64) -> Command {
    (0..optics.layout().actuators())
        .map(|at| peak_nm * (((at + 7 * seed).pow(2) + seed) as f64 * 1.618).sin())
        .collect()
}

/// |found − expected| / |expected|.
fn distance(found: &[Complex64], expected: &[Complex64]) -> f64 {
    assert_eq!(found.len(), expected.len());
    let error: f64 = found.iter().zip(expected).map(|(found, expected)| (found - expected).norm_sqr()).sum();
    (error / expected.iter().map(Complex64::norm_sqr).sum::<f64>()).sqrt()
}

#[track_caller]
fn assert_near(found: &[Complex64], expected: &[Complex64], tolerance: f64, case: impl std::fmt::Display) {
    let distance = distance(found, expected);
    assert!(distance < tolerance, "{case}: off by {distance:.1e}, and {tolerance:.0e} is allowed");
}

/// The place in a frame of the pixel at (x, y) in λ₀/D.
fn pixel(optics: &Optics, (x, y): (f64, f64)) -> usize {
    let camera = &optics.layout().camera;
    let is_there = |index: &usize| (camera.position(*index).0 - x).hypot(camera.position(*index).1 - y) < 1e-9;
    (0..camera.pixels()).find(is_there).unwrap()
}

/// Each actuator's coefficients in the Jacobian's basis, in turn.
fn coefficients(jacobian: &darkhole_core::Jacobian) -> Vec<f64> {
    jacobian.low_rank().unwrap().coefficients().col_iter().flat_map(|column| column.iter().copied()).collect()
}
