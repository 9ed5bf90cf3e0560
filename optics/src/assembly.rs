//! From a recipe's instrument and dark hole to [`Optics`], with the checks that need both.

use std::sync::{Arc, OnceLock};

use darkhole_core::settings::{self, Settings};
use darkhole_core::{Error, Layout, MirrorLayout, MirrorUncertainty, Result, array};

use crate::drive::Drive;
use crate::mixture::{self, Mixtures};
use crate::propagation::{Imager, Maps, Placement, Profile, Series};
use crate::recipe::uncertainty_name;
use crate::{DarkHole, Instrument, Optics, photometry, sizing};

/// The Jacobian's rms relative error where every influence function is a formula.
const FORMULA_TOLERANCE: f64 = 3e-6;
/// And where one is a file, which cannot be interpolated better than about this.
const MEASURED_TOLERANCE: f64 = 2e-3;

impl Optics {
    /// Reads the instrument's files and checks it against the dark hole and the machine's memory. That is quick: what
    /// takes time is worked out on first use.
    ///
    /// An error's field is a path from the top of a recipe, so it starts with `instrument` or `dark_hole`.
    pub fn new(instrument: &Instrument, dark_hole: &DarkHole) -> Result<Self> {
        let in_instrument = |error: Error| error.within("instrument");
        check_ranges(instrument).and_then(|()| instrument.check_lengths()).map_err(in_instrument)?;
        check_ranges(dark_hole).map_err(|error| error.within("dark_hole"))?;
        let (mut layout, mut mirrors, drive) = without_hole(instrument).map_err(in_instrument)?;
        let maps = instrument.maps().map_err(|error| error.within("instrument.aberrations"))?;
        let diameter_m = instrument.pupil.diameter_mm * 1e-3;
        add_figures(&mut mirrors, &maps, diameter_m);
        layout.hole = dark_hole.pixels(&layout.camera).map_err(|error| error.within("dark_hole"))?;
        let widest = mixture::with_all_wavelengths(instrument, &layout).map_err(in_instrument)?;
        let nyquist = sizing::nyquist_lambda_d(&widest, &instrument.pupil);
        if sizing::farthest_wanted(&layout) > nyquist {
            return Err(Error::input(format!("it reaches beyond the {nyquist:.1} λ/D that the pupil's samples hold"))
                .advise("move it in, or raise `instrument.pupil.samples`")
                .within("dark_hole"));
        }
        let grid = sizing::grid(&instrument.pupil, &mirrors, &widest).map_err(in_instrument)?;
        sizing::check_memory(&layout, &grid, &mirrors, instrument.coronagraph.is_some(), sizing::available_bytes())?;
        let overhang = overhang_warning(&layout, dark_hole)?;
        check_camera(instrument, &layout, nyquist).map_err(in_instrument)?;
        if let Some(sensor) = &instrument.sensor {
            layout.sensor_modes = sensor.modes(&layout).map_err(|error| error.within("instrument.sensor"))?;
        }
        let imager = instrument.planes(&layout, maps).and_then(|planes| Imager::new(planes, &layout, grid.size));
        let imager = imager.map_err(in_instrument)?;
        photometry::set_rates(&mut layout, instrument, Some(&imager.planes)).map_err(in_instrument)?;
        let is_measured = |mirror: &Placement| matches!(*mirror.profile, Profile::Measured { .. });
        let nominal = Self {
            mixtures: None,
            warnings: overhang.into_iter().chain(reach_warning(&layout)).collect(),
            tolerance: if mirrors.iter().any(is_measured) { MEASURED_TOLERANCE } else { FORMULA_TOLERANCE },
            relays: sizing::levels(&grid, &mirrors).into_iter().map(|size| (size, OnceLock::new())).collect(),
            imager: Arc::new(imager),
            dark_hole: dark_hole.clone(),
            uncalibrated: instrument.uncalibrated().map_err(in_instrument)?.map(Arc::new),
            instrument: Arc::new(instrument.clone()),
            disturbed_modes: Arc::default(),
            unfitted: None,
            parameters: Arc::default(),
            lag_nm: None,
            beams: Arc::default(),
            cache: Arc::default(),
            original: None,
            diameter_m,
            layout,
            grid,
            mirrors,
            drive,
        };
        let nominal = nominal.with_disturbances().map_err(in_instrument)?;
        let mixtures = Mixtures::new(instrument, &nominal).map_err(in_instrument)?;
        Ok(Self { mixtures: mixtures.map(Arc::new), ..nominal })
    }

