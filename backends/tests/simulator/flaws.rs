//! Each flaw alone, against what it must do to perfect optics.

use std::f64::consts::{PI, TAU};

use super::*;

fn flawed(model: &Arc<Optics>, flaws: &str) -> Box<dyn Backend> {
    open(model, &format!("{PERFECT}, {QUIET}, flaws: Only({flaws})"), 4)
}

fn frame(model: &Arc<Optics>, flaws: &str) -> Vec<f64> {
    expose(&mut *flawed(model, flaws), 0, 1.0).counts
}

fn rms(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    mean(values.map(|value| value * value)).sqrt()
}

#[track_caller]
fn assert_near(found: f64, expected: f64, share: f64) {
    assert!((found / expected - 1.0).abs() < share, "{found} for {expected}");
}

/// One mirror in the pupil, and a camera of 21 x 17 pixels.
fn optics(pupil: &str, more: &str) -> Arc<Optics> {
    let text = format!(
        "(wavelength_nm: 600, pupil: (diameter_mm: 4, samples: 64, {pupil}), mirrors: [(actuators: 18, pitch_um: 250)],
        camera: (size: (21, 17), pixels_per_lambda_d: 2, peak_counts_per_s: 1), {more})"
    );
    let hole = settings::parse("Rectangle(x: (1, 4), y: (-3, 3), sides: Both)").unwrap();
    Arc::new(Optics::new(&settings::parse(&text).unwrap(), &hole).unwrap())
}

/// The Airy pattern, from Bessel's integral.
fn airy(place: Complex64) -> f64 {
    let argument = (PI * place.norm()).max(1e-6);
    let bessel =
        mean((0..64).map(|step| TAU * f64::from(step) / 64.0).map(|angle| (angle - argument * angle.sin()).cos()));
    (2.0 * bessel / argument).powi(2)
}

/// The greatest error of a frame, over the envelope of the Airy pattern.
fn misfit(model: &Optics, frame: &[f64], expected: impl Fn(Complex64) -> f64) -> f64 {
    let error = |(pixel, found): (usize, &f64)| {
        let (x, y) = model.layout().camera.position(pixel);
        (found - expected(Complex64::new(x, y))).abs() * (PI.powi(4) * x.hypot(y).powi(3) / 8.0).max(1.0)
    };
    frame.iter().enumerate().map(error).fold(0.0, f64::max)
}

/// The least of a figure over the offsets of this length, and the offset that gives it.
fn best_direction(length: f64, figure: impl Fn(Complex64) -> f64) -> (f64, Complex64) {
    let mut best = (f64::INFINITY, Complex64::from(length));
    for step_rad in [0.4, 0.03, 0.002] {
        let tried = (-8..=8).map(|steps| best.1 * Complex64::cis(step_rad * f64::from(steps)));
        best = tried.map(|offset| (figure(offset), offset)).min_by(|a, b| a.0.total_cmp(&b.0)).unwrap();
    }
    best
}

#[test]
fn the_flux_has_its_mean_its_variation_and_its_memory() {
    let model = optics("aperture: Circle()", "");
    let mut bench = flawed(&model, "flux_ratio: 0.7, flux_variation: 0.2, flux_correlation_s: 2");
    let peaks: Vec<f64> = (0..6000).map(|_| expose(&mut *bench, 0, 1.0).counts[21 * 8 + 10] / 0.7 - 1.0).collect();
    assert!(mean(peaks.iter().copied()).abs() < 0.02);
    assert_near(rms(peaks.iter().copied()), 0.2, 0.06);
    assert_near(mean(peaks.windows(2).map(|pair| pair[0] * pair[1])) / 0.04, (-0.5_f64).exp(), 0.15);
}

#[test]
fn a_stale_dark_has_a_mean_a_fixed_pattern_and_a_level_that_varies() {
    let mut bench = flawed(&model(""), "dark_offset_counts: 7, dark_pattern_counts: 2, dark_variation_counts: 0.5");
    let darks: Vec<Vec<f64>> = (0..400).map(|_| expose(&mut *bench, 0, 0.0).counts).collect();
    let levels: Vec<f64> = darks.iter().map(|dark| mean(dark.iter().copied())).collect();
    assert_near(mean(levels.iter().copied()), 7.0, 0.03);
    assert_near(rms(levels.windows(2).map(|pair| pair[1] - pair[0])), 0.5 * 2.0_f64.sqrt(), 0.15);
    assert_near(rms(darks[0].iter().map(|counts| counts - levels[0])), 2.0, 0.06);
    assert!(darks[0].iter().zip(&darks[9]).all(|(first, later)| (first - levels[0] - later + levels[9]).abs() < 1e-9));
}

