//! Commands as laboratories keep them: in other units, in a file for each mirror, as lists, or within limits in volts.

use darkhole::RunFolder;
use darkhole::core::array::{Image, write_fits};

use crate::Workspace;

/// Two mirrors of 4 × 4 without their corners.
const RECIPE: &str = "Experiment(
    instrument: Instrument(wavelength_nm: 635, pupil: (diameter_mm: 10, samples: 24), camera: (size: (15, 15), pixels_per_lambda_d: 3),
        mirrors: [MIRROR, MIRROR]),
    dark_hole: Annulus(radius: (1, 2)), stop: (frames: 1))";
const MIRROR: &str =
    "(actuators: 4, pitch_um: 2600, circle_pitches: 4, voltages: (flat_voltage: Uniform(50), gain_nm: Uniform(-4)))";

/// The 24 actuators that exist, numbered from 1, on their grids.
fn numbered() -> Vec<f64> {
    let grid = [0, 1, 2, 0, 3, 4, 5, 6, 7, 8, 9, 10, 0, 11, 12, 0];
    grid.into_iter().chain(grid.map(|number| if number > 0 { number + 12 } else { 0 })).map(f64::from).collect()
}

fn workspace() -> Workspace {
    let (workspace, list): (_, Vec<f64>) = (Workspace::new(), (1..=24).map(f64::from).collect());
    workspace.write("recipe.ron", RECIPE.replace("MIRROR", MIRROR));
    let save = |name: &str, shape: &[usize], values: &[f64], change: fn(f64) -> f64, unit: &str| {
        let values: Vec<f64> = values.iter().copied().map(change).collect();
        write_fits(workspace.path(name), &[Image::new(shape, &values).card("BUNIT", unit)]).unwrap();
    };
    save("metres.fits", &[2, 4, 4], &numbered(), |nm| nm * 1e-9, "");
    save("microns.fits", &[2, 4, 4], &numbered(), |nm| nm * 1e-3, "microns");
    save("picometres.fits", &[2, 4, 4], &numbered(), |nm| nm * 1e3, "pm");
    save("steps.fits", &[2, 4, 4], &numbered(), |nm| nm, "DAC");
    save("blank.fits", &[2, 4, 4], &numbered(), |nm| if nm == 0.0 { f64::NAN } else { 50.0 - nm / 4.0 }, "V");
    save("lost.fits", &[2, 4, 4], &numbered(), |nm| if nm == 4.0 { f64::NAN } else { nm }, "");
    workspace
        .write("headed.csv", list.iter().fold("height (um)".to_owned(), |text, nm| format!("{text}\n{}", nm / 1e3)));
    save("list.fits", &[24], &list, |nm| nm, "");
    save("rows.fits", &[2, 12], &list, |nm| nm, "");
    save("first.fits", &[4, 4], &numbered()[..16], |nm| 50.0 - nm / 4.0, "");
    save("second.fits", &[12, 1], &list[12..], |nm| 50.0 - nm / 4.0, "");
    workspace
}

#[test]
fn every_form_gives_the_same_first_shape() {
    let workspace = workspace();
    for (number, changes) in [
        "start=metres.fits --set start_unit=Metres",
        "start=microns.fits",
        "start=list.fits",
        "start=rows.fits",
        r#"start_mirrors=["first.fits","second.fits"] --set start_unit=Volts"#,
        "start=run-4",
        "start=picometres.fits",
        "start=blank.fits",
        "start=headed.csv --set start_unit=Micrometres",
    ]
    .into_iter()
    .enumerate()
    {
        workspace.succeed(&format!("run recipe.ron --out run-{number} --set {changes}"));
        let start = RunFolder::open(workspace.path(&format!("run-{number}"))).unwrap().iteration(0).unwrap().command;
        assert!((&start - &numbered().into()).peak_nm() < 1e-9, "{changes}: {start:?}");
        workspace.succeed(&format!("check run-{number}/recipe.ron"));
    }
    workspace.succeed("field recipe.ron --command list.fits --out one.fits");
    workspace.succeed("field recipe.ron --command first.fits --command second.fits --unit V --out two.fits");
    assert_eq!(std::fs::read(workspace.path("one.fits")).unwrap(), std::fs::read(workspace.path("two.fits")).unwrap());
}

#[test]
fn a_shape_in_metres_is_refused_with_a_line_that_reads_it_and_that_its_folder_keeps() {
    let workspace = workspace();
    let line = r#""metres.fits[in m]""#;
    workspace.attempt("check recipe.ron --set start=metres.fits", &[]).assert_fails(2, line);
    workspace.attempt("field recipe.ron --command metres.fits --out field.fits", &[]).assert_fails(2, line);
    assert_eq!(workspace.attempt("run recipe.ron --out run --set", &[&format!("start={line}")]).status, Some(0));
    workspace.succeed("run run/recipe.ron --out again");
    let start = RunFolder::open(workspace.path("again")).unwrap().iteration(0).unwrap().command;
    assert!((&start - &numbered().into()).peak_nm() < 1e-9, "{start:?}");
}

