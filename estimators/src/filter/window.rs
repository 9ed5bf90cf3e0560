//! One iteration's frames, as a measurement of the few unknowns that they depend on.
//!
//! A frame is I = |E + p ± δp|² + b, where E is the star's field, p the model's field of the probe,
//! δp the error of that, and b the incoherent light. The unknowns are the errors of E and b in the
//! bands exposed, and δp for each probe. The frames are fitted in those, which is cheap to repeat,
//! and the whole state then follows through its covariance with them.

use std::ops::Range;

use darkhole_core::linalg::{self, Mat};
use darkhole_core::{Command, Complex64, Context, Frame, Layout, Purpose, Result, Shot};

use super::belief::Belief;
use super::effects::{Move, leading_rows};
use super::gain::Gain;
use super::mirrors::Mirrors;
use super::options::{MeasurementNoise, Options};

/// However many photons it has, a frame is trusted to this fraction in a pair's difference, and to
/// this one where its intensity is used.
const DIFFERENCE_PRECISION: f64 = 0.01;
const INTENSITY_PRECISION: f64 = 0.03;
/// A probe's error has no unknowns in the weakest fields of the basis, which hold this share of it.
/// That is less than `DIFFERENCE_PRECISION` allows for.
const NEGLECTED_PROBE_ERROR: f64 = 2e-4;
/// The variance of squared errors is inflated by these, as their tails are far from Gaussian. An
/// image without a probe's sign in it (a pair's sum, an unprobed frame) cannot tell E from −E, and
/// would lock the filter onto the wrong one, so it counts only once the field is well known.
const SINGLE_FRAME_CAUTION: f64 = 10.0;
const SIGNLESS_CAUTION: f64 = 300.0;

/// One frame's part in a measurement.
struct Term {
    shot: usize,
    weight: f64,
    /// The sign of δp in the frame.
    sign: f64,
}

/// An image that is a sum of frames in one band, and where its unknowns lie.
struct Measurement {
    band: usize,
    terms: Vec<Term>,
    field: Range<usize>,
    incoherent: Option<Range<usize>>,
    probe: Option<Range<usize>>,
}

impl Measurement {
    /// Σ weight × signᵖ.
    fn moment(&self, power: i32) -> f64 {
        self.terms.iter().map(|term| term.weight * term.sign.powi(power)).sum()
    }
}

pub(super) struct Window {
    pub shots: Vec<Shot>,
    /// The model's field of each shot's probe.
    probe_fields: Vec<Vec<Complex64>>,
    measurements: Vec<Measurement>,
    /// The place in the state of each unknown that is part of it. They come first.
    pub selected: Vec<usize>,
    /// The covariance of the unknowns.
    pub prior: Mat<f64>,
    /// The covariance of the state with the unknowns.
    pub cross: Mat<f64>,
}

/// Where a measurement is linearised: the mean and variance of each unknown.
pub(super) struct Point {
    pub mean: Vec<f64>,
    pub variance: Vec<f64>,
}

/// A measurement near a [`Point`], with a row for each pixel of each image.
pub(super) struct Linear {
    pub slopes: Mat<f64>,
    pub expected: Vec<f64>,
    pub variance: Vec<f64>,
}

/// The shots that share one probe in one band.
struct Group {
    band: usize,
    first: usize,
    second: Option<usize>,
}

fn groups(shots: &[Shot], takes_raw_frames: bool) -> Vec<Group> {
    let group = |(first, shot): (usize, &Shot)| {
        let partner = |purpose| shots.iter().position(|other| other.purpose == purpose && other.band == shot.band);
        let second = match shot.purpose {
            Purpose::Plus(pair) => partner(Purpose::Minus(pair)),
            Purpose::Minus(pair) if partner(Purpose::Plus(pair)).is_some() => return None,
            _ => None,
        };
        (takes_raw_frames || second.is_some()).then_some(Group { band: shot.band, first, second })
    };
    shots.iter().enumerate().filter_map(group).collect()
}

