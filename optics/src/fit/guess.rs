//! Where a search starts, and the other starts that no step could lead to.

use darkhole_core::{Result, array};

use super::exposure::Exposure;
use super::search::Search;
use crate::propagation::Plane;
use crate::{Coronagraph, DarkHole, Instrument, Optics};

/// A stop differs from its half turn if this share of its light would be cut. Resampling alone cuts less.
const ASYMMETRY: f64 = 0.005;
/// Behind a focal mask, aberrations alone may make the frames this much brighter than a perfect model's.
const SPECKLE_RATIO: f64 = 30.0;
/// How far from its given place the star is looked for, in λ₀/D.
const FARTHEST_STAR: f64 = 4.0;

#[derive(Clone)]
pub(super) struct Guess {
    pub instrument: Instrument,
    /// A factor of 1 or −1 on each mirror's gains.
    pub signs: Vec<f64>,
    /// How it differs from the instrument that was given, in words.
    pub changes: Vec<String>,
    /// Those of `instrument`, if they have been built.
    optics: Option<Optics>,
}

/// One way in which a bench may be the other way round.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reversal {
    Stop,
    Vortex,
    HalfTurn(usize),
    Sign(usize),
    /// A mirror turned half a turn about the axis, with its gains negated. In the pupil of a symmetric coronagraph that
    /// gives the same frames, as the twin image does in phase retrieval.
    Twin(usize),
}

impl Reversal {
    /// That of the Lyot stop, if it would show.
    pub fn of_stop(optics: &Optics) -> Option<Self> {
        let Plane { values, .. } = optics.imager.planes.stop.first()?;
        let differing: f64 =
            values.iter().zip(values.iter().rev()).map(|(own, opposite)| (own - opposite).norm_sqr()).sum();
        (differing > 2.0 * ASYMMETRY * values.iter().map(|value| value.norm_sqr()).sum::<f64>()).then_some(Self::Stop)
    }

    /// Those of the mirrors and the focal mask, with the ones that change least first.
    pub fn of_mirrors(instrument: &Instrument) -> Vec<Self> {
        let (mirrors, has_vortex) =
            (0..instrument.mirrors.len(), matches!(instrument.coronagraph, Some(Coronagraph::Vortex(_))));
        let turns = mirrors.clone().map(Self::HalfTurn);
        turns
            .chain(has_vortex.then_some(Self::Vortex))
            .chain(mirrors.flat_map(|mirror| [Self::Sign(mirror), Self::Twin(mirror)]))
            .collect()
    }
}

impl Guess {
    /// `optics` is that of `instrument`.
    pub fn new(instrument: &Instrument, optics: &Optics) -> Self {
        let (signs, optics) = (vec![1.0; instrument.mirrors.len()], Some(optics.clone()));
        Self { instrument: instrument.clone(), signs, changes: Vec::new(), optics }
    }

    pub fn reversed(&self, reversal: Reversal) -> Self {
        let mut other = Self { optics: None, ..self.clone() };
        let half_turn = |degrees: &mut f64| *degrees += if *degrees > 45.0 { -180.0 } else { 180.0 };
        let mut note = |change: String| match other.changes.iter().position(|earlier| *earlier == change) {
            Some(undone) => drop(other.changes.remove(undone)),
            None => other.changes.push(change),
        };
        if let Reversal::HalfTurn(mirror) | Reversal::Twin(mirror) = reversal {
            half_turn(&mut other.instrument.mirrors[mirror].rotation_deg);
            note(format!("mirror {mirror} is turned half a turn"));
        }
        if let Reversal::Sign(mirror) | Reversal::Twin(mirror) = reversal {
            other.signs[mirror] *= -1.0;
            note(format!("mirror {mirror} moves against its commands"));
        }
        match (reversal, &mut other.instrument) {
            (Reversal::Twin(mirror), Instrument { mirrors, .. }) => {
                let (x, y) = mirrors[mirror].offset_pitches;
                mirrors[mirror].offset_pitches = (-x, -y);
            }
            (Reversal::Stop, Instrument { alignment, .. }) => {
                half_turn(&mut alignment.get_or_insert_default().stop_rotation_deg);
                note("the Lyot stop is turned half a turn".into());
            }
            (Reversal::Vortex, Instrument { coronagraph: Some(Coronagraph::Vortex(vortex)), .. }) => {
                vortex.charge = -vortex.charge;
                note("the vortex winds the other way".into());
            }
            _ => {}
        }
        other
    }

