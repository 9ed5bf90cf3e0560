//! Quadrature rules over wavelength and tilt.

use std::f64::consts::{PI, TAU};

use darkhole_core::Result;
use darkhole_linalg::{Mat, eigen};

/// The points at which a smooth distribution is discretised before its rule is found. Its moments then err by about
/// 10⁻⁶.
pub(super) const FINE_POINTS: usize = 4096;

/// A place and its weight.
pub(super) type Node<T = f64> = (T, f64);

/// Gauss's rule for any distribution: `count` nodes whose weights sum to 1, and which give its mean of every
/// polynomial of degree below twice that (Golub and Welsch, 1969). They rise.
pub(super) fn gauss(points: &[Node], count: usize) -> Result<Vec<Node>> {
    let total: f64 = points.iter().map(|(_, weight)| weight).sum();
    let mean = |of: &dyn Fn(usize) -> f64| (0..points.len()).map(|at| points[at].1 * of(at)).sum::<f64>() / total;
    // Stieltjes's recurrence for the orthonormal polynomials, at the points.
    let (mut before, mut present, mut link) = (vec![0.0; points.len()], vec![1.0_f64; points.len()], 0.0);
    let mut jacobi = Mat::zeros(count, count);
    for degree in 0..count {
        let centre = mean(&|at| points[at].0 * present[at].powi(2));
        let next: Vec<f64> =
            (0..points.len()).map(|at| (points[at].0 - centre) * present[at] - link * before[at]).collect();
        (jacobi[(degree, degree)], link) = (centre, mean(&|at| next[at].powi(2)).sqrt().max(f64::MIN_POSITIVE));
        if degree + 1 < count {
            (jacobi[(degree + 1, degree)], jacobi[(degree, degree + 1)]) = (link, link);
        }
        before = std::mem::replace(&mut present, next.into_iter().map(|value| value / link).collect());
    }
    let (places, vectors) = eigen(jacobi.as_ref())?;
    Ok((0..count).rev().map(|node| (places[node], vectors[(0, node)].powi(2))).collect())
}

/// The middles of equal steps from `low` to `high`, each with the density there.
pub(super) fn finely((low, high): (f64, f64), density: impl Fn(f64) -> f64) -> Vec<Node> {
    let place = |step: usize| low + (high - low) * (step as f64 + 0.5) / FINE_POINTS as f64;
    (0..FINE_POINTS).map(place).map(|place| (place, density(place))).collect()
}

/// Rings of tilts for a uniform disc that jitters with this rms on each axis. They give the mean intensity of any
/// field that is a polynomial of this degree in the tilt.
pub(super) fn tilts(jitter: f64, diameter: f64, degree: usize) -> Result<Vec<Node<(f64, f64)>>> {
    // The squared radius is uniform for the disc, and exponential for the jitter.
    let rings = degree / 2 + 1;
    let on_disc = gauss(&finely((0.0, 1.0), |_| 1.0), rings)?;
    let of_jitter = gauss(&finely((0.0, 40.0), |square| (-square).exp()), rings)?;
    let (mut squares, angles, unit) = (Vec::new(), 2 * rings, 2.0 * jitter * jitter + diameter * diameter / 4.0);
    for (disc, jolt) in on_disc.iter().flat_map(|disc| of_jitter.iter().map(move |jolt| (disc, jolt))) {
        let (first, second) = (disc.0 * diameter * diameter / 4.0, jolt.0 * 2.0 * jitter * jitter);
        let between = |step: usize| 2.0 * (first * second).sqrt() * (PI * (step as f64 + 0.5) / angles as f64).cos();
        squares.extend((0..angles).map(|step| ((first + second + between(step)) / unit, disc.1 * jolt.1)));
    }
    let around = 2 * degree + 2;
    let ring = |(square, weight): Node| {
        let radius = (square * unit).max(0.0).sqrt();
        let turns = (0..around).map(move |step| (TAU * step as f64 / around as f64).sin_cos());
        turns.map(move |(sin, cos)| ((radius * cos, radius * sin), weight / around as f64))
    };
    Ok(gauss(&squares, rings)?.into_iter().flat_map(ring).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flat_distribution_gives_legendres_rule() {
        let nodes = gauss(&finely((-1.0, 1.0), |_| 3.0), 3).unwrap();
        let exact = [(-0.6_f64.sqrt(), 5.0 / 18.0), (0.0, 8.0 / 18.0), (0.6_f64.sqrt(), 5.0 / 18.0)];
        for (found, exact) in nodes.iter().zip(exact) {
            assert!((found.0 - exact.0).abs() < 1e-6 && (found.1 - exact.1).abs() < 1e-6, "{nodes:?}");
        }
    }

    #[test]
    fn the_tilts_have_the_moments_of_a_jittering_disc() {
        for (jitter, radius) in [(0.1, 0.0), (0.0, 0.3), (0.1, 0.3_f64)] {
            let nodes = tilts(jitter, 2.0 * radius, 3).unwrap();
            let moment = |power| nodes.iter().map(|((x, _), weight)| weight * x.powi(power)).sum::<f64>();
            let ([d2, d4, d6], j2) =
                ([(2, 4.0), (4, 8.0), (6, 12.8)].map(|(n, by)| radius.powi(n) / by), jitter * jitter);
            let exact = [
                (2, d2 + j2),
                (4, d4 + 6.0 * d2 * j2 + 3.0 * j2 * j2),
                (6, d6 + 15.0 * d4 * j2 + 45.0 * d2 * j2 * j2 + 15.0 * j2.powi(3)),
            ];
            for (power, exact) in exact {
                assert!((moment(power) / exact - 1.0).abs() < 1e-4, "{jitter} {radius} {power}");
            }
        }
    }
}
