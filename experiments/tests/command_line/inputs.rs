//! Seeded oddities in recordings, in the arrays of a fitted or disturbed instrument, and in targets. Each is read as it
//! was meant or refused as a mistake, and none causes a panic.

use darkhole::core::array::{Image, write_fits};
use darkhole::core::{ErrorKind, Result};
use darkhole::{Recipe, Run, RunFolder, RunOptions};
use darkhole_folder::recording;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::fitting::mat_file;
use crate::fuzz::seeded;
use crate::{SMALL, Workspace, small};

const ODD_VALUES: [f64; 11] =
    [f64::NAN, f64::INFINITY, f64::NEG_INFINITY, 0.0, -1.0, 0.5, 1e-300, 9e5, 1e19, 1e300, -1e300];
const PIXELS: usize = 13 * 33;
const ACTUATORS: usize = 14 * 14;

/// The overrides that make [`SMALL`] read `array.fits`, and a shape that suits them.
const ARRAYS: [(&str, &[usize]); 7] = [
    (r#"disturbances=[(modes: Zernikes(noll: (2, 4)), law: Series(file: "array.fits", step_s: 0.1))]"#, &[5, 3]),
    (r#"disturbances=[(modes: File("array.fits"), law: Walk(nm_per_root_s: 1))]"#, &[2, 64, 64]),
    (r#"disturbances=[(modes: Tilts(numbers: "array.fits"), law: Ramp(nm_per_s: 1))]"#, &[64, 64]),
    (r#"aberrations=(span_diameters: 1.5, figures_nm: ["array.fits"])"#, &[9, 9]),
    (r#"aberrations=(span_diameters: 1.5, amplitude: "array.fits")"#, &[9, 9]),
    (r#"star.spectrum="array.fits""#, &[6, 2]),
    (r#"fit="array.fits""#, &[4]),
];

/// A recording of so many frames, whose every value says where it belongs.
fn recording_of(frames: usize) -> Vec<(&'static str, Vec<usize>, Vec<f64>)> {
    let counting = |count: usize, step: f64| (1..=count).map(|at| step * at as f64).collect();
    vec![
        ("counts", vec![frames, 13, 33], counting(frames * PIXELS, 100.0)),
        ("commands_nm", vec![frames, 1, 14, 14], counting(frames * ACTUATORS, 0.001)),
        ("exposure_s", vec![frames, 1], counting(frames, 0.125)),
        ("wavelength_nm", vec![1, 1], vec![635.0]),
    ]
}

/// `shape`, or one that a slip could make of it.
fn reshaped(shape: &[usize], slip: usize) -> Vec<usize> {
    let mut shape = shape.to_vec();
    match slip {
        0 => shape.reverse(),
        1 => shape.rotate_left(1),
        2 => shape[0] += 1,
        3 => shape[0] = 1,
        4 => shape = vec![1, shape.iter().product()],
        5 => shape.insert(1, 1),
        _ => {}
    }
    shape
}

/// A run may fail on a bench that makes no sense, but only after its recipe has passed, and not by a bug.
fn assert_refused_or_runs(recipe: Result<Recipe>, workspace: &Workspace) {
    match recipe.and_then(|recipe| recipe.check().map(|_| recipe)) {
        Err(refusal) => assert!(refusal.kind() == ErrorKind::Input && refusal.field().is_some(), "{refusal:?}"),
        Ok(recipe) => {
            let outcome =
                Run::start(&recipe, RunOptions::new().out(workspace.path("run"))).and_then(|mut run| run.step());
            assert!(outcome.as_ref().err().is_none_or(|error| error.kind() != ErrorKind::Plugin), "{outcome:?}");
        }
    }
}

#[test]
fn a_recording_of_the_wrong_shape_is_refused_before_its_counts_are_read() {
    let (workspace, mut file) = (Workspace::new(), mat_file(&recording_of(4)));
    // Only the header has the 10⁸ counts, so reading them would find the file damaged.
    let lengths = |lengths: [u32; 3]| lengths.map(u32::to_le_bytes).concat();
    let place = file.windows(12).position(|bytes| bytes == lengths([4, 13, 33])).unwrap();
    for (shape, words) in [([400, 500, 500], "each frame needs [13, 33]"), ([200_000, 13, 33], "4 commands for 200000")]
    {
        file[place..][..12].copy_from_slice(&lengths(shape));
        workspace.write("frames.mat", &file);
        workspace.attempt("fit small.ron frames.mat --out fit", &[]).assert_fails(2, words);
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn a_recording_with_a_slip_in_a_shape(frames in 1..5_usize, array: Index, slip in 0..7_usize) {
        let (workspace, mut arrays) = (Workspace::new(), recording_of(frames));
        let (_, shape, values) = array.get_mut(&mut arrays);
        *shape = reshaped(shape, slip);
        values.resize(shape.iter().product(), 635.0);
        workspace.write("frames.mat", mat_file(&arrays));
        match recording::read(&workspace.path("frames.mat"), &small().layout().unwrap()) {
            Err(refusal) => prop_assert!(slip < 5 && refusal.kind() == ErrorKind::Input, "{refusal:?}"),
            Ok(read) => {
                prop_assert_eq!(read.len(), frames);
                for (number, (shot, readout)) in read.iter().enumerate() {
                    prop_assert_eq!(&readout.counts[..], &arrays[0].2[number * PIXELS..][..PIXELS]);
                    prop_assert_eq!(&shot.command[..], &arrays[1].2[number * ACTUATORS..][..ACTUATORS]);
                    prop_assert_eq!(shot.exposure_s, arrays[2].2[number % arrays[2].2.len()]);
                }
            }
        }
    }
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn a_recording_with_odd_values(array: Index, first: Index, step in select(&[1, 7, 1000][..]), value in select(&ODD_VALUES[..])) {
        let (workspace, mut arrays) = (Workspace::new(), recording_of(3));
        let (_, _, values) = array.get_mut(&mut arrays);
        let first = first.index(values.len());
        values[first..].iter_mut().step_by(step).for_each(|old| *old = value);
        workspace.write("frames.mat", mat_file(&arrays));
        let recipe = Recipe::from_text(SMALL, workspace.path("")).unwrap().with("estimator=IntensityEkf()").unwrap();
        assert_refused_or_runs(recipe.with(r#"backend=Replay(run: "frames.mat")"#), &workspace);
    }

    #[test]
    fn an_instruments_array_with_a_slip_or_odd_values(
        (change, shape) in select(&ARRAYS[..]),
        slip in 0..14_usize,
        oddities in prop::collection::vec((any::<Index>(), select(&ODD_VALUES[..])), 0..3),
    ) {
        let (workspace, shape) = (Workspace::new(), reshaped(shape, slip));
        let usual = |at: usize| match change {
            _ if change.contains("spectrum") => [500.0 + 25.0 * at as f64, 1.0][at % 2],
            _ if change.contains("numbers") => (1 + at / 2048) as f64,
            _ => 0.01 * (at as f64).cos(),
        };
        let mut values: Vec<f64> = (0..shape.iter().product()).map(usual).collect();
        oddities.iter().for_each(|(place, value)| *place.get_mut(&mut values) = *value);
        write_fits(workspace.path("array.fits"), &[Image::new(&shape, &values)]).unwrap();
        let width = if change.contains("spectrum") { "instrument.bandwidth=0.05" } else { "instrument.bandwidth=0" };
        let recipe = Recipe::from_text(SMALL, workspace.path("")).unwrap().with(width).unwrap();
        assert_refused_or_runs(recipe.with(&format!("instrument.{change}")), &workspace);
    }

    #[test]
    fn a_target_with_an_odd_value(
        field in select(&["magnitude: X", "peak_counts_per_s: X", "roll_deg: X", "slew_s: X", "planets: [(position: (X, 0), contrast: 1e-6)]", "planets: [(position: (5, 0), contrast: X)]"][..]),
        value in select(&ODD_VALUES[..]),
    ) {
        let target = format!("target=({})", field.replace('X', &format!("{value:?}")));
        assert_refused_or_runs(small().with("instrument.star.magnitude=2").unwrap().with(&target), &Workspace::new());
    }
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn each_frame_is_on_the_last_star_and_roll_that_were_named(
        targets in prop::collection::vec((prop::option::of(0..3_i32), prop::option::of(-90..90_i32)), 1..5),
    ) {
        let stage = |(magnitude, roll): &(Option<i32>, Option<i32>)| {
            let named = [magnitude.map(|it| format!("magnitude: {it},")), roll.map(|it| format!("roll_deg: {it},"))];
            format!("(target: ({}), stop: (iterations: 1)),", String::from_iter(named.into_iter().flatten()))
        };
        let then = format!("then=[{}]", String::from_iter(targets.iter().map(stage)));
        let changes = ["instrument.star.magnitude=0", "open_loop=true", "stop.iterations=1", &then];
        let (workspace, recipe) = (Workspace::new(), changes.iter().try_fold(small(), |all, one| all.with(one)).unwrap());
        Run::start(&recipe, RunOptions::new().out(workspace.path("run"))).unwrap().finish().unwrap();
        let folder = RunFolder::open(workspace.path("run")).unwrap();
        let total = |row: usize| {
            let frame = folder.frame(folder.frames_of(row).start).unwrap();
            (frame.readout.counts.iter().sum::<f64>(), frame.shot.roll_deg)
        };
        for count in 1..=targets.len() {
            let magnitude = targets[..count].iter().rev().find_map(|target| target.0).unwrap_or(0);
            let roll = targets[..count].iter().rev().find_map(|target| target.1).unwrap_or(0);
            let (counts, roll_deg) = total(1 + count);
            prop_assert!((2.5 * (total(0).0 / counts).log10() - f64::from(magnitude)).abs() < 0.01);
            prop_assert_eq!(roll_deg, f64::from(roll));
        }
    }
}
