//! The light in a planet's core, against that in the other cores at its separation (Mawet et al., ApJ 792, 97, 2014).

use darkhole_core::Layout;

use super::{Scene, distance, finite_or_zero, tails};
use crate::throughput::separation;

/// The radius of a planet's core in λ/D, to half its peak behind a stop of 70% of the pupil.
pub const CORE: f64 = 0.75;
/// A ring reaches this far either way, in λ/D, so that it is as wide as a speckle.
const HALF_WIDTH: f64 = 0.5;
/// It is widened until it holds this many cores. At a chance of 10⁻⁶, the threshold is then twice that of known speckles.
const FEWEST_CORES: usize = 16;
/// The speckles' mean is known only from their deviation, for which a sample is worth 4 / (kurtosis − 1) of one that gives
/// the mean itself. A core adds up about two speckles, so its kurtosis is 6 or a little more.
const SAMPLE_WORTH: f64 = 0.75;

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
    is_lenient: bool,
}

impl<'a> Cores<'a> {
    /// `white` is the variance that each of the scene's pixels has by itself.
    pub fn new(&Scene { layout, false_alarm_rate, is_lenient, .. }: &Scene<'a>, white: &[f64]) -> Self {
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
        let cores = Self { layout, members, size: offsets.len(), white: Vec::new(), false_alarm_rate, is_lenient };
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

    /// The level of the `sums` at this separation, and the excess over it that a source must have. That is infinite if
    /// too few cores are clear.
    ///
    /// The noise is known only from the ring's cores, so the excess over their deviation follows Student's t. What the
    /// white noise does not explain of the deviation is speckle, whose tail is exponential, and the greater threshold holds.
    pub fn threshold(&self, sums: &[f64], radius: f64, is_clear: impl Fn((f64, f64)) -> bool) -> (f64, f64) {
        let (ring, cores) = self.ring(radius, is_clear);
        let cores = if self.is_lenient { cores.max(FEWEST_CORES) } else { cores };
        if ring.is_empty() || cores < 3 {
            return (0.0, f64::INFINITY);
        }
        let to_whole = |place: usize| self.size as f64 / self.members[place].len() as f64;
        let sum = |place: usize| sums[place] * to_whole(place);
        let average =
            |value: &dyn Fn(usize) -> f64| ring.iter().map(|&place| value(place)).sum::<f64>() / ring.len() as f64;
        // Starlight falls off across the ring, which is no noise. A line is fitted to that, at the cost of one core.
        let (middle, mean) = (average(&|place| separation(&self.layout.hole[place])), average(&sum));
        let offset = |place: usize| separation(&self.layout.hole[place]) - middle;
        let slope =
            finite_or_zero(average(&|place| offset(place) * sum(place)) / average(&|place| offset(place).powi(2)));
        let left = average(&|place| (sum(place) - mean - slope * offset(place)).powi(2));
        let (variance, samples) = (left * cores as f64 / (cores - 2) as f64, cores - 1);
        let (white, worth) =
            (average(&|place| self.white[place] * to_whole(place).powi(2)), SAMPLE_WORTH * samples as f64);
        // So few samples give a variance to √(2/n) of itself, and that much speckle may hide under the white noise.
        let speckle = ((variance - white).max(0.0) + white.min(variance) * (2.0 / worth).sqrt()).sqrt();
        // Each pixel is one try.
        let chance = self.false_alarm_rate / self.layout.hole.len() as f64;
        let by_noise = tails::student(chance, samples) * variance.sqrt();
        (mean + slope * (radius - middle), by_noise.max(tails::exponential(chance, worth) * speckle))
    }

    /// The clear cores nearest this separation, and how many separate ones their pixels would make. Those that the hole's
    /// edge cuts serve only where the whole ones are too few.
    fn ring(&self, radius: f64, is_clear: impl Fn((f64, f64)) -> bool) -> (Vec<usize>, usize) {
        let hole = &self.layout.hole;
        let rank =
            |place: usize| (self.members[place].len() < self.size, (separation(&hole[place]) - radius).abs(), place);
        let mut nearest: Vec<_> = (0..hole.len()).filter(|&place| is_clear(hole[place].position)).map(rank).collect();
        nearest.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        let (mut ring, mut is_covered, mut covered) = (Vec::new(), vec![false; hole.len()], 0);
        for (is_cut, offset, place) in nearest {
            if (is_cut || offset > HALF_WIDTH) && covered >= FEWEST_CORES * self.size {
                break;
            }
            ring.push(place);
            covered +=
                self.members[place].iter().filter(|&&pixel| !std::mem::replace(&mut is_covered[pixel], true)).count();
        }
        (ring, covered / self.size)
    }
}
