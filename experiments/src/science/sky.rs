//! Subtracting the starlight from each of a star's visits, and adding what is left on the sky.

use darkhole_core::{CameraLayout, HolePixel, Layout, Model, rolled};
use darkhole_folder::science::Method;
use darkhole_linalg::statistics::median;

use super::visit::{Mean, Visit};
use crate::planets::Scene;
use crate::throughput::separation;

/// A place in the hole, and its share in an interpolation.
type Corner = (usize, f64);

/// The part of the sky that a star's visits had in the dark hole.
pub struct Sky<'a> {
    /// The run's, with that for its hole. Its camera has the real one's pixels at a roll of 0, and reaches all round.
    layout: Layout,
    /// The pixels of the real hole.
    pixels: usize,
    own: Vec<&'a Visit>,
    others: Vec<&'a Visit>,
    /// For each of its own visits and each pixel of the sky, the camera's pixels about it. None if one is not the hole's.
    corners: Vec<Vec<Vec<Corner>>>,
}

/// One method's weighted sum of a star's visits. It is linear, so that a planet's image can go the way of the frames.
pub struct Combination<'a> {
    pub method: Method,
    sky: &'a Sky<'a>,
    /// For each visit, each sample of the real hole.
    layers: Vec<Vec<Sample>>,
    /// For each pixel of the sky, the weight that it has.
    totals: Vec<f64>,
}

/// What a method leaves at one sample of one visit.
struct Sample {
    light: f64,
    /// From the visit's earlier frames to its later ones.
    change: f64,
    variance: f64,
    weight: f64,
}

impl<'a> Sky<'a> {
    pub fn new(star: usize, visits: &'a [Visit], run: &Layout) -> Self {
        let (own, others): (Vec<_>, Vec<_>) = visits.iter().partition(|visit| visit.star == star);
        let (camera, scale) = (&run.camera, run.camera.pixels_per_lambda_d);
        let reach = (scale * run.hole.iter().map(separation).fold(0.0, f64::max)).ceil();
        let (fraction, mut layout) =
            ((camera.star_pixel.0.rem_euclid(1.0), camera.star_pixel.1.rem_euclid(1.0)), run.clone());
        let side = |fraction: f64| (2.0 * reach + 1.0 + fraction.ceil()) as usize;
        layout.camera = CameraLayout::new(side(fraction.0), side(fraction.1), scale);
        layout.camera.star_pixel = (reach + fraction.0, reach + fraction.1);
        let about =
            |visit: &Visit, pixel: &HolePixel| corners(rolled(pixel.position, visit.roll_deg), run).unwrap_or_default();
        let all = (0..layout.camera.pixels()).map(|index| HolePixel::new(&layout.camera, index, 1.0));
        layout.hole = all.filter(|pixel| own.iter().any(|visit| !about(visit, pixel).is_empty())).collect();
        let corners = own.iter().map(|visit| layout.hole.iter().map(|pixel| about(visit, pixel)).collect()).collect();
        Self { layout, pixels: run.hole.len(), own, others, corners }
    }

    pub fn grid(&self) -> &CameraLayout {
        &self.layout.camera
    }

    /// That of a method, if the frames allow it.
    pub fn combination(&self, method: Method) -> Option<Combination<'_>> {
        let layers: Vec<_> = (0..self.own.len()).map(|visit| self.layer(visit, method)).collect();
        let mut combination = Combination { method, sky: self, layers, totals: Vec::new() };
        combination.totals = combination.weighted(|_, _| 1.0);
        combination.totals.iter().any(|&total| total > 0.0).then_some(combination)
    }

    fn layer(&self, visit: usize, method: Method) -> Vec<Sample> {
        let own = self.own[visit];
        let at = |sample: usize| {
            let light = if method == Method::Coherent { own.incoherent[sample] } else { own.light[sample] };
            let merged = |visits: &mut dyn Iterator<Item = &&Visit>| {
                let mean = visits.map(|visit| visit.light[sample]).fold(Mean::default(), Mean::merged);
                (mean.value(), mean.variance())
            };
            let (subtracted, variance) = match method {
                Method::Sum | Method::Coherent => (0.0, 0.0),
                Method::Reference => merged(&mut self.others.iter()),
                Method::Roll => merged(&mut self.own.iter().filter(|other| other.roll_deg != own.roll_deg)),
            };
            let (left, band) = (light.value() - subtracted, &self.layout.bands[sample / self.pixels]);
            let weight = if left.is_finite() { band.weight * light.weight() } else { 0.0 };
            Sample { light: left, change: light.change(), variance: light.variance() + variance, weight }
        };
        (0..own.light.len()).map(at).collect()
    }
}

