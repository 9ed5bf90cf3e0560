//! The focal mask and the Lyot stop.

use darkhole_core::array::Array;
use darkhole_core::settings::FilePath;
use darkhole_core::{Error, Result, array, choices, settings};
use faer::c64;

use super::image::{combine, read_field, read_part, with_imaginary, with_phase};
use super::placed::Placed;
use super::{Circle, Shape, magnifications, passive, per_band, plausibility};
use crate::propagation::{FocalImage, FocalMask, Plane, of_band};

/// A border that varies by no more than this is a uniform plate.
const EVEN_BORDER: f64 = 1e-3;

choices! {
    /// A mask in the focal plane, and the stop in the pupil after it.
    #[derive(PartialEq)]
    pub enum Coronagraph {
        /// A round spot.
        Lyot(Lyot),
        /// A phase that winds about the star.
        Vortex(Vortex),
        /// A phase of π on two opposite quadrants.
        FourQuadrant(FourQuadrant),
        /// Any complex transmission, from files.
        Complex(ComplexMask),
    }
}

fn round_stop(diameter: f64) -> Shape {
    Shape::Circle(Circle { diameter, ..Circle::default() })
}

settings! {
    /// A Lyot coronagraph.
    #[derive(PartialEq)]
    pub struct Lyot {
        /// The spot's radius in λ₀/D, whatever the band.
        pub spot_radius: f64 => 0.1..=200.0,
        /// The amplitude that the spot transmits.
        pub spot_amplitude: f64 = 0.0 => 0.0..=1.0,
        /// The phase φ that it adds, as exp(+iφ) in every band.
        pub spot_phase_rad: f64 = 0.0 => -7.0..=7.0,
        /// The Lyot stop.
        pub stop: Shape = round_stop(0.8),
    }
}

settings! {
    /// A vortex coronagraph: exp(+i charge θ) in every band.
    #[derive(PartialEq)]
    pub struct Vortex {
        /// Even, and not 0.
        pub charge: i32 => -32..=32,
        /// The share of the light that gets the opposite charge: 0.5 for a vector vortex without circular polarisers.
        pub opposite_share: f64 = 0.0 => 0.0..=0.5,
        /// The share of the light that passes a vector vortex with no phase: sin²(half its error of retardance).
        pub leak: f64 = 0.0 => 0.0..=0.5,
        /// The Lyot stop.
        pub stop: Shape = round_stop(0.9),
    }
}

settings! {
    /// A four-quadrant phase mask: −1 where x and y differ in sign, in every band.
    #[derive(PartialEq)]
    pub struct FourQuadrant {
        /// The Lyot stop.
        pub stop: Shape = round_stop(0.9),
    }
}

settings! {
    /// A focal mask from files, as for a hybrid Lyot design. It is flipped and then turned about its centre.
    #[derive(PartialEq)]
    pub struct ComplexMask {
        /// One file for all bands, or one for each: a real or complex image centred on the star, or a cube of shape
        /// (re/im, y, x).
        pub files: Vec<FilePath>,
        /// Likewise the imaginary parts, if `files` are the real ones.
        pub imaginary: Vec<FilePath> = Vec::new(),
        /// Likewise phases φ, which multiply `files` by exp(+iφ).
        pub phases_rad: Vec<FilePath> = Vec::new(),
        /// The images' sampling at λ₀.
        pub pixels_per_lambda_d: f64 => 2.0..=1000.0,
        /// How many times finer than that each band's sampling is. Negative: its image is turned half a turn as well.
        pub band_magnifications: Vec<f64> = Vec::new() => -4.0..=4.0,
        /// What the mask is beyond its image.
        pub outside: MaskOutside = MaskOutside::Border,
        /// The (column, row) of the optical axis, counted from 0 at the first pixel. By default the image's middle.
        pub centre: Option<(f64, f64)> = None => -1e5..=1e5,
        /// Whether columns run towards −x.
        pub flip_x: bool = false,
        /// Whether rows run towards −y.
        pub flip_y: bool = false,
        /// Quarter turns from x towards y.
        pub quarter_turns: i32 = 0 => -4..=4,
        /// The Lyot stop.
        pub stop: Shape = round_stop(0.8),
    }
}

choices! {
    /// A focal mask beyond its image.
    #[derive(Copy, PartialEq, Eq)]
    pub enum MaskOutside {
        /// Each pixel of the border goes on outwards.
        Border,
        /// It passes no light.
        Opaque,
        /// It passes all.
        Clear,
    }
}

