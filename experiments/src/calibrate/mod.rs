//! Measuring an instrument through any backend.
//!
//! 1. Darks give the read noise and the dark level.
//! 2. Gratings on each mirror throw pairs of spots, which give the star, the plate scale, and the mirror's flip and
//!    rotation up to a half turn. This step assumes nothing about them.
//! 3. Blazed and chirped gratings, and gratings on two mirrors at once, are fitted with the optical model. That settles
//!    the half turn, the offsets and scales, the stroke, a vortex's sign and the peak count rate, and refines the rest.

mod darks;
mod exposures;
mod fit;
mod geometry;
mod residuals;
mod shapes;
mod spots;
pub(crate) mod timing;

use darkhole_core::{Command, Complex64, Error, Layout, Result, Rig};
use darkhole_optics::{Coronagraph, Instrument};

use crate::Recipe;
use exposures::{Exposures, Image};
use fit::Fit;
use geometry::{Geometry, Window};
use shapes::Shapes;
use spots::Pattern;

/// The shapes' usual height in wavelengths: about a radian of phase, where the spots stop growing in proportion.
pub(crate) const HEIGHT_WAVES: f64 = 0.05;
/// The share of the frames' change that the fit may leave unexplained.
const GREATEST_MISFIT: f64 = 0.2;
/// Mirrors whose spots give plate scales further apart than this cannot both have the recipe's pitch.
const SCALE_AGREEMENT: f64 = 0.03;

/// What was measured.
pub(crate) struct Calibration {
    /// The recipe's instrument with the measured camera and the mirrors' measured places.
    pub instrument: Instrument,
    /// Each mirror's real stroke over the instrument's.
    pub gains: Vec<f64>,
    /// The share of the light that the shapes moved which the fitted model does not explain.
    pub misfit: f64,
    /// What a frame without light read, with the recipe's calibration.
    pub dark_level_counts: f64,
    pub frames: usize,
    pub warnings: Vec<String>,
}

/// Is told of each step, and again at every frame and every round of a fit. An error from it ends the calibration.
pub(crate) type Progress<'a> = &'a dyn Fn(&str) -> Result<()>;

/// Measures the recipe's instrument with shapes no higher than `height_nm`, and leaves the mirrors at its `start`.
/// `warn` is told what cannot wait until the mirrors have moved.
pub(crate) fn calibrate(
    recipe: &Recipe,
    height_nm: f64,
    progress: Progress<'_>,
    warn: &dyn Fn(&str),
) -> Result<Calibration> {
    // What it measures are the lengths and angles of the optics, whatever model the recipe digs with.
    recipe.optics()?;
    let parts = recipe.clone().with("model=Optics()")?.parts()?;
    let layout = parts.setup.model.layout();
    parts.backend.warnings().iter().for_each(|warning| warn(warning));
    let rig = Rig::open_with(parts.backend, layout, recipe.experiment().safety.clone())?;
    let mut exposures = Exposures::new(rig, layout, &parts.start, progress)?;
    let shapes: Vec<Shapes> = (0..layout.mirrors.len())
        .map(|mirror| Shapes::new(layout, mirror, height_nm).lowered(|shape| exposures.bent_share(shape)))
        .collect();

    exposures.begin("choosing an exposure");
    exposures.avoid_saturation(&shapes[0].gratings())?;
    let unprobed = exposures.take(&Command::flat(layout.actuators()))?;
    exposures.begin("taking darks");
    let darks = darks::measure(&exposures.darks()?, &unprobed.counts, &layout.camera)?;

    let mut patterns = Vec::new();
    for (mirror, shapes) in shapes.iter().enumerate() {
        exposures.begin(&format!("looking for the spots of mirror {mirror}"));
        patterns.push(find_pattern(&mut exposures, shapes, &unprobed, darks.read_noise_counts, mirror)?);
    }
    let mut instrument = recipe.instrument().clone();
    instrument.simulated = None;
    instrument.camera.read_noise_counts = Some(darks.read_noise_counts);
    if darks.has_offset && !recipe.is_simulated() {
        // The frames have already lost the offset that the recipe gave.
        instrument.camera.calibration.get_or_insert_default().offset_electrons += darks.offset_counts;
    }
    let window = Window::around(&patterns, layout, exposures.band());
    let mut geometry = Geometry::from_patterns(&mut instrument, &patterns, &shapes);
    let mut fit = Fit::new(instrument, window, &exposures, darks.offset_counts, unprobed);

    for (mirror, (shapes, pattern)) in shapes.iter().zip(&patterns).enumerate() {
        exposures.begin(&format!("registering mirror {mirror}"));
        let first = fit.frames();
        fit.add(exposures.take_all(&shapes.blazed(pattern.seen[0]))?);
        fit.choose_half_turn(&mut geometry, mirror, first)?;
        fit.add(exposures.take_all(&shapes.chirped(&pattern.seen))?);
    }
    exposures.begin("fitting the model");
    fit.refine(&mut geometry, fit::FIRST_TOLERANCE, &|| exposures.report())?;
    geometry.settle_scales();
    check_pitches(&patterns, &geometry)?;

    exposures.begin("comparing the mirrors");
    let placed = fit.layout(&geometry)?;
    for other in &shapes[1..] {
        fit.add(exposures.take_all(&shapes[0].shared_with(other, &placed, &patterns[0].seen))?);
    }
    let frames = exposures.close()?;
    fit.choose_signs(&mut geometry)?;
    let misfit = loop {
        let misfit = fit.refine(&mut geometry, fit::LAST_TOLERANCE, &|| progress("fitting the model again"))?;
        if !geometry.drop_slight_squeezes() {
            break misfit;
        }
    };
    check_misfit(misfit)?;
    let mut warnings = Vec::new();
    let gains: Vec<f64> = geometry.mirrors.iter().map(|mirror| mirror.gain).collect();
    warnings.extend(gains.iter().enumerate().filter(|(_, gain)| **gain < 0.0).map(|(mirror, _)| {
        format!(
            "mirror {mirror} moves against its commands, so its gains are written negative; check its driver's sign"
        )
    }));
    let mut instrument = fit.instrument(&geometry);
    if let Some(Coronagraph::Vortex(vortex)) = instrument.coronagraph.as_ref().filter(|_| geometry.reverses_vortex) {
        warnings.push(format!(
            "the vortex winds the other way, so its charge is written as {}; mirrors that move against their commands \
             and are turned half a turn can give the same frames, so check that a positive command raises the surface",
            vortex.charge
        ));
    }
    instrument.simulated = recipe.is_simulated().then(|| recipe.instrument().before_calibration());
    Ok(Calibration { instrument, gains, misfit, dark_level_counts: darks.offset_counts, frames, warnings })
}

