//! The sizes, positions and limits of an instrument: all that a plugin needs besides its optics.

use std::ops::Range;

use crate::{Command, Complex64, Disturbances, Emccd, MirrorUncertainty, Overheads, Voltages};

/// What there is to command and to measure.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Layout {
    /// The λ₀ of λ₀/D.
    pub wavelength_nm: f64,
    /// The bands that frames are taken in.
    pub bands: Vec<Band>,
    /// The deformable mirrors, in the order that the light meets them.
    pub mirrors: Vec<MirrorLayout>,
    /// The science camera.
    pub camera: CameraLayout,
    /// The pixels of the dark hole, row by row.
    pub hole: Vec<HolePixel>,
    /// Each of those pixels' weight in the scoring region, if there is one. It plays no part in the digging.
    pub score_weights: Option<Vec<f64>>,
    /// The modes that another sensor reads, each as the command that one unit of it resembles.
    pub sensor_modes: Vec<Command>,
    /// The modes of the wavefront that are known to change with time. A run folder does not store them.
    pub disturbances: Disturbances,
    /// The count rate at a contrast of 1 on a star of magnitude 0, if the instrument says.
    pub zero_point_counts_per_s: Option<f64>,
    /// What the bench spends besides exposing.
    pub overheads: Overheads,
    /// What each field of a mixture comes from. Empty for one field.
    pub(crate) causes: Vec<&'static str>,
}

/// One filter.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Band {
    /// Its wavelength.
    pub wavelength_nm: f64,
    /// Its weight in the mean contrast. Only ratios matter.
    pub weight: f64,
}

/// One deformable mirror. Its actuators are numbered from 0, row by row.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MirrorLayout {
    /// Actuators in a row.
    pub width: usize,
    /// Rows of actuators.
    pub height: usize,
    /// The step from one column to the next, as (x, y) in pupil diameters.
    pub column_step: (f64, f64),
    /// The step from one row to the next, likewise.
    pub row_step: (f64, f64),
    /// Where the middle of the grid lies, likewise.
    pub centre: (f64, f64),
    /// The greatest height or depth that any actuator may be given.
    pub max_height_nm: f64,
    /// The greatest difference between actuators that touch at an edge or a corner.
    pub max_neighbour_nm: f64,
    /// Places in the grid that have no actuator.
    pub absent: Vec<usize>,
    /// Actuators that stay at the flat.
    pub dead: Vec<usize>,
    /// Groups of actuators that move as one.
    pub tied: Vec<Vec<usize>>,
    /// Its voltages and their limits, if they are known. Tied actuators then share a voltage, not a height.
    pub voltages: Option<Voltages>,
    /// How well it is known, if its instrument was fitted. See [`Context::uncertainty`](crate::Context::uncertainty).
    pub uncertainty: Option<MirrorUncertainty>,
}

/// The science camera.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CameraLayout {
    /// Pixels in a row.
    pub width: usize,
    /// Rows of pixels.
    pub height: usize,
    /// The plate scale at λ₀.
    pub pixels_per_lambda_d: f64,
    /// The star's (column, row), counted from the first pixel's centre.
    pub star_pixel: (f64, f64),
    /// The count rate of a pixel at a contrast of 1.
    pub peak_counts_per_s: f64,
    /// The rms noise of one pixel in one frame.
    pub read_noise_counts: f64,
    /// The count rate of a pixel in the dark, which is subtracted from each frame.
    pub dark_counts_per_s: f64,
    /// A pixel with this many counts is missing.
    pub saturation_counts: f64,
    /// The length of a frame.
    pub exposure_s: f64,
    /// The places in a frame of the pixels that always count as missing.
    pub bad_pixels: Vec<usize>,
    /// How it is read, if it multiplies its electrons.
    pub emccd: Option<Emccd>,
}

/// One pixel of the dark hole.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct HolePixel {
    /// Its place in a frame: row × width + column.
    pub index: usize,
    /// Its (x, y) from the star, in λ₀/D.
    pub position: (f64, f64),
    /// Its weight in the mean contrast. Only ratios matter.
    pub weight: f64,
}

impl Layout {
    /// A layout with one band, at `wavelength_nm`, and no other sensor.
    pub fn new(wavelength_nm: f64, mirrors: Vec<MirrorLayout>, camera: CameraLayout, hole: Vec<HolePixel>) -> Self {
        let (bands, overheads) = (vec![Band::new(wavelength_nm, 1.0)], Overheads::default());
        Self {
            wavelength_nm,
            bands,
            mirrors,
            camera,
            hole,
            score_weights: None,
            sensor_modes: Vec::new(),
            disturbances: Disturbances::default(),
            zero_point_counts_per_s: None,
            overheads,
            causes: Vec::new(),
        }
    }