#[test]
fn files_that_do_not_fit_the_mirrors_are_refused() {
    let workspace = workspace();
    for (changes, words) in [
        ("start=second.fits", "the 12 + 12 actuators that exist"),
        (r#"start_mirrors=["first.fits","first.fits","first.fits"]"#, "3 files for 2 mirrors"),
        (r#"start_mirrors=["first.fits","second.fits"] --set start=list.fits"#, "remove one"),
        ("start=steps.fits", "`DAC`"),
        ("start=microns.fits --set start_unit=Metres", "remove `start_unit`"),
        ("start=lost.fits", "NaN at actuator (1, 1)"),
        ("start=list.fits --set start_unit=Metres", "more than a millimetre"),
        ("start=list.fits --set start_unit=Volts --set instrument.mirrors.1.voltages=None", "`voltages: ("),
    ] {
        workspace.attempt(&format!("check recipe.ron --set {changes}"), &[]).assert_fails(2, words);
    }
}

#[test]
fn the_built_in_methods_dig_within_rules_in_volts() {
    let workspace = Workspace::new();
    let uneven =
        |stride: usize| (0..256).map(move |actuator: usize| (actuator * actuator * stride % 101) as f64 / 100.0);
    let mut flat: Vec<f64> = uneven(37).map(|share| 50.0 + 6.0 * share).collect();
    let gains_nm: Vec<f64> = uneven(59).map(|share| -1.0 - share).collect();
    (flat[120], flat[121]) = (53.0, 53.0);
    write_fits(workspace.path("flat.fits"), &[Image::new(&[16, 16], &flat)]).unwrap();
    write_fits(workspace.path("gains.fits"), &[Image::new(&[16, 16], &gains_nm)]).unwrap();
    workspace.write(
        "recipe.ron",
        r#"Experiment(dark_hole: Sector(radius: (2.5, 6), angle_deg: (-80, 80)), stop: (iterations: 6), instrument: Instrument(
            wavelength_nm: 635, pupil: (diameter_mm: 4.6, samples: 48, aperture: Circle()), coronagraph: Vortex(charge: 4),
            camera: (size: (29, 29), pixels_per_lambda_d: 2.2),
            mirrors: [(actuators: 16, pitch_um: 300, tied: [[(8, 7), (9, 7)]], voltages: (
                flat_voltage: File("flat.fits"), gain_nm: File("gains.fits"), max_neighbour_voltage: 9, max_corner_voltage: 12))]))"#,
    );
    workspace.succeed("run recipe.ron --out run");
    let (run, mut widest) = (RunFolder::open(workspace.path("run")).unwrap(), [0.0_f64; 2]);
    for frame in 0..run.summary().frames {
        let command = run.frame(frame).unwrap().shot.command;
        let volts = |actuator: usize| flat[actuator] + command[actuator] / gains_nm[actuator];
        assert!((volts(120) - volts(121)).abs() < 1e-6);
        for at in (0..240).filter(|at| at % 16 < 15) {
            for (kind, a, b) in [(0, at, at + 1), (0, at, at + 16), (1, at, at + 17), (1, at + 1, at + 16)] {
                widest[kind] = widest[kind].max((volts(a) - volts(b)).abs());
            }
        }
    }
    assert!((widest[0] - 9.0).abs() < 1e-6 && (widest[1] - 12.0).abs() < 1e-6, "reached and kept: {widest:?}");
    let contrast = |row: Option<&darkhole::core::Record>| row.unwrap().contrast_true.unwrap();
    assert!(contrast(run.history().last()) < contrast(run.history().first()) / 10.0, "{:?}", run.history());
}

#[test]
fn a_list_of_bostons_952_actuators_fills_the_rows_of_its_grid() {
    let workspace = Workspace::new();
    workspace.write("list.txt", (1..=952).map(|number| format!("{}\n", f64::from(number) / 64.0)).collect::<String>());
    let mirror = "instrument.mirrors=[(actuators:34,pitch_um:320,circle_pitches:35)]";
    workspace.succeed(&format!("run small.ron --out run --set {mirror} --set start=list.txt --set stop=(frames:1)"));
    let start = RunFolder::open(workspace.path("run")).unwrap().iteration(0).unwrap().command;
    let upper = [12, 16, 20, 22, 24, 26, 28, 30, 30, 32, 32, 34, 34, 34, 34, 34, 34];
    let mut heights = (1..).map(|number| f64::from(number) / 64.0);
    for (row, &length) in start.chunks(34).zip(upper.iter().chain(upper.iter().rev())) {
        let margin = vec![0.0; (34 - length) / 2];
        assert_eq!(row, [margin.clone(), heights.by_ref().take(length).collect(), margin].concat());
    }
}
