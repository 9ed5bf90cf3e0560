//! Apertures, masks and stops.

use std::f64::consts::{FRAC_PI_3, TAU};

use darkhole_core::settings::FilePath;
use darkhole_core::{choices, settings};

use super::PupilImage;
use crate::propagation::{Plane, centred};

/// Points along each side of a sample that an edge crosses.
pub(super) const SUBSAMPLES: usize = 16;
/// An edge that is this many samples from a sample's centre does not cross it: half its diagonal, and a subsample.
pub(super) const WHOLE_SAMPLE_DEPTH: f64 = 0.8;

choices! {
    /// What a pupil plane transmits, over the square of the pupil's samples. Computed shapes have grey edges.
    #[derive(PartialEq)]
    pub enum Shape {
        /// An image with as many rows and columns as the pupil has samples.
        File(FilePath),
        /// A square image of any size, averaged by area onto the pupil's samples.
        Resampled(FilePath),
        /// A disc, with an obscuration and struts if need be.
        Circle(Circle),
        /// Hexagonal segments.
        Hexagons(Hexagons),
        /// A shaped pupil that is dark on either side of the star along x.
        Ripple(Ripple),
        /// Any image: complex, padded, off centre, flipped or turned.
        Image(PupilImage),
        /// One shape for each band.
        PerBand(Vec<Shape>),
        /// Several shapes in one plane, such as an aperture and then its measured wavefront.
        Product(Vec<Shape>),
    }
}

settings! {
    /// A disc. Lengths are in pupil diameters.
    #[derive(PartialEq)]
    pub struct Circle {
        /// Its outer diameter.
        pub diameter: f64 = 1.0 => 0.01..=1.0,
        /// The diameter of the central obscuration.
        pub obscuration: f64 = 0.0 => 0.0..=0.99,
        /// The number of evenly spaced radial struts.
        pub struts: usize = 0 => 0..=64,
        /// The width of each.
        pub strut_width: f64 = 0.01 => 1e-5..=0.5,
        /// The direction of the first, from x towards y.
        pub rotation_deg: f64 = 0.0 => -360.0..=360.0,
    }
}

settings! {
    /// Rings of hexagonal segments that just fit the circle of diameter D. Lengths are in pupil diameters.
    #[derive(PartialEq)]
    pub struct Hexagons {
        /// Rings around the central segment.
        pub rings: usize = 2 => 0..=30,
        /// Rings left out, counting the central segment as the first.
        pub missing_rings: usize = 0 => 0..=30,
        /// The gap between segments.
        pub gap: f64 = 0.002 => 0.0..=0.1,
        /// The number of evenly spaced radial struts.
        pub struts: usize = 0 => 0..=64,
        /// The width of each.
        pub strut_width: f64 = 0.01 => 1e-5..=0.5,
        /// The turn of the whole. At 0 a row of segments and the first strut lie along x.
        pub rotation_deg: f64 = 0.0 => -360.0..=360.0,
    }
}

settings! {
    /// A stack of openings whose height follows a Kaiser window along x.
    #[derive(PartialEq)]
    pub struct Ripple {
        /// The number of openings.
        pub openings: usize = 6 => 1..=64,
        /// The window's β. A greater one is darker, and widens the star's core to about β/π λ/D.
        pub beta: f64 = 12.0 => 0.0..=40.0,
        /// The height of the stack, in pupil diameters.
        pub height: f64 = 0.7 => 0.05..=1.0,
    }
}

/// The length that two intervals share.
fn overlap(first: (f64, f64), second: (f64, f64)) -> f64 {
    (first.1.min(second.1) - first.0.max(second.0)).max(0.0)
}

/// The open share of a subsample that lies this many samples inside an edge.
pub(super) fn open_share(depth_samples: f64) -> f64 {
    (0.5 + depth_samples * SUBSAMPLES as f64).clamp(0.0, 1.0)
}

