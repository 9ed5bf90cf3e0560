//! `darkhole import`, on a small model that is made up here, against that format's own equations.

use std::f64::consts::{PI, TAU};

use darkhole::core::array::{self, Image};
use darkhole::core::{Command, Complex64, Context, Controller, Estimate, Result};
use darkhole::{Recipe, Run, RunOptions};
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::Workspace;

const SIDE: usize = 40;
const ACROSS: f64 = 35.3;
const CAMERA: usize = 22;
const MASK: usize = 16;
/// Each band's wavelength, the sign of its transform, and its stop's tip.
const BANDS: [(f64, f64, f64); 2] = [(5.5e-7, -1.0, 0.4), (6e-7, 1.0, 0.7)];
/// Each mirror's samples to a pitch, the sign of its columns, its turn in degrees, and its shift.
const MIRRORS: [([f64; 2], f64, f64, [f64; 2]); 2] =
    [([6.0, 5.7], -1.0, 88.0, [0.6, -0.2]), ([5.8, 6.1], 1.0, 3.0, [0.0, 0.9])];

type Shape = fn(f64, f64) -> f64;

const APERTURE: Shape = |x, y| (ACROSS / 2.0 - x.hypot(y)).clamp(0.0, 1.0);
const STOP: Shape = |x, y| f64::from((x - 1.0).hypot(y) < 14.0);
const PHASE: Shape = |x, y| 0.2 * (0.3 * x + 0.01 * y * y).sin();
const SPOT: Shape = |x, y| 0.1 + 0.9 * f64::from((x - 0.5).hypot(1.2 * y) > 6.0);
const FIELD_STOP: Shape = |x, y| 0.8 + 0.01 * x - 0.005 * y;
const INFLUENCE: Shape = |u, v| (-1.6 * (u * u + v * v)).exp() * (1.0 + 0.1 * u);

/// The (x, y) of each sample of a square, from sample ⌊n/2⌋.
fn places(side: usize) -> impl Iterator<Item = (f64, f64)> + Clone {
    (0..side * side).map(move |at| ((at % side) as f64 - (side / 2) as f64, (at / side) as f64 - (side / 2) as f64))
}

fn write_model(workspace: &Workspace) -> String {
    let image = |name: &str, side: usize, shape: &dyn Fn(f64, f64) -> f64| {
        let values: Vec<f64> = places(side).map(|(x, y)| shape(x, y)).collect();
        array::write_fits(workspace.path(&format!("{name}.fits")), &[Image::new(&[side; 2], &values)]).unwrap();
    };
    for (name, side, shape) in [
        ("aperture", SIDE, APERTURE),
        ("stop", SIDE, STOP),
        ("phase", SIDE, PHASE),
        ("ones", SIDE, |_, _| 1.0),
        ("zeros", SIDE, |_, _| 0.0),
        ("spot", MASK, SPOT),
        ("field-stop", CAMERA, FIELD_STOP),
        ("hole", CAMERA, |x, y| f64::from((4.0..7.0).contains(&x.hypot(y)))),
        ("influence", 97, |x, y| INFLUENCE(x / 16.0, y / 16.0)),
        ("gain", 6, |x, _| 4e-9 + 2e-10 * x),
        ("ties", 6, |x, y| if (x, y) == (-3.0, -3.0) { -1.0 } else { f64::from(y == 2.0 && x > 0.0) }),
        ("start", 6, |x, y| if (x, y) == (-3.0, -3.0) { 0.0 } else { 30.0 }),
        ("strain", 6, |_, _| 0.0),
    ] {
        image(name, side, &shape);
    }
    workspace.write(
        "crosstalk.yaml",
        format!("k_diag: 1\ncrosstalk: {:?}\n---\nk_diag: -6\ncrosstalk: {:?}\n", [0.2; 36], [0.05; 36]),
    );
    let mut text = "init: {DM1: {dminit: start.fits}, DM2: {dminit: start.fits}}\ndms:\n".to_owned();
    for (index, ([along, up], sign, turn, [dx, dy])) in MIRRORS.into_iter().enumerate() {
        text += &format!(
            "  DM{}:\n    z: 0.0\n    pitch: 0.001\n    registration: {{nact: 6, inffn: influence.fits, ppact_d: 16, ppact_cx: {along}, \
             ppact_cy: {up}, flipx: {}, thact: {turn}, dx: {dx}, dy: {dy}}}\n    voltages: {{gainfn: gain.fits, tiefn: ties.fits, \
             flatfn: strain.fits, crosstalkfn: {}, vmin: 0, vmax: 100, vneighbor: 50, vcorner: 75, vquant: 0.002}}\n",
            index + 1,
            sign < 0.0,
            ["null", "crosstalk.yaml"][index]
        );
    }
    text += "sls:\n";
    for (index, (wavelength_m, sign, tip)) in BANDS.into_iter().enumerate() {
        text += &format!(
            "  {index}:\n    lam: {wavelength_m:e}\n    ft_dir: {}\n    dh: hole.fits
    epup: {{afn: aperture.fits, pfn: phase.fits, pdp: {ACROSS}, tip: 0.1, tilt: -0.3}}
    sp: {{rfn: ones.fits, ifn: zeros.fits, pdp: {ACROSS}}}
    fpm: {{afn: spot.fits, pfn: spot.fits, ppl: 4, isopen: true}}
    lyot: {{afn: stop.fits, pfn: phase.fits, pdp: {ACROSS}, tip: {tip}, tilt: -1}}
    fs: {{afn: field-stop.fits, pfn: field-stop.fits, ppl: 2.5}}\n",
            if sign < 0.0 { "forward" } else { "reverse" }
        );
    }
    workspace.write("model.yaml", &text);
    text
}

