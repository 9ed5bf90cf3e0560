//! The pixels to darken.

use darkhole_core::settings::FilePath;
use darkhole_core::{CameraLayout, Error, HolePixel, Result, array, choices, settings};

use super::ordered;

/// A pixel this near an edge, in λ₀/D, is on it.
const ROUNDING: f64 = 1e-6;
const MOST_PIXELS: usize = 1 << 20;
/// The most places along each axis at which the share of a hole on the camera is judged, to about 0.1%.
const MOST_PLACES: f64 = 1024.0;

choices! {
    /// The region to darken, in λ₀/D from the star. It has the pixels whose centres lie inside it or on its edge.
    #[derive(PartialEq)]
    pub enum DarkHole {
        /// A rectangle along the camera's axes.
        Rectangle(Rectangle),
        /// A ring about the star.
        Annulus(Annulus),
        /// A part of a ring.
        Sector(Sector),
        /// An image the size of the camera, with each pixel's weight; 0 outside the hole.
        File(FilePath),
    }
}

choices! {
    /// Whether a region is repeated on the other side of the star.
    #[derive(Copy, PartialEq, Eq)]
    pub enum Sides {
        /// The region as it is written.
        One,
        /// Also the region turned half a turn about the star.
        Both,
    }
}

settings! {
    /// A rectangular dark hole.
    #[derive(PartialEq)]
    pub struct Rectangle {
        /// Its least and greatest x.
        pub x: (f64, f64) => -2000.0..=2000.0,
        /// Its least and greatest y.
        pub y: (f64, f64) => -2000.0..=2000.0,
        /// Whether it is repeated on the other side of the star.
        pub sides: Sides = Sides::One,
    }
}

settings! {
    /// An annular dark hole.
    #[derive(PartialEq)]
    pub struct Annulus {
        /// Its inner and outer radius.
        pub radius: (f64, f64) => 0.0..=2000.0,
    }
}

settings! {
    /// A dark hole that is a sector of an annulus.
    #[derive(PartialEq)]
    pub struct Sector {
        /// Its inner and outer radius.
        pub radius: (f64, f64) => 0.0..=2000.0,
        /// Where it starts and ends, from x towards y.
        pub angle_deg: (f64, f64) => -360.0..=360.0,
        /// Whether it is repeated on the other side of the star.
        pub sides: Sides = Sides::One,
    }
}

fn between(value: f64, (low, high): (f64, f64)) -> bool {
    (low - ROUNDING..=high + ROUNDING).contains(&value)
}

impl DarkHole {
    /// Its pixels, row by row.
    pub(crate) fn pixels(&self, camera: &CameraLayout) -> Result<Vec<HolePixel>> {
        let weights = match self {
            Self::Rectangle(rectangle) => ordered(rectangle.x, "x").and(ordered(rectangle.y, "y")).map(|()| None),
            Self::Annulus(annulus) => ordered(annulus.radius, "radius").map(|()| None),
            // From 135° to −135° is the way past 180°.
            Self::Sector(Sector { angle_deg: (start, end), .. })
                if start > end && *end < 0.0 && *start <= end + 360.0 =>
            {
                Err(Error::input(format!("{start} is above {end}"))
                    .advise(format!("write ({start}, {}), or ({end}, {start}) for the rest of the ring", end + 360.0))
                    .within("angle_deg"))
            }
            Self::Sector(sector) => {
                ordered(sector.radius, "radius").and(ordered(sector.angle_deg, "angle_deg")).map(|()| None)
            }
            Self::File(path) => read_weights(path, camera).map(Some),
        }?;
        let weight = |index: usize| match &weights {
            Some(weights) => weights[index],
            None => f64::from(self.contains(camera.position(index))),
        };
        let inside = (0..camera.pixels()).filter(|&index| weight(index) > 0.0).take(MOST_PIXELS + 1);
        let pixels: Vec<_> = inside.map(|index| HolePixel::new(camera, index, weight(index))).collect();
        match pixels.len() {
            0 => Err(Error::input("it holds no pixel of the camera").advise(format!(
                "{}, in steps of {:.3}",
                span(camera),
                1.0 / camera.pixels_per_lambda_d
            ))),
            1..=MOST_PIXELS => Ok(pixels),
            _ => Err(Error::input(format!("it has more than the limit of {MOST_PIXELS} pixels"))
                .advise("make it smaller, or bin the camera")),
        }
    }

