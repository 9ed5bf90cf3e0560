//! Reading a command from a laboratory's files, or from the run folder that ended with it.

use std::path::{Path, PathBuf};

use darkhole_core::array::{self, Array};
use darkhole_core::{Command, Error, Layout, Result, choices};
use darkhole_folder::{command, iteration};

use super::{Status, Summary};

/// No mirror is worth moving by less than a picometre, and none moves by a millimetre. So a shape in metres that is
/// read as nanometres lies below this.
const LEAST_PEAK_NM: f64 = 1e-3;
const GREATEST_PEAK_NM: f64 = 1e6;
/// The most values in a file: the largest instrument has 8 mirrors of 256 x 256.
const MOST_VALUES: usize = 1 << 19;

choices! {
    /// The unit of a command's file.
    #[derive(Copy, PartialEq)]
    pub enum CommandUnit {
        /// Of surface height, from the flat.
        Nanometres,
        /// Likewise.
        Micrometres,
        /// Likewise, as PROPER has them.
        Metres,
        /// Each actuator's whole voltage, flat included. The mirrors need their `voltages`.
        Volts,
    }
}

impl CommandUnit {
    pub(crate) fn symbol(self) -> &'static str {
        match self {
            Self::Nanometres => "nm",
            Self::Micrometres => "um",
            Self::Metres => "m",
            Self::Volts => "V",
        }
    }
}

/// Reads a command for the mirrors of `layout`: the first image of an array file, (mirror, y, x) in
/// nanometres unless it states a unit, or the final command of a run folder. With no path the mirrors are flat.
pub fn read_command(path: Option<&Path>, layout: &Layout) -> Result<Command> {
    CommandFiles { paths: path.into_iter().collect(), unit: None }.read(layout)
}

/// Where a command is written down.
pub(crate) struct CommandFiles<'a> {
    /// None for flat mirrors; one file or run folder for all mirrors; or a file for each.
    pub paths: Vec<&'a Path>,
    /// Their unit, and the setting that gives it. A file that states another is refused.
    pub unit: Option<(&'a str, &'a str)>,
}

impl CommandFiles<'_> {
    pub fn read(&self, layout: &Layout) -> Result<Command> {
        let (files, mirrors) = (self.paths.len(), layout.mirrors.len());
        if files == 0 {
            return Ok(Command::flat(layout.actuators()));
        }
        if files != 1 && files != mirrors {
            return Err(Error::input(format!("there are {files} files for {mirrors} mirrors"))
                .advise("give one for each mirror, or one for them all"));
        }
        let mut heights_nm = Vec::new();
        for (path, mirrors) in self.paths.iter().zip(layout.mirrors.chunks(mirrors / files)) {
            let mut own = layout.clone();
            own.mirrors = mirrors.to_vec();
            heights_nm.extend_from_slice(&self.read_one(path, &own)?);
        }
        Ok(heights_nm.into())
    }

    fn read_one(&self, path: &Path, layout: &Layout) -> Result<Command> {
        let file = if path.is_dir() { final_command(path)? } else { path.to_owned() };
        let mut array = array::with_most_values(MOST_VALUES.max(layout.actuators()), || array::read_first(file))?;
        if let Some((unit, setting)) = self.unit {
            array = array.assuming(unit, setting)?;
        }
        let (array, unit) = array.in_one_of(&["nm", "V"])?;
        let mut command = on_grids(layout, array.clone().map(|value| if value.is_nan() { 0.0 } else { value }))?;
        let blanks = on_grids(layout, array.clone().map(|value| f64::from(value.is_nan())))?;
        for (number, mirror) in layout.mirrors.iter().enumerate() {
            let range = layout.mirror_range(number);
            for (actuator, (value, &blank)) in command[range.clone()].iter_mut().zip(&blanks[range]).enumerate() {
                if blank != 0.0 && !mirror.absent.contains(&actuator) && !mirror.dead.contains(&actuator) {
                    let place = (actuator % mirror.width, actuator / mirror.width);
                    return Err(Error::input(format!("{} has NaN at actuator {place:?}", array.origin())).advise(
                        "give it a number, or say that it cannot move in the mirror's `circle_pitches` or `dead`",
                    ));
                }
                if blank == 0.0 && unit == Some("V") {
                    *value = mirror.voltages.as_ref().ok_or_else(no_voltages)?.height_nm(actuator, *value);
                }
            }
        }
        let peak_nm = command.peak_nm();
        if peak_nm > GREATEST_PEAK_NM {
            return Err(Error::input(format!(
                "{} has a height of {peak_nm:e} nm, more than a millimetre",
                array.origin()
            ))
            .advise("check its unit; by default it is nanometres of surface"));
        }
        if unit.is_none() && peak_nm > 0.0 && peak_nm < LEAST_PEAK_NM {
            let advice = format!("if it is in metres, write {}", array.path_with("in m"));
            array.doubt(format_args!("peaks at {peak_nm:.1e} nm, which is as good as flat"), advice)?;
        }
        Ok(command)
    }
}

fn no_voltages() -> Error {
    Error::input("it is in volts, but the instrument does not say how heights follow those")
        .advise("give the mirror `voltages: (flat_voltage: …, gain_nm: …)`")
}

/// Beside a run folder's forms, a file may list the actuators that exist, in one row or in a row for each mirror.
fn on_grids(layout: &Layout, array: Array) -> Result<Command> {
    let mut exists = vec![true; layout.actuators()];
    for (number, mirror) in layout.mirrors.iter().enumerate() {
        mirror.absent.iter().for_each(|&actuator| exists[layout.mirror_range(number)][actuator] = false);
    }
    let counts: Vec<usize> = layout.mirrors.iter().map(|mirror| mirror.actuators() - mirror.absent.len()).collect();
    let is_list = match array.shape().iter().copied().filter(|&length| length > 1).collect::<Vec<_>>()[..] {
        [length] => length == counts.iter().sum::<usize>(),
        [rows, length] => rows == counts.len() && counts.iter().all(|&count| count == length),
        _ => false,
    };
    if !is_list {
        let lists: Vec<String> = counts.iter().map(usize::to_string).collect();
        let is_long =
            array.shape().iter().filter(|&&length| length > 1).count() == 1 && array.values().len() != exists.len();
        return command::command_from(layout, array).map_err(|error| match is_long {
            true => error.advise(format!("a list has the {} actuators that exist, row by row", lists.join(" + "))),
            false => error,
        });
    }
    let mut values = array.finite()?.into_values().into_iter();
    Ok(exists.into_iter().map(|exists| exists.then(|| values.next()).flatten().unwrap_or(0.0)).collect())
}

/// The file with the shape that a run left its mirrors in.
pub(crate) fn final_command(folder: &Path) -> Result<PathBuf> {
    let is_running = Summary::read(folder)?.status == Status::Running;
    let last_iteration = (0..).map(|iteration| iteration::path(folder, iteration)).take_while(|path| path.exists());
    let left_in = Some(folder.join(command::FILE)).filter(|path| !is_running && path.exists());
    left_in.or_else(|| last_iteration.last()).ok_or_else(|| {
        Error::input(format!("the run in {} never reached a command", folder.display())).advise("resume it first")
    })
}
