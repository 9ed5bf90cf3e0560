//! `darkhole assess` against the Airy pattern, Nijboer's images of Zernike modes, and Maréchal.

use std::f64::consts::{PI, TAU};

use darkhole::RunFolder;
use darkhole::core::array::{self, Image};

use crate::Workspace;

/// A clear circle with this pupil setting, and a mirror that is not moved.
fn clear(pupil: &str) -> String {
    format!(
        "Experiment(
            instrument: Instrument(
                wavelength_nm: 600, pupil: (diameter_mm: 4, samples: 96, {pupil}: Circle()),
                mirrors: [(actuators: 12, pitch_um: 400)], camera: (size: (25, 25), pixels_per_lambda_d: 2.5),
            ),
            dark_hole: Annulus(radius: (1, 4)), stop: (frames: 1),
        )"
    )
}

fn column(workspace: &Workspace, file: &str, name: &str) -> Vec<f64> {
    let text = workspace.read(file);
    let place = text.lines().next().unwrap().split(',').position(|header| header == name).unwrap();
    text.lines().skip(1).map(|line| line.split(',').nth(place).unwrap().parse().unwrap()).collect()
}

fn bessel(order: i32, x: f64) -> f64 {
    (0..200)
        .map(|step| PI * (f64::from(step) + 0.5) / 200.0)
        .map(|t| (f64::from(order) * t - x * t.sin()).cos())
        .sum::<f64>()
        / 200.0
}

#[test]
fn a_clear_circle_has_the_throughput_and_the_sensitivities_of_theory() {
    for pupil in ["aperture", "mask"] {
        let workspace = Workspace::new();
        workspace.write("clear.ron", clear(pupil));
        workspace.succeed("run clear.ron --out run");
        let result = workspace.succeed("assess run --json").json();
        // The Airy pattern falls to half at 1.616, and within x it holds 1 − J₀² − J₁².
        let core = 1.0 - bessel(0, 1.616).powi(2) - bessel(1, 1.616).powi(2);
        assert!(
            column(&workspace, "run/separation.csv", "throughput")
                .iter()
                .all(|share| (share / core - 1.0).abs() < 0.03)
        );
        assert!((result["present_peak"].as_f64().unwrap() - 1.0).abs() < 1e-9);

        let layout = RunFolder::open(workspace.path("run")).unwrap().layout().clone();
        let found = column(&workspace, "run/zernikes.csv", "contrast_per_nm2");
        // Each mode's radial order. Over a whole ring, the modes of one order are alike.
        for (found, order) in found.iter().zip([1, 1, 2, 2, 2, 3, 3, 3, 3, 4]) {
            let expected = layout.mean(layout.hole.iter().map(|pixel| {
                let x = PI * pixel.position.0.hypot(pixel.position.1);
                f64::from(order + 1) * (TAU / 600.0 * 2.0 * bessel(order + 1, x) / x).powi(2)
            }));
            assert!((found / expected - 1.0).abs() < 0.1, "{pupil}, order {order}: {found} against {expected}");
        }
    }
}

#[test]
fn a_ripple_on_the_mirror_costs_the_planet_what_it_costs_the_stars_peak() {
    let workspace = Workspace::new();
    workspace.write("clear.ron", clear("aperture"));
    let ripple: Vec<f64> = (0..144).map(|actuator| 25.0 * (TAU * f64::from(actuator % 12) / 3.0).cos()).collect();
    array::write_fits(workspace.path("ripple.fits"), &[Image::new(&[1, 12, 12], &ripple)]).unwrap();
    let [flat, rippled] = [("flat", "None"), ("rippled", "ripple.fits")].map(|(name, start)| {
        workspace.succeed(&format!("run clear.ron --out {name} --set start={start}"));
        workspace.succeed(&format!("assess {name} --json")).json()
    });
    let kept = rippled["throughput"].as_f64().unwrap() / flat["throughput"].as_f64().unwrap();
    let peak = rippled["present_peak"].as_f64().unwrap();
    assert!(peak < 0.95 && (kept / peak - 1.0).abs() < 0.03, "{kept} {peak}");
}

