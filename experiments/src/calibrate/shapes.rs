//! The known shapes. Frequencies are in cycles a pitch, along a mirror's own (columns, rows), since where those lie
//! on the camera is what we want to know.

use std::f64::consts::{PI, TAU};
use std::ops::Range;

use darkhole_core::{Command, Complex64, Layout, MirrorLayout};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// The gratings' directions. Three must show, so a core mask or a narrow camera may hide more than half.
const DIRECTIONS: usize = 8;
/// A chirp's frequency changes by this share between the pupil's middle and its edge.
const CHIRP: f64 = 0.4;
/// In cycles a pitch. With the chirp added, it stays below the mirror's Nyquist frequency of 0.5.
const HIGHEST_FREQUENCY: f64 = 0.3;
/// A grating that the gate distorts by this share, in rms, scatters about a hundredth of its light from its spots.
const MOST_BENT: f64 = 0.1;
/// A rough shape's height over a grating's. Its speckles are then about as bright as those of a polished bench.
const ROUGH_SHARE: f64 = 0.2;
/// Shapes are lowered by this factor, at most this many times.
const LOWER: f64 = 0.8;
const MOST_LOWERINGS: usize = 20;

/// The shapes of one mirror, as commands for all.
pub(super) struct Shapes {
    grid: MirrorLayout,
    places: Range<usize>,
    actuators: usize,
    height_nm: f64,
    frequency: f64,
}

impl Shapes {
    /// The spots are aimed at the dark hole's radius, where light is known to reach the camera. The gate would clip a
    /// shape beyond the mirror's limits, which would distort its spots, so it is made lower instead.
    pub fn new(layout: &Layout, mirror: usize, height_nm: f64) -> Self {
        let grid = layout.mirrors[mirror].clone();
        let radius = layout.hole.iter().map(|pixel| pixel.position.0.hypot(pixel.position.1)).sum::<f64>()
            / layout.hole.len() as f64;
        Self {
            places: layout.mirror_range(mirror),
            actuators: layout.actuators(),
            height_nm: height_nm.min(grid.max_height_nm).min(grid.max_neighbour_nm / 2.0),
            frequency: (radius.max(2.0) * grid.pitch()).min(HIGHEST_FREQUENCY),
            grid,
        }
    }

    /// The same, low enough for limits that depend on the flat and the drivers too. `bent_share` says how much of a
    /// shape those take away.
    pub fn lowered(mut self, bent_share: impl Fn(&Command) -> f64) -> Self {
        let usual_nm = self.height_nm;
        for _ in 0..MOST_LOWERINGS {
            if self.gratings().iter().all(|grating| bent_share(grating) <= MOST_BENT) {
                return self;
            }
            self.height_nm *= LOWER;
        }
        // Many actuators are at a limit already, so no height helps.
        Self { height_nm: usual_nm, ..self }
    }

    pub fn frequencies(&self) -> Vec<Complex64> {
        (0..DIRECTIONS)
            .map(|step| Complex64::from_polar(self.frequency, PI * step as f64 / DIRECTIONS as f64))
            .collect()
    }

    /// One for each of the frequencies.
    pub fn gratings(&self) -> Vec<Command> {
        self.frequencies().into_iter().map(|frequency| self.shape(|place| phase(frequency, place).cos())).collect()
    }

    /// Gratings of half the frequency, with a harmonic. Their second order interferes with the harmonic's first, so
    /// that one side is brighter. The side resolves the 180° ambiguity, and the asymmetry gives the stroke.
    pub fn blazed(&self, frequency: Complex64) -> Vec<Command> {
        let blazed = |harmonic: f64| {
            self.shape(|place| 0.8 * (phase(frequency, place) / 2.0).sin() + harmonic * phase(frequency, place).sin())
        };
        [0.3, -0.3].map(blazed).into()
    }

    /// Gratings whose frequency changes across the mirror. Each spot is then a picture of the pupil, which moves with
    /// the mirror's offset, and moves the other way when the chirp is reversed.
    pub fn chirped(&self, frequencies: &[Complex64]) -> Vec<Command> {
        let rate = CHIRP * self.frequency * self.grid.pitch();
        let chirped =
            |frequency, rate: f64| self.shape(|place| (phase(frequency, place) + TAU * rate * place.norm_sqr()).cos());
        frequencies.iter().flat_map(|&frequency| [chirped(frequency, rate), chirped(frequency, -rate)]).collect()
    }

    /// A shape with no pattern, whose speckles cover the mirror's whole reach and so show each actuator and the
    /// aberrations. Each `number` gives another.
    pub fn rough(&self, number: usize) -> Command {
        let mut random = ChaCha8Rng::seed_from_u64((number * self.actuators + self.places.start) as u64);
        let signs: Vec<bool> = self.places.clone().map(|_| random.random()).collect();
        self.of_actuators(|actuator| if signs[actuator] { ROUGH_SHARE } else { -ROUGH_SHARE })
    }

    /// `profile` gives a height from −1 to 1 for a place, in pitches from the mirror's middle.
    fn shape(&self, profile: impl Fn(Complex64) -> f64) -> Command {
        let (width, height) = (self.grid.width, self.grid.height);
        let middle = Complex64::new(width as f64 - 1.0, height as f64 - 1.0) / 2.0;
        self.of_actuators(|actuator| {
            profile(Complex64::new((actuator % width) as f64, (actuator / width) as f64) - middle)
        })
    }

    fn of_actuators(&self, profile: impl Fn(usize) -> f64) -> Command {
        let mut command = Command::flat(self.actuators);
        for (actuator, height_nm) in command[self.places.clone()].iter_mut().enumerate() {
            *height_nm = self.height_nm * profile(actuator);
        }
        command
    }
}

fn phase(frequency: Complex64, place: Complex64) -> f64 {
    TAU * (frequency.conj() * place).re
}
