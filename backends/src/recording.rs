//! The part of a run folder's format that both its writer and `Replay` need: the version, the frames
//! and the commands. `docs/run-folder.md` describes the whole.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use darkhole_core::array::{self, Array, Image};
use darkhole_core::{Command, Error, Frame, Layout, Purpose, Readout, Result, SensorReading, Shot};

/// The version of the format that this program writes, and the newest that it reads.
pub const FORMAT: u64 = 1;
/// The file that makes a folder a run folder.
pub const SUMMARY: &str = "summary.json";
/// The folder with a file for each frame.
pub const FRAMES: &str = "frames";
/// The folder with a file for the start and for each whole iteration.
pub const ITERATIONS: &str = "iterations";

/// Reads `summary.json`, refusing a folder that is not a run's or is of a newer format.
pub fn read_summary(folder: &Path) -> Result<serde_json::Value> {
    let (path, name) = (folder.join(SUMMARY), folder.display());
    if !path.exists() {
        let problem =
            if folder.is_dir() { "has no summary.json, so it is not a run folder" } else { "is not a folder" };
        return Err(Error::input(format!("{name} {problem}")).advise("name a folder that `darkhole run` wrote"));
    }
    let damaged = |detail: String| {
        Error::input(format!("{} is damaged: {detail}", path.display())).advise("copy the run folder again")
    };
    let summary: serde_json::Value =
        serde_json::from_str(&array::read_text(&path)?).map_err(|cause| damaged(cause.to_string()))?;
    match summary["format"].as_u64() {
        Some(1..=FORMAT) => Ok(summary),
        Some(format @ 1..) => {
            Err(Error::input(format!("{name} is of format {format}, and this darkhole reads up to format {FORMAT}"))
                .advise("install a newer darkhole; the folder has not been changed"))
        }
        _ => Err(damaged("it gives no format".to_owned())),
    }
}

/// The file of the frame with this number, counted from 0.
pub fn frame_path(folder: &Path, number: usize) -> PathBuf {
    folder.join(FRAMES).join(format!("{number:06}.fits"))
}

/// The file of an iteration, where 0 is the start. Its first image is the command that the iteration
/// ended with, and its `FRAMES` card counts the frames up to its end.
pub fn iteration_path(folder: &Path, iteration: usize) -> PathBuf {
    folder.join(ITERATIONS).join(format!("{iteration:06}.fits"))
}

/// A command as (mirror, y, x). A mirror smaller than the largest fills the first rows and columns
/// of its plane, and zeros the rest.
#[derive(Clone, Debug)]
pub struct CommandCube {
    shape: [usize; 3],
    heights_nm: Vec<f64>,
}

impl CommandCube {
    /// The cube of a command.
    pub fn new(layout: &Layout, command: &Command) -> Self {
        let shape = cube_shape(layout);
        let mut heights_nm = vec![0.0; shape.iter().product()];
        cube_places(layout).zip(command.iter()).for_each(|(place, &height)| heights_nm[place] = height);
        Self { shape, heights_nm }
    }

    /// The cube, ready to be written.
    pub fn image(&self) -> Image<'_> {
        Image::new(&self.shape, &self.heights_nm).card("BUNIT", "nm")
    }
}

/// The command in a [`CommandCube`], or in one list of all actuators.
pub fn command_from(layout: &Layout, array: Array) -> Result<Command> {
    let array = array.finite()?;
    if array.shape().iter().filter(|&&length| length > 1).eq([&layout.actuators()]) {
        return Ok(array.into_values().into());
    }
    let mut array = array.with_shape(&cube_shape(layout))?.into_values();
    let command: Command = cube_places(layout).map(|place| std::mem::take(&mut array[place])).collect();
    if array.iter().any(|&height| height != 0.0) {
        return Err(Error::input("the command has heights where a smaller mirror has no actuators")
            .advise("put a smaller mirror in the first rows and columns of its plane, and zeros elsewhere"));
    }
    Ok(command)
}

fn cube_shape(layout: &Layout) -> [usize; 3] {
    let mirrors = layout.mirrors.iter();
    let (height, width) = mirrors.fold((0, 0), |most, mirror| (mirror.height.max(most.0), mirror.width.max(most.1)));
    [layout.mirrors.len(), height, width]
}

/// Each actuator's place in the cube.
fn cube_places(layout: &Layout) -> impl Iterator<Item = usize> {
    let [_, height, width] = cube_shape(layout);
    layout.mirrors.iter().enumerate().flat_map(move |(plane, mirror)| {
        (0..mirror.actuators())
            .map(move |actuator| (plane * height + actuator / mirror.width) * width + actuator % mirror.width)
    })
}