/// The camera's field as the format defines it, with both mirrors in the pupil.
fn defined_field(command: &[f64], (wavelength_m, sign, tip): (f64, f64, f64)) -> Vec<Complex64> {
    let height = |mirror: usize, at: usize| {
        let own = |at: usize| command[36 * mirror..][..36].get(at).copied().unwrap_or(0.0);
        own(at) + mirror as f64 * (0.2 * own(at + 1) + 0.05 * own(at.wrapping_sub(6)))
    };
    let surface_nm = |x: f64, y: f64| -> f64 {
        let raised = |actuator: usize| {
            let (([along, up], flip, turn, [dx, dy]), at) = (MIRRORS[actuator / 36], actuator % 36);
            let own = Complex64::new(x - dx, y - dy) * Complex64::cis(-turn.to_radians());
            height(actuator / 36, at)
                * INFLUENCE(flip * own.re / along + 2.5 - (at % 6) as f64, own.im / up + 2.5 - (at / 6) as f64)
        };
        (0..72).map(raised).sum()
    };
    let wave = |(x, y): (f64, f64), (u, v): (f64, f64), scale: f64| {
        Complex64::cis(sign * TAU * (x * u + y * v) / (ACROSS * scale))
    };
    let transform = |light: &[Complex64], from: usize, to: usize, scale: f64| -> Vec<Complex64> {
        places(to).map(|to| places(from).zip(light).map(|(from, value)| value * wave(from, to, scale)).sum()).collect()
    };
    let entering = |(x, y)| {
        let phase = PHASE(x, y) + 4e-9 * PI * surface_nm(x, y) / wavelength_m;
        Complex64::from_polar(APERTURE(x, y), phase) * wave((x, y), (-0.1, 0.3), 2.5)
    };
    let light: Vec<_> = places(SIDE).map(entering).collect();
    let focus = transform(&light, SIDE, MASK, 4.0).into_iter().zip(places(MASK));
    let blocked: Vec<_> =
        focus.map(|(value, (x, y))| value * (1.0 - Complex64::from_polar(SPOT(x, y), SPOT(x, y)))).collect();
    let stopped = |((light, lost), (x, y)): ((&Complex64, Complex64), _)| {
        (light - lost / (4.0 * ACROSS).powi(2))
            * Complex64::from_polar(STOP(x, y), PHASE(x, y))
            * wave((x, y), (-tip, 1.0), 2.5)
    };
    let light: Vec<_> =
        light.iter().zip(transform(&blocked, MASK, SIDE, -4.0)).zip(places(SIDE)).map(stopped).collect();
    let peak: f64 = places(SIDE).map(|(x, y)| APERTURE(x, y) * STOP(x, y)).sum();
    let image = transform(&light, SIDE, CAMERA, 2.5).into_iter().zip(places(CAMERA));
    image.map(|(value, (x, y))| value * Complex64::from_polar(FIELD_STOP(x, y), FIELD_STOP(x, y)) / peak).collect()
}

