//! Neighbouring pixels that are measured as one.
//!
//! An image has no detail finer than half a λ/D, so a finer camera adds rows to H and unknowns to b, and little else. The
//! sum of a bin's pixels is a measurement like any other, and only the bin's mean light is in the covariance. How the
//! light differs within the bin does not enter that sum, so it is estimated afterwards, from what the fit leaves.

use std::collections::BTreeMap;

use darkhole_core::Layout;
use darkhole_linalg::Mat;

use super::Full;
use crate::filter::covariance::{Problem, Solution};
use crate::filter::options::{MeasurementNoise, Options};

/// Unless the settings say, pixels are binned once there are more than this in all bands together. With fewer, an
/// iteration is quick without.
const MOST_SINGLE_SAMPLES: usize = 1000;

pub(super) struct Bins {
    of_pixel: Vec<usize>,
    members: Vec<Vec<usize>>,
}

/// What a measurement says of the light within the bins.
#[derive(Default)]
pub(crate) struct Details {
    /// For each band and pixel. It sums to zero over each bin.
    pub change: Vec<f64>,
    /// For each band and bin, the variance that each pixel would have if their errors were independent.
    pub variances: Vec<f64>,
}

impl Bins {
    pub fn new(options: &Options, layout: &Layout) -> Self {
        let is_large = layout.hole_pixels() * layout.bands.len() > MOST_SINGLE_SAMPLES;
        let is_wanted =
            options.bin_pixels.unwrap_or(is_large && options.measurement_noise == MeasurementNoise::PerPixel);
        let shortest_nm = layout.bands.iter().map(|band| band.wavelength_nm).fold(f64::INFINITY, f64::min);
        let finest_pixels = layout.camera.pixels_per_lambda_d * shortest_nm / layout.wavelength_nm / 2.0;
        Self::of_area(if is_wanted { finest_pixels.powi(2) as usize } else { 1 }, layout)
    }

    /// Bins of at most so many pixels, nearly square, and laid like bricks so that they sample both axes alike.
    pub fn of_area(area: usize, layout: &Layout) -> Self {
        let height = area.isqrt().max(1);
        let (width, mut numbers) = ((area / height).clamp(1, height + 1), BTreeMap::new());
        let (mut of_pixel, mut members) = (Vec::new(), Vec::<Vec<usize>>::new());
        for (pixel, place) in layout.hole[..layout.hole_pixels()].iter().enumerate() {
            let (course, column) = (place.index / layout.camera.width / height, place.index % layout.camera.width);
            let bin = *numbers.entry((course, (column + course % 2 * (width / 2)) / width)).or_insert(members.len());
            members.resize(numbers.len(), Vec::new());
            members[bin].push(pixel);
            of_pixel.push(bin);
        }
        Self { of_pixel, members }
    }

    pub fn count(&self) -> usize {
        self.members.len()
    }

    pub fn are_pixels(&self) -> bool {
        self.count() == self.of_pixel.len()
    }

    /// The sum over each bin, image after image.
    pub fn sums(&self, values: &[f64]) -> Vec<f64> {
        let of_image =
            |image| self.members.iter().map(move |members| members.iter().map(|&at| values[image + at]).sum());
        (0..values.len()).step_by(self.of_pixel.len()).flat_map(of_image).collect::<Vec<f64>>()
    }

    /// Each pixel with its bin's value, image after image.
    pub fn spread(&self, values: &[f64]) -> Vec<f64> {
        values.chunks(self.count()).flat_map(|image| self.of_pixel.iter().map(|&bin| image[bin])).collect()
    }

    /// Each pixel's bin, unless they are the pixels.
    pub fn of_pixels(&self) -> Option<&[usize]> {
        Some(&self.of_pixel[..]).filter(|_| !self.are_pixels())
    }

    /// A pixel of each bin.
    pub fn samples(&self) -> impl Iterator<Item = usize> {
        self.members.iter().enumerate().map(|(bin, members)| members[bin % members.len()])
    }

    /// [`Bins::spread`] of each column of one image.
    pub fn spread_rows(&self, rows: Mat<f32>) -> Mat<f32> {
        if self.are_pixels() {
            return rows;
        }
        Mat::from_fn(self.of_pixel.len(), rows.ncols(), |pixel, column| rows[(self.of_pixel[pixel], column)])
    }

