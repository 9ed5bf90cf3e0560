//! The numbers that the fit varies, and the instrument that they make.

use darkhole_core::{Complex64, Layout};
use darkhole_optics::{Coronagraph, Instrument};

use super::HEIGHT_WAVES;
use super::shapes::Shapes;
use super::spots::Pattern;

/// The prior rms of a mirror's gain. To first order the frames give only peak rate × gain². The terms that separate the
/// two go as height² and compete with the aberrations, so the prior is narrower for lower shapes.
const GAIN_SPREAD: f64 = 0.06;
/// Less foreshortening than this is dropped, since aberrations and uneven gains can mimic it.
const LEAST_SQUEEZE: f64 = 0.005;

#[derive(Clone)]
pub(super) struct Geometry {
    /// The natural logarithm of the peak count rate, which is unknown until a half turn has been chosen.
    pub log_peak_rate: f64,
    pub star_pixel: (f64, f64),
    pub pixels_per_lambda_d: f64,
    pub mirrors: Vec<Placement>,
    /// Whether the real vortex has the opposite charge to the recipe's.
    pub reverses_vortex: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Placement {
    pub offset_pitches: (f64, f64),
    pub rotation_deg: f64,
    pub gain: f64,
    /// The prior rms of the gain about ±1.
    gain_spread: f64,
    /// The recipe's factors on the pitch from column to column, and from row to row.
    known_scale: (f64, f64),
    /// The logarithm of the foreshortening, and each axis's share of it.
    squeeze: f64,
    squeeze_shares: (f64, f64),
}

/// Which frames' fields change with a number.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reach {
    None,
    All,
    Mirror(usize),
}

/// One of the numbers.
pub(super) struct Unknown<'a> {
    pub value: &'a mut f64,
    /// A change that is small enough for a derivative, and well below what the frames can tell.
    pub step: f64,
    pub reach: Reach,
    /// The mean and rms of its prior, if the frames may leave it undetermined.
    pub prior: Option<(f64, f64)>,
}

impl Geometry {
    /// A first guess from the spots. It sets the flips of `instrument`, which a continuous fit cannot change.
    pub fn from_patterns(instrument: &mut Instrument, patterns: &[Pattern], shapes: &[Shapes]) -> Self {
        let mean = |of: fn(&Pattern) -> f64| patterns.iter().map(of).sum::<f64>() / patterns.len() as f64;
        let mut mirrors = Vec::new();
        let usual_height_nm = HEIGHT_WAVES * instrument.wavelength_nm;
        for ((mirror, pattern), shapes) in instrument.mirrors.iter_mut().zip(patterns).zip(shapes) {
            mirror.flip_x = pattern.is_mirrored != mirror.flip_y;
            let turn_deg = (pattern.column_angle_deg - mirror.rotation_deg + 90.0).rem_euclid(180.0) - 90.0;
            mirrors.push(Placement {
                offset_pitches: mirror.offset_pitches,
                rotation_deg: mirror.rotation_deg + turn_deg,
                gain: 1.0,
                known_scale: mirror.scale,
                squeeze: 0.0,
                squeeze_shares: (0.5, -0.5),
                gain_spread: GAIN_SPREAD * (shapes.height_nm() / usual_height_nm).min(1.0).powi(2),
            });
        }
        Self {
            log_peak_rate: 0.0,
            star_pixel: (mean(|pattern| pattern.star.re), mean(|pattern| pattern.star.im)),
            pixels_per_lambda_d: mean(|pattern| pattern.pixels_per_lambda_d),
            mirrors,
            reverses_vortex: false,
        }
    }