#[test]
fn pixels_keep_their_own_response_and_some_are_dead_or_hot() {
    let model = model("");
    let clean = frame(&model, "");
    let mut bench = flawed(&model, "flat_field_error: 0.05");
    let uneven = expose(&mut *bench, 0, 1.0).counts;
    assert_near(rms(uneven.iter().zip(&clean).map(|(uneven, clean)| uneven / clean - 1.0)), 0.05, 0.06);
    assert_eq!(expose(&mut *bench, 0, 1.0).counts, uneven);

    let spotted = frame(&model, "dead_pixel_share: 0.1, hot_pixel_share: 0.3, hot_counts_per_s: 500");
    let share = |holds: fn(f64, f64) -> bool| mean(spotted.iter().zip(&clean).map(|(&a, &b)| f64::from(holds(a, b))));
    assert_near(share(|counts, _| counts == 0.0), 0.1, 0.25);
    assert_near(share(|counts, clean| (counts - clean - 500.0).abs() < 1e-6), 0.3, 0.15);
    assert_near(share(|counts, clean| counts == clean), 0.6, 0.08);
}

#[test]
fn a_pixel_collects_the_airy_pattern_over_its_area() {
    let model = optics("aperture: Circle()", "");
    let frame = frame(&model, "pixel_width: 0.9");
    let part = |at: i32| (f64::from(at) - 4.5) / 10.0 * 0.9 / 2.0;
    let averaged = |centre| mean((0..100).map(|at| airy(centre + Complex64::new(part(at % 10), part(at / 10)))));
    assert!(misfit(&model, &frame, averaged) < 0.03, "{}", misfit(&model, &frame, averaged));
    assert!(misfit(&model, &frame, airy) > 0.1);
}

#[test]
fn a_camera_is_moved_magnified_and_turned() {
    // The star is off the axis, or the turn would not show.
    let model = optics("aperture: Circle()", "star: (offset: (0.6, 0))");
    let mut bench = flawed(&model, "camera_offset_pixels: 0.8, camera_scale_error: 0.1, camera_rotation_deg: 20");
    let (frame, stretch) = (expose(&mut *bench, 0, 1.0).counts, Complex64::from_polar(1.1, 20.0_f64.to_radians()));
    let (least, _) = best_direction(0.4, |shift| misfit(&model, &frame, |place| airy((place - shift) / stretch - 0.6)));
    assert!(least < 0.06, "{least}");
    let field = bench.true_field().unwrap();
    assert!(
        model
            .layout()
            .hole
            .iter()
            .zip(field)
            .all(|(pixel, field)| (field.norm_sqr() - frame[pixel.index]).abs() < 2e-3)
    );
}

#[test]
fn a_moved_mask_or_stop_tilts_the_phase_of_the_image() {
    let small = "Circle(diameter: 0.6)";
    let clear_spot = format!("coronagraph: Lyot(spot_radius: 1, spot_amplitude: 1, stop: {small})");
    for (model, flaw) in [
        (optics(&format!("aperture: Circle(), mask: {small}"), ""), "pupil_mask_offset_diameters"),
        (optics("aperture: Circle()", &clear_spot), "stop_offset_diameters"),
    ] {
        let (layout, centred) = (model.layout(), model.field(&Command::flat(324)));
        let moved = flawed(&model, &format!("{flaw}: 0.07")).true_field().unwrap();
        let error = |shift: Complex64| {
            let tilts =
                layout.hole.iter().map(|pixel| -TAU * (pixel.position.0 * shift.re + pixel.position.1 * shift.im));
            let expected: Vec<_> =
                centred.iter().zip(tilts).map(|(field, tilt)| field * Complex64::cis(tilt)).collect();
            layout.contrast(&change(&expected, &moved)) / layout.contrast(&centred)
        };
        assert!(best_direction(0.07, error).0 < 1e-3 && error(Complex64::ZERO) > 0.1, "{flaw}");
    }
}

