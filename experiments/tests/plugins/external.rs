use std::fs;
use std::path::Path;
use std::process::Command;

use darkhole_core::ErrorKind;
use darkhole_core::contract::check_estimator;
use tempfile::TempDir;

use crate::small::{recipe, run};

const EXAMPLE: &str = include_str!("../../../examples/c-estimator/pixel_kalman.c");
const FIELDS: &str =
    r#"probes: SincCos(), estimator: External(library: "mine.so", parameters: [0.3]), stop: (iterations: 8)"#;

/// A folder with `mine.so`, built with the C compiler that Rust links with.
fn built(source: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("mine.c"), source).unwrap();
    let mut compiler = Command::new("cc");
    compiler
        .args(["-std=c99", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", "mine.c", "-o", "mine.so", "-lm", "-I"]);
    compiler.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("../estimators/include")).current_dir(&folder);
    assert!(compiler.status().unwrap().success());
    folder
}

#[test]
fn the_example_keeps_the_contract_and_digs_from_a_recipe() {
    let folder = built(EXAMPLE);
    check_estimator(&format!("External(library: {:?}, parameters: [0.3])", folder.path().join("mine.so"))).unwrap();
    let run = run(folder.path(), "run", FIELDS).unwrap();
    assert!(run.history()[8].contrast_true.unwrap() < run.history()[0].contrast_true.unwrap() / 30.0);
}

#[test]
fn every_member_of_the_header_holds_what_it_says() {
    let checks = r#"
    #define CHECK(claim) if (!(claim)) { snprintf(message, DARKHOLE_MESSAGE_BYTES, "%s", #claim); return 1; }
    CHECK(setup->pixels == 49 && setup->bands == 2 && setup->actuators == 400 && setup->seed == 7)
    CHECK(fabs(setup->positions[0] - 6) < 1e-9 && fabs(setup->positions[1] + 1) < 1e-9 && setup->bands_nm[1] == 645)
    CHECK(iteration->frame_count == 6 && iteration->pair_count == 2)
    CHECK((iteration->number > 0) == (iteration->command_nm[210] != 0) && (iteration->number > 0) == (iteration->step_field[97].im != 0))
    const darkhole_pair *last = iteration->pairs[1];
    const darkhole_frame *plus = iteration->frames[last->plus], *minus = iteration->frames[last->minus];
    CHECK(last->band == 1 && plus->band == 1 && minus->exposure_s == 1 && iteration->frames[0]->probe[9].re == 0)
    CHECK(fabs(last->measured[9] / (plus->contrast[9] - minus->contrast[9]) - 1) < 1e-6)
    CHECK(last->variance[9] == plus->variance[9] + minus->variance[9])
    double im = 0;
    for (size_t actuator = 0; actuator < 400; actuator++)
        im += iteration->jacobian[((actuator * 2 + 1) * 2 + 1) * 49 + 9] * (plus->command_nm[actuator] - iteration->command_nm[actuator]);
    CHECK(fabs(im / plus->probe[9].im - 1) < 1e-6 && fabs(im / last->probe[9].im - 1) < 1e-6)
    "#;
    assert!(EXAMPLE.contains("(void)message;"));
    run(built(&EXAMPLE.replace("(void)message;", checks)).path(), "run", &format!("seed: 7, {FIELDS}")).unwrap();
}

#[test]
fn a_faulty_library_is_a_clear_error() {
    let faults = [
        (
            "return DARKHOLE_ESTIMATOR_VERSION",
            "return 2",
            ErrorKind::Input,
            "is for version 2 of the interface, and this darkhole has version 1",
        ),
        (
            "uint32_t darkhole_estimator_version",
            "uint32_t version",
            ErrorKind::Input,
            "has no function `darkhole_estimator_version`",
        ),
        (
            "int darkhole_estimator_update",
            "int update",
            ErrorKind::Input,
            "has no function `darkhole_estimator_update`",
        ),
        ("parameter_count != 1", "parameter_count != 2", ErrorKind::Input, "refuses its setup: give the model's error"),
        ("3 * setup->bands * setup->pixels", "SIZE_MAX", ErrorKind::Input, "asks for a state of"),
        ("(void)message;", "if (message) return -4;", ErrorKind::Plugin, "failed: it returned -4"),
        (
            "(void)message;",
            "for (int at = 0; at < DARKHOLE_MESSAGE_BYTES; at++) message[at] = 'x';\n    if (state) return 1;",
            ErrorKind::Plugin,
            "failed: xxx",
        ),
    ];
    for (old, new, kind, words) in faults {
        let error = run(built(&EXAMPLE.replace(old, new)).path(), "run", FIELDS).expect_err(new);
        assert!(error.kind() == kind && error.to_string().contains(words), "{error}");
    }
}

#[test]
fn check_wants_the_file_but_does_not_load_it() {
    let folder = tempfile::tempdir().unwrap();
    let check = || recipe(folder.path(), FIELDS)?.check();
    assert!(check().unwrap_err().to_string().contains("there is no file"));
    fs::write(folder.path().join("mine.so"), "not a library").unwrap();
    check().unwrap();
    assert!(run(folder.path(), "run", FIELDS).unwrap_err().to_string().contains("cannot be loaded"));
}