    /// The same, with a part of the dark hole to be scored by itself: see [`Layout::score`].
    pub fn with_scoring_region(mut self, region: &DarkHole) -> Result<Self> {
        add_scoring_region(&mut self.layout, region)?;
        Ok(self)
    }
}

pub(crate) fn add_scoring_region(layout: &mut Layout, region: &DarkHole) -> Result<()> {
    let in_region = |error: Error| error.within("scoring_region");
    let mut weights = vec![0.0; layout.hole.len()];
    for scored in check_ranges(region).and_then(|()| region.pixels(&layout.camera)).map_err(in_region)? {
        let (x, y) = scored.position;
        let outside = |_| {
            Error::input(format!(
                "its pixel at ({x:.2}, {y:.2}) λ/D is not in the dark hole, where alone the field is known"
            ))
            .advise("make it smaller, or the dark hole larger")
        };
        let place = layout.hole.binary_search_by_key(&scored.index, |pixel| pixel.index).map_err(outside);
        weights[place.map_err(in_region)?] = scored.weight;
    }
    layout.score_weights = Some(weights);
    Ok(())
}

/// Ranges are checked while parsing, but a program may have changed the fields since. So it is parsed again.
pub(crate) fn check_ranges<S: Settings>(value: &S) -> Result<()> {
    let text = settings::rewriting_files(|_| Ok("file".into()), || settings::to_line(value));
    settings::parse::<S>(&text).map(|_| ()).map_err(|error| match error.message().split('`').collect::<Vec<_>>()[..] {
        [_, field, message] => Error::input(message.trim_start_matches(": ")).within(field),
        _ => error,
    })
}

/// The layout's camera and bands.
pub(crate) fn without_mirrors(instrument: &Instrument) -> Result<Layout> {
    instrument.check_mirror_count()?;
    let camera = instrument.camera.layout().map_err(|error| error.within("camera"))?;
    let mut layout = Layout::new(instrument.wavelength_nm, Vec::new(), camera, Vec::new());
    layout.bands = instrument.bands()?;
    layout.overheads = instrument.overheads;
    Ok(layout)
}

/// The layout so far, each mirror's placement, and how commands move them.
fn without_hole(instrument: &Instrument) -> Result<(Layout, Vec<Placement>, Drive)> {
    let (samples, across) = (instrument.pupil.samples, instrument.pupil.across());
    if across > samples as f64 {
        return Err(Error::input(format!("{across} samples across D do not fit in {samples}"))
            .advise(format!("raise `samples` to {}", across.ceil()))
            .within("pupil.diameter_samples"));
    }
    let (mut layout, fit) = (without_mirrors(instrument)?, instrument.fit_arrays()?);
    let (mut placements, mut drive) = (Vec::new(), Drive::default());
    for (index, mirror) in instrument.mirrors.iter().enumerate() {
        let in_mirror = |error: Error| error.within(format!("mirrors.{index}"));
        let placement = mirror.placement(Arc::new(mirror.profile().map_err(in_mirror)?));
        let mut grid = mirror.layout().map_err(in_mirror)?;
        place(&mut grid, &placement, instrument.pupil.diameter_mm * 1e-3);
        check_scale(&grid, instrument, index)?;
        for (number, crosstalk) in mirror.crosstalk.iter().enumerate() {
            let couplings = crosstalk.couplings(&grid, drive.gains.len());
            drive.crosstalk.extend(couplings.map_err(|error| in_mirror(error.within(format!("crosstalk.{number}"))))?);
        }
        drive.gains.extend(mirror.working_gains(&grid).map_err(in_mirror)?);
        let known = fit.iter().find(|array| array.name() == Some(&uncertainty_name(index)));
        grid.uncertainty = known.and_then(|known| MirrorUncertainty::from_numbers(known.values(), grid.actuators()));
        placements.push(placement);
        layout.mirrors.push(grid);
    }
    Ok((layout, placements, drive))
}

pub(crate) fn add_figures(mirrors: &mut [Placement], maps: &Maps, diameter_m: f64) {
    for (mirror, figure) in mirrors.iter_mut().zip(&maps.figures_nm) {
        mirror.figure_nm = Some(Series { period: figure.period * diameter_m, ..figure.clone() });
    }
}

