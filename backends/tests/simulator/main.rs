//! The `Simulator` backend, through the interface that the loop uses.

mod disturbances;
mod emccd;
mod flaws;
mod halo;
mod sky;

use std::sync::Arc;

use darkhole_backends as _;
use darkhole_core::{
    Backend, Choice, Command, Complex64, Model, Purpose, Readout, Result, Setup, Shot, State, settings,
};
use darkhole_optics::{Instrument, Optics};

const PERFECT: &str =
    "surface_error_nm: 0, actuator_gain_error: 0, mirror_gain_error: 0, offset_error_pitches: 0, rotation_error_deg: 0";
const QUIET: &str = "photon_noise: false, read_noise_counts: 0";

fn instrument(more: &str) -> String {
    format!(
        "(wavelength_nm: 600, pupil: (diameter_mm: 4, samples: 64, aperture: Circle()), mirrors: [(actuators: 18, pitch_um: 250)],
        coronagraph: Vortex(charge: 4), camera: (size: (41, 33), pixels_per_lambda_d: 2, peak_counts_per_s: 1e8), {more})"
    )
}

fn model(more: &str) -> Arc<Optics> {
    let hole = settings::parse("Rectangle(x: (3, 6), y: (-2, 2))").unwrap();
    Arc::new(Optics::new(&settings::parse(&instrument(more)).unwrap(), &hole).unwrap())
}

fn try_open(model: &Arc<Optics>, settings: &str, seed: u64) -> Result<Box<dyn Backend>> {
    let choice: Choice<dyn Backend> = settings::parse(&format!("Simulator({settings})"))?;
    let mut bench = choice.build(&Setup::new(model.clone(), seed))?;
    bench.open()?;
    Ok(bench)
}

fn open(model: &Arc<Optics>, settings: &str, seed: u64) -> Box<dyn Backend> {
    try_open(model, settings, seed).unwrap()
}

fn expose(bench: &mut dyn Backend, band: usize, seconds: f64) -> Readout {
    bench.expose(&Shot::new(band, Purpose::Unprobed, Arc::default(), seconds)).unwrap()
}

fn ripples(model: &Optics, peak_nm: f64) -> Command {
    (0..model.layout().actuators()).map(|at| peak_nm * ((at * at) as f64).sin()).collect()
}

fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len();
    values.sum::<f64>() / count as f64
}

fn change(before: &[Complex64], after: &[Complex64]) -> Vec<Complex64> {
    after.iter().zip(before).map(|(after, before)| after - before).collect()
}

#[test]
fn without_errors_a_frame_is_the_models_image_in_counts() {
    let model = model("bands_nm: [550, 650]");
    let (mut bench, command) =
        (open(&model, &format!("{PERFECT}, {QUIET}, dark_counts_per_s: 7"), 1), ripples(&model, 5.0));
    bench.set_mirrors(&command).unwrap();
    for (band, seconds) in [(1, 0.5), (0, 5.0)] {
        for (counts, field) in expose(&mut *bench, band, seconds).counts.iter().zip(model.camera_field(&command, band))
        {
            assert!((counts / seconds - 7.0 - 1e8 * field.norm_sqr()).abs() < 1e-6);
        }
    }
    assert!(model.layout().contrast(&change(&model.field(&command), &bench.true_field().unwrap())) < 1e-30);
}

#[test]
fn princeton_starts_near_1e_minus_4_on_any_seed() {
    let hole = settings::parse("Rectangle(x: (7, 10), y: (-2, 2), sides: Both)").unwrap();
    let model = Arc::new(Optics::new(&Instrument::princeton(), &hole).unwrap());
    let starts: Vec<f64> =
        (0..25).map(|seed| model.layout().contrast(&open(&model, "", seed).true_field().unwrap())).collect();
    assert!(starts.iter().all(|start| (7e-5..1.3e-4).contains(start)), "{starts:?}");
    assert_ne!(starts[0], starts[1]);
}

#[test]
fn the_start_follows_its_setting_until_the_phase_would_be_too_large() {
    let model = model("");
    let start = |settings: &str| model.layout().contrast(&open(&model, settings, 3).true_field().unwrap());
    for wanted in [1e-6, 1e-4] {
        assert!((start(&format!("start_contrast: {wanted}")) / wanted - 1.0).abs() < 0.15);
    }
    assert!(start("start_contrast: 0.1") < 2e-3);
    assert!((start("surface_error_nm: 2") / start("surface_error_nm: 1") / 4.0 - 1.0).abs() < 0.1);
}