    /// The factor on each row of noise 1 that makes a bin's sum that of its plain pixels, again of noise 1.
    pub fn shares(&self, weights: &[f64]) -> Vec<f64> {
        let variances: Vec<f64> =
            weights.iter().map(|&weight| if weight > 0.0 { weight.powi(-2) } else { 0.0 }).collect();
        let share = |(own, all): (&f64, f64)| if all > 0.0 { (own / all).sqrt() } else { 0.0 };
        variances.iter().zip(self.spread(&self.sums(&variances))).map(share).collect()
    }

    /// The number of pixels in each bin, band after band without end.
    pub fn sizes(&self) -> impl Iterator<Item = f64> {
        self.members.iter().map(|members| members.len() as f64).cycle()
    }

    /// A scalar Kalman filter for each bin, whose noise has the errors that the ensemble's fits leave in the field.
    pub fn details(
        &self,
        mut variances: Vec<f64>,
        Problem { measurement, rows, .. }: &Problem<'_, Full>,
        innovation: &[f64],
        solution: &Solution<impl Sized>,
    ) -> Details {
        let pixels = self.of_pixel.len();
        let mut change = vec![0.0; variances.len() / self.count() * pixels];
        if self.are_pixels() || variances.is_empty() {
            return Details { change, variances };
        }
        let fitted = rows.apply(measurement, &solution.real.change);
        let residuals: Vec<f64> = innovation.iter().zip(fitted).map(|(all, fitted)| all - fitted).collect();
        let errors: Vec<_> = solution.ensemble.iter().map(|member| rows.apply(measurement, &member.left)).collect();
        for (number, (image, rows)) in rows.by_image(measurement).enumerate() {
            let is_seen =
                |members: &[usize]| members.len() > 1 && members.iter().all(|&at| rows[at].along_light != 0.0);
            for (bin, members) in self.members.iter().enumerate().filter(|(_, members)| is_seen(members)) {
                let size = members.len() as f64;
                let departures = |values: &[f64]| {
                    let lights = members.iter().map(|&at| values[number * pixels + at] / rows[at].along_light);
                    let mean = lights.clone().sum::<f64>() / size;
                    lights.map(|light| light - mean).collect::<Vec<f64>>()
                };
                let of_camera = members.iter().map(|&at| rows[at].along_light.powi(-2)).sum::<f64>() / size;
                let of_field: f64 =
                    errors.iter().flat_map(|errors| departures(errors)).map(|error| error * error).sum();
                let noise = of_camera + of_field / (errors.len() as f64 * (size - 1.0));
                let variance = &mut variances[image.band * self.count() + bin];
                let gain = *variance / (*variance + noise);
                *variance *= 1.0 - gain;
                for (&at, departure) in members.iter().zip(departures(&residuals)) {
                    let change = &mut change[image.band * pixels + at];
                    *change += gain * (departure - *change);
                }
            }
        }
        Details { change, variances }
    }
}

#[cfg(test)]
mod tests {
    use darkhole_core::contract::Toy;

    use super::*;

    #[test]
    fn bins_are_compact_and_a_sum_of_rows_of_noise_one_has_noise_one() {
        let layout = Toy::layout(1);
        let (pixels, width) = (layout.hole_pixels(), layout.camera.width);
        let weights: Vec<f64> = (0..2 * pixels).map(|row| (row % 7) as f64).collect();
        for area in 0..10 {
            let bins = Bins::of_area(area, &layout);
            assert_eq!(bins.are_pixels(), area < 2);
            for members in &bins.members {
                let places = members.iter().map(|&pixel| layout.hole[pixel].index);
                let (first, mut places) = (layout.hole[members[0]].index, places);
                assert!(members.len() <= area.max(1));
                assert!(places.all(|at| at / width - first / width < 3 && (at % width).abs_diff(first % width) < 3));
            }
            let squares: Vec<f64> = bins.shares(&weights).iter().map(|share| share * share).collect();
            for (variance, weight) in bins.sums(&squares).into_iter().zip(bins.sums(&weights)) {
                assert!((variance - f64::from(weight > 0.0)).abs() < 1e-12);
            }
        }
    }
}