impl Window {
    /// The window of `shots`, unless the filter can use none of them. `error_scale` multiplies the
    /// variance of the mirror errors that are not learned.
    pub fn new(
        shots: &[Shot],
        belief: &Belief,
        mirrors: &Mirrors,
        options: &Options,
        error_scale: f64,
        context: &Context<'_>,
    ) -> Result<Option<Self>> {
        let groups = groups(shots, options.raw_frames);
        if groups.is_empty() {
            return Ok(None);
        }
        let mut selected = Vec::new();
        let mut select = |range: Range<usize>| {
            let start = selected.len();
            selected.extend(range);
            start..selected.len()
        };
        let bands = 0..context.layout.bands.len();
        let is_exposed = |band: usize| groups.iter().any(|group| group.band == band);
        let fields: Vec<_> = bands
            .clone()
            .map(|band| select(if is_exposed(band) { mirrors.basis.band_range(band) } else { 0..0 }))
            .collect();
        let lights: Vec<_> = bands
            .map(|band| {
                let (first, samples) = (belief.incoherent_range().start, context.layout.band_range(band));
                (is_exposed(band) && !belief.incoherent.is_empty())
                    .then(|| select(first + samples.start..first + samples.end))
            })
            .collect();

        let (mut measurements, mut probes, mut unknowns) = (Vec::new(), Vec::new(), selected.len());
        for &Group { band, first, second } in &groups {
            let shape = match second {
                Some(second) => &(&*shots[first].command - &*shots[second].command) * 0.5,
                None => &*shots[first].command - context.command,
            };
            let is_uncertain = options.measurement_noise == MeasurementNoise::PerPixel && shape.peak_nm() > 0.0;
            let mut probe = None;
            if is_uncertain {
                let rows =
                    leading_rows(&shape, mirrors.reduced()?, mirrors.basis.band_range(band), NEGLECTED_PROBE_ERROR);
                (probe, unknowns) = (Some(unknowns..unknowns + rows.len()), unknowns + rows.len());
                probes.push(Move { command: shape, rows });
            }
            let mut measure = |weights: &[f64]| {
                let frames = [Some(first), second].into_iter().flatten().zip([1.0, -1.0]).zip(weights);
                let terms = frames.map(|((shot, sign), &weight)| Term { shot, weight, sign }).collect();
                let (field, incoherent, probe) = (fields[band].clone(), lights[band].clone(), probe.clone());
                measurements.push(Measurement { band, terms, field, incoherent, probe });
            };
            // A pair's difference is free of |E|² and of b, so it is measured apart from the sum.
            if second.is_some() {
                measure(&[1.0, -1.0]);
            }
            if options.raw_frames {
                measure(&[1.0, 1.0]);
            }
        }

        let (covariances, probe_fields) = linalg::both(
            || covariances(&selected, &probes, belief, mirrors, error_scale),
            || probe_fields(shots, mirrors, context),
        );
        let ((prior, cross), probe_fields) = (covariances?, probe_fields?);
        Ok(Some(Self { shots: shots.to_vec(), probe_fields, measurements, selected, prior, cross }))
    }

    /// The point before any frame is seen.
    pub fn prior_point(&self) -> Point {
        let unknowns = 0..self.prior.nrows();
        Point { mean: vec![0.0; unknowns.len()], variance: unknowns.map(|index| self.prior[(index, index)]).collect() }
    }

    /// The measured value of each row. It is NaN where a frame misses the pixel.
    pub fn measured(&self, frames: &[Frame], layout: &Layout) -> Vec<f64> {
        let image = |measurement: &Measurement| {
            let pixel = |pixel: usize| {
                measurement.terms.iter().map(|term| term.weight * frames[term.shot].contrast[pixel]).sum()
            };
            (0..layout.hole.len()).map(pixel).collect::<Vec<f64>>()
        };
        self.measurements.iter().flat_map(image).collect()
    }

