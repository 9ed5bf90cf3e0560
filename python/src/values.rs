//! The loop's data as Python values, and back.

use std::collections::BTreeMap;

use darkhole::Summary;
use darkhole::core::{Estimate, Frame, Incoherent, Layout, Record, Shot, State};
use numpy::{Element, PyReadonlyArray1, ToPyArray};
use pyo3::prelude::*;
use pyo3::types::PyDict;

pub type Dictionary<'py> = Bound<'py, PyDict>;

/// A dictionary from `name: value` pairs, within a function that returns a `PyResult`.
macro_rules! dictionary {
    ($py:expr, $($name:ident: $value:expr),* $(,)?) => {{
        let dictionary = pyo3::types::PyDict::new($py);
        $(dictionary.set_item(stringify!($name), $value)?;)*
        dictionary
    }};
}
pub(crate) use dictionary;

/// The values of a one-dimensional array, whatever its stride.
pub fn values_of<T: Element + Clone>(array: &Bound<'_, PyAny>) -> PyResult<Vec<T>> {
    Ok(array.extract::<PyReadonlyArray1<'_, T>>()?.as_array().to_vec())
}

pub fn layout<'py>(py: Python<'py>, layout: &Layout) -> PyResult<Dictionary<'py>> {
    let camera = &layout.camera;
    let (hole, weights): (Vec<_>, Vec<_>) = layout.hole.iter().map(|pixel| (pixel.index, pixel.weight)).unzip();
    Ok(dictionary!(py,
        wavelength_nm: layout.wavelength_nm,
        bands: layout.bands.iter().map(|band| (band.wavelength_nm, band.weight)).collect::<Vec<_>>(),
        mirror_shapes: layout.mirrors.iter().map(|mirror| (mirror.height, mirror.width)).collect::<Vec<_>>(),
        camera_shape: (camera.height, camera.width),
        star_pixel: camera.star_pixel,
        pixels_per_lambda_d: camera.pixels_per_lambda_d,
        peak_counts_per_s: camera.peak_counts_per_s,
        hole: hole,
        weights: weights,
    ))
}

pub fn record<'py>(py: Python<'py>, record: &Record) -> PyResult<Dictionary<'py>> {
    let row = dictionary!(py,
        iteration: record.iteration,
        stage: record.stage,
        frames: record.frames,
        probe_frames: record.probe_frames,
        science_frames: record.science_frames,
    );
    let mut record = record.clone();
    record.figures().into_iter().try_for_each(|(name, figure)| row.set_item(name, *figure))?;
    record.flags().into_iter().try_for_each(|(name, flag)| row.set_item(name, *flag))?;
    Ok(row)
}

/// The text of `summary.json`.
pub fn summary(summary: &Summary) -> String {
    serde_json::json!(summary).to_string()
}

pub fn shot<'py>(py: Python<'py>, shot: &Shot) -> PyResult<Dictionary<'py>> {
    let (purpose, pair) = shot.purpose.name_and_pair();
    Ok(dictionary!(py,
        band: shot.band,
        purpose: purpose,
        pair: pair,
        exposure_s: shot.exposure_s,
        star: shot.star,
        brightness: shot.brightness,
        roll_deg: shot.roll_deg,
        command: shot.command.to_pyarray(py),
    ))
}

pub fn frame<'py>(py: Python<'py>, frame: &Frame) -> PyResult<Dictionary<'py>> {
    let parts = shot(py, &frame.shot)?;
    parts.set_item("counts", frame.readout.counts.to_pyarray(py))?;
    parts.set_item("contrast", frame.contrast.to_pyarray(py))?;
    parts.set_item("variance", frame.variance.to_pyarray(py))?;
    Ok(parts)
}

pub fn estimate<'py>(py: Python<'py>, estimate: Option<&Estimate>) -> PyResult<Option<Dictionary<'py>>> {
    let Some(estimate) = estimate else { return Ok(None) };
    let light = estimate.incoherent.as_ref();
    Ok(Some(dictionary!(py,
        field: estimate.field.to_pyarray(py),
        variance: estimate.variance.to_pyarray(py),
        incoherent: light.map(|light| light.contrast.to_pyarray(py)),
        incoherent_variance: light.map(|light| light.variance.to_pyarray(py)),
        consistency: estimate.consistency,
    )))
}

/// The inverse of [`estimate`].
pub fn estimate_from(parts: &Bound<'_, PyAny>) -> PyResult<Estimate> {
    let real = |name: &str| values_of(&parts.get_item(name)?);
    let mut estimate = Estimate::new(values_of(&parts.get_item("field")?)?, real("variance")?);
    if !parts.get_item("incoherent")?.is_none() {
        estimate.incoherent = Some(Incoherent::new(real("incoherent")?, real("incoherent_variance")?));
    }
    estimate.consistency = parts.get_item("consistency")?.extract()?;
    Ok(estimate)
}

pub fn state<'py>(py: Python<'py>, state: &State) -> PyResult<Dictionary<'py>> {
    let lists = PyDict::new(py);
    state.iter().try_for_each(|(name, values)| lists.set_item(name, values.to_pyarray(py)))?;
    Ok(lists)
}

/// The inverse of [`state`].
pub fn state_from(lists: &Bound<'_, PyAny>) -> PyResult<State> {
    let lists: BTreeMap<String, Bound<'_, PyAny>> = lists.extract()?;
    lists.into_iter().map(|(name, values)| Ok((name, values_of(&values)?))).collect()
}
