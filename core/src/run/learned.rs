//! What has been learned about the mirrors: adding to it, and keeping it as numbers.

use serde::{Deserialize, Serialize};

use crate::{Error, Layout, MirrorCorrection, MirrorUncertainty, Result, State};

/// The numbers of one mirror that come before its gains.
const GEOMETRY: usize = 3;

/// How the bench differs from the recipe's model. It is empty while nothing is learned.
#[derive(Serialize, Deserialize, Clone, Debug, Default, PartialEq)]
#[serde(transparent)]
pub struct Learned {
    /// One for each mirror, relative to the fitted model.
    mirrors: Vec<MirrorCorrection>,
    /// The [parameters](crate::Fittable) of that model. A checkpoint has them once, under their own names.
    #[serde(skip)]
    pub fit: State,
    #[serde(skip)]
    pub(super) is_fitting: bool,
}

impl Learned {
    fn of_mirrors(mirrors: Vec<MirrorCorrection>) -> Self {
        Self { mirrors, ..Self::default() }
    }

    /// The corrections, if there are any.
    pub fn corrections(&self) -> Option<&[MirrorCorrection]> {
        Some(&self.mirrors[..]).filter(|corrections| !corrections.is_empty())
    }

    /// These corrections, followed by some that are relative to the model that these gave.
    pub(super) fn then(&self, later: Option<&[MirrorCorrection]>) -> Self {
        let Some(later) = later else { return self.clone() };
        let mut total = later.to_vec();
        for (total, earlier) in total.iter_mut().zip(&self.mirrors) {
            total.offset_pitches.0 += earlier.offset_pitches.0;
            total.offset_pitches.1 += earlier.offset_pitches.1;
            total.rotation_deg += earlier.rotation_deg;
            total.uncertainty = total.uncertainty.take().or_else(|| earlier.uncertainty.clone());
            total.gains.iter_mut().zip(&earlier.gains).for_each(|(gain, earlier)| *gain *= earlier);
        }
        Self::of_mirrors(total)
    }

    /// For each mirror in turn: its offset along x and y, its rotation, and its gains.
    pub fn to_numbers(&self) -> Vec<f64> {
        let of_mirror = |mirror: &MirrorCorrection| {
            let geometry: [f64; GEOMETRY] = [mirror.offset_pitches.0, mirror.offset_pitches.1, mirror.rotation_deg];
            [&geometry[..], &mirror.gains].concat()
        };
        self.mirrors.iter().flat_map(of_mirror).collect()
    }

    /// Refuses corrections that were read, unless they fit the mirrors.
    pub(super) fn check(&self, layout: &Layout) -> Result<()> {
        let read = Self::from_numbers(&self.to_numbers(), layout)?.with_uncertainties(&self.uncertainties());
        State::require("learned", read == *self)
    }

    /// Each mirror's uncertainty in turn, as numbers. It is empty unless all have one.
    pub fn uncertainties(&self) -> Vec<f64> {
        let each = self.mirrors.iter().map(|mirror| mirror.uncertainty.as_ref().map(MirrorUncertainty::to_numbers));
        each.collect::<Option<Vec<_>>>().unwrap_or_default().concat()
    }

    /// The same with those [`uncertainties`](Self::uncertainties), or with none if they do not suit.
    #[must_use]
    pub fn with_uncertainties(mut self, mut numbers: &[f64]) -> Self {
        let sizes: usize = self.mirrors.iter().map(|mirror| MirrorUncertainty::SHARED + mirror.gains.len()).sum();
        let correlations = numbers.len().saturating_sub(sizes) / self.mirrors.len().max(1);
        for mirror in &mut self.mirrors {
            let own = numbers.split_off(..MirrorUncertainty::SHARED + mirror.gains.len() + correlations);
            mirror.uncertainty = own.and_then(|own| MirrorUncertainty::from_numbers(own, mirror.gains.len()));
        }
        self
    }

    /// The same, but in doubt again, as it should be once the loop has gone wrong with it.
    pub(super) fn doubted(mut self) -> Self {
        self.mirrors
            .iter_mut()
            .for_each(|mirror| mirror.uncertainty = Some(MirrorUncertainty::unknown(mirror.gains.len())));
        self
    }

    /// The inverse of [`Learned::to_numbers`].
    pub fn from_numbers(mut numbers: &[f64], layout: &Layout) -> Result<Self> {
        if numbers.is_empty() {
            return Ok(Self::default());
        }
        let length = layout.actuators() + GEOMETRY * layout.mirrors.len();
        if numbers.len() != length || !numbers.iter().all(|number| number.abs() < 1e3) {
            return Err(Error::input("what was learned about the mirrors is damaged")
                .advise("start from a file that holds the command alone"));
        }
        let mut corrections = Vec::new();
        for mirror in &layout.mirrors {
            let own;
            (own, numbers) = numbers.split_at(GEOMETRY + mirror.actuators());
            let mut correction = MirrorCorrection::none(mirror.actuators());
            (correction.offset_pitches, correction.rotation_deg) = ((own[0], own[1]), own[2]);
            correction.gains.copy_from_slice(&own[GEOMETRY..]);
            corrections.push(correction);
        }
        Ok(Self::of_mirrors(corrections))
    }
}
