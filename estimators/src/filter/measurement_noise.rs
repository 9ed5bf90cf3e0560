//! R: the variance of all in z that the linearised measurement leaves out.

use darkhole_core::NoiseModel;

use super::measurement::{Image, Line, Mean, Measurement, Point, Row};
use super::options::MeasurementNoise;

/// The variance of squared errors is inflated by at least these factors, as their tails are far from Gaussian. More is
/// safer, and takes more frames. An image without a probe's sign in it (a pair's sum, an unprobed frame) cannot tell E
/// from −E, and could lock the filter onto the wrong one, so it counts only once the field is well known.
const SINGLE_FRAME_INFLATION: f64 = 4.0;
const SIGNLESS_INFLATION: f64 = 300.0;

#[derive(Clone, Copy)]
pub(super) struct RowNoise<'a> {
    pub frames: NoiseModel<'a>,
    /// The factor on the errors that the pixels of a speckle share, which a diagonal R would let average away.
    pub oversampling: f64,
    pub kind: MeasurementNoise,
    /// The adaptive factor on R.
    pub scale: f64,
    pub outside_variance: f64,
}

/// A measurement as it has been linearised.
pub(super) struct Linearised<'a> {
    pub measurement: &'a Measurement,
    pub mean: Mean<'a>,
    pub point: &'a Point,
    /// The mean |error|² of each unknown that the fit cannot find.
    pub unfitted: &'a [f64],
    pub line: &'a Line,
}

impl RowNoise<'_> {
    /// The diagonal of R.
    pub fn variances(&self, linear: &Linearised<'_>) -> Vec<f64> {
        let Linearised { measurement, mean: Mean { layout, light, .. }, .. } = *linear;
        let oversampling = self.oversampling;
        let mut variances = Vec::with_capacity(linear.line.expected.len());
        for (image, rows) in measurement.images.iter().zip(linear.line.rows.chunks(layout.hole.len())) {
            let curvature = curvature(image, linear, oversampling);
            let probe_error = oversampling * image.probe.map_or(0.0, |probe| linear.unfitted[probe]);
            for pixel in 0..layout.hole_pixels() {
                let estimated = light.get(image.band * layout.hole_pixels() + pixel).copied().unwrap_or(0.0);
                let unexpected = (self.frames.unmodulated(image.band, pixel) - estimated.max(0.0)).max(0.0);
                let of_frame = |shot: usize| {
                    let light = match self.kind {
                        MeasurementNoise::PerPixel => linear.line.intensities[shot][pixel] + unexpected,
                        MeasurementNoise::Constant => 0.0,
                    };
                    let variance =
                        if measurement.is_differential { NoiseModel::of_camera } else { NoiseModel::of_frame };
                    variance(&self.frames, light, measurement.shots[shot].exposure_s)
                };
                let camera: f64 = image.terms.iter().map(|term| of_frame(term.shot)).sum();
                let of_field = |row: &Row| {
                    row.along_field.norm_sqr() * self.outside_variance + row.along_probe.norm_sqr() * probe_error
                };
                // The errors are those of all a mixture's fields together, and may lie in any one of them.
                let fields: f64 = rows[pixel..].iter().step_by(layout.hole_pixels()).map(of_field).sum();
                let fields = fields * layout.fields_per_pixel() as f64;
                variances.push(self.scale * (camera + curvature + fields / 2.0));
            }
        }
        variances
    }
}

/// The variance of the second-order terms: the squares and products of the unknowns' errors.
fn curvature(image: &Image, linear: &Linearised<'_>, oversampling: f64) -> f64 {
    let [plain, odd, even] = image.moments();
    let variance_of = |unknown: usize| linear.point.variances[unknown];
    let (field, probe) = (variance_of(image.field), image.probe.map_or(0.0, variance_of));
    // A differential measurement has only pixels whose known field gives the sign.
    let is_signless = (odd == 0.0 || image.probe.is_none()) && !linear.measurement.is_differential;
    let inflation = if is_signless { SIGNLESS_INFLATION } else { SINGLE_FRAME_INFLATION };
    let (squares, products) = ((plain * field).powi(2) + (even * probe).powi(2), 2.0 * odd * odd * field * probe);
    inflation.max(oversampling) * squares + oversampling * products
}