/// Tells the layout where a mirror lies.
pub(crate) fn place(layout: &mut MirrorLayout, mirror: &Placement, diameter_m: f64) {
    let pitch = mirror.pitch_m / diameter_m;
    [layout.column_step, layout.row_step] = mirror.steps().map(|(x, y)| (pitch * x, pitch * y));
    layout.centre = (pitch * mirror.offset_pitches.0, pitch * mirror.offset_pitches.1);
}

/// Refuses a mirror whose size makes no sense beside the pupil's.
fn check_scale(mirror: &MirrorLayout, instrument: &Instrument, index: usize) -> Result<()> {
    let samples = instrument.pupil.across();
    let pitches = 1.0 / mirror.pitch().min(mirror.row_step.0.hypot(mirror.row_step.1));
    if !(1.0..=1024.0).contains(&pitches) {
        return Err(Error::input(format!("the pupil is {pitches:.2} pitches across"))
            .advise("give the pitch in micrometres, and `pupil.diameter_mm` as it is on the mirror")
            .within(format!("mirrors.{index}.pitch_um")));
    }
    // A fit may find the mirror smaller than the samples were chosen for, and its instrument must still open.
    let (width, height) = instrument.mirrors[index].scale;
    let shrunk = if instrument.aberrations.is_some() { width.min(height).min(1.0) } else { 1.0 };
    if samples < 2.0 * shrunk * pitches - 1e-9 {
        return Err(Error::input(format!("{samples} samples are fewer than two to each pitch of mirror {index}"))
            .advise(format!("give at least {}, or check `pitch_um` and `diameter_mm`", (2.0 * pitches).ceil()))
            .within("pupil.samples"));
    }
    let is_illuminated = |(x, y): (f64, f64)| x.abs().max(y.abs()) <= 0.5;
    if !(0..mirror.actuators()).any(|actuator| is_illuminated(mirror.position(actuator))) {
        return Err(Error::input("no actuator lies in the pupil")
            .advise("give the offset in pitches")
            .within(format!("mirrors.{index}.offset_pitches")));
    }
    Ok(())
}

/// Refuses a camera that sees beyond the angle `nyquist`. The image of a sampled pupil repeats there, star and all.
fn check_camera(instrument: &Instrument, layout: &Layout, nyquist: f64) -> Result<()> {
    let (camera, pupil) = (&layout.camera, &instrument.pupil);
    let corners = [0, camera.pixels() - 1].map(|pixel| camera.position(pixel));
    let least_size = instrument.camera.band_magnifications.iter().map(|size| size.abs()).reduce(f64::min);
    let seen = corners.iter().fold(0.0, |most, (x, y)| x.abs().max(y.abs()).max(most));
    // One that is too small has an error of its own.
    let seen = seen / least_size.filter(|&size| size > 0.0).unwrap_or(1.0);
    if seen <= nyquist * (1.0 + 1e-9) {
        return Ok(());
    }
    let samples = (pupil.samples as f64 * seen / nyquist).ceil();
    array::doubt(
        Error::input(format!("it sees out to {seen:.1} λ/D, beyond the {nyquist:.1} that the pupil's samples hold"))
            .advise(format!("read only the part near the star, or give `pupil` at least `samples: {samples}`"))
            .within("camera.size"),
    )
}

pub(crate) fn overhang_warning(layout: &Layout, dark_hole: &DarkHole) -> Result<Option<String>> {
    let share = dark_hole.share_on(&layout.camera).map_err(|error| error.within("dark_hole"))?;
    Ok((share < 1.0).then(|| "dark_hole: part of it lies off the camera, and is left out".to_owned()))
}

fn reach_warning(layout: &Layout) -> Option<String> {
    // A mirror makes up to half a cycle a pitch along each of its own axes.
    let scale = layout.wavelength_nm / sizing::shortest_nm(layout);
    let reaches = |mirror: &MirrorLayout, (x, y): (f64, f64)| {
        [mirror.column_step, mirror.row_step].iter().all(|step| (x * step.0 + y * step.1).abs() * scale <= 0.5 + 1e-9)
    };
    let beyond =
        layout.hole.iter().filter(|pixel| !layout.mirrors.iter().any(|mirror| reaches(mirror, pixel.position))).count();
    let reach = layout.mirrors.iter().map(|mirror| 0.5 / mirror.pitch() / scale).fold(0.0, f64::max);
    (beyond > 0).then(|| {
        format!(
            "dark_hole: {beyond} of its {} pixels lie beyond the mirrors' reach of {reach:.1} λ/D, and will stay bright",
            layout.hole.len()
        )
    })
}
