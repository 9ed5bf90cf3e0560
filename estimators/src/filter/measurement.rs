//! z, h and H: one iteration's frames, as a measurement of a few unknown fields.
//!
//! A frame is I = |E + p ± δp|² + b, where E is the star's field, p the model's field of the probe, δp the error of
//! that, and b the incoherent light. The unknowns are the errors of E and b in each band exposed, and δp for each probe.
//! A row of H has one pixel of each. Where the light is a mixture, E, p and δp have several fields at each pixel, whose
//! intensities are averaged, and a row has that pixel of them all.

use darkhole_core::{Command, Complex64, Context, Frame, Layout, Purpose, Shot};

use super::mirrors::Mirrors;
use super::options::{MeasurementNoise, Options};
use crate::pixel::along;

/// One field over a band's pixels for each unknown. That of b is real.
pub(super) type Fields = Vec<Vec<Complex64>>;

type Slope = fn(&Row) -> Complex64;

/// One frame's part in an image.
pub(super) struct Term {
    pub shot: usize,
    weight: f64,
    /// The sign of δp in the frame.
    sign: f64,
}

/// A sum of frames in one band, with a row of z for each pixel.
pub(super) struct Image {
    pub band: usize,
    pub terms: Vec<Term>,
    /// The places of its unknowns.
    pub field: usize,
    pub probe: Option<usize>,
    pub light: Option<usize>,
}

impl Image {
    /// Each of its unknowns, with the slope of a row along it.
    pub fn unknowns(&self) -> impl Iterator<Item = (usize, Slope)> {
        let slopes: [Slope; 3] = [|row| row.along_field, |row| row.along_probe, |row| row.along_light.into()];
        [Some(self.field), self.probe, self.light]
            .into_iter()
            .zip(slopes)
            .filter_map(|(place, slope)| Some((place?, slope)))
    }

    /// Σ weight × signᵖ for p = 0, 1 and 2: the factors of |E|², 2 Re(E* δp) and |δp|² in it.
    pub fn moments(&self) -> [f64; 3] {
        [0, 1, 2].map(|power| self.terms.iter().map(|term| term.weight * term.sign.powi(power)).sum())
    }
}

pub(super) struct Measurement {
    pub shots: Vec<Shot>,
    pub images: Vec<Image>,
    /// The bands exposed. The first unknowns are their fields.
    pub bands: Vec<usize>,
    /// How many unknowns come next for their incoherent light: one for each band, or none.
    pub lights: usize,
    /// The band and shape of each probe whose field is uncertain. They are the last unknowns.
    pub probes: Vec<(usize, Command)>,
    /// Whether h is taken at the mean alone. The mean square of the errors would pass for a change of the light.
    pub is_differential: bool,
}

/// The parts of the state that a frame depends on.
#[derive(Clone, Copy)]
pub(super) struct Mean<'a> {
    pub field: &'a [Complex64],
    /// Empty if it is not estimated.
    pub light: &'a [f64],
    pub layout: &'a Layout,
}

/// Where a measurement is linearised: each unknown, and its mean |error|².
pub(super) struct Point {
    pub offsets: Fields,
    pub variances: Vec<f64>,
}

/// H at one pixel of an image, for one of its fields. A change of the unknowns adds Re(slope* × change) for each.
#[derive(Clone, Copy, Default)]
pub(super) struct Row {
    pub along_field: Complex64,
    pub along_probe: Complex64,
    pub along_light: f64,
}

/// h and H.
pub(super) struct Line {
    /// For each image and pixel.
    pub expected: Vec<f64>,
    /// For each image, field and pixel.
    pub rows: Vec<Row>,
    /// Those expected of each shot.
    pub intensities: Vec<Vec<f64>>,
}

/// h, and R^(-1/2) H.
pub(super) struct Rows {
    pub expected: Vec<f64>,
    pub rows: Vec<Row>,
    /// One over each row's noise, or zero for a row that is left out. The slopes have been multiplied by it.
    pub weights: Vec<f64>,
}

impl Measurement {
    /// The measurement that `shots` make, unless the filter can use none of them.
    pub fn new(shots: &[Shot], options: &Options, context: &Context<'_>) -> Option<Self> {
        let groups = groups(shots, options.raw_frames);
        let is_exposed = |band: &usize| groups.iter().any(|&(first, _)| shots[first].band == *band);
        let bands: Vec<usize> = (0..context.layout.bands.len()).filter(is_exposed).collect();
        let lights = if options.has_incoherent_state() { bands.len() } else { 0 };
        let (mut images, mut probes) = (Vec::new(), Vec::new());
        for &(first, second) in &groups {
            let (band, shape) = match second {
                Some(second) => (shots[first].band, &(&*shots[first].command - &*shots[second].command) * 0.5),
                None => (shots[first].band, &*shots[first].command - context.command),
            };
            let is_uncertain = options.measurement_noise == MeasurementNoise::PerPixel && shape.peak_nm() > 0.0;
            let (field, probe) =
                (bands.binary_search(&band).ok()?, is_uncertain.then_some(bands.len() + lights + probes.len()));
            probes.extend(is_uncertain.then_some((band, shape)));
            let mut measure = |weights: [f64; 2]| {
                let frames = [Some(first), second].into_iter().flatten().zip([1.0, -1.0]).zip(weights);
                let terms = frames.map(|((shot, sign), weight)| Term { shot, weight, sign }).collect();
                images.push(Image { band, terms, field, probe, light: (lights > 0).then_some(bands.len() + field) });
            };
            // A pair's difference is free of |E|² and of b, so it is measured apart from the sum.
            if second.is_some() {
                measure([1.0, -1.0]);
            }
            if options.raw_frames {
                measure([1.0, 1.0]);
            }
        }
        (!images.is_empty()).then(|| Self {
            shots: shots.to_vec(),
            images,
            bands,
            lights,
            probes,
            is_differential: options.is_differential,
        })
    }

