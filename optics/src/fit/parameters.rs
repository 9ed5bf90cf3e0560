//! All the unknowns as one vector: how far each lies from its prior's mean.
//!
//! It runs over the scalars, then each frame's errors, and then the arrays.

use std::ops::Range;

use darkhole_core::array::{Image, write_fits};
use darkhole_core::settings::FilePath;
use darkhole_core::{MirrorUncertainty, Result};

use super::arrays::{self, Array, Harmonics, Port};
use super::bench::Bench;
use super::exposure::Exposure;
use super::scalars::{self, FRAME_ROUTES, Scalar};
use crate::propagation::Plane;
use crate::recipe::uncertainty_name;
use crate::{Instrument, Optics};

pub(super) const FRAME_ERRORS: usize = FRAME_ROUTES.len();

#[derive(Clone)]
pub(super) struct Parameters {
    pub scalars: Vec<Scalar>,
    pub arrays: Vec<Array>,
    pub harmonics: Harmonics,
    /// The instrument as it was given, and its vector. That is 0 unless it comes from a fit.
    pub origin: Bench,
    pub start: Vec<f64>,
}

impl Parameters {
    pub fn new(instrument: &Instrument, optics: &Optics, exposures: &[Exposure]) -> Result<Self> {
        let earlier = instrument.fit_arrays().map_err(|error| error.within("instrument"))?;
        let named = |name: &str| earlier.iter().find(|array| array.name() == Some(name));
        let harmonics = Harmonics::new(optics, named("amplitude").and_then(|map| odd_side(map.values())).unwrap_or(0));
        let (scalars, arrays) = (scalars::table(instrument), arrays::table(optics, harmonics));

        let origin = Bench::new(instrument, optics, exposures);
        let mut parameters = Self { scalars, arrays, harmonics, origin, start: Vec::new() };
        parameters.start = parameters.vector(|name| named(name).map(|array| array.values()));
        // An instrument has no place for these, so they come back from the earlier fit itself.
        let Self { scalars, origin, start, .. } = &mut parameters;
        for (scalar, &offset) in scalars.iter().zip(&*start).filter(|(scalar, _)| scalar.is_of_the_frames) {
            scalar.shift(origin, offset);
        }
        Ok(parameters)
    }

    /// The vector that has the values of these names, and 0 for all else. A map may have had fewer terms.
    pub fn vector<'a>(&self, named: impl Fn(&str) -> Option<&'a [f64]>) -> Vec<f64> {
        let first = |scalar: &Scalar| named(&scalar.name).and_then(<[f64]>::first).copied().unwrap_or(0.0);
        let (mut vector, terms) = (Vec::from_iter(self.scalars.iter().map(first)), self.harmonics.terms);
        vector.resize(self.first_of_arrays(), 0.0);
        for Array { name, port, deviations, .. } in &self.arrays {
            let values = named(name).unwrap_or_default().to_vec();
            vector.extend(match odd_side(&values).filter(|&side| *port != Port::Gains && side <= terms) {
                Some(side) => Plane { width: side, height: side, values }.padded(terms, (terms - side) / 2).values,
                None if values.len() == deviations.len() => values,
                None => vec![0.0; deviations.len()],
            });
        }
        vector
    }

    /// The scalars and the frames' errors come before the arrays.
    pub fn first_of_arrays(&self) -> usize {
        self.scalars.len() + FRAME_ERRORS * self.origin.frames.len()
    }

    pub fn of_frames(&self) -> Range<usize> {
        self.scalars.len()..self.first_of_arrays()
    }

    /// Each array with its part of a vector that has the arrays alone.
    pub fn parts(&self) -> impl Iterator<Item = (&Array, Range<usize>)> {
        self.arrays.iter().scan(0, |first, array| {
            *first += array.deviations.len();
            Some((array, *first - array.deviations.len()..*first))
        })
    }

    /// Brings a vector within the scalars' ranges.
    pub fn confine(&self, offsets: &mut [f64]) {
        let mut origin = self.origin.clone();
        for ((scalar, offset), start) in self.scalars.iter().zip(offsets).zip(&self.start) {
            let (least, most) = scalar.law.range(scalar.value(&mut origin));
            *offset = offset.clamp(start + least, start + most);
        }
    }

    pub fn bench(&self, offsets: &[f64]) -> Bench {
        let (mut bench, changes) =
            (self.origin.clone(), offsets.iter().zip(&self.start).map(|(now, start)| now - start));
        let changes: Vec<f64> = changes.collect();
        self.scalars.iter().zip(&changes).for_each(|(scalar, &change)| scalar.shift(&mut bench, change));
        bench.frames = offsets[self.of_frames()].as_chunks().0.to_vec();
        for (array, part) in self.parts() {
            array.shift(&mut bench, &changes[self.first_of_arrays()..][part], self.harmonics);
        }
        bench
    }

    /// Writes the vector of `bench`, without the frames' errors, for a fit that starts from its instrument; and what
    /// is `known` of each mirror, for the filters.
    pub fn save(
        &self,
        offsets: &[f64],
        bench: &Bench,
        optics: &Optics,
        known: &[MirrorUncertainty],
        path: &FilePath,
    ) -> Result<()> {
        let mut of_arrays = offsets[self.first_of_arrays()..].to_vec();
        // The instrument's gains have the strokes in them. They are the first array.
        for (mirror, stroke) in bench.strokes.iter().enumerate() {
            of_arrays[optics.layout.mirror_range(mirror)].iter_mut().for_each(|offset| *offset *= stroke);
        }
        let scalars = self
            .scalars
            .iter()
            .zip(offsets.chunks(1))
            .map(|(scalar, offset)| Image::new(&[1], offset).named(&scalar.name));
        let arrays = self.parts().map(|(array, part)| {
            let shape = if array.port == Port::Gains { vec![part.len()] } else { vec![self.harmonics.terms; 2] };
            Image::new(&shape, &of_arrays[part]).named(&array.name)
        });
        let known: Vec<Vec<f64>> = known.iter().map(MirrorUncertainty::to_numbers).collect();
        let known = known
            .iter()
            .enumerate()
            .map(|(mirror, rms)| Image::new(&[rms.len()], rms).named(&uncertainty_name(mirror)));
        write_fits(path, &scalars.chain(arrays).chain(known).collect::<Vec<_>>())
    }
}

/// The side of a square of terms.
fn odd_side(terms: &[f64]) -> Option<usize> {
    Some(terms.len().isqrt()).filter(|side| side * side == terms.len() && side % 2 == 1)
}