#[test]
fn gain_errors_have_the_size_that_is_asked_for() {
    let model = model("");
    let (command, layout) = (ripples(&model, 1.0), model.layout());
    let response = model.jacobian(&Command::flat(324)).apply(&command);
    let error = |seed| {
        let mut bench =
            open(&model, &PERFECT.replace(" actuator_gain_error: 0", " actuator_gain_error: 0.2"), seed as u64);
        bench.set_mirrors(&command).unwrap();
        layout.contrast(&change(&model.field(&command), &bench.true_field().unwrap())) / layout.contrast(&response)
    };
    let rms = mean((0..40_usize).map(error)).sqrt();
    assert!((0.15..0.27).contains(&rms), "{rms}");
}

#[test]
fn noise_has_the_variance_of_the_counts_plus_the_read_noise() {
    let model = model("");
    let clean = expose(&mut *open(&model, &format!("{QUIET}, dark_counts_per_s: 30"), 1), 0, 0.1).counts;
    let mut bench = open(&model, "read_noise_counts: 5, dark_counts_per_s: 30", 1);
    let scores: Vec<f64> = (0..20)
        .flat_map(|_| {
            expose(&mut *bench, 0, 0.1)
                .counts
                .into_iter()
                .zip(&clean)
                .map(|(counts, mean)| (counts - mean) / (mean + 25.0).sqrt())
        })
        .collect();
    assert!(mean(scores.iter().copied()).abs() < 0.02);
    assert!((mean(scores.iter().map(|score| score * score)) - 1.0).abs() < 0.03);
    assert!(expose(&mut *bench, 0, 1e30).counts.iter().all(|counts| counts.is_finite()));
}

#[test]
fn the_camera_saturates_and_the_mask_hides_the_core() {
    let model = model("");
    let frame = |settings: &str| expose(&mut *open(&model, &format!("{QUIET}, {settings}"), 1), 0, 1.0).counts;
    let (clear, clipped, masked) = (frame(""), frame("saturation_counts: 9000"), frame("core_mask: (radius: 2.5)"));
    assert!(clear.iter().any(|&counts| counts > 9000.0));
    for (pixel, &counts) in clear.iter().enumerate() {
        let (x, y) = model.layout().camera.position(pixel);
        assert_eq!(clipped[pixel], counts.min(9000.0));
        assert_eq!(masked[pixel], if x.hypot(y) >= 2.5 && y.abs() <= x.abs() { counts } else { 0.0 });
    }
}

#[test]
fn planets_and_background_add_light_whatever_the_mirrors_do() {
    let model = model("");
    let sky = "planets: [(position: (7, -3), contrast: 1e-5)], background_contrast: 1e-7";
    let [with, without] = [sky, ""].map(|sky| {
        let mut bench = open(&model, &format!("{QUIET}, {sky}"), 1);
        bench.set_mirrors(&ripples(&model, 4.0)).unwrap();
        (expose(&mut *bench, 0, 1.0).counts, bench.true_field())
    });
    let added = |column: usize, row: usize| (with.0[41 * row + column] - without.0[41 * row + column]) / 1e8;
    assert!((added(34, 10) / 1e-5 - 1.0).abs() < 0.1 && (added(6, 22) / 1e-7 - 1.0).abs() < 0.1);
    assert_eq!(with.1, without.1);
}

#[test]
fn drift_is_a_random_walk_in_exposure_time() {
    let model = model("");
    let drifted = |frames: usize, seconds: f64| {
        mean((0..40_usize).map(|seed| {
            let mut bench = open(&model, &format!("{PERFECT}, drift_nm_per_root_s: 0.5"), seed as u64);
            let before = bench.true_field().unwrap();
            (0..frames).for_each(|_| drop(expose(&mut *bench, 0, seconds)));
            model.layout().contrast(&change(&before, &bench.true_field().unwrap()))
        }))
    };
    // Four seconds, however they are cut up, are a figure of 1 nm rms.
    let perfect = model.field(&Command::flat(324));
    let figure = mean((0..40_usize).map(|seed| {
        model
            .layout()
            .contrast(&change(&perfect, &open(&model, "surface_error_nm: 1", seed as u64).true_field().unwrap()))
    }));
    for (frames, seconds) in [(1, 4.0), (8, 0.5)] {
        assert!((drifted(frames, seconds) / figure - 1.0).abs() < 0.25);
    }
}

