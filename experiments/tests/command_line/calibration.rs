//! `darkhole calibrate` against the simulator's hidden truth.

use std::sync::Mutex;

use darkhole::Recipe;
use darkhole::core::array::{Image, write_fits};
use darkhole::core::settings::parse;
use darkhole::core::{self, Backend, Choice, Command, Error, Layout, Plugin, Readout, Result, Setup, Shot};

use crate::{Reply, Workspace};

/// An instrument with `MIRROR` and `CAMERA` left open, and its dark hole.
struct Bench(&'static str, &'static str);

const SHAPED_PUPIL: Bench = Bench(
    "Instrument(wavelength_nm: 635, pupil: (diameter_mm: 10, samples: 72, mask: Ripple()), camera: (size: (81, 61), CAMERA),
        mirrors: [(actuators: 32, pitch_um: 300, distance_to_pupil_mm: 870, MIRROR),
                  (actuators: 32, pitch_um: 300, distance_to_pupil_mm: 533, MIRROR)])",
    "Rectangle(x: (7, 10), y: (-2, 2), sides: Both)",
);
const LYOT: Bench = Bench(
    "Instrument(wavelength_nm: 635, pupil: (diameter_mm: 10, samples: 48, aperture: Circle()), camera: (size: (51, 45), CAMERA),
        coronagraph: Lyot(spot_radius: 1.8, stop: Circle(diameter: 0.8)),
        mirrors: [(actuators: 16, pitch_um: 700, MIRROR), (actuators: 16, pitch_um: 700, distance_to_pupil_mm: 2500, MIRROR)])",
    "Annulus(radius: (2.5, 6))",
);
/// One mirror in the pupil and nothing that is not symmetric, so that only the light's own nonlinearity shows a half
/// turn. The band is not λ₀.
const BARE: Bench = Bench(
    "Instrument(wavelength_nm: 635, bands_nm: [590], pupil: (diameter_mm: 10, samples: 40), camera: (size: (49, 45), CAMERA),
        mirrors: [(actuators: 16, pitch_um: 650, MIRROR)])",
    "Annulus(radius: (3, 6))",
);
const CAMERA: &str = "pixels_per_lambda_d: 3";
/// The simulator keeps its aberrations and uneven actuators, but adds nothing to what the test says of the mirrors.
const EXACT: &str = "offset_error_pitches: 0, rotation_error_deg: 0, mirror_gain_error: 0";

impl Bench {
    fn instrument(&self, mirrors: &[&str], camera: &str) -> String {
        let text =
            mirrors.iter().fold(self.0.replace("CAMERA", camera), |text, mirror| text.replacen("MIRROR", mirror, 1));
        text.replace("MIRROR", "")
    }

    fn recipe(&self, instrument: &str, backend: &str) -> String {
        format!(
            "Experiment(instrument: {instrument}, dark_hole: {}, backend: {backend}, stop: (iterations: 10))",
            self.1
        )
    }

    /// Calibrates a plain instrument against this true one.
    fn calibrate(&self, workspace: &Workspace, truth: &str, simulator: &str) -> Reply {
        let backend = format!("Simulator(instrument: {truth}, {EXACT}, {simulator})");
        workspace.write("recipe.ron", self.recipe(&self.instrument(&[], CAMERA), &backend));
        workspace.attempt("calibrate recipe.ron --force --json", &[])
    }

    fn layout(&self, workspace: &Workspace, instrument: &str) -> Layout {
        Recipe::from_text(&self.recipe(instrument, "Simulator()"), workspace.path(""))
            .unwrap()
            .model()
            .unwrap()
            .layout()
            .clone()
    }