    /// The best straight line through the measurement over the spread of `point`. What the line
    /// misses, the squares and products of the unknowns' errors, enters as a mean and as noise.
    pub fn linearise(
        &self,
        point: &Point,
        belief: &Belief,
        mirrors: &Mirrors,
        noise: MeasurementNoise,
        outside_variance: f64,
        layout: &Layout,
    ) -> Linear {
        let pixels = layout.hole.len();
        let mut slopes = Mat::zeros(pixels * self.measurements.len(), self.prior.nrows());
        let (mut expected, mut variance) = (Vec::new(), Vec::new());
        for (number, measurement) in self.measurements.iter().enumerate() {
            let (band, samples) = (measurement.band, layout.band_range(measurement.band));
            let error_in = |range: Option<&Range<usize>>| match range {
                Some(range) => (
                    mirrors.basis.expand_in_band(&point.mean[range.clone()], band),
                    point.variance[range.clone()].iter().sum::<f64>().max(0.0) / pixels as f64,
                ),
                None => (vec![Complex64::ZERO; pixels], 0.0),
            };
            let (field_error, field_variance) = error_in(Some(&measurement.field));
            let (probe_error, probe_variance) = error_in(measurement.probe.as_ref());
            let [plain, odd, even] = [0, 1, 2].map(|power| measurement.moment(power));
            let precision = if plain == 0.0 { DIFFERENCE_PRECISION } else { INTENSITY_PRECISION };
            // Those terms are smooth speckle, so neighbouring pixels do not average them away.
            let oversampling = (pixels as f64 / measurement.field.len() as f64).max(1.0);
            let squares = (plain * field_variance).powi(2) + (even * probe_variance).powi(2);
            let products = 2.0 * odd * odd * field_variance * probe_variance;
            let caution =
                if odd == 0.0 || measurement.probe.is_none() { SIGNLESS_CAUTION } else { SINGLE_FRAME_CAUTION };
            let curvature = oversampling * (caution * squares + products);

            let (mut along_field, mut along_probe) = (Vec::with_capacity(pixels), Vec::with_capacity(pixels));
            for (pixel, sample) in samples.enumerate() {
                let light = measurement.incoherent.as_ref();
                let light = light.map_or(0.0, |range| belief.incoherent[sample] + point.mean[range.start + pixel]);
                let (mut value, mut camera, mut field_slope, mut probe_slope) =
                    (0.0, 0.0, Complex64::ZERO, Complex64::ZERO);
                for &Term { shot, weight, sign } in &measurement.terms {
                    let field = belief.field[sample]
                        + field_error[pixel]
                        + self.probe_fields[shot][pixel]
                        + sign * probe_error[pixel];
                    let intensity = field.norm_sqr() + field_variance + probe_variance + light;
                    let shot_noise_of = if noise == MeasurementNoise::PerPixel { intensity } else { 0.0 };
                    value += weight * intensity;
                    camera += layout.camera.variance(shot_noise_of, self.shots[shot].exposure_s)
                        + (precision * shot_noise_of).powi(2);
                    field_slope += 2.0 * weight * field;
                    probe_slope += 2.0 * weight * sign * field;
                }
                expected.push(value);
                variance.push(camera + curvature + field_slope.norm_sqr() * outside_variance / 2.0);
                along_field.push(field_slope);
                along_probe.push(probe_slope);
            }

            let (first_row, fields) = (number * pixels, mirrors.basis.band_matrix(band));
            for (range, along) in [(Some(&measurement.field), along_field), (measurement.probe.as_ref(), along_probe)] {
                for (basis_field, unknown) in range.cloned().into_iter().flatten().enumerate() {
                    let column = &mut slopes.col_as_slice_mut(unknown)[first_row..][..pixels];
                    let (real, imaginary) = linalg::column_of(fields, basis_field).split_at(pixels);
                    for (((slope, along), re), im) in column.iter_mut().zip(&along).zip(real).zip(imaginary) {
                        *slope = along.re * re + along.im * im;
                    }
                }
            }
            for (pixel, unknown) in measurement.incoherent.clone().into_iter().flatten().enumerate() {
                slopes[(first_row + pixel, unknown)] = plain;
            }
        }
        Linear { slopes, expected, variance }
    }