/// The open share of each sample. `depth` is how far inside the shape a point lies, or minus how far outside; it may
/// understate either.
fn grey(samples: usize, across: f64, rotation_deg: f64, depth: impl Fn(f64, f64) -> f64) -> Plane<f64> {
    let (sin, cos) = rotation_deg.to_radians().sin_cos();
    let depth_in_samples = |x: f64, y: f64| depth((cos * x + sin * y) / across, (cos * y - sin * x) / across) * across;
    Plane::from_fn(samples, |column, row| {
        let (x, y) = (centred(column, samples), centred(row, samples));
        let middle = depth_in_samples(x, y);
        if middle.abs() > WHOLE_SAMPLE_DEPTH {
            return f64::from(middle > 0.0);
        }
        let fine = SUBSAMPLES as f64;
        let open = |point: usize| {
            let [across, down] =
                [point % SUBSAMPLES, point / SUBSAMPLES].map(|index| centred(index, SUBSAMPLES) / fine);
            open_share(depth_in_samples(x + across, y + down))
        };
        (0..SUBSAMPLES * SUBSAMPLES).map(open).sum::<f64>() / (fine * fine)
    })
}

/// How far a point is from the nearest strut.
fn clear_of_struts(struts: usize, width: f64, x: f64, y: f64) -> f64 {
    if struts == 0 {
        return f64::INFINITY;
    }
    let spacing = TAU / struts as f64;
    let angle = y.atan2(x);
    let from_strut = (angle - (angle / spacing).round() * spacing).abs().min(TAU / 4.0);
    x.hypot(y) * from_strut.sin() - width / 2.0
}

impl Circle {
    /// On a square of `samples`, with so many `across` D.
    pub(super) fn sampled(&self, samples: usize, across: f64) -> Plane<f64> {
        grey(samples, across, self.rotation_deg, |x, y| self.depth(x, y))
    }

    fn depth(&self, x: f64, y: f64) -> f64 {
        let radius = x.hypot(y);
        let inner = if self.obscuration > 0.0 { radius - self.obscuration / 2.0 } else { f64::INFINITY };
        (self.diameter / 2.0 - radius).min(inner).min(clear_of_struts(self.struts, self.strut_width, x, y))
    }
}

/// One hexagon of the lattice, as a point sees it.
pub(super) struct Cell {
    /// Its steps from the centre, along x and along the direction at 60°.
    pub place: (i32, i32),
    pub is_present: bool,
    /// How far inside the point lies, with no gap.
    pub depth: f64,
}

impl Hexagons {
    /// On a square of `samples`, with so many `across` D.
    pub(super) fn sampled(&self, samples: usize, across: f64) -> Plane<f64> {
        grey(samples, across, self.rotation_deg, |x, y| self.depth(x, y))
    }

    /// The distance between the centres of two neighbours.
    fn pitch(&self) -> f64 {
        // The farthest corner belongs to the last segment along x, which is the pitch p less the gap g across. So p is
        // the greater root of ((rings + ½) p − g/2)² + (p − g)²/12 = ¼.
        let reach = self.rings as f64 + 0.5;
        let (square, half_linear) = (reach * reach + 1.0 / 12.0, self.gap * (reach / 2.0 + 1.0 / 12.0));
        let constant = self.gap * self.gap / 3.0 - 0.25;
        (half_linear + (half_linear * half_linear - square * constant).sqrt()) / square
    }

    pub(super) fn ring((column, row): (i32, i32)) -> usize {
        column.abs().max(row.abs()).max((column + row).abs()) as usize
    }

    /// The four whose centres surround a point. The nearest is among them.
    pub(super) fn cells(&self, x: f64, y: f64) -> [Cell; 4] {
        let (pitch, sin_60) = (self.pitch(), FRAC_PI_3.sin());
        let (row, column) = (y / (pitch * sin_60), (x - 0.5 * y / sin_60) / pitch);
        [(0.0, 0.0), (1.0, 0.0), (0.0, 1.0), (1.0, 1.0)].map(|(right, up)| {
            let (column, row) = (column.floor() + right, row.floor() + up);
            let (across, up) = ((x - pitch * (column + row / 2.0)).abs(), (y - pitch * row * sin_60).abs());
            let place = (column as i32, row as i32);
            let is_present = (self.missing_rings..=self.rings).contains(&Self::ring(place));
            Cell { place, is_present, depth: pitch / 2.0 - across.max(across / 2.0 + up * sin_60) }
        })
    }

    fn depth(&self, x: f64, y: f64) -> f64 {
        let (cells, least) = (self.cells(x, y), -self.pitch() / 4.0);
        let deepest = |is_present: bool| {
            cells.iter().filter(|cell| cell.is_present == is_present).fold(least, |most, cell| cell.depth.max(most))
        };
        // Without gaps, the only edges are those that border a missing segment.
        let inside =
            if self.gap == 0.0 && deepest(true) >= -1e-12 { -deepest(false) } else { deepest(true) - self.gap / 2.0 };
        inside.min(clear_of_struts(self.struts, self.strut_width, x, y))
    }
}