    pub fn is_of(&self, shots: &[Shot]) -> bool {
        let is_same = |(own, other): (&Shot, &Shot)| {
            (own.band, own.purpose, own.exposure_s, &own.command)
                == (other.band, other.purpose, other.exposure_s, &other.command)
        };
        self.shots.len() == shots.len() && self.shots.iter().zip(shots).all(is_same)
    }

    /// A zero field for each unknown.
    pub fn zeros(&self, pixels: usize) -> Fields {
        vec![vec![Complex64::ZERO; pixels]; self.bands.len() + self.lights + self.probes.len()]
    }

    /// p for each shot.
    pub fn probe_fields(&self, command: &Command, mirrors: &Mirrors) -> Fields {
        let mut fields = vec![Vec::new(); self.shots.len()];
        for &band in &self.bands {
            let in_band = || self.shots.iter().enumerate().filter(|(_, shot)| shot.band == band);
            let targets: Vec<&Command> = in_band().map(|(_, shot)| &*shot.command).collect();
            in_band().zip(mirrors.changes(command, &targets, band)).for_each(|((shot, _), field)| fields[shot] = field);
        }
        fields
    }

    /// z. It is NaN where a frame misses the pixel.
    pub fn measured(&self, frames: &[Frame], pixels: usize) -> Vec<f64> {
        let at = |image: &Image, pixel: usize| -> f64 {
            image.terms.iter().map(|term| term.weight * frames[term.shot].contrast[pixel]).sum()
        };
        self.images.iter().flat_map(|image| (0..pixels).map(move |pixel| at(image, pixel))).collect()
    }

    /// h and H at `point`. The expected frames include its variances.
    pub fn linearise(&self, mean: Mean<'_>, probe_fields: &Fields, point: &Point) -> Line {
        let (pixels, share) = (mean.layout.hole_pixels(), (mean.layout.fields_per_pixel() as f64).recip());
        let (mut rows, mut expected) = (Vec::new(), Vec::new());
        let mut intensities = vec![vec![0.0; pixels]; self.shots.len()];
        for image in &self.images {
            // The squares of the unknowns' errors add to every frame.
            let spread = point.variances[image.field] + image.probe.map_or(0.0, |probe| point.variances[probe]);
            let spread = if self.is_differential { 0.0 } else { spread };
            let light = |pixel: usize| {
                image
                    .light
                    .map_or(0.0, |light| mean.light[image.band * pixels + pixel] + point.offsets[light][pixel].re)
            };
            image
                .terms
                .iter()
                .for_each(|term| intensities[term.shot] = (0..pixels).map(|at| spread + light(at)).collect());
            for ((place, sample), pixel) in mean.layout.band_range(image.band).enumerate().zip((0..pixels).cycle()) {
                let star = mean.field[sample] + point.offsets[image.field][place];
                let probe_error = image.probe.map_or(Complex64::ZERO, |probe| point.offsets[probe][place]);
                let mut row = Row::default();
                for &Term { shot, weight, sign } in &image.terms {
                    let field = star + probe_fields[shot][place] + sign * probe_error;
                    intensities[shot][pixel] += share * field.norm_sqr();
                    row.along_field += 2.0 * share * weight * field;
                    row.along_probe += 2.0 * share * weight * sign * field;
                    row.along_light += if place == pixel { weight } else { 0.0 };
                }
                rows.push(row);
            }
            let at =
                |pixel: usize| image.terms.iter().map(|term| term.weight * intensities[term.shot][pixel]).sum::<f64>();
            expected.extend((0..pixels).map(at));
        }
        Line { expected, rows, intensities }
    }
}

/// The shots that share one probe in one band: a pair, or one alone.
fn groups(shots: &[Shot], takes_raw_frames: bool) -> Vec<(usize, Option<usize>)> {
    let group = |(first, shot): (usize, &Shot)| {
        let partner = |purpose| shots.iter().position(|other| other.purpose == purpose && other.band == shot.band);
        let second = match shot.purpose {
            Purpose::Plus(pair) => partner(Purpose::Minus(pair)),
            Purpose::Minus(pair) if partner(Purpose::Plus(pair)).is_some() => return None,
            _ => None,
        };
        (takes_raw_frames || second.is_some()).then_some((first, second))
    };
    shots.iter().enumerate().filter_map(group).collect()
}

