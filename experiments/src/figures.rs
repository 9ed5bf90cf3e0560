//! Numbers as people are shown them: with no more digits than are known.

pub use darkhole_core::digits::significant;
use darkhole_core::digits::{place, scientific};

use crate::Summary;
use crate::folder::figure_or_limit;

/// No bench knows its star's peak, which a contrast is divided by, to more digits than these.
const CONTRAST_DIGITS: i32 = 3;
const MOST_DIGITS: i32 = 7;

/// A value and its standard deviation, each to the first digit of that, or to the second if the first is 1.
pub fn with_uncertainty(value: f64, uncertainty: f64) -> [String; 2] {
    let step = 10_f64.powi(last_known_place(uncertainty));
    [value, uncertainty].map(|number| {
        let rounded = if step.is_normal() { (number / step).round() * step } else { number };
        significant(rounded, known_digits(rounded, uncertainty).min(MOST_DIGITS))
    })
}

/// A contrast, to the digits that its standard deviation leaves.
pub fn contrast(value: f64, uncertainty: f64) -> String {
    scientific(value, known_digits(value, uncertainty).min(CONTRAST_DIGITS))
}

/// The same with that deviation after it.
pub fn contrast_and_uncertainty(value: f64, uncertainty: f64) -> String {
    format!("{} ± {uncertainty:.0e}", contrast(value, uncertainty))
}

/// A measured contrast with its standard deviation, as a figure or a limit, and how it is known.
pub fn measurement(measured: (f64, Option<f64>), is_saturated: bool) -> (String, &'static str) {
    match figure_or_limit(measured) {
        (least, _) if is_saturated => (format!("> {least:.1e}"), "measured, but saturated"),
        (limit, true) => (format!("< {limit:.1e}"), "measured, below the camera's noise"),
        (value, false) => (contrast(value, measured.1.unwrap_or(0.0)), "measured"),
    }
}

/// A run's [headline](Summary::headline) in words, and where that is from.
pub fn all_light(summary: &Summary) -> Option<(String, &'static str)> {
    let Some(light) = summary.light else {
        return Some(measurement((summary.contrast_measured?, summary.measured_uncertainty), summary.is_saturated));
    };
    let (limit, kind) = measurement((light.all, Some(light.uncertainty)), false);
    let figure = if summary.headline()?.1 { limit } else { contrast_and_uncertainty(light.all, light.uncertainty) };
    Some((figure, if light.is_measured { kind } else { "inferred from probed frames" }))
}

fn known_digits(value: f64, uncertainty: f64) -> i32 {
    place(value) - last_known_place(uncertainty) + 1
}

fn last_known_place(uncertainty: f64) -> i32 {
    place(uncertainty / 2.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_figure_ends_where_its_uncertainty_begins() {
        for (value, uncertainty, words) in [
            (15.9987, 0.031, ["16.00", "0.03"]),
            (0.99962, 0.0014, ["0.9996", "0.0014"]),
            (9.9403e9, 2.2e7, ["9.94e9", "2e7"]),
            (4381.1, 240.0, ["4400", "200"]),
            (-0.004, 0.3, ["0", "0.3"]),
            (0.09996, 0.0096, ["0.100", "0.010"]),
            (1.0 / 3.0, 0.0, ["0.3333333", "0"]),
        ] {
            assert_eq!(with_uncertainty(value, uncertainty), words);
        }
        assert_eq!(contrast_and_uncertainty(1.1532e-7, 2.18e-9), "1.15e-7 ± 2e-9");
        assert_eq!(contrast_and_uncertainty(3.47e-10, 1.1e-10), "3.5e-10 ± 1e-10");
        assert_eq!(contrast_and_uncertainty(9.9562e-5, 6e-10), "9.96e-5 ± 6e-10");
        assert_eq!(
            [4381.1, 12.04, 9.97, 0.04321, -0.0].map(|value| significant(value, 2)),
            ["4400", "12", "10", "0.043", "0"]
        );
    }
}
