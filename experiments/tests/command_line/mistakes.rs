//! Every mistake exits with 2, and shows the file, the line, the field and what to try.

use darkhole::core::array::{self, Image};
use darkhole::core::settings::{self, Entry, Schema};
use darkhole::core::{ErrorKind, registry};
use darkhole::{Recipe, explain};

use crate::{SMALL, Workspace, small};

/// What a command says, which must be a refusal, without the workspace's own path.
fn refusal(workspace: &Workspace, words: &str, more: &[&str]) -> String {
    let reply = workspace.attempt(words, more);
    reply.assert_fails(2, "error: ");
    assert!(reply.output.is_empty() && !workspace.path("runs").exists());
    reply.errors.replace(workspace.path("").canonicalize().unwrap().to_str().unwrap(), "…") + "\n"
}

#[test]
fn mistakes_in_a_recipe() {
    let workspace = Workspace::new();
    let edits = [
        ("wavelength_nm", "wavelenght_nm"),
        ("635.0", "635e-9"),
        ("635.0", "635 nm"),
        ("635.0", "635nm"),
        ("720.0", "-720.0"),
        ("10.0", "NaN"),
        ("10.0", "\"ten\""),
        ("diameter_mm: 10.0, ", ""),
        ("samples: 64", "samples: 64.5"),
        ("samples: 64", "samples = 64"),
        ("(33, 13)", "(33)"),
        ("(33, 13)", "[33, 13]"),
        ("Ripple(openings: 2, beta: 8.0)", "\"mask.fits\""),
        ("Ripple(openings: 2, beta: 8.0)", "File(\"missing.fits\")"),
        ("Ripple(openings: 2, beta: 8.0)", "File(\"C:\\masks\\ripple.fits\")"),
        ("Kalman()", "Kalmann()"),
        ("Kalman()", "Kalman"),
        ("One", "One()"),
        ("(4.0, 6.0)", "(40.0, 60.0)"),
        ("StrokeMin(),", "StrokeMin()"),
        ("(iterations: 6)", "(iterations: 6, iterations: 7)"),
        ("(iterations: 6),\n)", "(iterations: 6),"),
        ("stop:", "then: [(), (stop: (frames: 0))],\n    stop:"),
        ("stop:", "start: \"small.ron\",\n    stop:"),
        ("// A small", "# A small"),
    ];
    let message = |(old, new): (&str, &str)| {
        assert!(SMALL.contains(old), "{old}");
        workspace.write("wrong.ron", SMALL.replacen(old, new, 1));
        refusal(&workspace, "run wrong.ron", &[])
    };
    insta::assert_snapshot!(edits.map(message).concat());
}

#[test]
fn mistakes_in_overrides() {
    let workspace = Workspace::new();
    let changes = [
        "stop.iteration=3",
        "stop.iterations=2.5",
        "stop.iterations",
        "seed=",
        "seed.value=1",
        "controller=Efcc",
        "instrument.mirrors.1.pitch_um=300",
        "instrument.wavelength_nm=635e-9",
        "dark_hole.x=(40, 60)",
        "stop=(iterations: 3), seed: 4",
    ];
    insta::assert_snapshot!(changes.map(|change| refusal(&workspace, "run small.ron --set", &[change])).concat());
}

#[test]
fn an_override_may_name_a_file_by_its_path_alone() {
    let workspace = Workspace::new();
    let instrument = &SMALL[SMALL.find("Instrument(").unwrap()..SMALL.find(",\n    dark_hole").unwrap()];
    workspace.write("fitted/bench.ron", instrument.replace("635.0", "640.0"));
    assert!(
        workspace.succeed("check small.ron --set instrument=fitted/bench.ron").output.contains("wavelength_nm: 640.0")
    );
}

#[test]
fn mistakes_in_an_instrument_file_are_shown_there() {
    let workspace = Workspace::new();
    let (start, end) = (SMALL.find("Instrument(").unwrap(), SMALL.find(",\n    dark_hole").unwrap());
    workspace.write("outer.ron", SMALL.replace(&SMALL[start..end], "File(\"bench/inner.ron\")"));
    let mut messages = refusal(&workspace, "check outer.ron", &[]);
    for new in ["actuators: 0,", "actuators: 14, dead: [(3, 14)],"] {
        workspace.write("bench/inner.ron", SMALL[start..end].replace("actuators: 14,", new));
        messages += &refusal(&workspace, "check outer.ron --set stop.frames=9", &[]);
    }
    insta::assert_snapshot!(messages);
}

