//! The modes of a wavefront sensor.

use std::f64::consts::TAU;

use darkhole_core::settings::FilePath;
use darkhole_core::{Command, Error, Layout, Result, choices, settings};

use super::{ordered, read};

const MOST_MODES: usize = 4096;
/// The most heights in all the modes together, which is 1 GiB.
const MOST_HEIGHTS: usize = 1 << 27;

choices! {
    /// The modes in which a wavefront sensor reports the drift, each as a command of the mirrors.
    #[derive(PartialEq)]
    pub enum Sensor {
        /// Cosines and sines on one mirror.
        Fourier(FourierModes),
        /// An array of shape (mode, mirror, y, x), or (mode, actuator), in nm for each nm of the reading.
        File(FilePath),
    }
}

settings! {
    /// A cosine and then a sine of amplitude 1 for each whole (x, y) of cycles across the pupil in a ring. They run
    /// by y from 0 up, and within that by x; at y = 0, x is above 0.
    #[derive(PartialEq)]
    pub struct FourierModes {
        /// The mirror that they are shapes of, counted from 0.
        pub mirror: usize = 0 => 0..=7,
        /// The ring's inner and outer radius, in cycles across the pupil.
        pub cycles: (f64, f64) => 0.0..=128.0,
    }
}

impl Sensor {
    pub(crate) fn modes(&self, layout: &Layout) -> Result<Vec<Command>> {
        match self {
            Self::Fourier(modes) => modes.commands(layout),
            Self::File(path) => read_modes(path, layout.actuators()),
        }
    }
}

fn check_count(modes: usize, actuators: usize) -> Result<()> {
    let most = MOST_MODES.min(MOST_HEIGHTS / actuators);
    if (1..=most).contains(&modes) {
        return Ok(());
    }
    Err(Error::input(format!("it gives {modes} modes")).advise(format!("give from 1 to {most}")))
}

impl FourierModes {
    fn commands(&self, layout: &Layout) -> Result<Vec<Command>> {
        let Some(mirror) = layout.mirrors.get(self.mirror) else {
            return Err(Error::input(format!("there is no mirror {}", self.mirror))
                .advise("count from 0")
                .within("mirror"));
        };
        ordered(self.cycles, "cycles")?;
        let (ring, most) = (self.cycles.0..=self.cycles.1, self.cycles.1 as i32);
        let reach = 0.5 / mirror.pitch();
        if self.cycles.1 > reach {
            return Err(Error::input(format!("the mirror makes at most {reach:.1} cycles across the pupil"))
                .advise("lower the outer radius")
                .within("cycles"));
        }
        let waves: Vec<(f64, f64)> = (0..=most)
            .flat_map(|y| (if y == 0 { 1 } else { -most }..=most).map(move |x| (f64::from(x), f64::from(y))))
            .filter(|(x, y)| ring.contains(&x.hypot(*y)))
            .collect();
        check_count(2 * waves.len(), layout.actuators()).map_err(|error| error.within("cycles"))?;
        let mode = |cycles: (f64, f64), wave: fn(f64) -> f64| {
            let mut command = Command::flat(layout.actuators());
            for (actuator, height) in command[layout.mirror_range(self.mirror)].iter_mut().enumerate() {
                let (x, y) = mirror.position(actuator);
                *height = wave(TAU * (cycles.0 * x + cycles.1 * y));
            }
            command
        };
        Ok(waves.into_iter().flat_map(|cycles| [mode(cycles, f64::cos), mode(cycles, f64::sin)]).collect())
    }
}

fn read_modes(path: &FilePath, actuators: usize) -> Result<Vec<Command>> {
    let modes = read(path)?.in_one_of(&["nm/nm", "nm"])?.0.finite()?;
    if modes.values().len() != actuators && modes.shape().iter().skip(1).product::<usize>() != actuators {
        return Err(Error::input(format!("{} has the shape {:?}", modes.origin(), modes.shape()))
            .advise(format!("put the modes on the first axis, each with a height for all {actuators} actuators")));
    }
    check_count(modes.values().len() / actuators, actuators)?;
    if let Some(mode) = modes.values().chunks(actuators).position(|mode| mode.iter().all(|&height| height == 0.0)) {
        return Err(Error::input(format!("mode {mode} of {} is flat", modes.origin())).advise("remove it"));
    }
    if modes.values().iter().any(|height| height.abs() > 1e6) {
        return Err(Error::input(format!("{} has a height of more than a millimetre", modes.origin()))
            .advise("give each mode in nanometres for each nanometre of its reading"));
    }
    Ok(modes.values().chunks(actuators).map(|mode| Command::from(mode.to_vec())).collect())
}