    /// The share of its pixels that the camera has. Half or less is refused: it is then not the hole that was asked for.
    pub(crate) fn share_on(&self, camera: &CameraLayout) -> Result<f64> {
        let (x, y) = match *self {
            Self::Rectangle(Rectangle { x, y, sides: Sides::One }) => (x, y),
            Self::Rectangle(Rectangle { x, y, .. }) => ((x.0.min(-x.1), x.1.max(-x.0)), (y.0.min(-y.1), y.1.max(-y.0))),
            Self::Annulus(Annulus { radius: (_, outer) }) | Self::Sector(Sector { radius: (_, outer), .. }) => {
                ((-outer, outer), (-outer, outer))
            }
            Self::File(_) => return Ok(1.0),
        };
        // The columns or rows of a camera without edges, each as its angle and whether the real one has it.
        let lines = |(low, high): (f64, f64), star: f64, count: usize| -> Vec<(f64, bool)> {
            let scale = camera.pixels_per_lambda_d;
            let (first, last) = ((star + low * scale).floor(), (star + high * scale).ceil());
            let lines = (first as i64..=last as i64).step_by(((last - first + 1.0) / MOST_PLACES).ceil() as usize);
            lines.map(|line| ((line as f64 - star) / scale, (0..count as i64).contains(&line))).collect()
        };
        let (columns, rows) =
            (lines(x, camera.star_pixel.0, camera.width), lines(y, camera.star_pixel.1, camera.height));
        let (mut all, mut seen, mut reach) = (0.0, 0.0, (0.0_f64, 0.0_f64));
        for (&(x, has_column), &(y, has_row)) in rows.iter().flat_map(|row| columns.iter().map(move |it| (it, row))) {
            if self.contains((x, y)) {
                (all, seen) = (all + 1.0, seen + f64::from(has_column && has_row));
                reach = (reach.0.max(x.abs()), reach.1.max(y.abs()));
            }
        }
        let share = if all > 0.0 { seen / all } else { 1.0 };
        if share <= 0.5 {
            let [width, height] = [reach.0, reach.1].map(|it| 2.0 * (it * camera.pixels_per_lambda_d).ceil() + 1.0);
            array::doubt(Error::input(format!("{:.0}% of it lies off the camera", 100.0 * (1.0 - share))).advise(
                format!(
                    "make it smaller, since {}; or give the camera `size: ({width}, {height})` about the star",
                    span(camera)
                ),
            ))?;
        }
        Ok(share)
    }

    fn contains(&self, (x, y): (f64, f64)) -> bool {
        let either = |sides, inside: &dyn Fn(f64, f64) -> bool| inside(x, y) || sides == Sides::Both && inside(-x, -y);
        match self {
            Self::Rectangle(rectangle) => {
                either(rectangle.sides, &|x, y| between(x, rectangle.x) && between(y, rectangle.y))
            }
            Self::Annulus(annulus) => between(x.hypot(y), annulus.radius),
            Self::Sector(Sector { radius, angle_deg: (start, end), sides }) => either(*sides, &|x, y| {
                let from_start = (y.atan2(x).to_degrees() - start + ROUNDING).rem_euclid(360.0);
                between(x.hypot(y), *radius) && (from_start <= end - start + 2.0 * ROUNDING || x.hypot(y) < ROUNDING)
            }),
            Self::File(_) => false,
        }
    }
}

fn span(camera: &CameraLayout) -> String {
    let ((left, bottom), (right, top)) = (camera.position(0), camera.position(camera.pixels() - 1));
    format!("the camera spans x from {left:.2} to {right:.2} and y from {bottom:.2} to {top:.2} λ/D")
}

/// The weights in a file, scaled to a peak of 1.
fn read_weights(path: &FilePath, camera: &CameraLayout) -> Result<Vec<f64>> {
    let weights = super::read(path)?.with_shape(&[camera.height, camera.width])?.in_unit("1")?.finite()?;
    let peak = weights.values().iter().copied().fold(0.0, f64::max);
    if peak == 0.0 || weights.values().iter().any(|&weight| weight < 0.0) {
        return Err(Error::input(format!("{} has a negative weight, or none above 0", weights.origin()))
            .advise("give the hole's pixels weights above 0, and all others 0"));
    }
    Ok(weights.values().iter().map(|weight| weight / peak).collect())
}
