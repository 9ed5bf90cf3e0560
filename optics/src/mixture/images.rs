//! Whole images of the model's light, as a fit compares them with frames.

use darkhole_core::{Command, Complex64, Result};

use super::blend::{Blend, Field};
use super::part::Part;
use super::spectrum::Spectra;
use super::{STAR, Sources, model, spreads};
use crate::aberration::Aberrations;
use crate::{Instrument, Optics};

/// A derivative may leave out this share of a speckle's change across a filter: Gauss–Newton steps bear that.
const ROUGHLY_LEFT_OUT: f64 = 0.05;

/// Coherent parts, and the sums of their fields that add in intensity.
pub(crate) struct Images {
    pub parts: Vec<Optics>,
    fields: Vec<Field>,
}

impl Images {
    /// Of all the light that `instrument` describes. `optics` is one field of it.
    pub fn of_all_light(instrument: &Instrument, optics: &Optics) -> Result<Self> {
        Ok(Self::new(&Sources::new(instrument, optics)?.model()?, optics))
    }

    /// Of the few wavelengths that a derivative needs, each of which is a field by itself.
    pub fn of_main_light(instrument: &Instrument, optics: &Optics) -> Result<Self> {
        let (layout, mut blend) = (&optics.layout, Blend::default());
        let counted = |spectra: Spectra| {
            let count = spectra.wavelengths(super::farthest(instrument, layout), layout, ROUGHLY_LEFT_OUT);
            (count > 1).then(|| spreads::wavelengths(&spectra.nodes(count)?, instrument, optics))
        };
        match Spectra::new(instrument, layout)?.and_then(counted).transpose()? {
            None => blend.add(STAR, Part::nominal(optics), Vec::new(), &vec![1.0; layout.bands.len()], false),
            Some(spread) => spread.states.into_iter().enumerate().for_each(|(node, part)| {
                let weights: Vec<f64> = spread.shares.iter().map(|band| band.weights[node]).collect();
                blend.add(STAR, part, Vec::new(), &weights, false);
            }),
        }
        Ok(Self::new(&blend, optics))
    }

    fn new(blend: &Blend, optics: &Optics) -> Self {
        Self { parts: blend.parts.iter().map(|part| part.optics(optics)).collect(), fields: blend.fields.clone() }
    }

    /// Each part's field at every pixel, with the star this far from its usual place, in λ₀/D.
    pub fn part_fields(&self, command: &Command, pointing: (f64, f64), band: usize) -> Vec<Vec<Complex64>> {
        let (first, aberrations) = (&self.parts[0], Aberrations { pointing, ..Aberrations::default() });
        let surfaces = first.relay(0).shape(&first.heights_nm(command), &[]);
        self.parts.iter().map(|part| part.field_after(&surfaces, &aberrations, &part.imager.camera, band)).collect()
    }

    /// The contrast that those make.
    pub fn contrast(&self, parts: &[Vec<Complex64>], band: usize) -> Vec<f64> {
        let mut contrast = vec![0.0; parts[0].len()];
        for field in &self.fields {
            let field = model::sum(&field.terms[band], 1.0, parts);
            contrast.iter_mut().zip(field).for_each(|(sum, field)| *sum += field.norm_sqr());
        }
        contrast
    }

    /// A part's weight in the contrast, where each is a field by itself.
    pub fn weight(&self, part: usize, band: usize) -> f64 {
        self.fields[part].terms[band][0].1.powi(2)
    }
}