/// Both signs of a grating throw the same spots, so the fainter of the two frames is free of cosmic rays.
fn find_pattern(
    exposures: &mut Exposures<'_>,
    shapes: &Shapes,
    unprobed: &Image,
    read_noise: f64,
    mirror: usize,
) -> Result<Pattern> {
    let (layout, stretch): (&Layout, f64) = (exposures.layout(), exposures.stretch());
    let spot_pixels = layout.camera.pixels_per_lambda_d * stretch;
    let mut sightings: Vec<(Complex64, Vec<spots::Spot>)> = Vec::new();
    for (frequency, grating) in shapes.frequencies().into_iter().zip(shapes.gratings()) {
        let (plus, minus) = (exposures.take(&grating)?, exposures.take(&(&grating * -1.0))?);
        let lit: Vec<f64> = plus.counts.iter().zip(&minus.counts).map(|(plus, minus)| plus.min(*minus)).collect();
        sightings.push((frequency, spots::find(&lit, &unprobed.counts, layout.camera.width, spot_pixels, read_noise)));
    }
    Pattern::among(&sightings, spot_pixels / layout.mirrors[mirror].pitch(), layout.camera.pixels_per_lambda_d).ok_or_else(|| {
        Error::numerical(format!("the gratings on mirror {mirror} threw no pattern of spots on the camera")).advise(
            "check that the light is on, that the mirror moves, and that `pixels_per_lambda_d` is right within a factor \
             of 2; or raise `exposure_s` or --height-nm",
        )
    })
}

fn check_pitches(patterns: &[Pattern], geometry: &Geometry) -> Result<()> {
    let plate_scale = |mirror: usize| patterns[mirror].pixels_per_lambda_d * geometry.mirrors[mirror].shrinkage();
    let mut ratios = (0..patterns.len()).map(|mirror| (mirror, plate_scale(mirror) / plate_scale(0)));
    let Some((mirror, ratio)) = ratios.find(|(_, ratio)| (ratio - 1.0).abs() > SCALE_AGREEMENT) else { return Ok(()) };
    Err(Error::numerical(format!(
        "the spots of mirror {mirror} lie {ratio:.2} times as far out as mirror 0 leads us to expect"
    ))
    .advise("check each `pitch_um`"))
}

fn check_misfit(misfit: f64) -> Result<()> {
    if misfit <= GREATEST_MISFIT {
        return Ok(());
    }
    Err(Error::numerical(format!("the fitted model leaves {:.0}% of the frames' change unexplained", 100.0 * misfit)).advise(
        "check the pupil, the coronagraph, each mirror's pitch and distance, and the camera's orientation; if the spots \
         are faint, raise `exposure_s`",
    ))
}
