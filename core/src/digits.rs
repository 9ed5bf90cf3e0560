//! Numbers written with a given count of digits.

/// A number with so many significant digits, and a power of ten only if it is very large or small.
pub fn significant(value: f64, digits: i32) -> String {
    let text = scientific(value, digits);
    let rounded = text.parse().unwrap_or(value);
    if rounded == 0.0 {
        "0".to_owned()
    } else if (1e-3..1e5).contains(&rounded.abs()) {
        format!("{rounded:.*}", (digits - 1 - place(rounded)).max(0) as usize)
    } else {
        text
    }
}

/// The same, always with a power of ten.
pub fn scientific(value: f64, digits: i32) -> String {
    format!("{value:.*e}", digits.max(1) as usize - 1)
}

/// The power of ten of a number's first digit.
pub fn place(number: f64) -> i32 {
    number.abs().log10().floor().clamp(-400.0, 400.0) as i32
}