#[test]
fn an_imported_model_gives_the_field_that_its_format_defines() {
    let workspace = Workspace::new();
    let text = write_model(&workspace);
    workspace.write(
        "model.yaml",
        text.replace("lam: 6e-7", "lam: '6e-7'").replace("dh: hole.fits", "dh: ${MODEL_FOLDER}/hole.fits"),
    );
    let reply = workspace
        .command("import model.yaml --out here", &[])
        .env("MODEL_FOLDER", workspace.path(""))
        .output()
        .unwrap();
    assert!(reply.status.success(), "{reply:?}");
    let model = Recipe::load(workspace.path("here/recipe.ron")).unwrap().model().unwrap();
    let command: Command = (0..72).map(|at| if at % 36 == 0 { 0.0 } else { 15.0 * f64::from(at * at).sin() }).collect();
    for (band, settings) in BANDS.into_iter().enumerate() {
        let (found, expected) = (model.camera_field(&command, band), defined_field(&command, settings));
        let error: f64 = found.iter().zip(&expected).map(|(found, expected)| (found - expected).norm_sqr()).sum();
        let share = (error / expected.iter().map(Complex64::norm_sqr).sum::<f64>()).sqrt();
        assert!(share < 2e-4, "band {band} is off by {share:.1e}");
    }
}

#[test]
fn a_run_of_an_imported_model_ends_with_volts_that_keep_its_rules() {
    let workspace = Workspace::new();
    workspace.write("model.yaml", write_model(&workspace).replacen("z: 0.0", "z: 0.25", 1));
    workspace.succeed("import model.yaml --out here");
    assert!(workspace.read("here/recipe.ron").contains("distance_to_pupil_mm: -250,"));
    workspace.succeed("run here/recipe.ron --out run --set stop.iterations=2");
    let command = array::read_first(workspace.path("run/command.fits")).unwrap();
    for (mirror, heights_nm) in command.values().chunks(36).enumerate() {
        let volts = array::read(workspace.path(&format!("run/volts-{mirror}.fits"))).unwrap().into_values();
        assert!(volts[0] == 0.0 && (volts[34] - volts[35]).abs() < 1e-4, "{volts:?}");
        assert!(heights_nm[15] != 0.0 && (volts[15] - 30.0 - heights_nm[15] / 4.0).abs() < 1e-4, "{volts:?}");
    }
}

#[test]
fn what_cannot_be_imported_says_why_and_leaves_nothing() {
    let workspace = Workspace::new();
    let text = write_model(&workspace);
    workspace.write("pointer.fits", "version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 5\n");
    for (old, new, words) in [
        ("afn: stop.fits", "afn: gone.fits", "sls.0.lyot"),
        ("gainfn: gain.fits", "gainfn: pointer.fits", "git lfs pull"),
        ("dh: hole.fits", "dh: $NO_SUCH_FOLDER/hole.fits", "$NO_SUCH_FOLDER"),
        ("isopen: true", "isopen: true, colour: red", "colour"),
        ("isopen: true", "isopen: false", "sls.1.fpm.isopen"),
        ("ft_dir: forward", "ft_dir: sideways", "line"),
        ("zeros.fits, pdp: 35.3", "zeros.fits, pdp: 30", "sls.0.sp.pdp"),
        ("rfn: ones.fits", "afn: ones.fits", "`afn` and `pfn`"),
        ("nact: 6", "nact: 7", "7 x 7"),
        ("dminit: start.fits", "dminit: ties.fits", "0 V"),
        ("lam: 5.5e-7", "lam: 550", "cannot express"),
        ("pitch: 0.001", "pitch: .nan", "model"),
    ] {
        workspace.write("model.yaml", text.replacen(old, new, 1));
        let before = workspace.files("").len();
        workspace.attempt("import model.yaml --out here", &[]).assert_fails(2, words);
        assert!(!workspace.path("here").exists() && workspace.files("").len() == before, "{new}");
    }
    workspace.write("here/notes.txt", "mine");
    workspace.attempt("import model.yaml --out here", &[]).assert_fails(2, "never overwrites");
}

#[test]
fn yaml_past_a_limit_is_refused() {
    let workspace = Workspace::new();
    write_model(&workspace);
    let tenfold = |level: usize| format!("a{level}: &a{level} [{}]\n", format!("*a{},", level - 1).repeat(10));
    for (text, words) in [
        (format!("k_diag: 1\ncrosstalk: [{}]", "0,".repeat(250_001)), "Nodes"),
        (format!("note: {}{}", "[".repeat(65), "]".repeat(65)), "Depth"),
        ("---\n{k_diag: 1, crosstalk: []}\n".repeat(1025), "Documents"),
        ((1..12).map(tenfold).fold("a0: &a0 0\n".to_owned(), |text, line| text + &line), "budget"),
        ("#".repeat((16 << 20) + 1), "the limit is 16777216"),
    ] {
        workspace.write("crosstalk.yaml", text);
        workspace.attempt("import model.yaml --out here", &[]).assert_fails(2, words);
    }
}

