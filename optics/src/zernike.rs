//! Zernike's polynomials.

/// The mode with this number in Noll's order (1976), at (x, y) in pupil radii. Its rms over the unit disc is 1.
pub fn zernike(noll: usize, x: f64, y: f64) -> f64 {
    let degree = ((8 * noll - 7).isqrt() - 1) / 2;
    let place = noll - 1 - degree * (degree + 1) / 2;
    let turns = place + (place + degree) % 2;
    let factorial = |number: usize| (1..=number).map(|factor| factor as f64).product::<f64>();
    let term = |step: usize| {
        let below = factorial(step) * factorial((degree + turns) / 2 - step) * factorial((degree - turns) / 2 - step);
        (-1.0_f64).powi(step as i32) * factorial(degree - step) / below * x.hypot(y).powi((degree - 2 * step) as i32)
    };
    let (radial, angle) = ((0..=(degree - turns) / 2).map(term).sum::<f64>(), turns as f64 * y.atan2(x));
    let around = match turns {
        0 => 1.0,
        _ if noll.is_multiple_of(2) => std::f64::consts::SQRT_2 * angle.cos(),
        _ => std::f64::consts::SQRT_2 * angle.sin(),
    };
    (degree as f64 + 1.0).sqrt() * radial * around
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_modes_are_those_of_nolls_table() {
        let (x, y) = (0.3, -0.5);
        let square = x * x + y * y;
        let table = [
            (2, 2.0 * x),
            (3, 2.0 * y),
            (4, 3.0_f64.sqrt() * (2.0 * square - 1.0)),
            (5, 6.0_f64.sqrt() * 2.0 * x * y),
            (6, 6.0_f64.sqrt() * (x * x - y * y)),
            (7, 8.0_f64.sqrt() * (3.0 * square - 2.0) * y),
            (10, 8.0_f64.sqrt() * x * (x * x - 3.0 * y * y)),
            (11, 5.0_f64.sqrt() * (6.0 * square * square - 6.0 * square + 1.0)),
        ];
        for (noll, value) in table {
            assert!((zernike(noll, x, y) - value).abs() < 1e-12, "{noll}");
        }
    }
}