    /// Whether a command, a frame and a field of `other` fit this one too.
    pub fn has_sizes_of(&self, other: &Self) -> bool {
        let sizes = |layout: &Self| {
            let mirrors: Vec<_> = layout.mirrors.iter().map(|mirror| (mirror.width, mirror.height)).collect();
            let hole: Vec<_> = layout.hole.iter().map(|pixel| pixel.index).collect();
            (mirrors, layout.camera.width, layout.camera.height, hole, layout.bands.len())
        };
        sizes(self) == sizes(other)
    }

    /// The band that is nearest λ₀.
    pub fn middle_band(&self) -> usize {
        let distance = |band: &usize| (self.bands[*band].wavelength_nm - self.wavelength_nm).abs();
        (0..self.bands.len()).min_by(|a, b| distance(a).total_cmp(&distance(b))).unwrap_or(0)
    }

    /// The spatial frequency (x, y) that lights each dark-hole pixel in one band, in cycles across the pupil.
    pub fn frequencies(&self, band: usize) -> Vec<(f64, f64)> {
        let scale = self.wavelength_nm / self.bands[band].wavelength_nm;
        self.hole.iter().map(|pixel| (scale * pixel.position.0, scale * pixel.position.1)).collect()
    }

    /// The layout of a [`Model::mixture`](crate::Model::mixture) with a field for each of these causes, such as
    /// `"bandwidth"`. The first is the mean, which probes modulate.
    ///
    /// Its hole lists the pixels once for each field. Each field is multiplied by the root of their number, so that
    /// [`Layout::contrast`] is that of them all, and a pixel's contrast is the mean of its |fields|².
    #[must_use]
    pub fn mixed(&self, causes: Vec<&'static str>) -> Self {
        let score_weights = self.score_weights.as_ref().map(|weights| weights.repeat(causes.len()));
        Self { hole: self.hole.repeat(causes.len()), score_weights, causes, ..self.clone() }
    }

    /// How many fields add in intensity at each pixel: 1, unless it is [`mixed`](Self::mixed).
    pub fn fields_per_pixel(&self) -> usize {
        self.causes.len().max(1)
    }

    /// The camera's pixels in the dark hole.
    pub fn hole_pixels(&self) -> usize {
        self.hole.len() / self.fields_per_pixel()
    }

    /// The hole's area in (λ/D)², which is about its number of speckles in each band.
    pub fn hole_speckles(&self) -> f64 {
        self.hole_pixels() as f64 / self.camera.pixels_per_lambda_d.powi(2)
    }

    /// About how many real numbers describe the field in all bands: two complex ones to each (λ/D)², once the hole's
    /// edges are counted, or one to a pixel that is larger.
    pub fn coefficients(&self) -> f64 {
        (self.hole_pixels() * self.bands.len()) as f64 * (4.0 / self.camera.pixels_per_lambda_d.powi(2)).min(2.0)
    }

    /// The length of a [`Command`].
    pub fn actuators(&self) -> usize {
        self.mirrors.iter().map(MirrorLayout::actuators).sum()
    }

    /// The part of a [`Command`] that moves one mirror.
    pub fn mirror_range(&self, mirror: usize) -> Range<usize> {
        let start = self.mirrors[..mirror].iter().map(MirrorLayout::actuators).sum();
        start..start + self.mirrors[mirror].actuators()
    }

    /// The length of a field: dark-hole pixels × bands.
    pub fn samples(&self) -> usize {
        self.hole.len() * self.bands.len()
    }

    /// The part of a field that lies in one band.
    pub fn band_range(&self, band: usize) -> Range<usize> {
        band * self.hole.len()..(band + 1) * self.hole.len()
    }

    /// Each sample's share of the mean contrast. They sum to 1.
    pub fn weights(&self) -> Vec<f64> {
        let weights: Vec<f64> =
            self.bands.iter().flat_map(|band| self.hole.iter().map(|pixel| band.weight * pixel.weight)).collect();
        let total: f64 = weights.iter().sum();
        weights.into_iter().map(|weight| weight / total).collect()
    }

    /// The weighted mean of one value for each sample, leaving out those that are not finite.
    /// It is NaN if none is.
    pub fn mean(&self, values: impl IntoIterator<Item = f64>) -> f64 {
        weighted_mean(self.weights(), values)
    }

    /// [`Layout::mean`] over the scoring region, if there is one and any of it is known.
    pub fn score(&self, values: impl IntoIterator<Item = f64>) -> Option<f64> {
        let pixels = self.score_weights.as_ref()?;
        let weights = self.bands.iter().flat_map(|band| pixels.iter().map(|weight| band.weight * weight));
        Some(weighted_mean(weights, values)).filter(|mean| mean.is_finite())
    }

    /// The mean contrast of a field.
    pub fn contrast(&self, field: &[Complex64]) -> f64 {
        self.mean(field.iter().map(Complex64::norm_sqr))
    }
}

fn weighted_mean(weights: impl IntoIterator<Item = f64>, values: impl IntoIterator<Item = f64>) -> f64 {
    let known = weights.into_iter().zip(values).filter(|(_, value)| value.is_finite());
    let (sum, total) = known.fold((0.0, 0.0), |(sum, total), (weight, value)| (sum + weight * value, total + weight));
    sum / total
}

