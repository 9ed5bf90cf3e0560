//! `frames/NNNNNN.fits`: one frame's raw counts, with its command and exposure.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use darkhole_core::array::{self, Array, Image};
use darkhole_core::{Error, Frame, Layout, Purpose, Readout, Result, SensorReading, Shot};

use crate::command::{CommandCube, command_from};
use crate::fits_file::FitsFile;

/// The folder with a file for each frame.
pub const FOLDER: &str = "frames";

/// The file of the frame with this number, counted from 0.
pub fn path(folder: &Path, number: usize) -> PathBuf {
    folder.join(FOLDER).join(format!("{number:06}.fits"))
}

/// Writes a frame that history's row `iteration` counts. `unix_time_s` is when it was read.
pub fn write(path: &Path, layout: &Layout, frame: &Frame, iteration: usize, unix_time_s: Option<f64>) -> Result<()> {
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
    if shot.overhead_s > 0.0 {
        primary = primary.card("OVERHEAD", shot.overhead_s);
    }
    if frame.readout.reads != 1.0 {
        primary = primary.card("READS", frame.readout.reads);
    }
    if (shot.star, shot.roll_deg) != (0, 0.0) {
        primary = primary.card("STAR", shot.star).card("BRIGHT", shot.brightness).card("ROLL_DEG", shot.roll_deg);
    }
    if frame.is_science {
        primary = primary.card("FLUX", frame.flux);
    }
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
    let missing: Vec<f64> = frame.missing.iter().map(|&pixel| pixel as f64).collect();
    for (name, values) in [("SCIENCE", &frame.contrast), ("STARLIGHT", &frame.starlight), ("MISSING", &missing)] {
        if frame.is_science && !values.is_empty() {
            images.push(Image::new(&[values.len()], values).named(name));
        }
    }
    array::write_fits(path, &images)
}

/// Reads a frame, which must have been taken with the camera, mirrors and bands of `layout`.
pub fn read(folder: &Path, number: usize, layout: &Layout) -> Result<(Shot, Readout)> {
    shot_and_readout(FitsFile::read(&path(folder, number))?, layout)
}

/// Reads a frame as the loop took it, if it is for science. `layout` must be the run's own.
pub fn read_science(folder: &Path, number: usize, layout: &Layout) -> Result<Option<Frame>> {
    let mut file = FitsFile::read(&path(folder, number))?;
    let mut in_hole = |name: &str| {
        file.extension(name).map(|array| array.with_shape(&[layout.hole.len()]).map(Array::into_values)).transpose()
    };
    let Some(contrast) = in_hole("SCIENCE")? else { return Ok(None) };
    let (starlight, flux) = (in_hole("STARLIGHT")?.unwrap_or_default(), file.positive("FLUX")?);
    let missing = file.extension("MISSING").map(Array::into_values).unwrap_or_default();
    if !missing.iter().all(|pixel| (0.0..layout.camera.pixels() as f64).contains(pixel)) {
        return Err(file.lacks("MISSING"));
    }
    let (shot, readout) = shot_and_readout(file, layout)?;
    let mut frame = Frame::new(layout, shot, readout)?;
    frame.missing = missing.iter().map(|&pixel| pixel as usize).collect();
    frame.variance.iter_mut().for_each(|variance| *variance /= flux.powi(2));
    (frame.is_science, frame.contrast, frame.starlight, frame.flux) = (true, contrast, starlight, flux);
    Ok(Some(frame))
}

fn shot_and_readout(mut file: FitsFile, layout: &Layout) -> Result<(Shot, Readout)> {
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
    let exposure_s = file.positive("EXPTIME")?;
    let mut shot = Shot::new(band, purpose, Arc::new(command_from(layout, file.required("COMMAND")?)?), exposure_s);
    shot.overhead_s = file.number("OVERHEAD").map_or(0.0, |seconds| seconds.max(0.0));
    if file.primary.number("STAR").is_some() {
        (shot.star, shot.brightness, shot.roll_deg) =
            (file.count("STAR")?, file.positive("BRIGHT")?, file.number("ROLL_DEG")?);
    }
    let sensor = match file.extension("SENSOR") {
        Some(modes) => {
            Some(SensorReading::new(modes.into_values(), file.required("SENSOR_COVARIANCE")?.into_values())?)
        }
        None => None,
    };
    let reads = file.number("READS").ok().filter(|&reads| reads > 0.0).unwrap_or(1.0);
    let mut readout =
        Readout::new(file.primary.with_shape(&[layout.camera.height, layout.camera.width])?.into_values());
    (readout.reads, readout.sensor) = (reads, sensor);
    Ok((shot, readout))
}

/// When a real bench's frame was read.
pub fn unix_time_s(folder: &Path, number: usize) -> Result<f64> {
    FitsFile::read(&path(folder, number))?.number("UNIXTIME")
}
