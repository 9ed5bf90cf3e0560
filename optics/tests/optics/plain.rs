//! The physical conventions written out with no thought for speed, as the oracle for the fast code.

use std::f64::consts::{PI, TAU};

use darkhole_core::Model;
use darkhole_optics::{Influence, Instrument};
use faer::{Mat, c64};

use crate::{Files, Sketch, assert_near, centred, lopsided, random_command};

/// A function of (x, y) in pupil diameters.
type Transmission = fn(f64, f64) -> f64;

struct Plain {
    instrument: Instrument,
    aperture: Option<Transmission>,
    mask: Transmission,
    /// Far wider than the light spreads.
    size: usize,
}

impl Plain {
    fn position_m(&self, index: usize) -> f64 {
        centred(index, self.size) * self.diameter_m() / self.instrument.pupil.samples as f64
    }

    fn diameter_m(&self) -> f64 {
        self.instrument.pupil.diameter_mm * 1e-3
    }

    fn sampled(&self, shape: Transmission) -> Mat<c64> {
        Mat::from_fn(self.size, self.size, |y, x| {
            let [x, y] = [x, y].map(|index| self.position_m(index) / self.diameter_m());
            if x.abs().max(y.abs()) < 0.5 { shape(x, y).into() } else { c64::ZERO }
        })
    }

    /// The surface that these (actuator, height) raise.
    fn surface(&self, mirror: usize, heights: impl Iterator<Item = (usize, f64)> + Clone) -> Mat<f64> {
        let mirror = &self.instrument.mirrors[mirror];
        let side = mirror.actuators;
        Mat::from_fn(self.size, self.size, |y, x| {
            // Undo the move, then the turn, then the flips.
            let beam = c64::new(self.position_m(x), self.position_m(y)) / (mirror.pitch_um * 1e-6);
            let own = (beam - c64::new(mirror.offset_pitches.0, mirror.offset_pitches.1))
                * c64::cis(-mirror.rotation_deg.to_radians());
            let (u, v) = (if mirror.flip_x { -own.re } else { own.re }, if mirror.flip_y { -own.im } else { own.im });
            let influence = |actuator: usize| {
                let (x, y) = (u - centred(actuator % side, side), v - centred(actuator / side, side));
                match &mirror.influence {
                    _ if x * x + y * y > 20.0 => 0.0,
                    Influence::Gaussian(gaussian) => gaussian.coupling.powf(x * x + y * y),
                    _ => lopsided(x, y),
                }
            };
            heights.clone().map(|(actuator, height)| height * influence(actuator)).sum()
        })
    }

    fn travel(&self, light: &Mat<c64>, wavelength_m: f64, distance_mm: f64) -> Mat<c64> {
        let period_m = self.size as f64 * (self.position_m(1) - self.position_m(0));
        let frequency = |bin: usize| (bin as f64 - (self.size / 2) as f64) / period_m;
        let fourier =
            Mat::from_fn(self.size, self.size, |bin, at| c64::cis(-TAU * frequency(bin) * self.position_m(at)));
        let delayed = Mat::from_fn(self.size, self.size, |bin, at| {
            fourier[(bin, at)] * c64::cis(-PI * wavelength_m * distance_mm * 1e-3 * frequency(bin).powi(2))
                / self.size as f64
        });
        let one_axis = fourier.adjoint() * delayed;
        &one_axis * light * one_axis.transpose()
    }

    /// The camera's field; or, given a poke of (mirror, actuator), its derivative per nm.
    fn image(&self, surfaces_nm: &[Mat<f64>], band_nm: f64, poke: Option<(usize, usize)>) -> Vec<c64> {
        let (size, per_nm) = (self.size, c64::new(0.0, 4.0 * PI / band_nm));
        let entrance = self.aperture.map_or_else(|| Mat::ones(size, size), |aperture| self.sampled(aperture));
        let (mut light, mut ahead_mm) = (entrance.clone(), 0.0);
        for (index, (mirror, surface)) in self.instrument.mirrors.iter().zip(surfaces_nm).enumerate() {
            light = self.travel(&light, band_nm * 1e-9, ahead_mm - mirror.distance_to_pupil_mm);
            light = Mat::from_fn(size, size, |y, x| light[(y, x)] * (per_nm * surface[(y, x)]).exp());
            if let Some((_, actuator)) = poke.filter(|poke| poke.0 == index) {
                let influence = self.surface(index, [(actuator, 1.0)].into_iter());
                light = Mat::from_fn(size, size, |y, x| light[(y, x)] * per_nm * influence[(y, x)]);
            }
            ahead_mm = mirror.distance_to_pupil_mm;
        }
        let (light, mask) = (self.travel(&light, band_nm * 1e-9, ahead_mm), self.sampled(self.mask));
        let masked = |light: &Mat<c64>| Mat::from_fn(size, size, |y, x| light[(y, x)] * mask[(y, x)]);
        let (camera, scale) = (&self.instrument.camera, self.instrument.wavelength_nm / band_nm / self.diameter_m());
        let kernel = |count: usize| {
            let angle = |pixel| centred(pixel, count) / camera.pixels_per_lambda_d;
            Mat::from_fn(count, size, |pixel, at| c64::cis(-TAU * angle(pixel) * self.position_m(at) * scale))
        };
        let (field, peak) =
            (kernel(camera.size.1) * masked(&light) * kernel(camera.size.0).transpose(), masked(&entrance).sum());
        field.row_iter().flat_map(|row| row.iter().map(|value| value / peak)).collect()
    }
}

