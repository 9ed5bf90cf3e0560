//! Measuring an instrument through any backend.
//!
//! 1. Darks give the read noise and the dark level.
//! 2. Gratings on each mirror throw pairs of spots, which give the star, the plate scale, and the mirror's flip and
//!    rotation up to a half turn. This step assumes nothing about them.
//! 3. The instrument is [fitted](darkhole_optics::fit) to frames of blazed and chirped gratings, which settle the half turns
//!    and the offsets, and of rough shapes.

mod darks;
mod exposures;
mod shapes;
mod spots;
pub(crate) mod timing;

use darkhole_core::{Command, Complex64, Error, Layout, Result, Rig, settings};
use darkhole_optics::Instrument;
use darkhole_optics::fit::{Fitted, Problem};

use crate::Recipe;
use exposures::Exposures;
use shapes::Shapes;
use spots::Pattern;

/// The shapes' usual height in wavelengths: about a radian of phase, where the spots stop growing in proportion.
pub(crate) const HEIGHT_WAVES: f64 = 0.05;
/// The pairs of opposite rough shapes.
const ROUGH_PAIRS: usize = 2;

/// What was measured.
pub(crate) struct Calibration {
    pub fitted: Fitted,
    /// What a frame without light read, with the recipe's calibration.
    pub dark_level_counts: f64,
    pub frames: usize,
}

/// Is told of each step, and again at every frame and every round of a fit. An error from it ends the calibration.
pub(crate) type Progress<'a> = &'a (dyn Fn(&str) -> Result<()> + Sync);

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
    let darks = darks::measure(&exposures.darks()?, &unprobed, &layout.camera)?;

    let mut patterns = Vec::new();
    for (mirror, shapes) in shapes.iter().enumerate() {
        exposures.begin(&format!("looking for the spots of mirror {mirror}"));
        patterns.push(find_pattern(&mut exposures, shapes, &unprobed, darks.read_noise_counts, mirror)?);
    }
    let mut instrument = recipe.instrument().clone();
    instrument.simulated = recipe.is_simulated().then(|| recipe.instrument().before_fit());
    instrument.camera.read_noise_counts = Some(darks.read_noise_counts);
    if darks.has_offset && !recipe.is_simulated() {
        // The frames have already lost the offset that the recipe gave.
        instrument.camera.calibration.get_or_insert_default().offset_electrons += darks.offset_counts;
    }
    orient(&mut instrument, &patterns);

    exposures.begin("taking frames for the fit");
    let mut all = vec![Command::flat(layout.actuators())];
    for (shapes, pattern) in shapes.iter().zip(&patterns) {
        all.extend([shapes.blazed(pattern.seen[0]), shapes.chirped(&pattern.seen)].concat());
    }
    for number in 0..ROUGH_PAIRS {
        let rough = shapes.iter().fold(all[0].clone(), |sum, shapes| &sum + &shapes.rough(number));
        all.extend([&rough * -1.0, rough]);
    }
    let mut frames = all.iter().map(|shape| exposures.take_for_fit(shape)).collect::<Result<Vec<_>>>()?;
    let taken = exposures.close()?;
    if layout.camera.emccd.is_none() {
        frames
            .iter_mut()
            .flat_map(|(_, readout)| &mut readout.counts)
            .for_each(|counts| *counts -= darks.offset_counts);
    }

    // The recipe's hole may have left the camera, so a ring through the spots stands in for it.
    let radius = patterns[0].radius / patterns[0].pixels_per_lambda_d;
    let dark_hole = &settings::parse(&format!("Annulus(radius: ({}, {radius}))", (radius - 1.0).max(0.0)))?;
    let problem = Problem { instrument: &instrument, dark_hole, frames: &frames, doubts_half_turns: true };
    let fitted = problem.fit(&|| progress("fitting the model"))?;
    fitted.check().map(|()| Calibration { fitted, dark_level_counts: darks.offset_counts, frames: taken })
}

/// Gives the instrument what the spots show: the star, the plate scale, and each mirror's flip and its turn but for a half.
fn orient(instrument: &mut Instrument, patterns: &[Pattern]) {
    let mean = |of: fn(&Pattern) -> f64| patterns.iter().map(of).sum::<f64>() / patterns.len() as f64;
    instrument.camera.star_pixel = Some((mean(|pattern| pattern.star.re), mean(|pattern| pattern.star.im)));
    instrument.camera.pixels_per_lambda_d = mean(|pattern| pattern.pixels_per_lambda_d);
    for (mirror, pattern) in instrument.mirrors.iter_mut().zip(patterns) {
        mirror.flip_x = pattern.is_mirrored != mirror.flip_y;
        mirror.rotation_deg += (pattern.column_angle_deg - mirror.rotation_deg + 90.0).rem_euclid(180.0) - 90.0;
    }
    // The fit then takes the peak rate from the frames, and starts afresh from whatever an earlier one found.
    (instrument.camera.peak_counts_per_s, instrument.fit) = (None, None);
}

/// Both signs of a grating throw the same spots, so the fainter of the two frames is free of cosmic rays.
fn find_pattern(
    exposures: &mut Exposures<'_>,
    shapes: &Shapes,
    unprobed: &[f64],
    read_noise: f64,
    mirror: usize,
) -> Result<Pattern> {
    let (layout, stretch): (&Layout, f64) = (exposures.layout(), exposures.stretch());
    let spot_pixels = layout.camera.pixels_per_lambda_d * stretch;
    let mut sightings: Vec<(Complex64, Vec<spots::Spot>)> = Vec::new();
    for (frequency, grating) in shapes.frequencies().into_iter().zip(shapes.gratings()) {
        let (plus, minus) = (exposures.take(&grating)?, exposures.take(&(&grating * -1.0))?);
        let lit: Vec<f64> = plus.iter().zip(&minus).map(|(plus, minus)| plus.min(*minus)).collect();
        sightings.push((frequency, spots::find(&lit, unprobed, layout.camera.width, spot_pixels, read_noise)));
    }
    Pattern::among(&sightings, spot_pixels / layout.mirrors[mirror].pitch(), layout.camera.pixels_per_lambda_d).ok_or_else(|| {
        Error::numerical(format!("the gratings on mirror {mirror} threw no pattern of spots on the camera")).advise(
            "check that the light is on, that the mirror moves, and that `pixels_per_lambda_d` is right within a factor \
             of 2; or raise `exposure_s` or --height-nm",
        )
    })
}
