//! The rate of false alarms and the detection limit, counted on made-up images.

use std::f64::consts::TAU;

use darkhole_core::{CameraLayout, Complex64, HolePixel, Layout};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use super::{Scene, Search, distance};

/// A ring from 3 to 7 λ/D behind a round stop of 80% of the pupil.
struct Telescope {
    layout: Layout,
    /// Points across that stop, in pupil diameters.
    pupil: Vec<(f64, f64)>,
    /// For each pixel, the field from each of those.
    waves: Vec<Vec<Complex64>>,
    random: ChaCha8Rng,
}

impl Telescope {
    fn new() -> Self {
        let camera = CameraLayout::new(31, 31, 2.2);
        let pixels = (0..camera.pixels()).map(|index| HolePixel::new(&camera, index, 1.0));
        let hole: Vec<_> = pixels.filter(|pixel| (3.0..=7.0).contains(&distance(pixel.position, (0.0, 0.0)))).collect();
        let points = (0..15 * 15).map(|at| (f64::from(at % 15 - 7) / 17.0, f64::from(at / 15 - 7) / 17.0));
        let pupil: Vec<_> = points.filter(|&point| distance(point, (0.0, 0.0)) <= 0.4).collect();
        let waves = hole.iter().map(|pixel| tilted(&pupil, pixel.position)).collect();
        Self {
            layout: Layout::new(550.0, Vec::new(), camera, hole),
            pupil,
            waves,
            random: ChaCha8Rng::seed_from_u64(1),
        }
    }

    fn image(&self, field: &[Complex64]) -> Vec<f64> {
        let at = |waves: &Vec<Complex64>| {
            waves.iter().zip(field).map(|(wave, field)| wave.conj() * field).sum::<Complex64>()
        };
        self.waves.iter().map(|waves| (at(waves) / self.pupil.len() as f64).norm_sqr()).collect()
    }

    fn noise(&mut self) -> Vec<f64> {
        (0..self.waves.len()).map(|_| self.random.sample(StandardNormal)).collect()
    }

    /// Their mean is 1.
    fn speckles(&mut self) -> Vec<f64> {
        let (count, mut normal) = (self.pupil.len(), || self.random.sample::<f64, _>(StandardNormal));
        let field: Vec<_> =
            (0..count).map(|_| Complex64::new(normal(), normal()) * (count as f64 / 2.0).sqrt()).collect();
        self.image(&field)
    }

    fn search<T>(&self, light: Vec<f64>, variance: f64, false_alarm_rate: f64, ask: impl Fn(&Search) -> T) -> T {
        let (variance, source) = (vec![variance; light.len()], |position| self.image(&tilted(&self.pupil, position)));
        let change = vec![0.0; light.len()];
        ask(&Search::of(Scene {
            layout: &self.layout,
            light,
            change,
            variance,
            white_share: 1.0,
            source: &source,
            false_alarm_rate,
            is_lenient: false,
        }))
    }
}

fn tilted(pupil: &[(f64, f64)], (x, y): (f64, f64)) -> Vec<Complex64> {
    pupil.iter().map(|point| Complex64::cis(TAU * (x * point.0 + y * point.1))).collect()
}

fn sum(first: &[f64], factor: f64, second: &[f64]) -> Vec<f64> {
    first.iter().zip(second).map(|(first, second)| first + factor * second).collect()
}

/// The rate is raised until a few trials can count it. `DARKHOLE_TRIALS` takes that many at the real one.
#[test]
fn noise_speckles_and_their_differences_raise_no_more_false_alarms_than_is_stated() {
    let trials = std::env::var("DARKHOLE_TRIALS").ok().and_then(|text| text.parse().ok());
    let (trials, rate) = trials.map_or((100, 0.1), |trials| (trials, super::FALSE_ALARM_RATE));
    let mut telescope = Telescope::new();
    let mut alarms = [0; 4];
    for _ in 0..trials {
        let (noise, speckles, others) = (telescope.noise(), telescope.speckles(), telescope.speckles());
        // Speckles that barely show above the noise are the hardest case.
        let (mixed, difference) = (sum(&noise, 0.7, &speckles), sum(&speckles, -1.0, &others));
        for (alarms, (light, variance)) in
            alarms.iter_mut().zip([(noise, 1.0), (mixed, 1.0), (speckles, 1e-6), (difference, 1e-6)])
        {
            *alarms += u32::from(telescope.search(light, variance, rate, |search| !search.planets().is_empty()));
        }
    }
    println!("false alarms in {trials} trials at a rate of {rate}: {alarms:?}");
    assert!(alarms.iter().all(|&alarms| f64::from(alarms) <= rate * f64::from(trials)), "{alarms:?}");
}

#[test]
fn a_planet_at_the_limit_is_found_half_of_the_time_and_two_bright_ones_do_not_hide_each_other() {
    let (mut telescope, rate, mut found) = (Telescope::new(), super::FALSE_ALARM_RATE, 0);
    let place = (3.0, 4.0);
    let [planet, other] = [place, (-5.0, 0.0)].map(|place| telescope.image(&tilted(&telescope.pupil, place)));
    for _ in 0..40 {
        // The limit is that of another image, so that it knows nothing of the noise under the planet.
        let [light, empty] = [(); 2].map(|()| sum(&telescope.noise(), 0.3, &telescope.speckles()));
        let limits = telescope.search(empty, 1.0, rate, |search| search.limits());
        let (_, limit) = limits.into_iter().min_by(|a, b| (a.0 - 5.0).abs().total_cmp(&(b.0 - 5.0).abs())).unwrap();
        let listed = |light| telescope.search(light, 1.0, rate, |search| search.planets());
        found +=
            listed(sum(&light, limit, &planet)).iter().filter(|planet| distance(planet.position, place) < 0.5).count();
        assert_eq!(listed(sum(&sum(&light, 4.0 * limit, &planet), 4.0 * limit, &other)).len(), 2);
    }
    // Three standard deviations of a fair coin.
    assert!((11..=29).contains(&found), "{found}");
}
