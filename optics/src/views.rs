//! The instrument's planes as pictures, taken from what the light is really multiplied by.

use std::borrow::Cow;

use darkhole_core::Complex64;

use crate::Optics;
use crate::propagation::{FocalImage, FocalMask, Plane, centred, of_band};

/// Samples along each side of a focal mask's picture. It is even, so none lies on a vortex's core or a quadrant's edge.
const FOCAL_SAMPLES: usize = 256;
/// The half width of the picture of a mask that has no size of its own, in λ₀/D.
const USUAL_REACH: f64 = 4.0;

/// One plane's transmission.
#[derive(Clone, Debug)]
pub struct View {
    /// The setting that it comes from.
    pub name: &'static str,
    /// Whether its unit is λ₀/D. If not, that is D.
    pub is_focal: bool,
    /// In samples.
    pub width: usize,
    /// The (column, row) of the optical axis.
    pub centre: (f64, f64),
    /// Its sampling.
    pub samples_per_unit: f64,
    /// Row by row.
    pub values: Vec<Complex64>,
}

impl Optics {
    /// The planes that the light of one band meets, in order.
    pub fn views(&self, band: usize) -> Vec<View> {
        let (planes, camera) = (&self.imager.planes, &self.layout.camera);
        let pupil = |name, plane: Option<Cow<'_, Plane>>| {
            Some(View::centred(name, false, plane?.into_owned(), planes.diameter_samples))
        };
        let field_stop = of_band(&planes.field_stop, band).map(|stop| View {
            centre: camera.star_pixel,
            ..View::centred("field_stop", true, stop.clone(), camera.pixels_per_lambda_d)
        });
        let focal_mask = planes.focal_mask.as_ref().map(|mask| focal_view(mask, band));
        let views = [
            pupil("pupil.aperture", planes.built_aperture(band)),
            pupil("pupil.mask", planes.built_mask(band)),
            focal_mask,
            pupil("coronagraph.stop", planes.built_stop(band, self.layout.bands[band].wavelength_nm)),
            field_stop,
        ];
        views.into_iter().flatten().collect()
    }
}

impl View {
    fn centred(name: &'static str, is_focal: bool, plane: Plane, samples_per_unit: f64) -> Self {
        let centre = (-centred(0, plane.width), -centred(0, plane.height));
        Self { name, is_focal, width: plane.width, centre, samples_per_unit, values: plane.values }
    }
}

fn focal_view(mask: &FocalMask, band: usize) -> View {
    let drawn = |reach: f64, transmission: &dyn Fn(f64, f64) -> Complex64| {
        let per_unit = FOCAL_SAMPLES as f64 / (2.0 * reach);
        let place = |index| centred(index, FOCAL_SAMPLES) / per_unit;
        View::centred(
            "coronagraph",
            true,
            Plane::from_fn(FOCAL_SAMPLES, |x, y| transmission(place(x), place(y))),
            per_unit,
        )
    };
    match mask {
        FocalMask::Spot { radius, transmission } => {
            drawn(2.0 * radius, &|x, y| if x.hypot(y) <= *radius { *transmission } else { Complex64::ONE })
        }
        FocalMask::Vortex { charge } => drawn(USUAL_REACH, &|x, y| Complex64::cis(f64::from(*charge) * y.atan2(x))),
        FocalMask::FourQuadrant => drawn(USUAL_REACH, &|x, y| (x * y).signum().into()),
        FocalMask::Sampled(images) => {
            let FocalImage { image, centre, pixels_per_lambda_d, plate } = &images[band.min(images.len() - 1)];
            let at = |x: f64, y: f64| {
                let (column, row) =
                    ((centre.0 + x * pixels_per_lambda_d).round(), (centre.1 + y * pixels_per_lambda_d).round());
                let nearest = ((column as usize).min(image.width - 1), (row as usize).min(image.height - 1));
                let is_beyond = (nearest.0 as f64, nearest.1 as f64) != (column, row);
                plate.filter(|_| is_beyond).unwrap_or(image.at(nearest.0, nearest.1))
            };
            // A margin shows what lies beyond the image.
            drawn(0.6 * image.width.max(image.height) as f64 / pixels_per_lambda_d.abs(), &at)
        }
    }
}
