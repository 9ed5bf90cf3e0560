//! The focal mask and the Lyot stop.

use darkhole_core::settings::FilePath;
use darkhole_core::{Error, Result, array, choices, settings};
use faer::c64;

use super::{Circle, Shape};
use crate::propagation::{FocalMask, Plane};

choices! {
    /// A mask in the focal plane, and the stop in the pupil after it.
    #[derive(PartialEq)]
    pub enum Coronagraph {
        /// An opaque spot.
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
    /// A focal mask from files, as for a hybrid Lyot design. Beyond its image the mask is as at the image's border.
    #[derive(PartialEq)]
    pub struct ComplexMask {
        /// One file for all bands, or one for each: a real or complex image centred on the star, or a cube of shape
        /// (re/im, y, x).
        pub files: Vec<FilePath>,
        /// The images' sampling at λ₀.
        pub pixels_per_lambda_d: f64 => 2.0..=1000.0,
        /// The Lyot stop.
        pub stop: Shape = round_stop(0.8),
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
            Self::Lyot(lyot) => Ok(FocalMask::Spot { radius: lyot.spot_radius }),
            Self::Vortex(Vortex { charge, .. }) if *charge == 0 || charge % 2 != 0 => {
                Err(Error::input(format!("a vortex of charge {charge} does not cancel the star"))
                    .advise("give an even charge, such as 2, 4 or 6")
                    .within("charge"))
            }
            Self::Vortex(vortex) => Ok(FocalMask::Vortex { charge: vortex.charge }),
            Self::FourQuadrant(_) => Ok(FocalMask::FourQuadrant),
            Self::Complex(mask) if ![1, bands].contains(&mask.files.len()) => {
                Err(Error::input(format!("there are {} files for {bands} bands", mask.files.len()))
                    .advise("name one for all bands, or one for each")
                    .within("files"))
            }
            Self::Complex(mask) => {
                let read = |(index, path)| read_mask(path).map_err(|error| error.within(format!("files.{index}")));
                let images = mask.files.iter().enumerate().map(read).collect::<Result<_>>()?;
                Ok(FocalMask::Sampled { images, pixels_per_lambda_d: mask.pixels_per_lambda_d })
            }
        }
    }
}

fn read_mask(path: &FilePath) -> Result<Plane> {
    let (real, imaginary) = array::read_complex(&**path)?;
    let real = real.squeezed().finite()?;
    let refuse = |what: &str, advice: &str| Err(Error::input(format!("{} {what}", real.origin())).advise(advice));
    let (height, width, imaginary) = match (real.shape(), &imaginary) {
        (&[height, width], imaginary) => (height, width, imaginary.as_ref().map_or(&[][..], array::Array::values)),
        (&[2, height, width], None) => (height, width, &real.values()[height * width..]),
        _ => return refuse("is not one image", "save a real or complex image, or a cube of shape (re/im, y, x)"),
    };
    let value = |at: usize| c64::new(real.values()[at], imaginary.get(at).copied().unwrap_or(0.0));
    let image = Plane { width, height, values: (0..width * height).map(value).collect() };
    if !image.samples().iter().all(|value| value.norm() <= 1.5) {
        return refuse("transmits more light than it gets", "save the complex amplitude, with a modulus up to 1");
    }
    let on_border = |at: &usize| [0, width - 1].contains(&(at % width)) || [0, height - 1].contains(&(at / width));
    if (0..width * height).filter(on_border).any(|at| (value(at) - value(0)).norm() > 1e-3) {
        return refuse("is not uniform along its border", "pad it with the transmission of the plate around the mask");
    }
    Ok(image)
}
