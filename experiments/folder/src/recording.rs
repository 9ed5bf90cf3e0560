//! A plain recording: anyone's frames, with the commands that they were taken at, in one `.npz` or `.mat` file.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use darkhole_core::array::{self, Array, Contents};
use darkhole_core::{Command, Error, Layout, Purpose, Readout, Result, Shot, memory};

use crate::command::{cube_places, cube_shape};

const COUNTS: &str = "counts";
const COMMANDS: &str = "commands_nm";
const EXPOSURES: &str = "exposure_s";
const WAVELENGTHS: &str = "wavelength_nm";
/// Other programs' names for the exposures have one of these in them.
const EXPOSURE_WORDS: [&str; 6] = ["expos", "exptime", "exp_time", "texp", "t_exp", "integration"];

/// A frame's wavelength is a band's if it is this near, as a share. Single precision rounds by less.
const SAME_WAVELENGTH: f64 = 1e-4;
/// No mirror is worth moving by less than a picometre, and none moves by a millimetre.
const PEAKS_NM: (f64, f64) = (1e-3, 1e6);
const EXPOSURES_S: RangeInclusive<f64> = 1e-9..=1e6;
const MOST_COUNTS: f64 = 1e20;
/// A value takes 8 bytes in its file, 8 as a number, and 8 in its frame.
const BYTES_PER_VALUE: f64 = 24.0;

/// Reads its frames, which must suit the camera, the mirrors and the bands of `layout`.
pub fn read(path: &Path, layout: &Layout) -> Result<Vec<(Shot, Readout)>> {
    let (contents, camera) = (array::contents(path)?, &layout.camera);
    let (count, most) =
        (count_frames(path, &contents, layout)?, (memory::available_bytes() / BYTES_PER_VALUE) as usize);
    let read = |name: &str| array::with_most_values(most, || array::read(within(path, name)));
    let each = |name: &str, unit: &str| -> Result<Option<Array>> {
        let Some(shape) = shape_of(name, &contents) else { return Ok(None) };
        let length = if long(shape).is_empty() { 1 } else { count };
        read(name)?.in_unit(unit)?.finite()?.with_shape(&[length]).map(Some)
    };
    // The counts are by far the largest, so all else is judged first.
    let exposures_s = each(EXPOSURES, "s")?.map_or(Ok(vec![camera.exposure_s]), exposures_s)?;
    let bands = bands(each(WAVELENGTHS, "nm")?.map(Array::into_values), layout)?;
    let commands = commands(read(COMMANDS)?, layout)?;
    let counts = read(COUNTS)?.with_shape(&[commands.len(), camera.height, camera.width])?;
    if let Some(place) = counts.values().iter().position(|counts| counts.is_finite() && counts.abs() > MOST_COUNTS) {
        let (value, frame) = (counts.values()[place], place / camera.pixels());
        return Err(Error::input(format!(
            "{} has {value:.1e} in frame {frame}, which no camera counts",
            counts.origin()
        ))
        .advise("mark a missing pixel with NaN"));
    }
    let shots = commands.into_iter().zip(bands.into_iter().cycle()).zip(exposures_s.into_iter().cycle());
    let shots = shots.map(|((command, band), seconds)| Shot::new(band, Purpose::Single, Arc::new(command), seconds));
    Ok(shots.zip(counts.values().chunks(camera.pixels()).map(|counts| Readout::new(counts.to_vec()))).collect())
}

/// The number of frames in a recording at `path` with these contents. It refuses all that names and shapes can show.
pub fn count_frames(path: &Path, contents: &Contents, layout: &Layout) -> Result<usize> {
    let (origin, names) = (path.display(), || contents.iter().map(|(name, _)| name.as_str()));
    let required = |name: &str| {
        shape_of(name, contents).ok_or_else(|| {
            let others = names().take(20).collect::<Vec<_>>().join(", ");
            let only = if others.is_empty() { "" } else { ", only " };
            Error::input(format!("{origin} has no array named {name}{only}{others}")).advise(
                "save `counts` and `commands_nm` under those names, and not in a struct, in one .npz or .mat file",
            )
        })
    };
    let count = frames_in(&within(path, COUNTS), required(COUNTS)?, &[layout.camera.height, layout.camera.width])?;
    let (commands, shape) = (within(path, COMMANDS), required(COMMANDS)?);
    let found = frames_in(&commands, shape, &command_item(shape, layout).0)?;
    if found != count {
        return Err(Error::input(format!("{} has {found} commands for {count} frames", commands.display()))
            .advise("give one for each frame"));
    }
    // Passing these over would scale every contrast without a word.
    let is_exposures = |name: &&str| EXPOSURE_WORDS.iter().any(|word| name.to_lowercase().contains(word));
    if let Some(name) = names().find(is_exposures).filter(|_| shape_of(EXPOSURES, contents).is_none()) {
        return Err(Error::input(format!("{origin} has an array named {name}, but none named {EXPOSURES}"))
            .advise(format!("save each frame's seconds as `{EXPOSURES}`")));
    }
    Ok(count)
}

fn within(path: &Path, name: &str) -> PathBuf {
    let mut named = path.as_os_str().to_owned();
    named.push(format!("[{name}]"));
    named.into()
}