#[test]
fn a_mask_that_cuts_the_beam_moves_across_the_mirror() {
    let model = optics("mask: Circle()", "");
    let (mut bench, command) = (flawed(&model, "pupil_mask_offset_diameters: 0.02"), ripples(&model, 10.0));
    bench.set_mirrors(&command).unwrap();
    let found = bench.true_field().unwrap();
    let error = |pitches: Complex64| {
        let mut correction = darkhole_core::MirrorCorrection::none(324);
        correction.offset_pitches = (pitches.re, pitches.im);
        model.layout().contrast(&change(&model.corrected(&[correction]).unwrap().field(&command), &found))
    };
    assert!(best_direction(0.02 * 16.0, error).0 < 1e-4 * error(Complex64::ZERO));
}

/// Behind a vortex of charge 2, a star θ λ/D off its centre leaves a field of π θ r / 2 at r radii of the pupil.
#[test]
fn a_moved_focal_mask_leaks_and_leaves_a_planet_where_it_was() {
    let model = optics("aperture: Circle()", "coronagraph: Vortex(charge: 2)");
    let added = frame(&model, "focal_mask_offset: 0.1").iter().sum::<f64>() - frame(&model, "").iter().sum::<f64>();
    let clear = optics("aperture: Circle(diameter: 0.9)", "");
    let star: f64 = frame(&clear, "").iter().sum();
    assert_near(added / star, (PI * 0.1 / 2.0).powi(2) * 0.9 * 0.9 / 2.0, 0.1);

    let planet = |flaws: &str| {
        let settings = format!("{PERFECT}, {QUIET}, planets: [(position: (3, 2), contrast: 1)], flaws: Only({flaws})");
        expose(&mut *open(&model, &settings, 4), 0, 1.0).counts[21 * 12 + 16]
    };
    assert_near(planet("focal_mask_offset: 0.3"), planet(""), 0.04);
}

#[test]
fn actuators_move_in_steps_and_not_in_proportion() {
    let model = model("");
    let (mut bench, command) = (flawed(&model, "mirror_step_nm: 2, nonlinearity_per_nm: 0.01"), ripples(&model, 9.0));
    bench.set_mirrors(&command).unwrap();
    let real: Command = command.iter().map(|nm| 2.0 * (nm / 2.0).round()).map(|nm| nm + 0.01 * nm * nm).collect();
    assert!(model.layout().contrast(&change(&model.field(&real), &bench.true_field().unwrap())) < 1e-25);
}

#[test]
fn a_move_creeps_on_by_the_same_share_in_each_decade_however_the_time_is_cut_up() {
    let model = model("");
    let (command, flat) = (ripples(&model, 0.1), model.field(&Command::flat(324)));
    let stroke = |frames: usize, seconds: f64| {
        let mut bench = flawed(&model, "creep_per_decade: 0.05");
        bench.set_mirrors(&command).unwrap();
        (0..frames).for_each(|_| drop(expose(&mut *bench, 0, seconds)));
        let size = |field: &[Complex64]| model.layout().contrast(&change(&flat, field)).sqrt();
        size(&bench.true_field().unwrap()) / size(&model.field(&command))
    };
    assert_near(stroke(0, 0.0), 1.0, 1e-9);
    for seconds in [1.0, 7.0, 50.0] {
        assert_near(stroke(1, 10.0 * seconds) - stroke(1, seconds), 0.05, 0.05);
    }
    assert_near(stroke(5, 2.0), stroke(1, 10.0), 1e-9);
}

#[test]
fn so_many_actuators_in_the_pupil_are_stuck() {
    let model = model("");
    let mut bench = flawed(&model, "stuck_actuators: 3");
    let flat = bench.true_field();
    let is_stuck = |&actuator: &usize| {
        bench.set_mirrors(&(0..324).map(|at| f64::from(at == actuator)).collect()).unwrap();
        bench.true_field() == flat
    };
    let is_illuminated = |&actuator: &usize| {
        let (x, y) = model.layout().mirrors[0].position(actuator);
        x.hypot(y) < 0.5
    };
    assert_eq!((0..324).filter(is_illuminated).filter(is_stuck).count(), 3);
}

#[test]
fn a_laboratory_has_the_seeds_aberrations_and_any_flaw_can_be_changed() {
    let model = model("");
    let still = "camera_offset_pixels: 0, camera_scale_error: 0, camera_rotation_deg: 0, focal_mask_offset: 0, stop_offset_diameters: 0";
    let field = |flaws: &str| open(&model, &format!("flaws: {flaws}"), 2).true_field().unwrap();
    let apart = |flaws: &str| model.layout().contrast(&change(&field("Only()"), &field(flaws))) / 1e-4;
    assert!(apart(&format!("Laboratory({still})")) < 1e-5 && apart("Laboratory()") > 1e-3);
}
