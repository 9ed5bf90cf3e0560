//! The instrument's disturbances: the simulator must do what the layout tells a filter.

use darkhole_core::array::{self, Image};

use super::*;

fn segmented(disturbances: &str, more: &str) -> Result<Arc<Optics>> {
    let text = format!(
        "(wavelength_nm: 600, pupil: (diameter_mm: 4, samples: 32, aperture: Hexagons(rings: 2, gap: 0.004)),
        mirrors: [(actuators: 14, pitch_um: 320)], coronagraph: Vortex(charge: 4, stop: Circle(diameter: 0.8)),
        camera: (size: (25, 25), pixels_per_lambda_d: 2), disturbances: [{disturbances}], {more})"
    );
    Optics::new(&settings::parse(&text)?, &settings::parse("Annulus(radius: (2, 5))")?).map(Arc::new)
}

#[test]
fn each_law_adds_the_contrast_that_its_variances_and_the_matrix_say() {
    for (law, expected_nm2) in [
        ("Walk(nm_per_root_s: 0.1)", 0.04),
        ("Ramp(nm_per_s: 0.1)", 0.16),
        ("Decorrelation(rms_nm: 0.1, time_s: 4)", 0.02 * (1.0 - (-1.0_f64).exp())),
    ] {
        let model = segmented(&format!("(modes: Pistons(), law: {law}), (modes: Tilts(), law: {law})"), "").unwrap();
        let (layout, flat) = (model.layout(), Command::flat(196));
        let variances = layout.disturbances.variances_nm2(4.0);
        assert!(variances.len() == 57 && variances.iter().all(|nm2| (nm2 / expected_nm2 - 1.0).abs() < 1e-12));
        let expected = model.sensitivity(&flat).unwrap().unwrap().contrast_after(4.0);
        let added = mean((0..60_usize).map(|seed| {
            let mut bench = open(&model, PERFECT, seed as u64);
            let before = bench.true_field().unwrap();
            expose(&mut *bench, 0, 1.0);
            bench.point(&settings::parse("(slew_s: 2)").unwrap()).unwrap();
            expose(&mut *bench, 0, 1.0);
            layout.contrast(&change(&before, &bench.true_field().unwrap()))
        }));
        let ratio = added / expected;
        assert!((ratio - 1.0).abs() < 0.1, "{law}: {ratio}");
    }
}

#[test]
fn a_series_of_a_files_modes_is_followed_and_then_held() {
    let folder = tempfile::tempdir().unwrap();
    let (modes, series) = (folder.path().join("modes.fits"), folder.path().join("series.csv"));
    let ripple = |x: f64| (2.0 * std::f64::consts::TAU * x).cos();
    let radii = |at: usize| (at as f64 - 15.5) / 16.0;
    let heights = (0..2048).map(|at| ripple(radii(if at < 1024 { at % 32 } else { at / 32 - 32 })));
    array::write_fits(&modes, &[Image::new(&[2, 32, 32], &heights.collect::<Vec<_>>())]).unwrap();
    std::fs::write(&series, "0,1\n1,1\n2,-3\n").unwrap();
    let model = segmented(&format!("(modes: File({modes:?}), law: Series(file: {series:?}, step_s: 10))"), "").unwrap();
    assert_eq!(model.layout().disturbances.variances_nm2(10.0), [1.0, 8.0]);
    assert_eq!(model.layout().disturbances.variances_nm2(99.0), [4.0, 16.0]);
    let mut bench = open(&model, PERFECT, 1);
    for (seconds, [first, second]) in [(0.0, [0.0, 1.0]), (15.0, [1.5, -1.0]), (50.0, [2.0, -3.0])] {
        expose(&mut *bench, 0, seconds);
        let expected = model.field_with_error(&Command::flat(196), |x, y| first * ripple(x) + second * ripple(y));
        assert!(model.layout().contrast(&change(&expected, &bench.true_field().unwrap())) < 1e-25);
    }
}

