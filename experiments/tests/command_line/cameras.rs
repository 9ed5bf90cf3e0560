//! A camera's shape, exposures and noise, from the recipe to the folder and the report.

use darkhole::RunFolder;
use darkhole::core::{Purpose, array};

use crate::reports::{data, plane};
use crate::{VORTEX, Workspace};

fn run(workspace: &Workspace, changes: &[&str]) -> RunFolder {
    let flags: Vec<_> = changes.iter().flat_map(|change| ["--set", change]).collect();
    let reply = workspace.attempt("run small.ron --out run", &flags);
    assert_eq!(reply.status, Some(0), "{}", reply.errors);
    RunFolder::open(workspace.path("run")).unwrap()
}

#[test]
fn a_camera_of_99_by_83_keeps_its_width_and_height() {
    let workspace = Workspace::new();
    let camera = "instrument.camera=(size: (99, 83), pixels_per_lambda_d: 4, star_pixel: (40, 50))";
    let folder = run(&workspace, &[camera, "dark_hole.y=(0, 1)"]);
    let [frame, hole] =
        ["run/frames/000000.fits", "run/layout.fits"].map(|name| array::read(workspace.path(name)).unwrap());
    assert_eq!([frame.shape(), hole.shape()], [[83, 99]; 2]);
    let brightest = (0..83 * 99).max_by(|&a, &b| frame.values()[a].total_cmp(&frame.values()[b]));
    assert_eq!(brightest, Some(50 * 99 + 40));
    let inside: Vec<usize> = (50..=54).flat_map(|row| (56..=64).map(move |column| row * 99 + column)).collect();
    assert_eq!((0..83 * 99).filter(|&at| hole.values()[at] > 0.0).collect::<Vec<_>>(), inside);

    let light = |iteration: usize| {
        let image = folder.image(iteration).unwrap().unwrap();
        inside.iter().map(|&at| image[at]).sum::<f64>()
    };
    assert!(light(6) < light(0) / 10.0, "{} to {}", light(0), light(6));
}

#[test]
fn unprobed_frames_ten_times_as_long_as_probed_ones_measure_the_true_contrast() {
    let workspace = Workspace::new();
    let quiet = "backend=Simulator(photon_noise: false, read_noise_counts: 0)";
    let folder = run(
        &workspace,
        &[quiet, "exposure=Automatic()", "probes.contrast=1e-4", "instrument.camera.dark_counts_per_s=500"],
    );
    let shots: Vec<_> = folder.frames_of(6).map(|number| folder.frame(number).unwrap().shot).collect();
    assert!(shots[2].purpose == Purpose::Unprobed && shots[2].exposure_s > 10.0 * shots[0].exposure_s);
    for (iteration, row) in folder.history().iter().enumerate() {
        let image = folder.image(iteration).unwrap().unwrap();
        let shown = folder.layout().mean(folder.layout().hole.iter().map(|pixel| image[pixel.index]));
        for contrast in [row.contrast_measured.unwrap(), shown] {
            assert!((contrast / row.contrast_true.unwrap() - 1.0).abs() < 1e-6, "{contrast} in {row:?}");
        }
    }
}

#[test]
fn read_noise_above_the_signal_leaves_negative_pixels_and_means_in_a_whole_report() {
    let workspace = Workspace::new();
    let folder = run(&workspace, &["instrument.camera.read_noise_counts=1e6", "stop.iterations=12"]);
    assert!(folder.history().iter().any(|row| row.contrast_measured.unwrap() < 0.0));
    let data = data(&workspace.read("run/report.html"));
    let image = plane(&data["snapshots"][12]["image"]);
    assert!(image.iter().any(|&contrast| contrast < 0.0) && image.iter().any(|&contrast| contrast > 0.0));
    let table = workspace.succeed("compare run --by measured").output;
    assert!(!table.contains("NaN") && !table.contains("inf"), "{table}");
}

#[test]
fn a_photon_counting_camera_digs_within_its_range_and_its_folder_knows_its_law() {
    let workspace = Workspace::new();
    let counting = "instrument.camera.emccd=PhotonCounting(reads: 20000, efficiency: 0.6, clock_charge_counts: 0.02)";
    let folder = run(&workspace, &[counting, "exposure=Automatic(target_counts: 1e9, shortest_s: 1e-6)"]);
    let rows = folder.history();
    assert!(rows[6].contrast_true.unwrap() < rows[0].contrast_true.unwrap() / 10.0);
    for (iteration, row) in rows.iter().enumerate().skip(1) {
        let image = folder.image(iteration).unwrap().unwrap();
        let shown = folder.layout().mean(folder.layout().hole.iter().map(|pixel| image[pixel.index]));
        assert!(!row.is_saturated && (shown / row.contrast_measured.unwrap() - 1.0).abs() < 1e-9);
        assert!((shown - row.contrast_true.unwrap()).abs() < 4.0 * row.measured_uncertainty.unwrap(), "{row:?}");
    }
}

#[test]
fn a_camera_of_12_bits_does_not_meet_a_goal_by_saturating() {
    let workspace = Workspace::new();
    workspace.write("vortex.ron", VORTEX);
    let words = "run vortex.ron --out run --set instrument.camera.saturation_counts=4095 --set stop.contrast=1e-5";
    workspace.attempt(words, &[]).assert_fails(1, "saturates");
    let folder = RunFolder::open(workspace.path("run")).unwrap();
    let first = &folder.history()[0];
    assert!(first.is_saturated && first.contrast_measured.unwrap() < 1e-5 && first.contrast_true.unwrap() > 5e-5);
    assert!(folder.summary().fault.as_deref() == Some("saturation") && folder.summary().light.is_none());
}