/// Compares whole images and some columns of the Jacobian, in two bands.
fn compare(sketch: Sketch, samples: usize, aperture: Option<Transmission>, tolerances: (f64, f64)) {
    let mask: Transmission =
        |x, y| if (x - 0.1).hypot(y) < 0.48 && (y - 0.3 * x).abs() > 0.03 { 0.8 + 0.4 * y } else { 0.0 };
    let files = Files::new();
    let file =
        |shape: Transmission| files.image(samples, samples, |x, y| shape(x / samples as f64, y / samples as f64));
    let cut = aperture.map_or_else(String::new, |aperture| format!("aperture: File({}),", file(aperture)));
    let sketch =
        sketch.pupil(format!("samples: {samples}, {cut} mask: File({})", file(mask))).with("bands_nm: [550, 680]");
    let (optics, plain) =
        (sketch.build(), Plain { instrument: sketch.instrument().unwrap(), aperture, mask, size: 3 * samples });
    let (layout, command) = (optics.layout(), random_command(&optics, 1, 12.0));
    let surface = |mirror| plain.surface(mirror, command[layout.mirror_range(mirror)].iter().copied().enumerate());
    let surfaces: Vec<_> = (0..layout.mirrors.len()).map(surface).collect();
    let jacobian = optics.jacobian(&command);
    for (band, band_nm) in [550.0, 680.0].into_iter().enumerate() {
        let expected = plain.image(&surfaces, band_nm, None);
        assert_near(&optics.camera_field(&command, band), &expected, tolerances.0, "the camera's field");
        let in_hole = |image: &[c64]| layout.hole.iter().map(|pixel| image[pixel.index]).collect::<Vec<_>>();
        assert_near(
            &optics.field(&command)[layout.band_range(band)],
            &in_hole(&expected),
            10.0 * tolerances.0,
            "the hole's",
        );

        let (mut found, mut expected) = (Vec::new(), Vec::new());
        for poke in (0..layout.mirrors.len()).flat_map(|mirror| [(mirror, 24), (mirror, 42)]) {
            let mut step = vec![0.0; layout.actuators()];
            step[layout.mirror_range(poke.0).start + poke.1] = 1.0;
            found.extend(jacobian.apply_in_band(&step, band));
            expected.extend(in_hole(&plain.image(&surfaces, band_nm, Some(poke))));
        }
        assert_near(&found, &expected, tolerances.1, "the Jacobian");
    }
}

#[test]
fn gaussian_mirrors_ahead_of_and_behind_the_pupil_on_odd_and_even_grids() {
    let mirrors =
        ["distance_to_pupil_mm: 400, rotation_deg: 17, offset_pitches: (0.4, -0.7)", "distance_to_pupil_mm: -150"];
    for samples in [56, 57] {
        compare(Sketch::new().mirrors(&mirrors), samples, None, (1e-7, 1e-5));
    }
}

#[test]
fn three_mirrors_of_different_sizes() {
    let mut sketch = Sketch::new().mirrors(&["distance_to_pupil_mm: 300"]);
    sketch
        .mirrors
        .push("actuators: 7, pitch_um: 600, distance_to_pupil_mm: 300, influence: Gaussian(coupling: 0.1)".into());
    sketch.mirrors.push("actuators: 13, pitch_um: 420".into());
    compare(sketch, 55, None, (1e-7, 1e-5));
}

#[test]
fn a_hard_aperture_before_the_mirrors() {
    let sketch = Sketch::new().mirrors(&["distance_to_pupil_mm: 120", "distance_to_pupil_mm: -100"]);
    compare(sketch, 48, Some(|x, y| f64::from(x.hypot(1.2 * y) < 0.5)), (1e-5, 1e-4));
}

#[test]
fn an_influence_file_turns_and_flips_with_its_mirror() {
    let files = Files::new();
    let influence = files.lopsided_influence();
    let first =
        format!("{influence}, distance_to_pupil_mm: 200, rotation_deg: 100, flip_x: true, offset_pitches: (0.2, 0.5)");
    compare(Sketch::new().mirrors(&[&first, &format!("{influence}, flip_y: true")]), 51, None, (1e-4, 4e-3));
}