impl Ripple {
    pub(super) fn sampled(&self, samples: usize, across: f64) -> Plane<f64> {
        let period = self.height * across / self.openings as f64;
        let window = |x: f64| match 1.0 - (2.0 * x / across).powi(2) {
            ..0.0 => 0.0,
            room => bessel_i0(self.beta * room.sqrt()) / bessel_i0(self.beta),
        };
        let mut mask = Plane::filled(samples, 0.0);
        for (column, point) in (0..samples).flat_map(|column| (0..SUBSAMPLES).map(move |point| (column, point))) {
            let half = window(centred(column, samples) + centred(point, SUBSAMPLES) / SUBSAMPLES as f64) * period / 2.0;
            for opening in 0..self.openings {
                let middle = centred(opening, self.openings) * period + samples as f64 / 2.0;
                for row in (middle - half) as usize..samples.min((middle + half).ceil() as usize) {
                    let open = overlap((row as f64, row as f64 + 1.0), (middle - half, middle + half));
                    mask.row_mut(row)[column] += open / SUBSAMPLES as f64;
                }
            }
        }
        mask
    }
}

/// The modified Bessel function I₀, by its series, for arguments up to 40.
fn bessel_i0(x: f64) -> f64 {
    (1..=60).rev().fold(1.0, |tail, order| 1.0 + tail * (x * x / f64::from(4 * order * order)))
}

#[cfg(test)]
mod tests {
    use std::f64::consts::PI;

    use darkhole_core::settings::parse;

    use super::*;

    fn area(shape: &str, samples: usize) -> f64 {
        let image = match parse(shape).unwrap() {
            Shape::Circle(circle) => circle.sampled(samples, samples as f64),
            Shape::Hexagons(hexagons) => hexagons.sampled(samples, samples as f64),
            other => panic!("{other:?} has no area to check"),
        };
        image.samples().iter().sum::<f64>() / (samples * samples) as f64
    }

    #[test]
    fn hexagons_reach_the_circle_whatever_their_gap() {
        for (rings, gap) in [(0, 0.05), (1, 0.0), (2, 0.02), (4, 0.01)] {
            let hexagons = Hexagons { rings, gap, ..Hexagons::default() };
            let deepest_at = |radius: f64| {
                let on_circle = (0..400_000).map(|step| (f64::from(step) * FRAC_PI_3 / 4e5).sin_cos());
                on_circle.map(|(sin, cos)| hexagons.depth(radius * cos, radius * sin)).fold(f64::MIN, f64::max)
            };
            assert!(deepest_at(0.4999) > 0.0 && deepest_at(0.5001) < 0.0, "{rings} rings, gaps of {gap}");
        }
    }

    #[test]
    fn grey_edges_keep_the_area() {
        // Each strut covers a strip between two arcs.
        let under_arc =
            |radius: f64| 0.002 * (radius * radius - 4e-6).sqrt() + radius * radius * (0.002 / radius).asin();
        let obscured = PI * (0.45 * 0.45 - 0.15 * 0.15) - 3.0 * (under_arc(0.45) - under_arc(0.15));
        let hexagon = |flat_to_flat: f64| 0.75_f64.sqrt() * flat_to_flat * flat_to_flat;
        let pitch = 0.5 / (2.5_f64 * 2.5 + 1.0 / 12.0).sqrt();
        // The pitch at which the outer corners reach the circle, by iteration.
        let reach = |pitch: f64| (2.0 * pitch + (pitch - 0.005) / 2.0).hypot((pitch - 0.005) / 12_f64.sqrt());
        let spaced = (0..20).fold(pitch, |pitch, _| pitch * 0.5 / reach(pitch));
        for samples in [63, 64] {
            for (shape, expected) in [
                ("Circle()", PI / 4.0),
                ("Circle(diameter: 0.9, obscuration: 0.3, struts: 3, strut_width: 0.004, rotation_deg: 10)", obscured),
                ("Hexagons(rings: 2, missing_rings: 1, gap: 0.005, rotation_deg: 7)", 18.0 * hexagon(spaced - 0.005)),
                ("Hexagons(rings: 2, gap: 0)", 19.0 * hexagon(pitch)),
            ] {
                let found = area(shape, samples);
                assert!((found / expected - 1.0).abs() < 2e-4, "{shape} on {samples}: {found} against {expected}");
            }
        }
    }
}