#[test]
fn the_sensor_reads_the_drift_and_not_the_commands() {
    let model = model("sensor: Fourier(cycles: (1, 8))");
    let (layout, settings) = (model.layout(), format!("{PERFECT}, drift_nm_per_root_s: 1, sensor_noise_nm: 1e-4"));
    let (mut bench, mut poked) = (open(&model, &settings, 2), open(&model, &settings, 2));
    poked.set_mirrors(&ripples(&model, 20.0)).unwrap();
    let (before, reading) = (bench.true_field().unwrap(), expose(&mut *bench, 0, 1.0).sensor.unwrap());
    assert_eq!(expose(&mut *poked, 0, 1.0).sensor.as_ref(), Some(&reading));
    assert!((reading.covariance_between(3, 3) / 1e-8 - 1.0).abs() < 1e-9);

    let drifted = layout.contrast(&change(&before, &bench.true_field().unwrap()));
    let modes = layout.sensor_modes.iter().zip(&reading.modes_nm);
    bench.set_mirrors(&modes.fold(Command::flat(324), |command, (mode, &nm)| &command - &(mode * nm))).unwrap();
    assert!(layout.contrast(&change(&before, &bench.true_field().unwrap())) < 0.02 * drifted);

    let still = expose(&mut *open(&model, "sensor_noise_nm: 0.5", 2), 0, 1.0).sensor.unwrap();
    assert!((mean(still.modes_nm.iter().map(|nm| nm * nm)) / 0.25 - 1.0).abs() < 0.3);
}

#[test]
fn a_restored_bench_goes_on_number_for_number() {
    let model = model("bands_nm: [550, 650], sensor: Fourier(cycles: (3, 4))");
    for settings in ["", "drift_nm_per_root_s: 0.3", "flaws: Laboratory()"] {
        let go_on = |bench: &mut dyn Backend| {
            let (field, readout) = (bench.true_field(), expose(bench, 1, 0.2));
            (field, readout.counts, readout.sensor, bench.save())
        };
        let mut bench = open(&model, settings, 5);
        let at_start = bench.save();
        let first = go_on(&mut *bench);
        bench.set_mirrors(&ripples(&model, 3.0)).unwrap();
        expose(&mut *bench, 0, 0.4);
        let mut resumed = open(&model, settings, 5);
        resumed.restore(&bench.save()).unwrap();
        assert!(go_on(&mut *resumed) == go_on(&mut *bench));
        bench.restore(&at_start).unwrap();
        assert!(go_on(&mut *bench) == first);
        assert!(bench.restore(&State::new()).is_err());
        assert!(bench.restore(&at_start.with("drift_nm", [1.0])).is_err());
    }
}

#[test]
fn the_real_instrument_may_differ_from_the_model() {
    let model = model("");
    let real = instrument("").replace("pitch_um: 250", "pitch_um: 250, rotation_deg: 180");
    let (mut bench, command) = (open(&model, &format!("{PERFECT}, instrument: {real}"), 1), ripples(&model, 3.0));
    bench.set_mirrors(&command).unwrap();
    let expected = model.field(&command.iter().rev().copied().collect());
    assert!(model.layout().contrast(&change(&expected, &bench.true_field().unwrap())) < 1e-16);
}

#[test]
fn mistakes_name_their_field() {
    let model = model("");
    for (settings, field) in [
        ("core_mask: (radius: 4)".to_owned(), "core_mask"),
        ("spectrum_cycles: (40, 2)".to_owned(), "spectrum_cycles"),
        ("spectrum_cycles: (400, 500)".to_owned(), "spectrum_cycles"),
        (
            "planets: [(position: (1, 1), contrast: 1e-8), (position: (800, 0), contrast: 1e-8)]".to_owned(),
            "planets.1.position",
        ),
        (format!("instrument: {}", instrument("bands_nm: [550, 650]")), "instrument"),
        (format!("instrument: {}", instrument("band_weights: [1, 2]")), "instrument.band_weights"),
    ] {
        assert_eq!(try_open(&model, &settings, 1).err().unwrap().field(), Some(field));
    }
    let mut bench = open(&model, "", 1);
    assert!(bench.set_mirrors(&Command::flat(3)).is_err() && bench.set_mirrors(&ripples(&model, f64::NAN)).is_err());
    assert!(bench.expose(&Shot::new(1, Purpose::Unprobed, Arc::default(), 1.0)).is_err());
}
