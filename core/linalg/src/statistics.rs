//! Robust statistics, which a few outliers do not move.

/// The median of |x| is this many standard deviations, for normal x about zero.
const MEDIAN_SIZE: f64 = 0.6745;

/// The middle of the values that are finite, or the upper of the middle two; 0 if none is.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().filter(|value| value.is_finite()).collect();
    let middle = values.len() / 2;
    if values.is_empty() { 0.0 } else { *values.select_nth_unstable_by(middle, f64::total_cmp).1 }
}

/// The standard deviation of noise about zero, from the [`median`] of its absolute value.
pub fn scatter(values: impl IntoIterator<Item = f64>) -> f64 {
    median(values.into_iter().map(f64::abs)) / MEDIAN_SIZE
}
