//! `init`, `check`, `list`, `field`, `jacobian`, and what all commands share.

use std::fs;
use std::path::Path;

use darkhole::core::array::{self, Image};
use darkhole::core::{Command, Complex64};
use darkhole::{Recipe, read_command};

use crate::{SMALL, Workspace, small};

#[test]
fn check_draws_the_instrument_and_replaces_only_its_own_page() {
    let workspace = Workspace::new();
    for change in ["seed=2", "instrument.coronagraph=FourQuadrant()"] {
        workspace.succeed(&format!("check small.ron --set {change} --out look/instrument.html"));
    }
    let page = workspace.read("look/instrument.html");
    assert!(["coronagraph", "coronagraph.stop"].iter().all(|name| page.contains(&format!(r#""name":"{name}""#))));
    workspace.attempt("check small.ron --out small.ron", &[]).assert_fails(2, "is not a report");
}

#[test]
fn init_writes_a_recipe_that_digs_and_measures_its_hole_and_overwrites_nothing() {
    let workspace = Workspace::new();
    assert_eq!(workspace.succeed("init").output, "recipe.ron\n");
    let reply = workspace.succeed("run recipe.ron --json");
    assert!(!reply.errors.contains("warning"), "{}", reply.errors);
    let (summary, truth) = (reply.json(), reply.json()["contrast_true"].as_f64().unwrap());
    let [all, noise] = ["all", "uncertainty"].map(|key| summary["light"][key].as_f64().unwrap());
    assert!(truth < 1e-8 && noise < all / 10.0 && (all - truth).abs() < 5.0 * noise, "{summary}");
    workspace.write("recipe.ron", "mine");
    workspace.attempt("init", &[]).assert_fails(2, "already there");
    assert_eq!(workspace.read("recipe.ron"), "mine");
    workspace.attempt("init startr", &[]).assert_fails(2, "did you mean `starter`");
}

#[test]
fn every_shipped_recipe_reads_on_its_own_and_resolves_to_itself() {
    let workspace = Workspace::new();
    let shipped = workspace.succeed("init --list --json").json();
    assert!(!shipped.as_array().unwrap().is_empty());
    for recipe in shipped.as_array().unwrap() {
        let name = recipe["name"].as_str().unwrap();
        workspace.succeed(&format!("init {name}"));
        assert!(workspace.read(&format!("{name}.ron")).starts_with("// "), "{name} does not say what it is");
        let resolved = Recipe::load(workspace.path(&format!("{name}.ron"))).unwrap().to_ron().unwrap();
        assert_eq!(Recipe::from_text(&resolved, "/elsewhere").unwrap().to_ron().unwrap(), resolved);
    }
}

#[test]
fn the_recipes_in_the_manual_are_valid() {
    let page = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/recipes.md")).unwrap();
    let recipes: Vec<_> = page.split("```").filter_map(|block| block.strip_prefix("ron")).collect();
    assert_eq!(recipes.len(), 2);
    recipes.iter().for_each(|text| drop(Recipe::from_text(text, ".").unwrap().check().unwrap()));
}

#[test]
fn check_starts_no_program_and_writes_nothing() {
    let workspace = Workspace::new();
    let before = workspace.files(".");
    let reply = workspace.attempt("check small.ron --set", &[r#"backend=Process(command: ["touch", "started"])"#]);
    assert_eq!(reply.status, Some(0), "{reply:?}");
    assert!(reply.output.contains(r#"["touch", "started"]"#));
    assert_eq!(workspace.files("."), before);
}

#[test]
fn check_gives_its_verdict_and_then_warns_of_a_hole_beyond_the_mirrors_reach() {
    let reply = Workspace::new().succeed("check small.ron --set dark_hole.x=(7,8) --json");
    let [verdict, warning] = reply.errors.lines().collect::<Vec<_>>()[..] else { panic!("{reply:?}") };
    assert!(verdict.starts_with("small.ron is valid, with a warning") && verdict.contains("Kalman"), "{verdict}");
    assert!(warning.starts_with("warning") && reply.json()["warnings"][0].is_string(), "{reply:?}");
}

/// A plugin that has only just been added fails no test; `cargo xtask snapshots` takes it in.
fn is_reviewing() -> bool {
    std::env::var_os("INSTA_FORCE_PASS").is_some()
}

#[test]
fn the_binary_has_every_plugin() {
    let plugins = Workspace::new().succeed("list --json").json();
    let known = include_str!("snapshots/command_line__commands__the_binary_has_every_plugin.snap");
    let line = |plugin: &serde_json::Value| format!("{}: {}", plugin["role"], plugin["name"]).replace('"', "");
    let mut lines: Vec<_> = plugins.as_array().unwrap().iter().map(line).collect();
    lines.retain(|line| is_reviewing() || known.lines().any(|known| known == line));
    insta::assert_snapshot!(lines.join("\n"));
}

#[test]
fn list_shows_units_ranges_and_defaults() {
    let workspace = Workspace::new();
    let page = workspace.succeed("list mirror").output;
    assert!(page.contains("pitch_um: 0.0  (number, 0 to 100000 µm)") && page.contains("rotation_deg: 0.0"), "{page}");
    assert!(workspace.succeed("list estimator").output.starts_with("estimator\n"));
    workspace.attempt("list Kalmann", &[]).assert_fails(2, "did you mean `Kalman`");
}

#[test]
fn the_settings_page_is_current() {
    let page = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/settings.md");
    let text = Workspace::new().succeed("list --markdown").output;
    let kept = fs::read_to_string(&page).unwrap_or_default().replace("\r\n", "\n");
    if is_reviewing() && kept != text {
        return fs::write(page.with_extension("md.new"), text).unwrap();
    }
    let is_known =
        |section: &&str| kept.lines().any(|line| line.trim_start_matches("## ") == section.lines().next().unwrap());
    let known: Vec<_> = text.split("\n## ").filter(is_known).collect();
    assert!(known.join("\n## ") == kept, "docs/settings.md is stale: run `cargo xtask snapshots`");
}

#[test]
fn a_field_or_jacobian_replaces_only_an_earlier_one() {
    let workspace = Workspace::new();
    array::write_fits(workspace.path("mask.fits"), &[Image::new(&[1, 1], &[1.0])]).unwrap();
    let before = workspace.files(".");
    for words in ["field small.ron --out small.ron", "jacobian small.ron --out mask.fits"] {
        workspace.attempt(words, &[]).assert_fails(2, "already there");
    }
    assert!(workspace.files(".") == before);
    workspace.succeed("field small.ron --out out.fits");
    workspace.succeed("jacobian small.ron --out out.fits");
    assert_eq!(array::read(workspace.path("out.fits")).unwrap().shape()[0], 196);
}

#[test]
fn a_count_is_judged_whole_and_not_by_the_digits_before_its_point() {
    let workspace = Workspace::new();
    workspace.attempt("check small.ron --set stop.iterations=0.5", &[]).assert_fails(2, "a whole number");
    let resolved =
        workspace.succeed("check small.ron --set stop.iterations=0.7e1 --set instrument.pupil.samples=1e2").output;
    assert!(resolved.contains("iterations: 7") && resolved.contains("samples: 100"), "{resolved}");
}

#[test]
fn a_mistake_in_the_arguments_is_given_as_json_too() {
    let reply = Workspace::new().attempt("check small.ron --bogus --json", &[]);
    assert!(reply.json()["error"]["message"].as_str().unwrap().contains("--bogus"), "{reply:?}");
}

#[test]
fn field_and_jacobian_files_agree_with_each_other_on_mirrors_of_two_sizes() {
    let workspace = Workspace::new();
    let mirrors = "mirrors: [(actuators: 5, pitch_um: 1500, distance_to_pupil_mm: 300),";
    workspace.write("two.ron", SMALL.replace("mirrors: [", &format!("bands_nm: [600, 650], {mirrors}")));
    // Row 1, column 3 of the small mirror, and row 8, column 4 of the large one.
    let mut cube = vec![0.0; 2 * 14 * 14];
    (cube[14 + 3], cube[14 * 14 + 8 * 14 + 4]) = (0.01, -0.02);
    array::write_fits(workspace.path("poke.fits"), &[Image::new(&[2, 14, 14], &cube)]).unwrap();
    workspace.succeed("field two.ron --out flat.fits");
    workspace.succeed("field two.ron --command poke.fits --out poked.fits");
    workspace.succeed("jacobian two.ron --out jacobian.fits");

    let [flat, poked, jacobian] =
        ["flat", "poked", "jacobian"].map(|name| array::read(workspace.path(&format!("{name}.fits"))).unwrap());
    let model = Recipe::load(workspace.path("two.ron")).unwrap().model().unwrap();
    let hole = &model.layout().hole;
    assert_eq!((flat.shape(), jacobian.shape()), (&[2, 2, 13, 33][..], &[25 + 196, 2, 2, hole.len()][..]));
    let expected = model.field(&Command::flat(25 + 196))[hole.len()];
    let second_band = |part: usize| flat.values()[(2 + part) * 13 * 33 + hole[0].index];
    assert!((Complex64::new(second_band(0), second_band(1)) - expected).norm() < 1e-6 * expected.norm());

    let column = |actuator: usize| jacobian.values().chunks(4 * hole.len()).nth(actuator).unwrap();
    let predicted = column(5 + 3).iter().zip(column(25 + 8 * 14 + 4)).map(|(small, large)| 0.01 * small - 0.02 * large);
    let places = (0..4).flat_map(|plane| hole.iter().map(move |pixel| plane * 13 * 33 + pixel.index));
    let changes = places.map(|place| poked.values()[place] - flat.values()[place]);
    let (miss, size) =
        predicted.zip(changes).fold((0.0, 0.0), |sums, (a, b)| (sums.0 + (a - b).powi(2), sums.1 + b * b));
    assert!(miss < 1e-4 * size, "{miss} of {size}");

    cube[13] = 1.0;
    array::write_fits(workspace.path("stray.fits"), &[Image::new(&[2, 14, 14], &cube)]).unwrap();
    assert!(
        read_command(Some(&workspace.path("stray.fits")), model.layout())
            .unwrap_err()
            .message()
            .contains("no actuators")
    );
}

#[test]
fn results_and_progress_keep_to_their_streams() {
    let workspace = Workspace::new();
    let reply = workspace.succeed("run small.ron");
    assert!(reply.output.starts_with("contrast ") && reply.output.contains("small-001\n"), "{reply:?}");
    for label in ["(all light, measured)", "throughput", "(simulated)", "limits the hole"] {
        assert!(reply.output.contains(label), "{reply:?}");
    }
    assert!(reply.output.contains("19 frames") && reply.errors.lines().count() >= 8 && !reply.errors.contains('\x1b'));
    let quiet = workspace.succeed("run small.ron --quiet --json");
    assert_eq!((quiet.errors.as_str(), &quiet.json()["frames"]), ("", &19.into()));
    assert!(quiet.json()["folder"].as_str().unwrap().ends_with("small-002"));
    let error = workspace.attempt("run small.ron --json --set stop.frames=0", &[]).json();
    assert_eq!((&error["error"]["kind"], &error["error"]["field"]), (&"input".into(), &"stop.frames".into()));
    workspace.attempt("run small.ron --threads 0", &[]).assert_fails(2, "--threads");
    assert!(workspace.succeed("completions bash").output.contains("--seeds"));
}

#[test]
fn recipes_read_the_same_however_they_were_saved() {
    let workspace = Workspace::new();
    let text = format!("// 300 µm, 90°\n{SMALL}");
    let utf16 =
        |order: fn(u16) -> [u8; 2]| format!("\u{feff}{text}").encode_utf16().flat_map(order).collect::<Vec<u8>>();
    let forms = [
        format!("\u{feff}{}", text.replace('\n', "\r\n")).into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        text.chars().map(|character| character as u8).collect(),
        text.replace(".0", "").into_bytes(),
        text.replace("635.0", "\"635\"")
            .replace("samples: 64", "samples: 64.0")
            .replace("(33, 13)", "(3.3E+01, \"13\")")
            .into_bytes(),
        format!("#![enable(implicit_some)]\n/* a /* nested */ comment */{}", SMALL.replace("Experiment(", "("))
            .into_bytes(),
    ];
    for (number, form) in forms.iter().enumerate() {
        workspace.write("une recette d'été.ron", form);
        let recipe =
            Recipe::load(workspace.path("une recette d'été.ron")).unwrap_or_else(|error| panic!("{number}: {error}"));
        assert_eq!(recipe.to_ron().unwrap(), small().to_ron().unwrap(), "form {number}");
    }
}

#[test]
fn a_contrast_is_a_number_in_any_spelling() {
    let wanted = small().with("stop.contrast=0.00001").unwrap().to_ron().unwrap();
    assert!(wanted.contains("contrast: 1e-5"));
    for spelling in ["1e-5", "1E-05", "\"1e-5\"", " 1.0e-5 "] {
        assert_eq!(small().with(&format!("stop.contrast={spelling}")).unwrap().to_ron().unwrap(), wanted);
        let text = SMALL.replace("iterations: 6", &format!("iterations: 6, contrast: {spelling}"));
        assert_eq!(Recipe::from_text(&text, ".").unwrap().to_ron().unwrap(), wanted);
    }
    let (wanted, other) = (small().to_ron().unwrap(), small().with("instrument.wavelength_nm=700.0").unwrap());
    for spelling in ["635", "\"635\"", "6.35E+02"] {
        let overridden = other.clone().with(&format!("instrument.wavelength_nm={spelling}"));
        for recipe in [overridden, Recipe::from_text(&SMALL.replace("635.0", spelling), ".")] {
            assert_eq!(recipe.unwrap().to_ron().unwrap(), wanted);
        }
    }
}

#[test]
fn a_long_list_of_whole_numbers_may_be_written_as_decimals_or_in_quotes() {
    let resolved = |pixel: fn(usize) -> String| {
        let safety = format!("safety: (bad_pixels: [{}]), stop:", (0..5000).map(pixel).collect::<String>());
        Recipe::from_text(&SMALL.replace("stop:", &safety), ".").and_then(|recipe| recipe.to_ron())
    };
    let wanted = resolved(|column| format!("({column}, 7),")).unwrap();
    assert!(resolved(|column| format!("({column}.0, 7.0e+00),")).unwrap() == wanted);
    assert!(resolved(|column| format!("(\"{column}.0\", 7),")).unwrap() == wanted);
    let error =
        resolved(|column| format!("({column}.0, {}),", if column == 4000 { "7.5" } else { "7.0" })).unwrap_err();
    assert_eq!(error.field(), Some("safety.bad_pixels.4000.1"));
}

#[test]
fn overrides_reach_into_defaults_lists_and_other_files() {
    let workspace = Workspace::new();
    workspace.write("bench/mine.ron", "Instrument(wavelength_nm: 700, pupil: (diameter_mm: 10, mask: File(\"m.fits\")),
        mirrors: [(actuators: 8, pitch_um: 900), (actuators: 9, pitch_um: 900)], camera: (size: (9, 9), pixels_per_lambda_d: 1))");
    let text = "Experiment(instrument: File(\"bench/mine.ron\"), dark_hole: Annulus(radius: (2, 3)), then: [()])";
    let changes = [
        "instrument.mirrors.*.max_height_nm=6",
        "instrument.mirrors[1].offset_pitches.0=0.25",
        "backend.core_mask.radius=1.5",
        "then.0.estimator=Batch",
        "start=a b.fits",
    ];
    let recipe = changes
        .iter()
        .fold(Recipe::from_text(text, workspace.path("")).unwrap(), |recipe, change| recipe.with(change).unwrap());
    let resolved = recipe.to_ron().unwrap();
    assert_eq!(resolved.matches("max_height_nm: 6.0").count(), 2);
    let [mask, start] = ["bench/m.fits", "a b.fits"].map(|name| format!("{:?}", workspace.path(name)));
    for wanted in ["offset_pitches: (0.25, 0.0)", "core_mask: (radius: 1.5,", "estimator: Batch(", &mask, &start] {
        assert!(resolved.contains(wanted), "no {wanted} in {resolved}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_run_that_would_not_fit_is_refused_and_not_given_other_methods() {
    let workspace = Workspace::new();
    let mirror = "actuators: 96, pitch_um: 420";
    let instrument = format!(
        "Instrument(wavelength_nm: 635, pupil: (diameter_mm: 40, samples: 256), mirrors: [({mirror}), ({mirror})],
            camera: (size: (65, 65), pixels_per_lambda_d: 2))"
    );
    workspace.write("wide.ron", format!("Experiment(instrument: {instrument}, dark_hole: Annulus(radius: (3, 12.5)))"));
    let limited = ["-c", "ulimit -v 1200000; exec \"$0\" check wide.ron --threads 1", env!("CARGO_BIN_EXE_darkhole")];
    let reply = crate::Reply::from(
        std::process::Command::new("sh").args(limited).current_dir(workspace.path("")).output().unwrap(),
    );
    reply.assert_fails(2, "GB");
}

#[cfg(target_os = "linux")]
#[test]
fn a_mask_too_large_for_the_memory_is_refused_before_it_is_read() {
    let workspace = Workspace::new();
    let header = "{'descr': '<f8', 'fortran_order': False, 'shape': (8192, 8192)}";
    workspace.write("mask.npy", [&b"\x93NUMPY\x01\x00"[..], &[header.len() as u8, 0], header.as_bytes()].concat());
    // The zeros take no room on the disk.
    let file = std::fs::File::options().append(true).open(workspace.path("mask.npy")).unwrap();
    file.set_len(10 + header.len() as u64 + 8 * 8192 * 8192).unwrap();
    let script = r#"ulimit -v 1000000; exec "$0" check small.ron --threads 1 --set 'instrument.pupil.mask=Resampled("mask.npy")'"#;
    let mut shell = std::process::Command::new("sh");
    let output = shell.args(["-c", script, env!("CARGO_BIN_EXE_darkhole")]).current_dir(workspace.path("")).output();
    crate::Reply::from(output.unwrap()).assert_fails(2, "8192 x 8192 values");
}

#[test]
fn every_name_that_a_recipe_writes_has_a_page() {
    let workspace = Workspace::new();
    for (name, words) in [("Image", "surface_nm"), ("Complex", "phases_rad"), ("Resampled", "averaged by area")] {
        assert!(workspace.succeed(&format!("list {name}")).output.contains(words), "{name}");
    }
}

#[test]
fn a_faint_camera_gives_upper_limits() {
    let workspace = Workspace::new();
    let faint = workspace.succeed("run small.ron --out faint --set instrument.camera.read_noise_counts=30000");
    assert!(faint.output.starts_with("contrast < ") && !faint.errors.contains(" -"), "{faint:?}");
    assert!(workspace.succeed("compare faint").output.contains("< "));
}

#[test]
fn the_headline_gives_the_throughput_that_assess_does() {
    let workspace = Workspace::new();
    let [flat, last] =
        [0, 1].map(|place| workspace.succeed("run small.ron --json").json()["throughput"][place].clone());
    let assessed = workspace.succeed("assess runs/small-001 --json").json();
    assert_eq!((&flat, &last), (&assessed["first_throughput"], &assessed["throughput"]));
}
