//! The known shapes. Frequencies are in cycles a pitch, along a mirror's own (columns, rows), since where those lie
//! on the camera is what we want to know.

use std::f64::consts::{FRAC_PI_2, PI, TAU};
use std::ops::Range;

use darkhole_core::{Command, Complex64, Layout, MirrorLayout};

/// The gratings' directions. Three must show, so a core mask or a narrow camera may hide more than half.
const DIRECTIONS: usize = 8;
/// A chirp's frequency changes by this share between the pupil's middle and its edge.
const CHIRP: f64 = 0.4;
/// In cycles a pitch. With the chirp added, it stays below the mirror's Nyquist frequency of 0.5.
const HIGHEST_FREQUENCY: f64 = 0.3;
/// A grating that the gate distorts by this share, in rms, scatters about a hundredth of its light from its spots.
const MOST_BENT: f64 = 0.1;
/// Shapes are lowered by this factor, at most this many times.
const LOWER: f64 = 0.8;
const MOST_LOWERINGS: usize = 20;

/// The shapes of one mirror, as commands for all.
pub(super) struct Shapes {
    mirror: usize,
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
            mirror,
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

    pub fn height_nm(&self) -> f64 {
        self.height_nm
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
        let blazed = |(base, harmonic): (f64, f64)| {
            self.shape(|place| base * (phase(frequency, place) / 2.0).sin() + harmonic * phase(frequency, place).sin())
        };
        [(0.8, 0.3), (0.8, -0.3), (0.0, 0.3), (0.0, -0.3)].map(blazed).into()
    }

    /// Gratings whose frequency changes across the mirror. Each spot is then a picture of the pupil, which moves with
    /// the mirror's offset, and moves the other way when the chirp is reversed.
    pub fn chirped(&self, frequencies: &[Complex64]) -> Vec<Command> {
        let rate = CHIRP * self.frequency * self.grid.pitch();
        let chirped =
            |frequency, rate: f64| self.shape(|place| (phase(frequency, place) + TAU * rate * place.norm_sqr()).cos());
        frequencies.iter().flat_map(|&frequency| [chirped(frequency, rate), chirped(frequency, -rate)]).collect()
    }

    /// The same grating on this mirror and another, as far as `placed` knows where they lie. Their spots interfere,
    /// which measures one's offset from the other far better than either's from the pupil.
    pub fn shared_with(&self, other: &Self, placed: &Layout, frequencies: &[Complex64]) -> Vec<Command> {
        let (own, others) = (&placed.mirrors[self.mirror], &placed.mirrors[other.mirror]);
        let complex = |(x, y): (f64, f64)| Complex64::new(x, y);
        let shared = |frequency: Complex64, shift: f64| {
            let cycles =
                (frequency.re * complex(own.column_step) + frequency.im * complex(own.row_step)) / own.pitch().powi(2);
            let wave = |grid: &MirrorLayout, actuator, shift: f64| {
                0.5 * (phase(cycles, complex(grid.position(actuator))) + shift).cos()
            };
            &self.of_actuators(|actuator| wave(own, actuator, 0.0))
                + &other.of_actuators(|actuator| wave(others, actuator, shift))
        };
        frequencies
            .iter()
            .flat_map(|&frequency| [0.0, FRAC_PI_2, -FRAC_PI_2].map(|shift| shared(frequency, shift)))
            .collect()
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