    /// A search from here, with the star about as bright as the frames are.
    pub fn search<'a>(&self, hole: &DarkHole, exposures: &'a [Exposure], is_used: &[bool]) -> Result<Search<'a>> {
        let build = || array::on_trust(|| Optics::new(&self.instrument, hole)).0;
        let mut optics = self.optics.clone().map_or_else(build, Ok)?;
        for (mirror, sign) in self.signs.iter().enumerate() {
            optics.drive.gains[optics.layout.mirror_range(mirror)].iter_mut().for_each(|gain| *gain *= sign);
        }
        let mut search = Search::new(&self.instrument, optics, exposures, is_used)?;
        if let Some(ratio) = star_ratio(&self.instrument, &search) {
            search.scale_star(ratio)?;
        }
        Ok(search)
    }

    /// The same with the star where the frames best match the model that a search starts with, unless it is there.
    pub fn recentred(&self, search: &Search<'_>) -> Option<Self> {
        let camera = &search.point.design.layout.camera;
        let (width, height) = (camera.width as isize, camera.height as isize);
        let mean_root = |counts: &mut dyn Iterator<Item = &f64>| {
            let mut sums = vec![0.0; camera.pixels()];
            counts.enumerate().for_each(|(at, counts)| sums[at % camera.pixels()] += counts.max(0.0).sqrt());
            sums
        };
        let seen = mean_root(&mut search.exposures.iter().flat_map(|frame| &frame.counts));
        let expected = mean_root(&mut search.point.counts.iter());
        let overlap = |(right, up): (isize, isize)| -> f64 {
            let places =
                (up.max(0)..height + up.min(0)).flat_map(|y| (right.max(0)..width + right.min(0)).map(move |x| (x, y)));
            places
                .map(|(x, y)| seen[(y * width + x) as usize] * expected[((y - up) * width + x - right) as usize])
                .sum()
        };
        let reach = (FARTHEST_STAR * camera.pixels_per_lambda_d) as isize;
        let shifts = (-reach..=reach).flat_map(|up| (-reach..=reach).map(move |right| (right, up)));
        let (_, (right, up)) = shifts.map(|shift| (overlap(shift), shift)).max_by(|a, b| a.0.total_cmp(&b.0))?;
        let mut other = Self { optics: None, ..self.clone() };
        other.instrument.camera.star_pixel =
            Some((camera.star_pixel.0 + right as f64, camera.star_pixel.1 + up as f64));
        other.changes.push(format!("the star lies about ({right}, {up}) pixels from its given place"));
        ((right, up) != (0, 0)).then_some(other)
    }
}

/// The factor that the star's rate is plainly wrong by, if there is one.
pub(super) fn star_ratio(instrument: &Instrument, search: &Search<'_>) -> Option<f64> {
    let is_stated = instrument.camera.peak_counts_per_s.is_some() || instrument.star.magnitude.is_some();
    let has_mask = instrument.coronagraph.is_some() && is_stated;
    let is_plain = |ratio: &f64| ratio.is_normal() && !(has_mask && (1.0..SPECKLE_RATIO).contains(ratio));
    Some(brightness_ratio(search)).filter(|ratio| instrument.fit.is_none() && is_plain(ratio))
}

/// The frames' light over the model's, each above its floor, and in the pixels that show any.
fn brightness_ratio(search: &Search<'_>) -> f64 {
    let (mut seen, mut expected, camera) = (0.0, 0.0, &search.point.design.layout.camera);
    for (exposure, model) in search.exposures.iter().zip(search.point.counts.chunks(camera.pixels())) {
        let least = exposure.floor + exposure.variance(0.0, camera).sqrt();
        for pixel in
            (0..model.len()).filter(|&pixel| !exposure.counts[pixel].is_nan() && exposure.smoothed[pixel] > least)
        {
            // A cosmic ray hardly adds to the lesser of the two.
            seen += exposure.counts[pixel].min(3.0 * exposure.smoothed[pixel]) - exposure.floor;
            expected += model[pixel];
        }
    }
    seen / expected
}