#[test]
fn input_past_a_limit_is_refused() {
    let refused = |text: &str, words: &str| {
        let error = Recipe::from_text(text, ".").unwrap_err();
        let message = explain(&error);
        assert!(
            error.kind() == ErrorKind::Input && message.contains(words) && message.len() < 10_000,
            "{message:.500}"
        );
    };
    refused(&"(a: ".repeat(100_000), "nest more than");
    refused(&format!("(bands_nm: [{}])", "1,".repeat(1_000_001)), "more than 1000000 values");
    refused(&SMALL.replace("stop:", &format!("then: [{}], stop:", "(),".repeat(1000))), "more than 1000 stages");
    refused(&format!("({}: 1)", "é".repeat(5_000_000)), "unknown field");
    refused(&"/*".repeat(100_000), "never ends");
    refused("", "the text ends");
    let stages = small().with(&format!("then=[{}]", "(),".repeat(100))).unwrap();
    let error = stages.with(&format!("then.*.probes={}", "a".repeat(200_000))).unwrap_err();
    assert!(error.message().contains("repeats it to more than"), "{:.500}", error.message());
    assert!(small().with(&format!("{}=1", ["then"; 100_000].join("."))).is_err());
    assert!(small().with(&format!("backend.core_mask.{}=1", ["a"; 100_000].join("."))).is_err());
}

/// A field that holds numbers, and the text that leads down to it from the recipe's own fields.
struct Field {
    entry: Entry,
    before: String,
    after: String,
}

/// Every such field of `schema`, and of the settings and plugins within it.
fn fields(schema: &Schema, before: &str, after: &str, found: &mut Vec<Field>) {
    for entry in schema.entries() {
        let kind: String = entry.type_name.split_whitespace().collect();
        let lists = kind.matches("Vec<").count();
        let (before, after) = match schema.is_choice() {
            true => (format!("{before}{}({}", entry.name, "[".repeat(lists)), format!("{}){after}", "]".repeat(lists))),
            false => {
                (format!("{before}{}: {}", entry.name, "[".repeat(lists)), format!("{}{after}", "]".repeat(lists)))
            }
        };
        let words: Vec<_> = kind.split(|character: char| !character.is_alphanumeric()).collect();
        if words.contains(&schema.name()) {
            // Shapes within shapes have the same fields again.
            continue;
        }
        if words.contains(&"Choice") {
            for plugin in registry::plugins() {
                let (before, after) = (format!("{before}{}(", plugin.name()), format!("){after}"));
                let answer = Recipe::from_text(&format!("({before}no_such_field: 0{after})"), ".").unwrap_err();
                if answer.message().starts_with("unknown field")
                    && !found.iter().any(|field| field.before.starts_with(&before))
                {
                    let is_this = |entry: &Entry| {
                        let text = format!("({before}{}: no_such_value{after})", entry.name);
                        !Recipe::from_text(&text, ".").unwrap_err().message().starts_with("unknown field")
                    };
                    // Plugins of two roles can share a name.
                    if plugin.schema().entries().iter().all(is_this) {
                        fields(plugin.schema(), &before, &after, found);
                    }
                }
            }
        } else if let Some(inner) = settings::schemas().into_iter().find(|inner| words.contains(&inner.name())) {
            let (open, close) = if schema.is_choice() || inner.is_choice() { ("", "") } else { ("(", ")") };
            fields(inner, &format!("{before}{open}"), &format!("{close}{after}"), found);
        } else if entry.range.is_some() || words.contains(&"f64") {
            let pair = if kind.contains(',') { ("(", ", #)") } else { ("", "") };
            found.push(Field { entry, before: format!("{before}{}", pair.0), after: format!("{}{after}", pair.1) });
        }
    }
}

#[test]
fn every_number_of_every_setting_is_checked_in_recipes_and_in_overrides() {
    let mut all = Vec::new();
    fields(settings::schemas().into_iter().find(|schema| schema.name() == "Experiment").unwrap(), "", "", &mut all);
    assert!(all.len() > 150, "only {} settings were found", all.len());
    let mut faults = Vec::new();
    for Field { entry, before, after } in all {
        let beyond = entry
            .range
            .map(|(low, high)| [low - low.abs() / 2.0 - 1.0, 2.0 * high.abs() + 1.0].map(|value| value.to_string()));
        let zero = entry.range.filter(|(low, _)| *low > 0.0).map(|_| "0".to_owned());
        for value in
            ["NaN", "inf", "-inf"].map(str::to_owned).into_iter().chain(beyond.into_iter().flatten()).chain(zero)
        {
            let text = format!("{before}{value}{}", after.replace('#', &value));
            let overridden = small().with(&text.replacen(": ", "=", 1)).and_then(|recipe| recipe.check());
            let mut errors = vec![overridden.err()];
            if entry.range.is_some() {
                errors.push(Recipe::from_text(&format!("Experiment(\n{text}\n)"), ".").err());
            }
            for error in errors {
                let message = error.as_ref().map_or("accepted".to_owned(), explain);
                let names_it =
                    entry.range.is_none() || message.lines().next().is_some_and(|title| title.contains(entry.name));
                let is_clear = names_it && ["--> ", "help: "].iter().all(|part| message.contains(part));
                if !is_clear || error.is_some_and(|error| error.kind() != ErrorKind::Input) {
                    faults.push(format!("{text}\n{message}"));
                }
            }
        }
    }
    assert!(faults.is_empty(), "{} faults:\n{}", faults.len(), faults.join("\n"));
}