    pub fn unknowns(&mut self) -> Vec<Unknown<'_>> {
        let unknown = |value, step, reach| Unknown { value, step, reach, prior: None };
        let scale = self.pixels_per_lambda_d;
        let mut unknowns = vec![
            unknown(&mut self.log_peak_rate, 0.005, Reach::None),
            unknown(&mut self.star_pixel.0, 0.003 * scale, Reach::All),
            unknown(&mut self.star_pixel.1, 0.003 * scale, Reach::All),
            unknown(&mut self.pixels_per_lambda_d, 0.0003 * scale, Reach::All),
        ];
        for (index, mirror) in self.mirrors.iter_mut().enumerate() {
            let reach = Reach::Mirror(index);
            let prior = Some((mirror.gain.signum(), mirror.gain_spread));
            unknowns.extend([
                unknown(&mut mirror.offset_pitches.0, 0.01, reach),
                unknown(&mut mirror.offset_pitches.1, 0.01, reach),
                unknown(&mut mirror.rotation_deg, 0.02, reach),
                Unknown { prior, ..unknown(&mut mirror.gain, 0.003, reach) },
            ]);
            unknowns.extend((mirror.squeeze_shares != (0.0, 0.0)).then(|| unknown(&mut mirror.squeeze, 0.0005, reach)));
        }
        unknowns
    }

    /// The spots' places show only the ratio of a mirror's two scales, since the plate scale can mimic the rest. So the
    /// ratio is fitted first, and this then assigns it to the shorter axis, as for a mirror at oblique incidence.
    pub fn settle_scales(&mut self) {
        for mirror in &mut self.mirrors {
            let (along_columns, along_rows) = mirror.scale();
            mirror.squeeze_shares = if along_columns < along_rows { (1.0, 0.0) } else { (0.0, -1.0) };
        }
        self.drop_slight_squeezes();
    }

    /// Gives the recipe's scales back to mirrors whose squeeze has come out too small. Returns whether any had.
    pub fn drop_slight_squeezes(&mut self) -> bool {
        let is_slight =
            |mirror: &&mut Placement| mirror.squeeze.abs() <= LEAST_SQUEEZE && mirror.squeeze_shares != (0.0, 0.0);
        let mut has_dropped = false;
        for mirror in self.mirrors.iter_mut().filter(is_slight) {
            (mirror.squeeze_shares, has_dropped) = ((0.0, 0.0), true);
        }
        has_dropped
    }

    /// `instrument` with all but the gains put in.
    pub fn applied_to(&self, instrument: &Instrument) -> Instrument {
        let mut instrument = instrument.clone();
        instrument.camera.peak_counts_per_s = Some(self.log_peak_rate.exp());
        instrument.camera.star_pixel = Some(self.star_pixel);
        instrument.camera.pixels_per_lambda_d = self.pixels_per_lambda_d;
        if let Some(Coronagraph::Vortex(vortex)) = instrument.coronagraph.as_mut().filter(|_| self.reverses_vortex) {
            vortex.charge = -vortex.charge;
        }
        for (mirror, placement) in instrument.mirrors.iter_mut().zip(&self.mirrors) {
            (mirror.offset_pitches, mirror.scale) = (placement.offset_pitches, placement.scale());
            // The angle's branch cut lies away from the quarter turns, so that a half turn reads about 180 on either
            // side.
            mirror.rotation_deg = (placement.rotation_deg + 135.0).rem_euclid(360.0) - 135.0;
            // One flip with a half turn is the other flip.
            if mirror.flip_x != mirror.flip_y && mirror.rotation_deg > 135.0 {
                std::mem::swap(&mut mirror.flip_x, &mut mirror.flip_y);
                mirror.rotation_deg -= 180.0;
            }
        }
        instrument
    }
}

impl Placement {
    fn scale(&self) -> (f64, f64) {
        let factor = |share: f64| (share * self.squeeze).exp();
        (self.known_scale.0 * factor(self.squeeze_shares.0), self.known_scale.1 * factor(self.squeeze_shares.1))
    }

    /// Its mean pitch over the recipe's.
    pub fn shrinkage(&self) -> f64 {
        (self.squeeze * (self.squeeze_shares.0 + self.squeeze_shares.1) / 2.0).exp()
    }

    /// The twin solution, as in phase retrieval: the mirror rotated by 180° about the axis, with its gain negated. In a
    /// pupil plane with a symmetric coronagraph, the two give the same frames. With a vortex they do once its charge is
    /// reversed.
    pub fn twin(self) -> Self {
        let offset_pitches = (-self.offset_pitches.0, -self.offset_pitches.1);
        Self { offset_pitches, rotation_deg: self.rotation_deg + 180.0, gain: -self.gain, ..self }
    }
}

/// The part of the camera that the shapes light, in the band that they were seen in.
pub(super) struct Window {
    pub corner: (usize, usize),
    pub size: (usize, usize),
    pub band: usize,
    /// The spots' distance from the star, in λ₀/D.
    pub radius: f64,
}

impl Window {
    pub fn around(patterns: &[Pattern], layout: &Layout, band: usize) -> Self {
        let (star, scale): (Complex64, f64) = (patterns[0].star, patterns[0].pixels_per_lambda_d);
        let reach = patterns.iter().map(|pattern| 1.5 * pattern.radius + 2.0 * scale).fold(0.0, f64::max);
        let span = |middle: f64, length: usize| {
            let first = ((middle - reach).max(0.0) as usize).min(length - 1);
            (first, ((middle + reach) as usize).clamp(first, length - 1) + 1 - first)
        };
        let (x, y) = (span(star.re, layout.camera.width), span(star.im, layout.camera.height));
        Self { corner: (x.0, y.0), size: (x.1, y.1), band, radius: patterns[0].radius / scale }
    }

    /// Its part of a frame that is `width` pixels wide.
    pub fn cut(&self, counts: &[f64], width: usize) -> Vec<f64> {
        let rows = counts.chunks(width).skip(self.corner.1).take(self.size.1);
        rows.flat_map(|row| &row[self.corner.0..][..self.size.0]).copied().collect()
    }
}
