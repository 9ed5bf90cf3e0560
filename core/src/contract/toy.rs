//! An instrument small enough to be written as one sum.

use std::f64::consts::PI;
use std::sync::Arc;

use crate::{
    Band, CameraLayout, Command, Complex64, Error, HolePixel, Jacobian, Layout, MirrorCorrection, MirrorLayout, Model,
    Result, Setup,
};

const WAVELENGTH_NM: f64 = 600.0;
/// The phase that free space adds between one mirror and the next, per (cycle per pupil)².
const TALBOT_PHASE: f64 = 0.11;
/// The standard deviation of the beam's amplitude, in pupil diameters.
const BEAM_WIDTH: f64 = 0.3;

/// A perfect coronagraph whose actuators are points in a Gaussian beam:
///
/// E(f) = Σ w (exp(4πi g h/λ) − 1) exp(−2πi f·x) exp(−i m θ f²)
///
/// for an actuator of weight w, gain g, height h and position x on mirror number m. Flat mirrors
/// give no light, and only the second mirror can cancel both sides of the hole at once.
#[derive(Debug)]
pub struct Toy {
    layout: Layout,
    gains: Vec<f64>,
    /// For each band, all of the sum but the height's factor: (dark-hole pixel, actuator).
    terms: Vec<Vec<Complex64>>,
}

impl Toy {
    /// Two mirrors of 12 × 12, and 98 pixels from 2 to 4 λ/D on both sides of the star, on a camera
    /// of 31 × 13. The bands lie 5% apart about 600 nm. Change it freely before [`Toy::setup`].
    pub fn layout(bands: usize) -> Layout {
        let camera = CameraLayout::new(31, 13, 3.0);
        let in_hole =
            |pixel: &HolePixel| (1.99..4.01).contains(&pixel.position.0.abs()) && pixel.position.1.abs() < 1.01;
        let hole = (0..camera.pixels()).map(|index| HolePixel::new(&camera, index, 1.0)).filter(in_hole).collect();
        let mut layout = Layout::new(WAVELENGTH_NM, vec![MirrorLayout::new(12, 12, 1.0 / 12.0); 2], camera, hole);
        let wavelength_nm = |band: usize| WAVELENGTH_NM * (1.0 + 0.05 * (band as f64 - (bands as f64 - 1.0) / 2.0));
        layout.bands = (0..bands).map(|band| Band::new(wavelength_nm(band), 1.0)).collect();
        layout
    }

    /// The setup of a run on a toy with any layout.
    pub fn setup(layout: Layout, seed: u64) -> Setup {
        let gains = vec![1.0; layout.actuators()];
        Setup::new(Arc::new(Self::new(layout, gains)), seed)
    }

    fn new(layout: Layout, gains: Vec<f64>) -> Self {
        let band_terms = |band| layout.hole.iter().flat_map(|pixel| terms(&layout, band, pixel.position)).collect();
        Self { terms: (0..layout.bands.len()).map(band_terms).collect(), layout, gains }
    }

    /// Each actuator's phase per nanometre.
    fn phase_rates(&self, band: usize) -> impl Iterator<Item = f64> {
        self.gains.iter().map(move |gain| 4.0 * PI * gain / self.layout.bands[band].wavelength_nm)
    }

    fn scattered(&self, command: &Command, band: usize) -> Vec<Complex64> {
        self.phase_rates(band).zip(command.iter()).map(|(rate, height)| Complex64::cis(rate * height) - 1.0).collect()
    }
}