    /// The force that turns the most probable unknowns into their mean: −Σ ∇²h K, summed over rows.
    ///
    /// A pair measures the product of field and probe. Left alone, the fit would make the probe too
    /// bright, since a fainter field is more probable; but fainter fields are also fewer.
    pub fn curvature_force(&self, gain: &Gain, weights: &[f64], mirrors: &Mirrors, layout: &Layout) -> Vec<f64> {
        let (pixels, mut force) = (layout.hole.len(), vec![0.0; self.prior.nrows()]);
        for (number, measurement) in self.measurements.iter().enumerate() {
            let (fields, first_row) = (mirrors.basis.band_matrix(measurement.band), number * pixels);
            let (real, imaginary) = fields.split_at_row(pixels);
            let [plain, odd, even] = [0, 1, 2].map(|power| measurement.moment(power));
            let blocks = [(Some(&measurement.field), [plain, odd]), (measurement.probe.as_ref(), [odd, even])];
            for (range, couplings) in blocks {
                let Some(range) = range else { continue };
                // How each row moves this block's field at the row's own pixel.
                let gains = gain.transposed(self.prior.as_ref(), first_row..first_row + pixels, range.clone());
                let moved = [real, imaginary].into_iter().flat_map(|part| linalg::row_dots(gains.as_ref(), part));
                let moved: Vec<f64> =
                    moved.zip(weights[first_row..][..pixels].iter().cycle()).map(|(a, b)| a * b).collect();
                let moved = linalg::apply(fields.transpose(), &moved);
                for ((target, _), coupling) in blocks.iter().zip(couplings) {
                    target
                        .cloned()
                        .into_iter()
                        .flatten()
                        .zip(&moved)
                        .for_each(|(index, moved)| force[index] -= 2.0 * coupling * moved);
                }
            }
        }
        force
    }
}

fn probe_fields(shots: &[Shot], mirrors: &Mirrors, context: &Context<'_>) -> Result<Vec<Vec<Complex64>>> {
    let mut fields = vec![Vec::new(); shots.len()];
    for band in 0..context.layout.bands.len() {
        let in_band = || shots.iter().enumerate().filter(|(_, shot)| shot.band == band);
        let targets: Vec<&Command> = in_band().map(|(_, shot)| &*shot.command).collect();
        in_band()
            .zip(mirrors.changes(context.command, &targets, band)?)
            .for_each(|((shot, _), field)| fields[shot] = field);
    }
    Ok(fields)
}

/// The covariance of the unknowns, and that of the state with them.
fn covariances(
    selected: &[usize],
    probes: &[Move],
    belief: &Belief,
    mirrors: &Mirrors,
    error_scale: f64,
) -> Result<(Mat<f64>, Mat<f64>)> {
    let (state, own) = (&belief.covariance, selected.len());
    let extra: usize = probes.iter().map(|probe| probe.rows.len()).sum();
    let (mut prior, mut cross) = (Mat::zeros(own + extra, own + extra), Mat::zeros(state.nrows(), own + extra));
    for (unknown, &index) in selected.iter().enumerate() {
        cross.col_as_slice_mut(unknown).copy_from_slice(state.col_as_slice(index));
    }
    if extra > 0 {
        let effects = mirrors.effects(probes)?;
        let (learned, range) = (effects.of_learned(), belief.learned_range());
        linalg::add_product(
            cross.subcols_mut(own, extra),
            1.0,
            state.subcols(range.start, range.len()),
            learned.transpose(),
        );
        let mut block = prior.submatrix_mut(own, own, extra, extra);
        let through_learned = cross.submatrix(range.start, own, range.len(), extra);
        linalg::add_symmetric(block.as_mut(), 1.0, learned.as_ref(), through_learned.transpose());
        linalg::add_scaled(block, error_scale, effects.noise().as_ref());
    }
    for column in 0..own + extra {
        let from = cross.col_as_slice(column);
        prior.col_as_slice_mut(column).iter_mut().zip(selected).for_each(|(entry, &index)| *entry = from[index]);
    }
    let (above, below) = prior.split_at_row_mut(own);
    below.subcols_mut(0, own).copy_from(above.subcols(own, extra).transpose());
    Ok((prior, cross))
}
