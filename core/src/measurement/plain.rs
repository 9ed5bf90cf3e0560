//! What a frame with no probe says of the field.
//!
//! A change δ of the field changes a pixel's light by 2 Re(E* δ), so such a frame shows δ wherever E is bright and known.
//! Outside a dug hole the speckles are that E, which is linear dark field control. Behind a pinhole in the Lyot stop
//! the pinhole's wave is, which is the self-coherent camera.

use std::sync::Arc;

use crate::linalg::{self, Limits};
use crate::{Command, Complex64, Error, Fittable, HolePixel, Layout, Model, NoiseModel, Result};

/// The pixels that are watched, over those of the hole: itself, its image through the star, and as many again around
/// those. A ripple lights only those two, so the rest of the camera says little of the hole.
const WATCHED_PER_HOLE_PIXEL: usize = 3;
/// The rms phase of the aberrations that stand for a bench's own outside a dug hole.
const SPECKLE_RAD: f64 = 0.1;
const SEARCH: Limits = Limits { most_steps: 200, tolerance: 1e-4 };

impl Layout {
    /// The pixels that tell of the hole when there is no probe: its own, and then the nearest to it and to its image through
    /// the star, as far as the mirrors reach. They are in the order of a frame.
    pub fn watched_pixels(&self) -> Vec<HolePixel> {
        let camera = &self.camera;
        let reach = self.mirrors.iter().map(|mirror| 0.5 / mirror.pitch()).fold(0.0, f64::max);
        let pixel_at = |column: f64, row: f64| {
            let is_within = |place: f64, length: usize| (0.0..length as f64).contains(&place);
            let index = (is_within(column, camera.width) && is_within(row, camera.height))
                .then(|| row as usize * camera.width + column as usize)?;
            let (x, y) = camera.position(index);
            (x.abs().max(y.abs()) <= reach).then_some(index)
        };
        let place = |index: usize| ((index % camera.width) as f64, (index / camera.width) as f64);
        let mut is_watched = vec![false; camera.pixels()];
        let mut found: Vec<usize> = self.hole.iter().map(|pixel| pixel.index).collect();
        found.iter().for_each(|&index| is_watched[index] = true);
        // Breadth first, from the hole's pixels and their images.
        let (star, most, mut next) = (camera.star_pixel, WATCHED_PER_HOLE_PIXEL * found.len(), 0);
        let images = found.iter().map(|&index| place(index)).map(|(x, y)| (2.0 * star.0 - x, 2.0 * star.1 - y));
        let mut candidates: Vec<(f64, f64)> = images.map(|(x, y)| (x.round(), y.round())).collect();
        loop {
            let new = candidates.drain(..).filter_map(|(column, row)| pixel_at(column, row));
            found.extend(new.filter(|&index| !std::mem::replace(&mut is_watched[index], true)));
            let Some(&index) = found.get(next).filter(|_| found.len() < most) else { break };
            let (x, y) = place(index);
            candidates.extend([(x - 1.0, y), (x + 1.0, y), (x, y - 1.0), (x, y + 1.0)]);
            next += 1;
        }
        found.sort_unstable();
        found.into_iter().map(|index| HolePixel::new(camera, index, 1.0)).collect()
    }
}

/// The model over the [watched pixels](Layout::watched_pixels), and the place among those of each pixel of the hole.
pub(crate) fn watching(model: &dyn Model) -> Result<(Arc<dyn Model>, Vec<usize>)> {
    let optics = model.fittable().ok_or_else(|| {
        Error::input("frames with no probe are read by the light outside the hole, which this model does not have")
            .advise("use `model: Optics()`")
    })?;
    let pixels = model.layout().watched_pixels();
    let places =
        model.layout().hole.iter().map(|own| pixels.partition_point(|pixel| pixel.index < own.index)).collect();
    Ok((optics.over_pixels(pixels)?, places))
}

/// The share of a random aberration's light in the hole that plain frames can account for, with the mirrors flat or in a
/// hole that `is_dug`.
pub(crate) fn share_seen(model: &dyn Model, is_dug: bool) -> Result<f64> {
    // The speckles' own light is far brighter than what they change in the known field's. Only fringes can be told from it.
    if !is_dug && !model.fittable().is_some_and(Fittable::makes_fringes) {
        return Ok(0.0);
    }
    let (model, places) = watching(model)?;
    let (layout, band) = (model.layout(), model.layout().middle_band());
    let flat = Command::flat(layout.actuators());
    let jacobian = model.jacobian_operator(&flat);
    let height_nm = SPECKLE_RAD * layout.wavelength_nm / (4.0 * std::f64::consts::PI);
    // Chirps have flat spectra.
    let chirp = |rate: f64| &Command::chirp(flat.len(), rate) * height_nm;
    let mut known = model.band_field(&if is_dug { chirp(2.0) } else { flat.clone() }, band);
    places.iter().filter(|_| is_dug).for_each(|&place| known[place] = Complex64::ZERO);

    let of = |heights: &[f64]| jacobian.apply_in_band(heights, band);
    let (aberration, camera) = (chirp(1.0), &layout.camera);
    let speckles = of(&aberration);
    // Speckles are known only so well, and a pinhole's wave has the photon noise of the speckles that it lies on.
    let change = layout.contrast(&speckles);
    let variance = |(known, speckle): (&Complex64, &Complex64)| match is_dug {
        true => {
            camera.variance(known.norm_sqr(), camera.exposure_s)
                + 2.0 * NoiseModel::UNMODELLED_SHARE * known.norm_sqr() * change
        }
        false => camera.variance((known + speckle).norm_sqr(), camera.exposure_s),
    };
    let weights = Vec::from_iter(known.iter().zip(&speckles).map(variance).map(f64::recip));
    // Hᵀ R⁻¹ H × heights, over the prior's precision.
    let informed = |heights: &[f64]| -> Vec<f64> {
        let pull = |((known, change), weight): ((&Complex64, Complex64), &f64)| {
            4.0 * height_nm * height_nm * weight * (known.conj() * change).re * known
        };
        let pulls: Vec<Complex64> = known.iter().zip(of(heights)).zip(&weights).map(pull).collect();
        jacobian.adjoint_product(&pulls, band).iter().map(|pull| pull.re).collect()
    };
    let curvature = |heights: &[f64]| linalg::plus(informed(heights), 1.0, heights);
    let found = of(&linalg::conjugate_gradients(informed(&aberration), curvature, <[f64]>::to_vec, SEARCH));
    let left = |share: f64| places.iter().map(|&at| (speckles[at] - share * found[at]).norm_sqr()).sum::<f64>();
    Ok(1.0 - left(1.0) / left(0.0))
}