/// Writes a frame that history's row `iteration` counts. `unix_time_s` is when it was read.
pub fn write_frame(
    path: &Path,
    layout: &Layout,
    frame: &Frame,
    iteration: usize,
    unix_time_s: Option<f64>,
) -> Result<()> {
    let (shot, counts) = (&frame.shot, &frame.readout.counts);
    let shape = [layout.camera.height, layout.camera.width];
    let single: Vec<f32> = counts.iter().map(|&count| count as f32).collect();
    let is_exact = counts.iter().zip(&single).all(|(&count, &single)| count.is_nan() || f64::from(single) == count);
    let (purpose, pair) = shot.purpose.name_and_pair();
    let mut primary = if is_exact { Image::single(&shape, &single) } else { Image::new(&shape, counts) }
        .card("BUNIT", "count")
        .card("ITER", iteration)
        .card("PURPOSE", purpose)
        .card("BAND", shot.band)
        .card("WAVE_NM", layout.bands[shot.band].wavelength_nm)
        .card("EXPTIME", shot.exposure_s);
    if let Some(pair) = pair {
        primary = primary.card("PAIR", pair);
    }
    if let Some(time) = unix_time_s {
        primary = primary.card("UNIXTIME", time);
    }
    let command = CommandCube::new(layout, &shot.command);
    let mut images = vec![primary, command.image().named("COMMAND")];
    if let Some(sensor) = frame.readout.sensor.as_ref().filter(|sensor| !sensor.modes_nm.is_empty()) {
        images.push(Image::new(&[sensor.modes_nm.len()], &sensor.modes_nm).named("SENSOR"));
        images.push(Image::new(&[sensor.covariance_nm2.len()], &sensor.covariance_nm2).named("SENSOR_COVARIANCE"));
    }
    array::write_fits(path, &images)
}

/// Reads a frame, which must have been taken with the camera, mirrors and bands of `layout`.
pub fn read_frame(folder: &Path, number: usize, layout: &Layout) -> Result<(Shot, Readout)> {
    let mut file = FitsFile::read(&frame_path(folder, number))?;
    let purpose = match file.primary.text("PURPOSE") {
        Some("unprobed") => Purpose::Unprobed,
        Some("plus") => Purpose::Plus(file.count("PAIR")?),
        Some("minus") => Purpose::Minus(file.count("PAIR")?),
        Some("single") => Purpose::Single,
        _ => return Err(file.lacks("PURPOSE")),
    };
    let wavelength_nm = file.number("WAVE_NM")?;
    let band = layout.bands.iter().position(|band| band.wavelength_nm == wavelength_nm).ok_or_else(|| {
        Error::input(format!("{} was taken at {wavelength_nm} nm, which is not a band", file.primary.origin()))
            .advise("use the bands that the run had")
    })?;
    let exposure_s =
        Some(file.number("EXPTIME")?).filter(|&seconds| seconds > 0.0).ok_or_else(|| file.lacks("EXPTIME"))?;
    let command = command_from(layout, file.required("COMMAND")?)?;
    let sensor = match file.extension("SENSOR") {
        Some(modes) => {
            Some(SensorReading::new(modes.into_values(), file.required("SENSOR_COVARIANCE")?.into_values())?)
        }
        None => None,
    };
    let mut readout =
        Readout::new(file.primary.with_shape(&[layout.camera.height, layout.camera.width])?.into_values());
    readout.sensor = sensor;
    Ok((Shot::new(band, purpose, Arc::new(command), exposure_s), readout))
}

/// Reads the command that an iteration ended with, and the number of frames up to its end.
pub fn read_iteration(folder: &Path, iteration: usize, layout: &Layout) -> Result<(Command, usize)> {
    let file = FitsFile::read(&iteration_path(folder, iteration))?;
    let frames = file.count("FRAMES")?;
    Ok((command_from(layout, file.primary)?, frames))
}

/// One FITS file of a run folder.
#[derive(Debug)]
pub struct FitsFile {
    /// Its first image.
    pub primary: Array,
    extensions: Vec<Array>,
}

impl FitsFile {
    /// Reads all its images.
    pub fn read(path: &Path) -> Result<Self> {
        let mut images = array::read_all(path)?.into_iter();
        let primary = images.next().ok_or_else(|| Error::input(format!("{} holds no image", path.display())))?;
        Ok(Self { primary, extensions: images.collect() })
    }

    /// Takes out the extension with this name, if there is one.
    pub fn extension(&mut self, name: &str) -> Option<Array> {
        let index = self.extensions.iter().position(|image| image.name() == Some(name))?;
        Some(self.extensions.remove(index))
    }

    /// Takes out an extension that must be there.
    pub fn required(&mut self, name: &str) -> Result<Array> {
        self.extension(name).ok_or_else(|| self.lacks(name))
    }

    /// A finite number in the first header.
    pub fn number(&self, keyword: &str) -> Result<f64> {
        self.primary.number(keyword).filter(|number| number.is_finite()).ok_or_else(|| self.lacks(keyword))
    }

    /// A count in the first header.
    pub fn count(&self, keyword: &str) -> Result<usize> {
        let number = self.number(keyword)?;
        let is_count = (0.0..1e15).contains(&number) && number.fract() == 0.0;
        if is_count { Ok(number as usize) } else { Err(self.lacks(keyword)) }
    }

    /// The error for a card or an extension that is missing or makes no sense.
    pub fn lacks(&self, name: &str) -> Error {
        Error::input(format!("{} has no valid {name}", self.primary.origin())).advise("copy the run folder again")
    }
}
