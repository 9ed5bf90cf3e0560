//! A plain recording: anyone's frames, with the commands that they were taken at, in one `.npz` or `.mat` file.

use std::path::Path;
use std::sync::Arc;

use darkhole_core::array::{self, Array};
use darkhole_core::{Command, Error, Layout, Purpose, Readout, Result, Shot, memory};

use crate::command::{cube_places, cube_shape};

/// A frame's wavelength is a band's if it is this near, as a share. Single precision rounds by less.
const SAME_WAVELENGTH: f64 = 1e-4;
/// No mirror is worth moving by less than a picometre, and none moves by a millimetre.
const PEAKS_NM: (f64, f64) = (1e-3, 1e6);
/// A value takes 8 bytes in its file, 8 as a number, and 8 in its frame.
const BYTES_PER_VALUE: f64 = 24.0;

/// Reads its frames, which must suit the camera, the mirrors and the bands of `layout`.
pub fn read(path: &Path, layout: &Layout) -> Result<Vec<(Shot, Readout)>> {
    let (most, origin) = ((memory::available_bytes() / BYTES_PER_VALUE) as usize, path.display());
    let optional = |name: &str| {
        let mut named = path.as_os_str().to_owned();
        named.push(format!("[{name}]"));
        array::with_most_values(most, || array::read_if_there(named))
    };
    let required = |name: &str| {
        let advice = "a recording is an .npz or .mat file with `counts` and `commands_nm`";
        optional(name)?.ok_or_else(|| Error::input(format!("{origin} has no array named {name}")).advise(advice))
    };
    let (camera, counts) = (&layout.camera, required("counts")?);
    let count = frames_in(&counts, &[camera.height, camera.width])?;
    let commands = commands(required("commands_nm")?, count, layout)?;
    let each = |name: &str, unit: &str| -> Result<Option<Vec<f64>>> {
        let Some(array) = optional(name)? else { return Ok(None) };
        let array = array.in_unit(unit)?.finite()?;
        let values = if array.values().len() == 1 {
            array.values().repeat(count)
        } else {
            array.clone().with_shape(&[count])?.into_values()
        };
        match values.iter().position(|&value| value <= 0.0) {
            Some(frame) => Err(Error::input(format!("{} is {} for frame {frame}", array.origin(), values[frame]))
                .advise("give a value above 0")),
            None => Ok(Some(values)),
        }
    };
    let exposures_s = each("exposure_s", "s")?.unwrap_or_else(|| vec![camera.exposure_s; count]);
    let bands = bands(each("wavelength_nm", "nm")?, count, layout)?;
    let shots = commands.into_iter().zip(bands).zip(exposures_s);
    let shots = shots.map(|((command, band), seconds)| Shot::new(band, Purpose::Single, Arc::new(command), seconds));
    Ok(shots.zip(counts.values().chunks(camera.pixels()).map(|counts| Readout::new(counts.to_vec()))).collect())
}

/// How many items of this shape an array has along its first axis.
fn frames_in(array: &Array, item: &[usize]) -> Result<usize> {
    let long = |shape: &[usize]| shape.iter().copied().filter(|&length| length != 1).collect::<Vec<_>>();
    let (found, wanted) = (long(array.shape()), long(item));
    if found.len() == wanted.len() + 1 && found.starts_with(&wanted) && !found.ends_with(&wanted) {
        return Err(Error::input(format!("{} has its frames on the last axis", array.origin()))
            .advise("put them on the first, with NumPy's moveaxis or MATLAB's permute"));
    }
    let count = if found.len() > wanted.len() { found[0] } else { 1 };
    if count == 0 || long(&[&[count], item].concat()) != found {
        return Err(Error::input(format!(
            "{} has the shape {:?}, where each frame needs {item:?}",
            array.origin(),
            array.shape()
        ))
        .advise("put the frames on the first axis, and rows before columns; or check the instrument's sizes"));
    }
    Ok(count)
}

fn commands(array: Array, count: usize, layout: &Layout) -> Result<Vec<Command>> {
    let array = array.in_unit("nm")?;
    let is_list = array.shape().last() == Some(&layout.actuators()) && array.shape().len() <= 2;
    let (item, places): (Vec<usize>, Vec<usize>) = if is_list {
        (vec![layout.actuators()], (0..layout.actuators()).collect())
    } else {
        (cube_shape(layout).into(), cube_places(layout).collect())
    };
    let found = frames_in(&array, &item)?;
    if found != count {
        return Err(Error::input(format!("{} has {found} commands for {count} frames", array.origin()))
            .advise("give one for each frame"));
    }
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

fn bands(wavelengths_nm: Option<Vec<f64>>, count: usize, layout: &Layout) -> Result<Vec<usize>> {
    let Some(wavelengths_nm) = wavelengths_nm else {
        let refusal = || {
            Error::input("the instrument has several bands, and the frames do not say theirs")
                .advise("add `wavelength_nm`, with one for each frame")
        };
        return if layout.bands.len() == 1 { Ok(vec![0; count]) } else { Err(refusal()) };
    };
    let band = |(frame, nm): (usize, f64)| {
        let distance = |band: &usize| (layout.bands[*band].wavelength_nm / nm - 1.0).abs();
        let nearest = (0..layout.bands.len()).min_by(|a, b| distance(a).total_cmp(&distance(b)));
        nearest.filter(|band| distance(band) < SAME_WAVELENGTH).ok_or_else(|| {
            Error::input(format!("frame {frame} was taken at {nm} nm, which is not a band"))
                .advise("list it in the instrument's `bands_nm`")
        })
    };
    wavelengths_nm.into_iter().enumerate().map(band).collect()
}