    /// The file that calibration writes must put the star and every actuator where the truth has them.
    #[track_caller]
    fn assert_finds(&self, workspace: &Workspace, mirrors: &[&str], camera: &str, simulator: &str) -> Reply {
        let truth = self.instrument(mirrors, camera);
        let reply = self.calibrate(workspace, &truth, simulator);
        assert_eq!(reply.status, Some(0), "{reply:?}");
        let (real, found) = (self.layout(workspace, &truth), self.layout(workspace, r#"File("calibrated.ron")"#));
        let distance = |a: (f64, f64), b: (f64, f64)| (a.0 - b.0).hypot(a.1 - b.1);
        let check = |what: &str, error: f64, limit: f64| {
            assert!(error.abs() <= limit, "{what} is off by {error}: {}", reply.output)
        };
        // The aberrations tilt the beam a little, and lower the peak by their Strehl ratio.
        check(
            "star",
            distance(found.camera.star_pixel, real.camera.star_pixel) / real.camera.pixels_per_lambda_d,
            0.07,
        );
        check("peak", found.camera.peak_counts_per_s / real.camera.peak_counts_per_s - 1.0, 0.25);
        check("plate scale", found.camera.pixels_per_lambda_d / real.camera.pixels_per_lambda_d - 1.0, 0.005);
        check("read noise", found.camera.read_noise_counts / real.camera.read_noise_counts - 1.0, 0.05);
        for (found, real) in found.mirrors.iter().zip(&real.mirrors) {
            check("offset", distance(found.centre, real.centre) / real.pitch(), 0.15);
            let turn = distance(found.column_step, real.column_step).max(distance(found.row_step, real.row_step));
            check("orientation", (turn / real.pitch()).to_degrees(), 0.3);
        }
        reply
    }
}

#[test]
fn a_shaped_pupil_is_measured_through_a_mask_over_the_core() {
    SHAPED_PUPIL.assert_finds(
        &Workspace::new(),
        &[
            "rotation_deg: 91.5, offset_pitches: (1.2, -0.4)",
            "flip_x: true, rotation_deg: 178, offset_pitches: (-0.3, 0.8)",
        ],
        "pixels_per_lambda_d: 3.3, star_pixel: (42.3, 27.6), peak_counts_per_s: 2e8, read_noise_counts: 12",
        "core_mask: ()",
    );
}

#[test]
fn a_lyot_coronagraph_digs_only_once_it_is_calibrated() {
    let workspace = Workspace::new();
    let reply = LYOT.assert_finds(
        &workspace,
        &[
            "flip_y: true, rotation_deg: -3, offset_pitches: (-0.6, 0.4)",
            "rotation_deg: -88, offset_pitches: (0.2, 1.5)",
        ],
        "pixels_per_lambda_d: 2.7, star_pixel: (22.4, 24.2), peak_counts_per_s: 3e9, read_noise_counts: 5",
        "",
    );
    assert_eq!(reply.json()["warnings"], serde_json::json!([]));
    let gain = |words: &str| {
        workspace.attempt(words, &[]);
        let history =
            darkhole::RunFolder::open(workspace.path(words.rsplit(' ').next().unwrap())).unwrap().history().to_vec();
        history[0].contrast_true.unwrap() / history.last().unwrap().contrast_true.unwrap()
    };
    let (before, after) = (
        gain("run recipe.ron --out before"),
        gain(r#"run recipe.ron --set instrument=File("calibrated.ron") --out after"#),
    );
    assert!(before < 2.0 && after > 30.0, "{before} and {after} times darker");
}

#[test]
fn every_flip_and_quarter_turn_is_found_with_a_saturating_camera() {
    for (flipped, turn_deg) in
        [false, true].into_iter().flat_map(|flipped| [0, 90, 180, 270].map(|turn_deg| (flipped, turn_deg)))
    {
        let mirror = format!("flip_x: {flipped}, rotation_deg: {}, offset_pitches: (0.3, -0.5)", turn_deg + 2);
        BARE.assert_finds(&Workspace::new(), &[&mirror], CAMERA, "saturation_counts: 1e7");
    }
}

#[test]
fn without_aberrations_the_peak_rate_and_the_stroke_are_told_apart() {
    let workspace = Workspace::new();
    write_fits(workspace.path("weak.fits"), &[Image::new(&[16, 16], &[0.7; 256])]).unwrap();
    write_fits(workspace.path("reversed.fits"), &[Image::new(&[16, 16], &[-1.2; 256])]).unwrap();
    let (mirrors, camera) =
        ([r#"gains: "weak.fits""#, r#"gains: "reversed.fits""#], format!("{CAMERA}, peak_counts_per_s: 4e7"));
    let result = LYOT.assert_finds(&workspace, &mirrors, &camera, "start_contrast: 0, actuator_gain_error: 0").json();
    let found = [&result["camera"]["peak_counts_per_s"], &result["mirrors"][0]["gain"], &result["mirrors"][1]["gain"]];
    for (found, real) in found.into_iter().zip([4e7, 0.7, -1.2]) {
        assert!((found.as_f64().unwrap() / real - 1.0).abs() < 0.02, "{result}");
    }
    assert!(result["warnings"][0].as_str().unwrap().contains("mirror 1 moves against its commands"));
}

#[test]
fn mirrors_that_are_met_at_an_angle_get_their_scales() {
    let mirrors = ["incidence_deg: (12, 0), offset_pitches: (0.4, 0)", "incidence_deg: (20, 0), rotation_deg: 90"];
    let result = LYOT.assert_finds(&Workspace::new(), &mirrors, CAMERA, "").json();
    assert_eq!(result["warnings"], serde_json::json!([]));
    for (mirror, axis, angle_deg) in [(0, 0, 12_f64), (1, 1, 20.0)] {
        let scale = |axis: usize| result["mirrors"][mirror]["scale"][axis].as_f64().unwrap();
        assert!(
            (scale(axis) - angle_deg.to_radians().cos()).abs() < 0.005 && (scale(1 - axis) - 1.0).abs() < 0.005,
            "{result}"
        );
    }
}

#[test]
fn a_mirror_of_another_pitch_gets_its_scale() {
    let coarser = LYOT.instrument(&[], CAMERA).replace("700, distance", "760, distance");
    let result = LYOT.calibrate(&Workspace::new(), &coarser, "").json();
    for (mirror, expected) in [(0, 1.0), (1, 760.0 / 700.0)] {
        let scale = |axis: usize| result["mirrors"][mirror]["scale"][axis].as_f64().unwrap();
        assert!((scale(0) - expected).abs().max((scale(1) - expected).abs()) < 0.005, "{result}");
    }
}

#[test]
fn a_vortex_of_the_other_sign_is_named_and_the_mirrors_are_not_blamed() {
    for distance_mm in [0, 2500] {
        let workspace = Workspace::new();
        let instrument = |charge: i32| {
            let vortex = format!("coronagraph: Vortex(charge: {charge}), pupil: (aperture: Circle(),");
            BARE.instrument(&[&format!("distance_to_pupil_mm: {distance_mm}")], CAMERA).replace("pupil: (", &vortex)
        };
        workspace.write(
            "recipe.ron",
            BARE.recipe(&instrument(4), &format!("Simulator(instrument: {}, {EXACT})", instrument(-4))),
        );
        let result = workspace.succeed("calibrate recipe.ron --json").json();
        let [warning] = &result["warnings"].as_array().unwrap()[..] else { panic!("{result}") };
        assert!(warning.as_str().unwrap().contains("its charge is written as -4"), "{result}");
        let mirror = |key: &str| result["mirrors"][0][key].as_f64().unwrap();
        assert!(mirror("rotation_deg").abs() < 0.3 && (mirror("gain") - 1.0).abs() < 0.15, "{result}");
        let again =
            workspace.succeed(r#"calibrate recipe.ron --json --set instrument=File("calibrated.ron") --force"#).json();
        assert_eq!(again["warnings"], serde_json::json!([]));
    }
}

#[test]
fn calibrating_a_calibrated_file_finds_the_same_simulated_bench() {
    let workspace = Workspace::new();
    workspace.write("bench.ron", LYOT.instrument(&[], CAMERA));
    workspace.write(
        "recipe.ron",
        LYOT.recipe(r#"File("bench.ron")"#, "Simulator(offset_error_pitches: 0.4, rotation_error_deg: 1)"),
    );
    let calibrated = || {
        workspace.succeed("calibrate recipe.ron --out bench.ron --force");
        LYOT.layout(&workspace, r#"File("bench.ron")"#)
    };
    let (nominal, once, twice) = (LYOT.layout(&workspace, r#"File("bench.ron")"#), calibrated(), calibrated());
    let apart = |a: &Layout, b: &Layout| {
        let corners = a.mirrors.iter().zip(&b.mirrors).map(|(a, b)| (a.position(0), b.position(0), a.pitch()));
        corners.map(|(a, b, pitch)| (a.0 - b.0).hypot(a.1 - b.1) / pitch).fold(0.0, f64::max)
    };
    assert!(apart(&nominal, &once) > 0.3 && apart(&once, &twice) < 0.03, "{}", apart(&once, &twice));
    assert!((twice.camera.peak_counts_per_s / once.camera.peak_counts_per_s - 1.0).abs() < 0.03);
}

#[test]
fn a_bench_that_is_not_the_recipes_is_reported() {
    let workspace = Workspace::new();
    let dark = BARE.instrument(&[], &format!("{CAMERA}, peak_counts_per_s: 1"));
    BARE.calibrate(&workspace, &dark, "").assert_fails(1, "threw no pattern of spots");
    assert!(!workspace.path("calibrated.ron").exists());
    let narrower = LYOT.instrument(&[], CAMERA).replace("diameter: 0.8", "diameter: 0.5");
    LYOT.calibrate(&workspace, &narrower, "").assert_fails(1, "of the frames' change unexplained");
    assert!(!workspace.path("calibrated.ron").exists());
}

#[test]
fn mistakes_are_refused_before_the_bench_is_opened() {
    let workspace = Workspace::new();
    workspace
        .write("recipe.ron", BARE.recipe(&BARE.instrument(&[], CAMERA), r#"Process(command: ["./no-such-bench"])"#));
    workspace.attempt("calibrate recipe.ron --out small.ron", &[]).assert_fails(2, "exists already");
    workspace.attempt("calibrate recipe.ron --out absent/bench.ron", &[]).assert_fails(2, "folder");
    for height in ["0", "-3", "NaN", "4000"] {
        workspace.attempt("calibrate recipe.ron --height-nm", &[height]).assert_fails(2, "--height-nm");
    }
}

core::settings! {
    /// The simulator with a poor camera, which notes what it is sent.
    pub struct WatchedSettings {
        /// The frame that fails.
        fails_at: usize,
    }
}

struct Watched {
    settings: WatchedSettings,
    simulator: Box<dyn Backend>,
    frames: usize,
}

/// Each command, and `None` on closing.
static SENT: Mutex<Vec<Option<Command>>> = Mutex::new(Vec::new());

core::register!(Backend: Watched);

impl Plugin for Watched {
    type Settings = WatchedSettings;

    fn build(settings: &WatchedSettings, setup: &Setup) -> Result<Self> {
        let simulator = parse::<Choice<dyn Backend>>(&format!("Simulator({EXACT})"))?.build(setup)?;
        Ok(Self { settings: settings.clone(), simulator, frames: 0 })
    }
}

impl Backend for Watched {
    fn set_mirrors(&mut self, command: &Command) -> Result<()> {
        SENT.lock().unwrap().push(Some(command.clone()));
        self.simulator.set_mirrors(command)
    }

    /// It has a bias, missing pixels and cosmic rays, and refuses an exposure shorter than a millisecond.
    fn expose(&mut self, shot: &Shot) -> Result<Readout> {
        self.frames += 1;
        if self.frames == self.settings.fails_at {
            return Err(Error::device("the camera fell off"));
        }
        if shot.exposure_s < 1e-3 {
            return Err(Error::device("too short"));
        }
        let mut readout = self.simulator.expose(shot)?;
        for (pixel, counts) in readout.counts.iter_mut().enumerate() {
            *counts += match (pixel * 7919 + self.frames * 104_729) % 997 {
                0 => 1e7,
                1..=40 => f64::NAN,
                _ => 300.0,
            };
        }
        Ok(readout)
    }

    fn close(&mut self) -> Result<()> {
        SENT.lock().unwrap().push(None);
        Ok(())
    }
}

#[test]
fn every_shape_is_within_the_limits_and_the_mirrors_end_at_the_start() {
    let workspace = Workspace::new();
    let start: Vec<f64> = (0..512).map(|actuator| if actuator == 100 { 0.0 } else { 3.0 }).collect();
    write_fits(workspace.path("start.fits"), &[Image::new(&[2, 16, 16], &start)]).unwrap();
    let limits = "max_height_nm: 20, max_neighbour_nm: 25";
    let in_volts = "voltages: (flat_voltage: Uniform(50), gain_nm: Uniform(-2.5), voltage_range: (42, 58), max_neighbour_voltage: 9.9)";
    let instrument = LYOT.instrument(
        &[&format!("{limits}, dead: [(4, 6)]"), in_volts],
        &format!("{CAMERA}, peak_counts_per_s: 1e8, read_noise_counts: 9"),
    );
    for (fails_at, status) in [(30, 1), (0, 0)] {
        workspace.write(
            "recipe.ron",
            LYOT.recipe(&instrument, &format!(r#"Watched(fails_at: {fails_at}), start: "start.fits""#)),
        );
        let words = [
            "calibrate".into(),
            workspace.path("recipe.ron"),
            "--quiet".into(),
            "--out".into(),
            workspace.path("calibrated.ron"),
        ];
        assert_eq!(darkhole::command_line(["darkhole"], words), status);
        let sent = std::mem::take(&mut *SENT.lock().unwrap());
        assert_eq!(sent[sent.len() - 2..], [Some(start.clone().into()), None]);
        for command in sent.iter().flatten() {
            let is_gentle =
                command.chunks(16).flat_map(|row| row.windows(2)).all(|pair| (pair[0] - pair[1]).abs() <= 25.0);
            assert!(command.peak_nm() <= 20.0 && command[100] == 0.0 && is_gentle);
        }
    }
    let (real, found) = (LYOT.layout(&workspace, &instrument), LYOT.layout(&workspace, r#"File("calibrated.ron")"#));
    assert!((found.camera.peak_counts_per_s / 1e8 - 1.0).abs() < 0.15, "{:?}", found.camera);
    assert!((found.camera.read_noise_counts / 9.0 - 1.0).abs() < 0.05, "{:?}", found.camera);
    for (found, real) in found.mirrors.iter().zip(&real.mirrors) {
        let (found, real, pitch) = (found.position(0), real.position(0), real.pitch());
        assert!((found.0 - real.0).hypot(found.1 - real.1) < 0.15 * pitch);
    }
}

#[test]
fn the_simulators_camera_has_no_steps_and_no_offset() {
    let workspace = Workspace::new();
    let timing =
        workspace.succeed("calibrate small.ron --timing --json --set instrument.camera.peak_counts_per_s=1e10").json();
    let (offset_s, uncertainty_s) = (timing["timing"]["offset_s"].as_f64(), timing["offset_uncertainty_s"].as_f64());
    assert!(timing["timing"]["step_s"] == 0.0 && offset_s.unwrap().abs() < 4.0 * uncertainty_s.unwrap(), "{timing}");
    assert!(!workspace.path("calibrated.ron").exists());
}

#[test]
fn an_emccds_own_noise_is_not_taken_for_read_noise() {
    for (emccd, expected) in [("Analogue(clock_charge_counts: 5)", 2.0), ("PhotonCounting(reads: 1000)", 0.0)] {
        let workspace = Workspace::new();
        let instrument = LYOT.instrument(&[], &format!("{CAMERA}, read_noise_counts: 2, emccd: {emccd}"));
        workspace.write("recipe.ron", LYOT.recipe(&instrument, "Simulator()"));
        workspace.succeed("calibrate recipe.ron");
        let found = LYOT.layout(&workspace, r#"File("calibrated.ron")"#).camera.read_noise_counts;
        assert!((found - expected).abs() < 0.3, "{emccd}: {found}");
    }
}