#[test]
fn every_setting_that_names_a_file_refuses_a_missing_truncated_foreign_or_misshapen_one() {
    let workspace = Workspace::new();
    array::write_fits(workspace.path("odd.fits"), &[Image::new(&[3, 4, 5], &[1.0; 60])]).unwrap();
    workspace.write("cut.fits", &std::fs::read(workspace.path("odd.fits")).unwrap()[..3000]);
    workspace.write("picture.png", b"\x89PNG\r\n");
    let hardware = r#"backend=Hardware(
        mirrors: [(driver: Alpao(serial: "A"), flat_voltage: Uniform(0), gain_nm: Uniform(1000),
            voltage_range: (-1, 1), max_neighbour_voltage: 0.5)],
        camera: (driver: Zwo()),
    )"#;
    let recipe = Recipe::load(workspace.path("small.ron")).and_then(|recipe| recipe.with(hardware)).unwrap();
    recipe.check().unwrap();
    let changes = [
        "start=#",
        "instrument=File(#)",
        "instrument.pupil.mask=File(#)",
        "instrument.pupil.aperture=Resampled(#)",
        "instrument.pupil.aperture=Image(file: #)",
        "instrument.pupil.aperture=Product([Circle(), Image(surface_nm: #)])",
        "instrument.field_stop=Files([#])",
        "instrument.mirrors.0.tie_map=#",
        "instrument.mirrors.0.dead_map=#",
        "instrument.mirrors.0.crosstalk=[(from: (0, 1), share: File(#))]",
        "instrument.mirrors.0.gains=#",
        "instrument.mirrors.0.influence=File(#)",
        "instrument.coronagraph=Complex(files: [#], pixels_per_lambda_d: 4)",
        "instrument.sensor=File(#)",
        "dark_hole=File(#)",
        "estimator.transition=File(#)",
        "instrument.camera.calibration.bias_counts=File(#)",
        "backend.mirrors.0.gain_nm=File(#)",
        "backend.mirrors.0.actuator_map=#",
        "backend.camera.flat_field=#",
        "backend.camera.bad_pixels=#",
    ];
    for change in changes {
        for file in ["absent.fits", "cut.fits", "picture.png", "odd.fits"] {
            let change = change.replace('#', &format!("{file:?}"));
            let error = recipe.clone().with(&change).and_then(|recipe| recipe.check()).expect_err(&change);
            let message = explain(&error);
            let points_into_it = message.contains(&format!("{file}:1:1"));
            let names_it = points_into_it || error.message().contains(file) && error.field().is_some();
            assert!(error.kind() == ErrorKind::Input && names_it && message.contains("--> "), "{message}");
            assert!(error.advice().is_some(), "{message}");
        }
    }
    let error = small().with(r#"backend=Process(command: ["bench"], folder: "absent")"#).unwrap().check().unwrap_err();
    assert_eq!((error.kind(), error.field()), (ErrorKind::Input, Some("backend.folder")));
}

#[test]
fn a_setting_that_would_do_nothing_is_refused() {
    for (estimator, field) in [
        ("Kalman(covariance: PerPixel, mirror_errors: (aberration_rad: 0.5))", "mirror_errors.aberration_rad"),
        ("Kalman(covariance: PerPixel, mirror_errors: (rotation_deg: 1))", "mirror_errors.rotation_deg"),
        ("Iekf(covariance: Windowed(), linearisations: 9)", "linearisations"),
        ("Iekf(covariance: Windowed(), bin_pixels: true)", "bin_pixels"),
        ("Kalman(covariance: Windowed(), process_noise: Constant(coupling: 0.2))", "process_noise.coupling"),
    ] {
        let error = crate::small().with(&format!("estimator={estimator}")).unwrap().check().unwrap_err();
        assert_eq!(error.field(), Some(&*format!("estimator.{field}")));
    }
}
