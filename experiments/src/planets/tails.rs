//! How far above the mean of a few samples one more may lie by chance, in their standard deviations.

use std::f64::consts::FRAC_PI_2;

/// For normal noise: Student's t with n − 1 degrees of freedom, times √(1 + 1/n) for the error of the mean.
pub fn student(chance: f64, samples: usize) -> f64 {
    let freedom = samples - 1;
    // The chance falls as θ = atan(t / √ν) rises, and each halving gives a bit of θ.
    let (mut low, mut high) = (0.0, FRAC_PI_2);
    for _ in 0..f64::MANTISSA_DIGITS {
        let middle = (low + high) / 2.0;
        *(if (1.0 - within(middle, freedom)) / 2.0 > chance { &mut low } else { &mut high }) = middle;
    }
    high.tan() * (freedom as f64 * (1.0 + 1.0 / samples as f64)).sqrt()
}

/// The chance that |t| < √ν tan θ (Abramowitz and Stegun, 26.7.3 and 26.7.4).
fn within(angle: f64, freedom: usize) -> f64 {
    let ((sin, cos), is_odd) = (angle.sin_cos(), freedom % 2 == 1);
    let (mut term, mut sum) = (if is_odd { cos } else { 1.0 }, 0.0);
    for power in (freedom % 2..freedom - 1).step_by(2) {
        sum += term;
        term *= cos * cos * (power + 1) as f64 / (power + 2) as f64;
    }
    if is_odd { (angle + sin * sum) / FRAC_PI_2 } else { sin * sum }
}

/// For speckles, whose deviation is their mean: one exceeds x times the mean of n others with the chance (1 + x/n)⁻ⁿ.
pub fn exponential(chance: f64, count: f64) -> f64 {
    count * (chance.powf(-1.0 / count) - 1.0) - 1.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_threshold_for_noise_is_that_of_scipy() {
        // scipy.stats.t.isf(chance, samples - 1)
        for (chance, samples, wanted) in [
            (0.025, 2, 12.706205),
            (0.001, 3, 22.327125),
            (2.87e-07, 6, 31.83923),
            (1e-06, 21, 6.5965301),
            (1e-08, 400, 5.7282951),
        ] {
            let got = student(chance, samples) / (1.0 + 1.0 / samples as f64).sqrt();
            assert!((got / wanted - 1.0).abs() < 1e-6, "{samples}: {got} against {wanted}");
        }
    }
}