#[test]
fn a_restored_bench_has_the_same_future() {
    let list = "(modes: Pistons(), law: Ramp(nm_per_s: 1)), (modes: Tilts(), law: Walk(nm_per_root_s: 1)),
        (modes: Zernikes(noll: (4, 8)), law: Decorrelation(rms_nm: 1, time_s: 1))";
    let model = segmented(list, "").unwrap();
    let [mut bench, mut resumed] = [(); 2].map(|()| open(&model, "halo: (), drift_nm_per_root_s: 0.1", 3));
    expose(&mut *bench, 0, 0.5);
    resumed.restore(&bench.save()).unwrap();
    assert_eq!(resumed.true_field(), bench.true_field());
    assert_eq!(expose(&mut *resumed, 0, 0.5).counts, expose(&mut *bench, 0, 0.5).counts);
    assert!(resumed.restore(&bench.save().with("disturbances_nm", [1.0])).is_err());
}

#[test]
fn the_mirrors_undo_a_disturbance_by_its_commands_or_by_the_sensors_reading() {
    let list = "(modes: Pistons(), law: Walk(nm_per_root_s: 1)), (modes: Tilts(), law: Walk(nm_per_root_s: 1))";
    let model = segmented(list, "sensor: Fourier(cycles: (1, 6))").unwrap();
    let layout = model.layout();
    let left_by = |shapes: &[Command], coefficients: &dyn Fn(&Readout, State) -> Vec<f64>| {
        let mut bench = open(&model, &format!("{PERFECT}, sensor_noise_nm: 1e-6"), 1);
        let (before, readout) = (bench.true_field().unwrap(), expose(&mut *bench, 0, 0.01));
        let drifted = layout.contrast(&change(&before, &bench.true_field().unwrap()));
        let terms = shapes.iter().zip(coefficients(&readout, bench.save()));
        bench.set_mirrors(&terms.fold(Command::flat(196), |command, (shape, nm)| &command - &(shape * nm))).unwrap();
        layout.contrast(&change(&before, &bench.true_field().unwrap())) / drifted
    };
    let commands = layout.disturbances.commands().unwrap();
    let by_commands = left_by(commands, &|_, state| state.get("disturbances_nm").unwrap().to_vec());
    let by_sensor = left_by(&layout.sensor_modes, &|readout, _| readout.sensor.clone().unwrap().modes_nm);
    assert!(by_commands < 1e-3 && by_sensor < 0.02, "{by_commands} {by_sensor}");
}

#[test]
fn a_matrix_free_hole_has_commands_too() {
    let text = "(wavelength_nm: 600, pupil: (diameter_mm: 4, samples: 64, aperture: Hexagons(rings: 1)),
        mirrors: [(actuators: 34, pitch_um: 125)], coronagraph: Vortex(charge: 4, stop: Circle(diameter: 0.8)),
        camera: (size: (57, 57), pixels_per_lambda_d: 2), disturbances: [(modes: Pistons(), law: Ramp(nm_per_s: 1))])";
    let hole = settings::parse("Annulus(radius: (2, 14))").unwrap();
    let model = Optics::new(&settings::parse(text).unwrap(), &hole).unwrap();
    let (layout, flat) = (model.layout(), Command::flat(34 * 34));
    assert!(!model.jacobian(&flat).is_held());
    let commands = layout.disturbances.commands().unwrap();
    for (command, field) in commands.iter().zip(model.mode_fields(&flat, model.disturbed_modes()).unwrap()) {
        let made = change(&model.field(&flat), &model.field(command));
        let missed = layout.contrast(&change(&made, &field)) / layout.contrast(&field);
        assert!(commands.len() == 7 && missed < 0.02, "{missed}");
    }
}

#[test]
fn mistakes_name_their_field() {
    let folder = tempfile::tempdir().unwrap();
    let (file, walk) = (folder.path().join("table.csv"), "Walk(nm_per_root_s: 1)");
    std::fs::write(&file, "0.5,1\n3,1\n").unwrap();
    for (modes, law, field) in [
        ("Zernikes(noll: (8, 4))".to_owned(), walk.to_owned(), "modes.noll"),
        (format!("File({file:?})"), walk.to_owned(), "modes"),
        (format!("Pistons(numbers: {file:?})"), walk.to_owned(), "modes.numbers"),
        ("Pistons()".to_owned(), format!("Series(file: {file:?}, step_s: 1)"), "law.file"),
    ] {
        let error = segmented(&format!("(modes: {modes}, law: {law})"), "").unwrap_err();
        assert_eq!(error.field(), Some(&*format!("instrument.disturbances.0.{field}")));
    }
    let round = settings::parse(&instrument(&format!("disturbances: [(modes: Tilts(), law: {walk})]"))).unwrap();
    assert!(model("").with_instrument(&round).unwrap_err().message().contains("no segments"));
}