/// As in reading it, an exact name wins over one in another letter case.
fn shape_of<'a>(name: &str, contents: &'a Contents) -> Option<&'a [usize]> {
    let alike = contents.iter().filter(|(other, _)| other.eq_ignore_ascii_case(name));
    alike.min_by_key(|(other, _)| other != name).map(|(_, shape)| &shape[..])
}

/// Programs differ in the axes of length one that they keep.
fn long(shape: &[usize]) -> Vec<usize> {
    shape.iter().copied().filter(|&length| length != 1).collect()
}

/// How many items an array of this shape has along its first axis.
fn frames_in(array: &Path, shape: &[usize], item: &[usize]) -> Result<usize> {
    let (origin, found, wanted) = (array.display(), long(shape), long(item));
    if found.len() == wanted.len() + 1 && found.starts_with(&wanted) && !found.ends_with(&wanted) {
        return Err(Error::input(format!("{origin} has its frames on the last axis"))
            .advise("put them on the first, with NumPy's moveaxis or MATLAB's permute"));
    }
    let count = if found.len() > wanted.len() { found[0] } else { 1 };
    if count == 0 || long(&[&[count], item].concat()) != found {
        return Err(Error::input(format!("{origin} has the shape {shape:?}, where each frame needs {item:?}")).advise(
            "put the frames on the first axis, and rows before columns; or check `instrument.camera.size` and each \
             mirror's `actuators`",
        ));
    }
    Ok(count)
}

fn exposures_s(array: Array) -> Result<Vec<f64>> {
    let Some(frame) = array.values().iter().position(|seconds| !EXPOSURES_S.contains(seconds)) else {
        return Ok(array.into_values());
    };
    Err(Error::input(format!("{} is {:.1e} for frame {frame}", array.origin(), array.values()[frame])).advise(format!(
        "give seconds, from {:e} to {:e}",
        EXPOSURES_S.start(),
        EXPOSURES_S.end()
    )))
}

/// The shape of one command in an array of this shape, and each actuator's place in it.
fn command_item(shape: &[usize], layout: &Layout) -> (Vec<usize>, Vec<usize>) {
    if shape.len() <= 2 && shape.contains(&layout.actuators()) {
        (vec![layout.actuators()], (0..layout.actuators()).collect())
    } else {
        (cube_shape(layout).into(), cube_places(layout).collect())
    }
}

fn commands(array: Array, layout: &Layout) -> Result<Vec<Command>> {
    let array = array.in_unit("nm")?;
    let (item, places) = command_item(array.shape(), layout);
    frames_in(array.origin().as_ref(), array.shape(), &item)?;
    let mut may_be_blank = vec![false; layout.actuators()];
    for (number, mirror) in layout.mirrors.iter().enumerate() {
        mirror
            .absent
            .iter()
            .chain(&mirror.dead)
            .for_each(|&actuator| may_be_blank[layout.mirror_range(number)][actuator] = true);
    }
    let command = |cube: &[f64]| -> Command {
        places
            .iter()
            .zip(&may_be_blank)
            .map(|(&place, &may_be_blank)| if may_be_blank && cube[place].is_nan() { 0.0 } else { cube[place] })
            .collect()
    };
    let commands: Vec<Command> = array.values().chunks(item.iter().product()).map(command).collect();
    if let Some(frame) = commands.iter().position(|command| !command.iter().all(|height| height.abs() <= PEAKS_NM.1)) {
        return Err(Error::input(format!(
            "{} has a height that is blank or beyond a millimetre in frame {frame}",
            array.origin()
        ))
        .advise("give nanometres of surface; an actuator may be blank only if the instrument has it absent or dead"));
    }
    let peak_nm = commands.iter().map(Command::peak_nm).fold(0.0, f64::max);
    if peak_nm > 0.0 && peak_nm < PEAKS_NM.0 {
        return Err(Error::input(format!("{} peaks at {peak_nm:.1e} nm, which is as good as flat", array.origin()))
            .advise("if it is in metres, multiply it by 1e9"));
    }
    Ok(commands)
}

fn bands(wavelengths_nm: Option<Vec<f64>>, layout: &Layout) -> Result<Vec<usize>> {
    let Some(wavelengths_nm) = wavelengths_nm else {
        let refusal = || {
            Error::input("the instrument has several bands, and the frames do not say theirs")
                .advise("add `wavelength_nm`, with one for each frame")
        };
        return if layout.bands.len() == 1 { Ok(vec![0]) } else { Err(refusal()) };
    };
    let band = |(frame, nm): (usize, f64)| {
        let distance = |band: &usize| (layout.bands[*band].wavelength_nm / nm - 1.0).abs();
        let nearest = (0..layout.bands.len()).min_by(|a, b| distance(a).total_cmp(&distance(b)));
        nearest.filter(|band| distance(band) < SAME_WAVELENGTH).ok_or_else(|| {
            // It may have been saved in single precision, whose further digits mean nothing.
            Error::input(format!("frame {frame} was taken at {:?} nm, which is not a band", nm as f32))
                .advise("give nanometres, and list each wavelength in `instrument.bands_nm`")
        })
    };
    wavelengths_nm.into_iter().enumerate().map(band).collect()
}
