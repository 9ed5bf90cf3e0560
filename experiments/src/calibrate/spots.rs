//! Finding the spots that gratings throw, and the pattern in them. Places are (column + i row) in pixels.

use darkhole_core::Complex64;

/// A spot stands this many standard deviations above the noise.
const SIGNIFICANCE: f64 = 8.0;
/// And has this share of the brightest spot's light. Fainter ones are higher orders and diffraction rings.
const BRIGHT_SHARE: f64 = 0.25;
/// A spot fits a pattern if it lies within this share of the pattern's radius from its place.
const TOLERANCE: f64 = 0.07;
/// How far the plate scale may be from the recipe's.
const SCALE_RANGE: std::ops::RangeInclusive<f64> = 0.45..=2.2;

#[derive(Clone, Copy)]
pub(super) struct Spot {
    place: Complex64,
    counts: f64,
}

/// The two brightest spots in `probed` − `unprobed`. A spot is about `size` pixels wide.
pub(super) fn find(probed: &[f64], unprobed: &[f64], width: usize, size: f64, read_noise: f64) -> Vec<Spot> {
    let place = |pixel: usize| Complex64::new((pixel % width) as f64, (pixel / width) as f64);
    let added = |pixel: usize| probed[pixel] - unprobed[pixel];
    let stands_out = |&pixel: &usize| {
        added(pixel) > SIGNIFICANCE * (2.0 * read_noise.powi(2) + probed[pixel].abs() + unprobed[pixel].abs()).sqrt()
    };
    let mut pixels: Vec<usize> = (0..probed.len()).filter(stands_out).collect();
    let mut spots = Vec::new();
    while let Some(&top) = pixels.iter().max_by(|&&a, &&b| added(a).total_cmp(&added(b))).filter(|_| spots.len() < 2) {
        let (near, far) = pixels.iter().partition(|&&pixel| (place(pixel) - place(top)).norm() <= 2.0 * size);
        let near: Vec<usize> = near;
        let weight = |&pixel: &usize| (added(pixel) - 0.4 * added(top)).max(0.0);
        let moment: Complex64 = near.iter().map(|pixel| weight(pixel) * place(*pixel)).sum();
        spots.push(Spot { place: moment / near.iter().map(weight).sum::<f64>(), counts: added(top) });
        pixels = far;
    }
    spots
}

/// Where one mirror's gratings put their spots: at star ± turn × frequency, with the frequency mirrored if the mirror
/// is.
pub(super) struct Pattern {
    pub star: Complex64,
    pub pixels_per_lambda_d: f64,
    /// How far from the star the spots lie, in pixels.
    pub radius: f64,
    pub is_mirrored: bool,
    /// The angle of the mirror's columns from x, modulo 180°.
    pub column_angle_deg: f64,
    /// Two frequencies whose spots showed, as different as can be.
    pub seen: [Complex64; 2],
}

#[derive(Clone, Copy)]
struct Sighting {
    frequency: Complex64,
    place: Complex64,
}

#[derive(Clone, Copy)]
struct Guess {
    star: Complex64,
    turn: Complex64,
    is_mirrored: bool,
}

impl Guess {
    /// The least-squares pattern through spots, each with its frequency signed for its side of the star.
    fn through(sightings: &[Sighting], is_mirrored: bool) -> Self {
        let along = |sighting: &Sighting| if is_mirrored { sighting.frequency.conj() } else { sighting.frequency };
        let mean =
            |of: &dyn Fn(&Sighting) -> Complex64| sightings.iter().map(of).sum::<Complex64>() / sightings.len() as f64;
        let (frequency, place) = (mean(&along), mean(&|sighting| sighting.place));
        let turn = mean(&|sighting| (sighting.place - place) * (along(sighting) - frequency).conj())
            / mean(&|sighting| (along(sighting) - frequency).norm_sqr().into());
        Self { star: place - turn * frequency, turn, is_mirrored }
    }

    fn fits(&self, sighting: &Sighting) -> bool {
        let step = self.turn * if self.is_mirrored { sighting.frequency.conj() } else { sighting.frequency };
        (self.star + step - sighting.place).norm() <= TOLERANCE * step.norm()
    }
}

impl Pattern {
    /// As in RANSAC, tries the pattern through each two spots, and keeps the one with the most inliers. `turn_size` is
    /// the pixels for each cycle a pitch that the recipe's `pixels_per_lambda_d` would give.
    pub fn among(gratings: &[(Complex64, Vec<Spot>)], turn_size: f64, pixels_per_lambda_d: f64) -> Option<Self> {
        let spots = || gratings.iter().flat_map(|(frequency, spots)| spots.iter().map(move |spot| (*frequency, spot)));
        let least = BRIGHT_SHARE * spots().map(|(_, spot)| spot.counts).fold(0.0, f64::max);
        let on_either_side = |(frequency, spot): (Complex64, &Spot)| {
            [frequency, -frequency].map(|frequency| Sighting { frequency, place: spot.place })
        };
        let all: Vec<Sighting> = spots().filter(|(_, spot)| spot.counts >= least).flat_map(on_either_side).collect();
        let fitting = |guess: &Guess| all.iter().copied().filter(|sighting| guess.fits(sighting)).collect::<Vec<_>>();

        let pairs = all.iter().flat_map(|&first| all.iter().map(move |&second| [first, second]));
        let guesses = pairs.flat_map(|pair| [false, true].map(|is_mirrored| Guess::through(&pair, is_mirrored)));
        let best = guesses
            .filter(|guess| SCALE_RANGE.contains(&(guess.turn.norm() / turn_size)))
            .max_by_key(|guess| fitting(guess).len())?;
        let fitted = fitting(&best);
        let guess = Guess::through(&fitted, best.is_mirrored);

        // Two directions fix a pattern, so it takes a third to confirm it.
        let across = |a: Complex64, b: Complex64| (a.conj() * b).im.abs() / (a.norm() * b.norm());
        let directions: Vec<Complex64> = gratings
            .iter()
            .map(|(frequency, _)| *frequency)
            .filter(|&frequency| fitted.iter().any(|sighting| across(sighting.frequency, frequency) < 1e-6))
            .collect();
        if directions.len() < 3 {
            return None;
        }
        // The first lies among the others, and so farthest from whatever hides the rest.
        let spread = |frequency: Complex64| directions.iter().map(|&other| across(frequency, other)).sum::<f64>();
        let first = *directions.iter().min_by(|a, b| spread(**a).total_cmp(&spread(**b)))?;
        let second = *directions.iter().max_by(|a, b| across(first, **a).total_cmp(&across(first, **b)))?;
        Some(Self {
            star: guess.star,
            pixels_per_lambda_d: pixels_per_lambda_d * guess.turn.norm() / turn_size,
            radius: (guess.turn * first).norm(),
            is_mirrored: guess.is_mirrored,
            column_angle_deg: guess.turn.arg().to_degrees(),
            seen: [first, second],
        })
    }
}
