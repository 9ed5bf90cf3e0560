//! Modes of the wavefront, and the laws by which they change.

use darkhole_core::settings::FilePath;
use darkhole_core::{Error, Result, TimeLaw, choices, memory, settings};

use super::segments::{Segment, Segments};
use super::{Instrument, Pupil, ordered, read};
use crate::propagation::centred;
use crate::zernike;

/// As many as a sensor may have.
const MOST_MODES: usize = 4096;
const MOST_HEIGHT_NM: f64 = 1e6;

settings! {
    /// Modes of the wavefront that enters the instrument, each of which follows the law by itself.
    #[derive(PartialEq)]
    pub struct Disturbance {
        /// Their shapes. A coefficient is in nanometres of wavefront, which is twice a mirror's surface.
        pub modes: WavefrontModes,
        /// How each coefficient changes with time.
        pub law: Motion,
    }
}

choices! {
    /// A list of shapes across the pupil.
    #[derive(PartialEq)]
    pub enum WavefrontModes {
        /// 1 on each segment in turn.
        Pistons(Segments),
        /// A slope along x and then along y on each segment in turn, with an rms of 1 over the segment.
        Tilts(Segments),
        /// Zernike's modes, with an rms of 1 over the disc of diameter D.
        Zernikes(Zernikes),
        /// An array of shape (mode, y, x) on the pupil's samples, in nm for each nm of the coefficient.
        File(FilePath),
    }
}

settings! {
    /// A range of Zernike's modes.
    #[derive(PartialEq)]
    pub struct Zernikes {
        /// The first and the last, in Noll's order: 2 and 3 are tilts, 4 is focus.
        pub noll: (usize, usize) => 2..=231,
    }
}

choices! {
    /// How a mode's coefficient changes, through exposures, overheads and slews.
    #[derive(PartialEq)]
    pub enum Motion {
        /// A random walk from 0.
        Walk(Walk),
        /// A straight line from 0, with a random slope.
        Ramp(Ramp),
        /// It wanders about 0, and forgets where it was: an Ornstein–Uhlenbeck process.
        Decorrelation(Decorrelation),
        /// It follows a table.
        Series(TimeSeries),
    }
}

settings! {
    /// A random walk.
    #[derive(PartialEq)]
    pub struct Walk {
        /// Each coefficient's rms after a second.
        pub nm_per_root_s: f64 => 0.0..=1e3,
    }
}

settings! {
    /// A steady drift.
    #[derive(PartialEq)]
    pub struct Ramp {
        /// The rms of each coefficient's slope.
        pub nm_per_s: f64 => 0.0..=1e3,
    }
}

settings! {
    /// A stationary drift.
    #[derive(PartialEq)]
    pub struct Decorrelation {
        /// Each coefficient's rms.
        pub rms_nm: f64 => 0.0..=1e4,
        /// The time in which its correlation falls to 1/e.
        pub time_s: f64 => 1e-6..=1e9,
    }
}

settings! {
    /// Coefficients at even steps of time, joined by straight lines. After the last they stay.
    #[derive(PartialEq)]
    pub struct TimeSeries {
        /// An array of shape (time, mode) in nm, whose first row is the start of the run.
        pub file: FilePath,
        /// The time from one row to the next.
        pub step_s: f64 => 1e-6..=1e9,
    }
}

/// One mode of a disturbance.
#[derive(Clone, Debug)]
pub struct WavefrontMode {
    /// Such as `piston`, `tilt x`, `zernike` or `file`.
    pub kind: &'static str,
    /// The number of its segment, its number in Noll's order, or its place in its file.
    pub number: usize,
    /// Its place in the instrument's `disturbances`.
    pub disturbance: usize,
    /// The (x, y) of its segment's centre, in pupil diameters.
    pub centre: Option<(f64, f64)>,
    /// Each of the pupil's samples that it moves, counted row by row, and by how much.
    pub heights: Vec<(usize, f64)>,
}

impl WavefrontMode {
    fn new(kind: &'static str, number: usize, heights: Vec<(usize, f64)>) -> Self {
        Self { kind, number, disturbance: 0, centre: None, heights }
    }
}

impl Instrument {
    /// Each mode of its disturbances, and each one's law.
    pub(crate) fn disturbed_modes(&self) -> Result<(Vec<WavefrontMode>, Vec<TimeLaw>)> {
        let (mut all, mut laws) = (Vec::new(), Vec::new());
        for (number, Disturbance { modes, law }) in self.disturbances.iter().enumerate() {
            let within = |field| move |error: Error| error.within(format!("disturbances.{number}.{field}"));
            let modes = modes.sampled(&self.pupil).map_err(within("modes"))?;
            laws.extend(law.laws(modes.len()).map_err(within("law"))?);
            all.extend(modes.into_iter().map(|mode| WavefrontMode { disturbance: number, ..mode }));
            check_count(all.len()).map_err(|error| error.within("disturbances"))?;
        }
        Ok((all, laws))
    }
}