impl Coronagraph {
    pub(crate) fn stop(&self) -> &Shape {
        match self {
            Self::Lyot(Lyot { stop, .. })
            | Self::Vortex(Vortex { stop, .. })
            | Self::FourQuadrant(FourQuadrant { stop })
            | Self::Complex(ComplexMask { stop, .. }) => stop,
        }
    }

    /// `farthest` is the greatest angle, in λ₀/D, that the pupil's samples hold in every band.
    pub(crate) fn focal_mask(&self, bands: usize, farthest: f64) -> Result<FocalMask> {
        match self {
            Self::Lyot(lyot) if lyot.spot_radius >= farthest => {
                Err(Error::input(format!("the spot is wider than the {farthest:.1} λ/D that the pupil's samples hold"))
                    .advise("make it smaller, or raise `pupil.samples`")
                    .within("spot_radius"))
            }
            Self::Lyot(lyot) => Ok(FocalMask::Spot {
                radius: lyot.spot_radius,
                transmission: c64::from_polar(lyot.spot_amplitude, lyot.spot_phase_rad),
            }),
            Self::Vortex(Vortex { charge, .. }) if *charge == 0 || charge % 2 != 0 => {
                Err(Error::input(format!("a vortex of charge {charge} does not cancel the star"))
                    .advise("give an even charge, such as 2, 4 or 6")
                    .within("charge"))
            }
            Self::Vortex(vortex) => Ok(FocalMask::Vortex { charge: vortex.charge }),
            Self::FourQuadrant(_) => Ok(FocalMask::FourQuadrant),
            Self::Complex(mask) => mask.images(bands).map(FocalMask::Sampled),
        }
    }
}

impl ComplexMask {
    fn images(&self, bands: usize) -> Result<Vec<FocalImage>> {
        for (name, paths) in [("files", &self.files), ("imaginary", &self.imaginary), ("phases_rad", &self.phases_rad)]
        {
            if name == "files" || !paths.is_empty() {
                per_band(paths, bands, "files").map_err(|error| error.within(name))?;
            }
        }
        let in_band = |(band, magnification): (usize, f64)| {
            let image = self.read(band)?;
            if let Some(centre) = plausibility::other_centre(&image).filter(|_| self.centre.is_none()) {
                array::doubt(plausibility::off_centre(&image, centre, |setting| format!("add `{setting}`")))?;
            }
            let Placed { image, centre } =
                Placed::new(image, self.centre).oriented((self.flip_x, self.flip_y), self.quarter_turns);
            let plate = match self.outside {
                MaskOutside::Border => even_border(&image),
                MaskOutside::Opaque => Some(c64::ZERO),
                MaskOutside::Clear => Some(c64::ONE),
            };
            Ok(FocalImage { image, centre, plate, pixels_per_lambda_d: self.pixels_per_lambda_d * magnification })
        };
        magnifications(&self.band_magnifications, bands)?.into_iter().enumerate().map(in_band).collect()
    }

    fn read(&self, band: usize) -> Result<Plane> {
        let place = |name: &str, paths: &[FilePath]| format!("{name}.{}", band % paths.len());
        let (path, in_files) =
            (&self.files[band % self.files.len()], |error: Error| error.within(place("files", &self.files)));
        let mut field = read_field(path, Array::finite).map_err(in_files)?;
        let parts = [
            ("imaginary", &self.imaginary, "1", with_imaginary as fn(_, _) -> _),
            ("phases_rad", &self.phases_rad, "rad", with_phase),
        ];
        for (name, paths, unit, change) in parts {
            if let Some(path) = of_band(paths, band) {
                let part = read_part(path, unit, Some((field.height, field.width))).and_then(Array::finite);
                combine(&mut field, part.map_err(|error| error.within(place(name, paths)))?.values(), change);
            }
        }
        passive(field, path).map_err(in_files)
    }
}

/// The value all along an image's border, if there is one.
fn even_border(image: &Plane) -> Option<c64> {
    let (Plane { width, height, values }, corner) = (image, image.at(0, 0));
    let on_border = |at: &usize| [0, width - 1].contains(&(at % width)) || [0, height - 1].contains(&(at / width));
    (0..values.len()).filter(on_border).all(|at| (values[at] - corner).norm() <= EVEN_BORDER).then_some(corner)
}