/// The pixels that give the light at a place on the camera by bilinear interpolation, if all are in the hole.
fn corners((x, y): (f64, f64), layout: &Layout) -> Option<Vec<Corner>> {
    let camera = &layout.camera;
    let neighbours = |star: f64, along: f64, length: usize| -> Option<Vec<Corner>> {
        // To single precision, so that a pixel's centre is not missed by the rounding of its position.
        let place = f64::from((star + along * camera.pixels_per_lambda_d + 1.0) as f32) - 1.0;
        let shares = [(place as usize, 1.0 - place.fract()), (place as usize + 1, place.fract())];
        let is_on_camera = (0.0..=(length - 1) as f64).contains(&place);
        is_on_camera.then(|| shares.into_iter().filter(|(_, share)| *share > 0.0).collect())
    };
    let (columns, rows) =
        (neighbours(camera.star_pixel.0, x, camera.width)?, neighbours(camera.star_pixel.1, y, camera.height)?);
    let corner = |(&(row, up), &(column, across)): (&Corner, &Corner)| {
        let place = layout.hole.binary_search_by_key(&(row * camera.width + column), |pixel| pixel.index).ok()?;
        Some((place, up * across))
    };
    rows.iter().flat_map(|row| columns.iter().map(move |column| (row, column))).map(corner).collect()
}

impl Combination<'_> {
    /// For each pixel of the sky, the weighted sum of a figure of each visit and sample.
    fn weighted(&self, figure: impl Fn(usize, usize) -> f64) -> Vec<f64> {
        let mut sums = vec![0.0; self.sky.layout.hole.len()];
        for (visit, (layer, corners)) in self.layers.iter().zip(&self.sky.corners).enumerate() {
            for (sum, corners) in sums.iter_mut().zip(corners) {
                for &(place, share) in corners {
                    let known =
                        (place..layer.len()).step_by(self.sky.pixels).filter(|&sample| layer[sample].weight > 0.0);
                    *sum += share * known.map(|sample| layer[sample].weight * figure(visit, sample)).sum::<f64>();
                }
            }
        }
        sums
    }

    /// The mean contrast, on the whole grid.
    pub fn image(&self) -> Vec<f64> {
        let (layout, sums) = (&self.sky.layout, self.weighted(|visit, sample| self.layers[visit][sample].light));
        let mut image = vec![f64::NAN; layout.camera.pixels()];
        layout
            .hole
            .iter()
            .zip(sums)
            .zip(&self.totals)
            .for_each(|((pixel, sum), total)| image[pixel.index] = sum / total);
        image
    }

    /// A sum over the root of its weight. Its noise is then the same where fewer visits had the sky in the hole.
    fn evened(&self, figure: impl Fn(usize, usize) -> f64) -> Vec<f64> {
        self.weighted(figure).into_iter().zip(&self.totals).map(|(sum, total)| sum / total.sqrt()).collect()
    }

    /// The same of a figure less its median in each visit and band, since a background is no source.
    fn levelled(&self, figure: fn(&Sample) -> f64) -> Vec<f64> {
        let medians =
            |layer: &Vec<Sample>| layer.chunks(self.sky.pixels).map(|band| median(band.iter().map(figure))).collect();
        let medians: Vec<Vec<f64>> = self.layers.iter().map(medians).collect();
        self.evened(|visit, sample| figure(&self.layers[visit][sample]) - medians[visit][sample / self.sky.pixels])
    }

    /// What there is to search. `source` is [`Self::source`].
    pub fn scene<'b>(&'b self, source: &'b dyn Fn((f64, f64)) -> Vec<f64>, false_alarm_rate: f64) -> Scene<'b> {
        let (light, change) = (self.levelled(|sample| sample.light), self.levelled(|sample| sample.change));
        // Interpolation smooths the noise but keeps its sum over a core, so each pixel is given its corners' mean variance.
        let sums =
            self.weighted(|visit, sample| self.layers[visit][sample].variance * self.layers[visit][sample].weight);
        let variance = sums.into_iter().zip(&self.totals).map(|(sum, total)| sum / total).collect();
        Scene {
            layout: &self.sky.layout,
            light,
            change,
            variance,
            white_share: 1.0,
            source,
            false_alarm_rate,
            is_lenient: false,
        }
    }

    /// What a source as bright as the star, at this place on the sky, adds to the scene. The other rolls take some of it.
    pub fn source(&self, model: &dyn Model, position: (f64, f64)) -> Vec<f64> {
        let own = &self.sky.own;
        let images: Vec<_> = own.iter().map(|visit| model.point_source(rolled(position, visit.roll_deg))).collect();
        self.evened(|visit, sample| {
            if self.method != Method::Roll {
                return images[visit][sample];
            }
            let others = || {
                (0..own.len()).filter(|&other| other != visit).map(|other| (other, own[other].light[sample].weight()))
            };
            let sum: f64 = others().map(|(other, weight)| weight * images[other][sample]).sum();
            images[visit][sample] - sum / others().map(|(_, weight)| weight).sum::<f64>()
        })
    }
}