impl Band {
    /// A band with a weight.
    pub fn new(wavelength_nm: f64, weight: f64) -> Self {
        Self { wavelength_nm, weight }
    }
}

impl MirrorLayout {
    /// A whole, centred, upright mirror without limits, whose pitch is given in pupil diameters.
    pub fn new(width: usize, height: usize, pitch: f64) -> Self {
        Self {
            width,
            height,
            column_step: (pitch, 0.0),
            row_step: (0.0, pitch),
            centre: (0.0, 0.0),
            max_height_nm: f64::INFINITY,
            max_neighbour_nm: f64::INFINITY,
            absent: Vec::new(),
            dead: Vec::new(),
            tied: Vec::new(),
            voltages: None,
            uncertainty: None,
        }
    }

    /// The places in its grid.
    pub fn actuators(&self) -> usize {
        self.width * self.height
    }

    /// Whether its heights are limited both ways, in nanometres or in volts.
    pub fn has_range(&self) -> bool {
        let is_limited = |voltages: &Voltages| voltages.range.0.is_finite() && voltages.range.1.is_finite();
        self.max_height_nm.is_finite() || self.voltages.as_ref().is_some_and(is_limited)
    }

    /// The distance between actuators, in pupil diameters.
    pub fn pitch(&self) -> f64 {
        self.column_step.0.hypot(self.column_step.1)
    }

    /// An actuator's (x, y), in pupil diameters.
    pub fn position(&self, actuator: usize) -> (f64, f64) {
        let column = (actuator % self.width) as f64 - (self.width - 1) as f64 / 2.0;
        let row = (actuator / self.width) as f64 - (self.height - 1) as f64 / 2.0;
        (
            self.centre.0 + column * self.column_step.0 + row * self.row_step.0,
            self.centre.1 + column * self.column_step.1 + row * self.row_step.1,
        )
    }
}

impl CameraLayout {
    /// A camera centred on the star that takes 10¹⁰ counts a second at the peak, for a second,
    /// with photon noise alone.
    pub fn new(width: usize, height: usize, pixels_per_lambda_d: f64) -> Self {
        Self {
            width,
            height,
            pixels_per_lambda_d,
            star_pixel: ((width as f64 - 1.0) / 2.0, (height as f64 - 1.0) / 2.0),
            peak_counts_per_s: 1e10,
            read_noise_counts: 0.0,
            dark_counts_per_s: 0.0,
            saturation_counts: f64::INFINITY,
            exposure_s: 1.0,
            bad_pixels: Vec::new(),
            emccd: None,
        }
    }

    /// The length of a frame.
    pub fn pixels(&self) -> usize {
        self.width * self.height
    }

    /// The (x, y) from the star, in λ₀/D, of the pixel at this place in a frame.
    pub fn position(&self, index: usize) -> (f64, f64) {
        let (column, row) = ((index % self.width) as f64, (index / self.width) as f64);
        ((column - self.star_pixel.0) / self.pixels_per_lambda_d, (row - self.star_pixel.1) / self.pixels_per_lambda_d)
    }

    /// The electrons that light and dark current made in a pixel with these counts. Only an EMCCD's differ.
    pub fn electrons(&self, counts: f64) -> f64 {
        self.emccd.as_ref().map_or(counts, |emccd| emccd.electrons(counts))
    }

    /// The variance of a pixel's electrons about this mean, without the read noise.
    pub fn shot_variance(&self, electrons: f64) -> f64 {
        self.emccd.as_ref().map_or(electrons, |emccd| emccd.variance(electrons))
    }

    /// The variance of faint light's electrons over Poisson's: 1, or more for an EMCCD.
    pub fn excess_variance(&self) -> f64 {
        self.emccd.as_ref().map_or(1.0, Emccd::excess_variance)
    }

    /// The contrast of a pixel with these counts, or NaN if it is saturated or not finite.
    pub fn contrast(&self, counts: f64, exposure_s: f64) -> f64 {
        if counts.is_finite() && counts < self.saturation_counts {
            (self.electrons(counts) / exposure_s - self.dark_counts_per_s) / self.peak_counts_per_s
        } else {
            f64::NAN
        }
    }

    /// The variance, in contrast², of a pixel's reading: (counts + read²) / (peak counts)², with an EMCCD's own law in
    /// place of the counts. It is at least that of one count, so that it can always be divided by.
    pub fn variance(&self, contrast: f64, exposure_s: f64) -> f64 {
        let peak_counts = self.peak_counts_per_s * exposure_s;
        let counts = contrast.max(0.0) * peak_counts + self.dark_counts_per_s * exposure_s;
        (self.shot_variance(counts) + self.read_noise_counts.powi(2)).max(1.0) / peak_counts.powi(2)
    }
}

impl HolePixel {
    /// The pixel at `index` in a frame of `camera`.
    pub fn new(camera: &CameraLayout, index: usize, weight: f64) -> Self {
        Self { index, position: camera.position(index), weight }
    }
}