pub(super) fn check_count(modes: usize) -> Result<()> {
    if (1..=MOST_MODES).contains(&modes) {
        return Ok(());
    }
    Err(Error::input(format!("it gives {modes} modes")).advise(format!("give from 1 to {MOST_MODES}")))
}

impl WavefrontModes {
    pub(crate) fn sampled(&self, pupil: &Pupil) -> Result<Vec<WavefrontMode>> {
        let on = |segment: &Segment, kind, heights| WavefrontMode {
            centre: Some(segment.centre()),
            ..WavefrontMode::new(kind, segment.number, heights)
        };
        match self {
            Self::Pistons(segments) => {
                Ok(segments.sampled(pupil)?.iter().map(|segment| on(segment, "piston", segment.piston())).collect())
            }
            Self::Tilts(segments) => {
                let mut modes = Vec::new();
                for segment in segments.sampled(pupil)? {
                    modes.extend([on(&segment, "tilt x", segment.tilt(0)?), on(&segment, "tilt y", segment.tilt(1)?)]);
                }
                Ok(modes)
            }
            Self::Zernikes(zernikes) => zernikes.sampled(pupil),
            Self::File(path) => read_modes(path, pupil.samples),
        }
    }
}

impl Zernikes {
    fn sampled(&self, pupil: &Pupil) -> Result<Vec<WavefrontMode>> {
        let ((first, last), samples) = (self.noll, pupil.samples);
        ordered((first as f64, last as f64), "noll")?;
        memory::check("the list of modes", ((last + 1 - first) * samples.pow(2) * size_of::<(usize, f64)>()) as f64)?;
        let radii = |at: usize| 2.0 * centred(at, samples) / pupil.across();
        let heights =
            |noll| (0..samples.pow(2)).map(move |at| (at, zernike(noll, radii(at % samples), radii(at / samples))));
        Ok((first..=last).map(|noll| WavefrontMode::new("zernike", noll, heights(noll).collect())).collect())
    }
}

fn read_modes(path: &FilePath, samples: usize) -> Result<Vec<WavefrontMode>> {
    // Measured maps are blank outside the beam.
    let modes = read(path)?.in_one_of(&["nm/nm", "nm"])?.0.map(|height| if height.is_nan() { 0.0 } else { height });
    if !(modes.shape().len() <= 3 && modes.shape().ends_with(&[samples, samples])) {
        return Err(Error::input(format!("{} has the shape {:?}", modes.origin(), modes.shape()))
            .advise(format!("put the modes on the first axis, each on the pupil's {samples} x {samples} samples")));
    }
    check_heights(modes.values(), modes.origin())?;
    let mode = |(number, heights): (usize, &[f64])| {
        let moved: Vec<_> = heights.iter().copied().enumerate().filter(|(_, height)| *height != 0.0).collect();
        if moved.is_empty() {
            return Err(Error::input(format!("mode {number} of {} is flat", modes.origin())).advise("remove it"));
        }
        Ok(WavefrontMode::new("file", number, moved))
    };
    modes.values().chunks(samples * samples).enumerate().map(mode).collect()
}

fn check_heights(heights_nm: &[f64], origin: &str) -> Result<()> {
    if heights_nm.iter().all(|height| height.abs() <= MOST_HEIGHT_NM) {
        return Ok(());
    }
    Err(Error::input(format!("{origin} has a value of more than a millimetre")).advise("give it in nanometres"))
}

impl Motion {
    fn laws(&self, modes: usize) -> Result<Vec<TimeLaw>> {
        let law = match *self {
            Self::Walk(Walk { nm_per_root_s }) => TimeLaw::Walk { nm_per_root_s },
            Self::Ramp(Ramp { nm_per_s }) => TimeLaw::Ramp { nm_per_s },
            Self::Decorrelation(Decorrelation { rms_nm, time_s }) => TimeLaw::Decorrelation { rms_nm, time_s },
            Self::Series(ref series) => return series.laws(modes).map_err(|error| error.within("file")),
        };
        Ok(vec![law; modes])
    }
}

impl TimeSeries {
    fn laws(&self, modes: usize) -> Result<Vec<TimeLaw>> {
        let table = read(&self.file)?.in_unit("nm")?.finite()?.squeezed();
        if !(matches!(table.shape(), &[_, columns] if columns == modes) || (modes, table.shape().len()) == (1, 1)) {
            return Err(Error::input(format!("{} has the shape {:?}", table.origin(), table.shape()))
                .advise(format!("give at least two rows, with a column for each of the {modes} modes and no other")));
        }
        check_heights(table.values(), table.origin())?;
        let column = |mode: usize| table.values().iter().copied().skip(mode).step_by(modes).collect();
        Ok((0..modes).map(|mode| TimeLaw::Series { values_nm: column(mode), step_s: self.step_s }).collect())
    }
}
