//! What a simulation needs for masks and pixels that are not where the model has them.

use std::sync::Arc;

use darkhole_core::{Layout, MirrorCorrection, MirrorLayout, Result};
use faer::c64;

use crate::Optics;
use crate::propagation::{Imager, Pixels, Placement, Plane, Planes};

/// Each is an (x, y).
#[derive(Clone, Debug, Default)]
pub struct Misplacement {
    /// The shaped pupil or apodiser, in pupil diameters.
    pub pupil_mask: (f64, f64),
    /// The Lyot stop, likewise.
    pub stop: (f64, f64),
    /// The focal mask, in λ₀/D. Positions in the image are then counted from its new centre.
    pub focal_mask: (f64, f64),
    /// The columns' x and the rows' y at which whole images are sampled, in place of the camera's pixels.
    pub image_grid: Option<[Vec<f64>; 2]>,
}

impl Optics {
    /// The size of λ/D on the camera in the band where it is least, in λ₀/D.
    pub fn finest_detail(&self) -> f64 {
        let bands = self.layout.bands.iter().zip(self.imager.planes.magnifications.iter().cycle());
        let sizes = bands.map(|(band, magnification)| band.wavelength_nm * magnification.abs());
        sizes.fold(f64::INFINITY, f64::min) / self.layout.wavelength_nm
    }

    /// The same optics with parts out of place. It serves for whole images, and not as a model.
    pub fn misplaced(&self, misplacement: &Misplacement) -> Result<Self> {
        let Misplacement { pupil_mask, stop, focal_mask, image_grid } = misplacement.clone();
        // A mask that cuts the beam may fill its samples, so it stays, and all else moves the other way.
        let origin = if self.imager.planes.aperture.is_empty() { pupil_mask } else { (0.0, 0.0) };
        let moved = |planes: &Planes| {
            let by = |images: &[Plane], (x, y): (f64, f64)| {
                let samples = [x - origin.0, y - origin.1].map(|diameters| diameters * planes.diameter_samples);
                images.iter().map(|image| shifted(image, samples)).collect()
            };
            let star_offset = (planes.star_offset.0 - focal_mask.0, planes.star_offset.1 - focal_mask.1);
            Planes { mask: by(&planes.mask, pupil_mask), stop: by(&planes.stop, stop), star_offset, ..planes.clone() }
        };
        let mut imager = Imager::new(moved(&self.imager.planes), &self.layout, self.grid.size)?;
        if let Some([across, down]) = image_grid {
            imager.camera = Arc::new(Pixels::grid(&self.layout, across, down));
        }
        let of_part = |part: &Imager, layout: &Layout| part.moved(moved(&part.planes), [&self.imager, &imager], layout);
        let mixtures = self.mixtures.as_ref().map(|mixtures| Arc::new(mixtures.simulated_with(of_part, &self.layout)));
        let correction = |(mirror, layout): (&Placement, &MirrorLayout)| {
            let (mut correction, pitches) =
                (MirrorCorrection::none(layout.actuators()), self.diameter_m / mirror.pitch_m);
            correction.offset_pitches = (-origin.0 * pitches, -origin.1 * pitches);
            correction
        };
        let corrections: Vec<_> = self.mirrors.iter().zip(&self.layout.mirrors).map(correction).collect();
        Ok(Self { imager: Arc::new(imager), mixtures, ..self.with_corrections(&corrections)? })
    }
}

/// An image moved by (x, y) samples. Each sample is shared among those that it then overlaps.
fn shifted(image: &Plane, shift: [f64; 2]) -> Plane {
    let sources = |to: usize, shift: f64| {
        let from = to as f64 - shift;
        let shares = [(from.floor(), 1.0 - (from - from.floor())), (from.floor() + 1.0, from - from.floor())];
        shares
            .into_iter()
            .filter(|(at, _)| (0.0..image.width as f64).contains(at))
            .map(|(at, share)| (at as usize, share))
    };
    Plane::from_fn(image.width, |x, y| {
        let along_row = |row| sources(x, shift[0]).map(|(column, share)| image.at(column, row) * share).sum::<c64>();
        sources(y, shift[1]).map(|(row, share)| along_row(row) * share).sum()
    })
}