#[test]
fn the_rings_add_up_to_the_runs_own_contrasts() {
    let workspace = Workspace::new();
    workspace.succeed("run small.ron --out run --set instrument.bands_nm=[620,650]");
    workspace.succeed("assess run --out tables");
    let pixels = column(&workspace, "tables/separation.csv", "pixels");
    let summary = RunFolder::open(workspace.path("run")).unwrap().summary().clone();
    let figures = [
        ("measured", summary.contrast_measured),
        ("estimated", summary.contrast_estimated),
        ("true", summary.contrast_true),
    ];
    for (name, whole) in figures {
        let rings = column(&workspace, "tables/separation.csv", &format!("contrast_{name}"));
        let mean =
            rings.iter().zip(&pixels).map(|(ring, pixels)| ring * pixels).sum::<f64>() / pixels.iter().sum::<f64>();
        assert!((mean / whole.unwrap() - 1.0).abs() < 1e-5, "{name}");
    }
    assert_eq!(column(&workspace, "tables/throughput.csv", "throughput").len(), summary.iterations + 1);
    workspace.attempt("assess .", &[]).assert_fails(2, "not a run folder");
}

/// In a hole that holds all the light, Parseval's theorem makes M diagonal. Each segment then has its share of the light,
/// times (2π/λ)².
#[test]
fn segments_share_all_the_light_equally_and_set_their_own_tolerances() {
    let workspace = Workspace::new();
    let numbers: Vec<f64> = (0..256).map(|at| f64::from(1 + at % 16 / 8 + at / 128 * 2)).collect();
    array::write_fits(workspace.path("numbers.fits"), &[Image::new(&[16, 16], &numbers)]).unwrap();
    array::write_fits(workspace.path("square.fits"), &[Image::new(&[16, 16], &[1.0; 256])]).unwrap();
    let recipe = r#"Experiment(
        instrument: Instrument(
            wavelength_nm: 600, pupil: (diameter_mm: 4, samples: 16, aperture: File("square.fits")),
            mirrors: [(actuators: 8, pitch_um: 500)], camera: (size: (16, 16), pixels_per_lambda_d: 1),
            disturbances: [
                (modes: Pistons(numbers: "numbers.fits"), law: Walk(nm_per_root_s: 0.001)),
                (modes: Tilts(numbers: "numbers.fits"), law: Walk(nm_per_root_s: 0.001)),
            ],
        ),
        dark_hole: Annulus(radius: (0, 11)), stop: (frames: 1),
    )"#;
    workspace.write("square.ron", recipe);
    workspace.succeed("run square.ron --out run");
    let result = &workspace.succeed("assess run --contrast 1e-9 --json").json()["tolerances"];
    let per_nm2 = (TAU / 600.0).powi(2) / 4.0 / 256.0;
    let matrix = array::read(workspace.path("run/sensitivity.fits")).unwrap().with_shape(&[12, 12]).unwrap();
    for (at, entry) in matrix.values().iter().enumerate() {
        assert!((entry / per_nm2 - f64::from(at / 12 == at % 12)).abs() < 1e-9, "{at}: {entry}");
    }
    let tolerance_nm = (1e-9 / 12.0 / per_nm2).sqrt();
    let found = column(&workspace, "run/tolerances.csv", "tolerance_nm");
    assert!(found.len() == 12 && found.iter().all(|nm| (nm / tolerance_nm - 1.0).abs() < 1e-9));
    assert!((result["drift_time_s"].as_f64().unwrap() / (tolerance_nm / 0.001).powi(2) - 1.0).abs() < 1e-9);
    assert_eq!(column(&workspace, "run/tolerances.csv", "x_diameters")[..2], [-0.25, 0.25]);
    assert!(workspace.read("run/assessment.html").contains("<figure id=\"segments\">"));
}