impl Rows {
    pub fn new(Line { expected, mut rows, .. }: Line, weights: Vec<f64>, layout: &Layout) -> Self {
        for (rows, weights) in rows.chunks_mut(layout.hole.len()).zip(weights.chunks(layout.hole_pixels())) {
            for (row, weight) in rows.iter_mut().zip(weights.iter().cycle()) {
                (row.along_field, row.along_probe) = (row.along_field * weight, row.along_probe * weight);
                row.along_light *= weight;
            }
        }
        Self { expected, rows, weights }
    }

    /// Each image with its rows.
    pub fn by_image<'a>(&'a self, measurement: &'a Measurement) -> impl Iterator<Item = (&'a Image, &'a [Row])> {
        measurement.images.iter().zip(self.rows.chunks(self.rows.len() / measurement.images.len()))
    }

    /// H × unknowns.
    pub fn apply(&self, measurement: &Measurement, unknowns: &Fields) -> Vec<f64> {
        let (mut values, pixels) = (vec![0.0; self.weights.len()], self.weights.len() / measurement.images.len());
        for ((image, rows), values) in self.by_image(measurement).zip(values.chunks_mut(pixels)) {
            for (place, slope) in image.unknowns() {
                for (rows, unknowns) in rows.chunks(pixels).zip(unknowns[place].chunks(pixels)) {
                    let terms = rows.iter().zip(unknowns).map(|(row, &unknown)| along(slope(row), unknown));
                    values.iter_mut().zip(terms).for_each(|(value, term)| *value += term);
                }
            }
        }
        values
    }

    /// Hᵀ × values, for the bands' fields alone. Of residuals, that is the gradient of the log-likelihood.
    pub fn gradient(&self, measurement: &Measurement, values: &[f64]) -> Fields {
        let images = measurement.images.len();
        let mut gradient = vec![vec![Complex64::ZERO; self.rows.len() / images]; measurement.bands.len()];
        for ((image, rows), values) in self.by_image(measurement).zip(values.chunks(values.len() / images)) {
            for ((gradient, row), value) in gradient[image.field].iter_mut().zip(rows).zip(values.iter().cycle()) {
                *gradient += row.along_field * value;
            }
        }
        gradient
    }

    /// A draw of the noise, from independent numbers of variance 1.
    pub fn noise(&self, draws: impl Iterator<Item = f64>) -> impl Iterator<Item = f64> {
        self.weights.iter().zip(draws).map(|(&weight, draw)| if weight > 0.0 { draw } else { 0.0 })
    }
}

#[cfg(test)]
mod tests {
    use darkhole_core::contract::Toy;

    use super::*;

    /// h is quadratic, so a central difference gives its slope exactly.
    #[test]
    fn the_rows_are_the_slopes_of_the_expected_frames() {
        let plain = Toy::layout(1);
        [plain.mixed(vec!["mean", "bandwidth", "pointing"]), plain].iter().for_each(check_slopes);
    }

    fn check_slopes(layout: &Layout) {
        let pixels = layout.hole.len();
        let speckle = |seed: usize| (0..pixels).map(|at| Complex64::cis((at * at * seed) as f64)).collect::<Vec<_>>();
        let image = |weights: [f64; 2]| Image {
            band: 0,
            terms: [0, 1].map(|shot| Term { shot, weight: weights[shot], sign: [1.0, -1.0][shot] }).into(),
            field: 0,
            light: Some(1),
            probe: Some(2),
        };
        let shots = vec![Shot::new(0, Purpose::Single, Command::default().into(), 1.0); 2];
        let images = vec![image([1.0, -1.0]), image([1.0, 1.0])];
        let measurement = Measurement {
            shots,
            images,
            bands: vec![0],
            lights: 1,
            probes: vec![(0, Command::default())],
            is_differential: false,
        };
        let mean = Mean { field: &speckle(1), light: &vec![0.5; pixels], layout };
        let change: Fields = vec![speckle(2), vec![Complex64::from(0.3); pixels], speckle(3)];
        let [below, middle, above] = [-1.0, 0.0, 1.0].map(|factor| {
            let offsets = change.iter().map(|field| field.iter().map(|sample| sample * factor).collect()).collect();
            measurement.linearise(mean, &vec![speckle(4), speckle(5)], &Point { offsets, variances: vec![0.1; 3] })
        });
        let slopes = Rows::new(middle, vec![1.0; 2 * layout.hole_pixels()], layout).apply(&measurement, &change);
        for ((below, above), slope) in below.expected.iter().zip(&above.expected).zip(slopes) {
            assert!(((above - below) / 2.0 - slope).abs() < 1e-12);
        }
    }
}