/// Each actuator's term at one place on the camera.
fn terms(layout: &Layout, band: usize, position: (f64, f64)) -> Vec<Complex64> {
    let scale = layout.wavelength_nm / layout.bands[band].wavelength_nm;
    let (along_x, along_y) = (position.0 * scale, position.1 * scale);
    let mut terms = Vec::with_capacity(layout.actuators());
    for (number, mirror) in layout.mirrors.iter().enumerate() {
        let talbot = number as f64 * TALBOT_PHASE / scale * (along_x * along_x + along_y * along_y);
        let places = || (0..mirror.actuators()).map(|actuator| mirror.position(actuator));
        let beam = |(x, y): (f64, f64)| (-(x * x + y * y) / (2.0 * BEAM_WIDTH * BEAM_WIDTH)).exp();
        let total: f64 = places().map(beam).sum();
        let phase = |(x, y): (f64, f64)| -2.0 * PI * (along_x * x + along_y * y) - talbot;
        terms.extend(places().map(|place| Complex64::from_polar(beam(place) / total, phase(place))));
    }
    terms
}

fn sum_of_products(terms: &[Complex64], factors: &[Complex64]) -> Complex64 {
    terms.iter().zip(factors).map(|(term, factor)| term * factor).sum()
}

impl Model for Toy {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn band_field(&self, command: &Command, band: usize) -> Vec<Complex64> {
        let scattered = self.scattered(command, band);
        self.terms[band].chunks(scattered.len()).map(|terms| sum_of_products(terms, &scattered)).collect()
    }

    fn camera_field(&self, command: &Command, band: usize) -> Vec<Complex64> {
        let (scattered, camera) = (self.scattered(command, band), &self.layout.camera);
        let field = |pixel| sum_of_products(&terms(&self.layout, band, camera.position(pixel)), &scattered);
        (0..camera.pixels()).map(field).collect()
    }

    fn jacobian(&self, command: &Command) -> Jacobian {
        let rates: Vec<Vec<f64>> = (0..self.terms.len()).map(|band| self.phase_rates(band).collect()).collect();
        let mut values = Vec::new();
        for (actuator, height) in command.iter().enumerate() {
            for (terms, rates) in self.terms.iter().zip(&rates) {
                let slope = Complex64::I * rates[actuator] * Complex64::cis(rates[actuator] * height);
                let column = || terms[actuator..].iter().step_by(command.len()).map(|term| term * slope);
                values.extend(column().map(|sample| sample.re).chain(column().map(|sample| sample.im)));
            }
        }
        Jacobian::new(&self.layout, values)
    }

    fn point_source(&self, (x, y): (f64, f64)) -> Vec<f64> {
        let layout = &self.layout;
        let contrast = |band, pixel: &HolePixel| {
            let terms = terms(layout, band, (pixel.position.0 - x, pixel.position.1 - y));
            terms[layout.mirror_range(0)].iter().sum::<Complex64>().norm_sqr()
        };
        (0..layout.bands.len()).flat_map(|band| layout.hole.iter().map(move |pixel| contrast(band, pixel))).collect()
    }

    fn corrected(&self, corrections: &[MirrorCorrection]) -> Result<Arc<dyn Model>> {
        let mut layout = self.layout.clone();
        let sizes = corrections.iter().map(|correction| correction.gains.len());
        if !sizes.eq(layout.mirrors.iter().map(MirrorLayout::actuators)) {
            return Err(Error::input("the corrections do not have one gain for each actuator of each mirror"));
        }
        for (mirror, correction) in layout.mirrors.iter_mut().zip(corrections) {
            let (sin, cos) = correction.rotation_deg.to_radians().sin_cos();
            let turned = |(x, y): (f64, f64)| (x * cos - y * sin, x * sin + y * cos);
            let (pitch, (right, up)) = (mirror.pitch(), correction.offset_pitches);
            (mirror.column_step, mirror.row_step) = (turned(mirror.column_step), turned(mirror.row_step));
            mirror.centre = (mirror.centre.0 + right * pitch, mirror.centre.1 + up * pitch);
        }
        let factors = corrections.iter().flat_map(|correction| &correction.gains);
        Ok(Arc::new(Self::new(layout, self.gains.iter().zip(factors).map(|(gain, factor)| gain * factor).collect())))
    }
}
