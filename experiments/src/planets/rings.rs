//! The light in a planet's core, against that in the other cores at its separation (Mawet et al., ApJ 792, 97, 2014).

use darkhole_core::Layout;

use super::{distance, tails};
use crate::throughput::separation;

/// The radius of a planet's core in λ/D, to half its peak behind a stop of 70% of the pupil.
pub const CORE: f64 = 0.75;
/// A ring reaches this far either way, in λ/D, so that it is as wide as a speckle.
const HALF_WIDTH: f64 = 0.5;
/// It is widened until it holds this many cores. At a chance of 10⁻⁶, Student's t is then 1.4 times a known noise's.
const FEWEST_CORES: usize = 20;

/// A disc about each pixel of a hole.
pub struct Cores<'a> {
    layout: &'a Layout,
    /// For each pixel, the places in the hole of its core's pixels.
    members: Vec<Vec<usize>>,
    /// The pixels of a whole one.
    size: usize,
    /// The variance of each one's sum from the noise that is independent from pixel to pixel.
    white: Vec<f64>,
    false_alarm_rate: f64,
}

impl<'a> Cores<'a> {
    /// `white` is each pixel's own variance, and the rate is that of the whole hole.
    pub fn new(layout: &'a Layout, white: &[f64], false_alarm_rate: f64) -> Self {
        let (width, radius) = (layout.camera.width, (CORE * layout.camera.pixels_per_lambda_d).max(1.0));
        let span = || -(radius as isize)..=radius as isize;
        let offsets = span().flat_map(|up| span().map(move |across| (across, up)));
        let offsets: Vec<_> = offsets.filter(|&(across, up)| (across as f64).hypot(up as f64) <= radius).collect();
        let beside = |index: usize, (across, up): (isize, isize)| {
            let column = (index % width).checked_add_signed(across).filter(|&column| column < width)?;
            let index = (index / width).checked_add_signed(up)? * width + column;
            layout.hole.binary_search_by_key(&index, |pixel| pixel.index).ok()
        };
        let core = |index: usize| offsets.iter().filter_map(|&offset| beside(index, offset)).collect();
        let members = layout.hole.iter().map(|pixel| core(pixel.index)).collect();
        let cores = Self { layout, members, size: offsets.len(), white: Vec::new(), false_alarm_rate };
        Self { white: cores.sums(white), ..cores }
    }

    /// The sum of an image over each pixel's core.
    pub fn sums(&self, image: &[f64]) -> Vec<f64> {
        self.members.iter().map(|core| core.iter().map(|&place| image[place]).sum()).collect()
    }

    /// That over the core of the pixel nearest `position`.
    pub fn sum(&self, image: &[f64], position: (f64, f64)) -> f64 {
        self.nearest(position).iter().map(|&place| image[place]).sum()
    }

    /// Whether all of that core is in the hole.
    pub fn is_whole(&self, position: (f64, f64)) -> bool {
        self.nearest(position).len() == self.size
    }

    fn nearest(&self, (x, y): (f64, f64)) -> &[usize] {
        let (camera, hole) = (&self.layout.camera, &self.layout.hole);
        let [column, row] = [(camera.star_pixel.0, x), (camera.star_pixel.1, y)]
            .map(|(star, along)| (star + along * camera.pixels_per_lambda_d).round() as usize);
        let index = row.min(camera.height) * camera.width + column.min(camera.width - 1);
        let away = |place: &usize| distance(hole[*place].position, (x, y));
        let own = hole.binary_search_by_key(&index, |pixel| pixel.index).ok();
        let place = own.or_else(|| (0..hole.len()).min_by(|a, b| away(a).total_cmp(&away(b))));
        place.map_or(&[], |place| &self.members[place])
    }

    /// The mean of the `sums` at this separation, and the excess over it that a source must have. That is infinite if
    /// too few cores are clear.
    ///
    /// The noise is known only from those n cores, so the excess over their deviation follows Student's t. What the white
    /// noise does not explain of the deviation is speckle, whose tail is exponential, and the greater threshold holds.
    pub fn threshold(&self, sums: &[f64], radius: f64, is_clear: impl Fn((f64, f64)) -> bool) -> (f64, f64) {
        let (ring, cores) = self.ring(radius, is_clear);
        if cores < 2 {
            return (0.0, f64::INFINITY);
        }
        let (count, average) = (cores as f64, |value: &dyn Fn(usize) -> f64| {
            ring.iter().map(|&place| value(place)).sum::<f64>() / ring.len() as f64
        });
        let mean = average(&|place| sums[place]);
        let variance = average(&|place| (sums[place] - mean).powi(2)) * count / (count - 1.0);
        let speckle = (variance - average(&|place| self.white[place])).max(0.0).sqrt();
        // Each pixel is a try for noise, and each (λ/D)² is one speckle.
        let pixels = self.layout.hole.len() as f64;
        let speckles = (pixels / self.layout.camera.pixels_per_lambda_d.powi(2)).clamp(1.0, pixels);
        let by_noise = tails::student(self.false_alarm_rate / pixels, cores) * variance.sqrt();
        (mean, by_noise.max(tails::exponential(self.false_alarm_rate / speckles, cores) * speckle))
    }

    /// The whole, clear cores nearest this separation, and how many separate ones their pixels would make.
    fn ring(&self, radius: f64, is_clear: impl Fn((f64, f64)) -> bool) -> (Vec<usize>, usize) {
        let hole = &self.layout.hole;
        let usable =
            (0..hole.len()).filter(|&place| self.members[place].len() == self.size && is_clear(hole[place].position));
        let mut nearest: Vec<(f64, usize)> =
            usable.map(|place| ((separation(&hole[place]) - radius).abs(), place)).collect();
        nearest.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (mut ring, mut is_covered, mut covered) = (Vec::new(), vec![false; hole.len()], 0);
        for (offset, place) in nearest {
            if offset > HALF_WIDTH && covered >= FEWEST_CORES * self.size {
                break;
            }
            ring.push(place);
            covered +=
                self.members[place].iter().filter(|&&pixel| !std::mem::replace(&mut is_covered[pixel], true)).count();
        }
        (ring, covered / self.size)
    }
}