#[test]
fn no_value_in_a_model_causes_a_panic() {
    let workspace = Workspace::new();
    let text = write_model(&workspace);
    let starts: Vec<usize> = text.match_indices(": ").map(|(place, _)| place + 2).collect();
    let values = [
        "0",
        "-1",
        "1e-300",
        "1e300",
        "-1e300",
        "1e9",
        "18446744073709551615",
        ".nan",
        ".inf",
        "null",
        "[]",
        "{}",
        "*a",
        "true",
        "\"\"",
        "$",
        "${",
        "gain.fits",
        "zeros.fits",
        "influence.fits",
        "model.yaml",
        ".",
    ];
    proptest!(crate::fuzz::seeded(60), |(start: Index, value in select(values.to_vec()))| {
        let start = *start.get(&starts);
        let end = start + text[start..].find([',', '}', '\n']).unwrap();
        workspace.write("changed.yaml", [&text[..start], value, &text[end..]].concat());
        let reply = workspace.attempt("import changed.yaml --out here", &[]);
        prop_assert!(matches!(reply.status, Some(0 | 2)), "{value} for {}: {}", &text[start.saturating_sub(12)..end], reply.errors);
        let _ = std::fs::remove_dir_all(workspace.path("here"));
    });
}

#[test]
fn no_damage_to_the_syntax_of_a_model_causes_a_panic() {
    let workspace = Workspace::new();
    let texts = [("model.yaml", write_model(&workspace)), ("crosstalk.yaml", workspace.read("crosstalk.yaml"))];
    let pieces =
        select(vec!["", "\n", "\t", "- ", ": ", "[", "}", "'", "&a ", "*a", "<<: ", "!!binary ", "---\n", "é", "\0"]);
    let changes = prop::collection::vec((any::<Index>(), 0..4_usize, pieces), 1..4);
    proptest!(crate::fuzz::seeded(60), |(file: Index, changes in changes)| {
        let (name, whole) = file.get(&texts);
        let mut bytes = whole.clone().into_bytes();
        for (place, cut, piece) in changes {
            let start = place.index(bytes.len());
            bytes.splice(start..bytes.len().min(start + cut), piece.bytes());
        }
        workspace.write(name, bytes);
        let reply = workspace.attempt("import model.yaml --out here", &[]);
        prop_assert!(matches!(reply.status, Some(0 | 2)), "{}", reply.errors);
        workspace.write(name, whole);
        let _ = std::fs::remove_dir_all(workspace.path("here"));
    });
}

/// Asks for far more than the mirrors can give, up and down in turn.
struct Wild;

impl Controller for Wild {
    fn step(&mut self, context: &Context<'_>, _: &Estimate) -> Result<Command> {
        Ok((0..context.command.len()).map(|actuator| 900.0 * (actuator as f64).powi(2).sin()).collect())
    }

    fn is_bold(&self) -> bool {
        true
    }
}

#[test]
fn volts_at_the_limits_pass_the_flight_checks_exactly_and_once_truncated() {
    const STEP_V: f64 = 110.0 / 65536.0;
    let workspace = Workspace::new();
    workspace.write("model.yaml", write_model(&workspace).replace("vquant: 0.002", &format!("vquant: {STEP_V}")));
    workspace.succeed("import model.yaml --out here");
    let recipe = Recipe::load(workspace.path("here/recipe.ron")).unwrap();
    let mut run = Run::start(&recipe, RunOptions::new().out(workspace.path("run")).controller(Box::new(Wild))).unwrap();
    run.step().unwrap();
    drop(run);
    for mirror in 0..2 {
        let written = array::read(workspace.path(&format!("run/volts-{mirror}.fits"))).unwrap().into_values();
        let truncated = written.iter().map(|volts| (volts / STEP_V).floor() * STEP_V).collect();
        for volts in [written, truncated] {
            assert!(
                volts[0] == 0.0 && volts[34] == volts[35] && volts.iter().all(|volts| (0.0..=100.0).contains(volts))
            );
            let widest = |apart: &[(usize, usize)]| {
                let pairs = (0..36_usize).flat_map(|a| (0..a).map(move |b| (a, b)));
                let pairs = pairs.filter(|&(a, b)| apart.contains(&((a % 6).abs_diff(b % 6), a / 6 - b / 6)));
                pairs.map(|(a, b)| (volts[a] - volts[b]).abs()).fold(0.0, f64::max)
            };
            let (edge, corner) = (widest(&[(0, 1), (1, 0)]), widest(&[(1, 1)]));
            assert!((49.99..=50.0 - STEP_V).contains(&edge) && corner <= 75.0, "{edge} and {corner}");
        }
    }
}
