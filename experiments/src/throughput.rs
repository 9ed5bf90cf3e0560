//! Where in the hole a planet's throughput is quoted.

use std::collections::BTreeMap;

use darkhole_core::{HolePixel, Layout};

/// The width of the rings that the hole is cut into, in λ₀/D.
const RING: f64 = 0.5;

pub fn separation(pixel: &HolePixel) -> f64 {
    pixel.position.0.hypot(pixel.position.1)
}

/// The places in the hole of each ring's pixels, from the innermost.
pub fn rings(layout: &Layout) -> Vec<Vec<usize>> {
    let mut rings = BTreeMap::<u64, Vec<usize>>::new();
    for (place, pixel) in layout.hole.iter().enumerate() {
        rings.entry((separation(pixel) / RING) as u64).or_default().push(place);
    }
    rings.into_values().collect()
}

/// Where to put a planet in a ring: on its pixel nearest the x axis, at positive x if it has any.
pub fn middle_of(ring: &[usize], layout: &Layout) -> (f64, f64) {
    let turn = |(x, y): (f64, f64)| y.atan2(x).abs();
    ring.iter()
        .map(|&place| layout.hole[place].position)
        .min_by(|a, b| turn(*a).total_cmp(&turn(*b)))
        .unwrap_or_default()
}

/// Where to put a planet in the hole as a whole, unless that has no pixels.
pub fn middle(layout: &Layout) -> Option<(f64, f64)> {
    let rings = rings(layout);
    rings.get(rings.len() / 2).map(|ring| middle_of(ring, layout))
}
