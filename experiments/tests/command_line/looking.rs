//! `check`, `report` and `compare` start no program and load no library, whatever a recipe names.

use std::process::Command;

use crate::{SMALL, Workspace};

/// A library that leaves a mark in the current folder as soon as it is loaded.
const TELLTALE: &str = r#"#include <stdio.h>
__attribute__((constructor)) static void tell(void) { fclose(fopen("mark", "w")); }
"#;

#[test]
fn only_a_run_starts_or_loads_what_a_recipe_names() {
    let workspace = Workspace::new();
    workspace.write("telltale.c", TELLTALE);
    let compiler = ["-shared", "-fPIC", "telltale.c", "-o", "telltale.so"];
    assert!(Command::new("cc").args(compiler).current_dir(workspace.path("")).status().unwrap().success());
    let library = format!("library: {:?}", workspace.path("telltale.so"));
    let program = format!(r#"command: ["touch", {:?}]"#, workspace.path("mark"));
    let limits = "voltage_range: (0, 1), max_neighbour_voltage: 0.5";
    let hardware = |mirror: &str| {
        let mirror = format!("(driver: {mirror}, flat_voltage: Uniform(0), gain_nm: Uniform(1000), {limits})");
        let rest = format!("camera: (driver: Zwo({library})), filter: Program({program})");
        format!("backend: Hardware(mirrors: [{mirror}], {rest})")
    };
    workspace.succeed("sweep small.ron --set stop.iterations=1 --out sweep");

    for (number, part) in [
        format!("backend: Process({program})"),
        format!("estimator: External({library})"),
        hardware(&format!(r#"Alpao(serial: "A", {library})"#)),
        hardware(&format!(r#"Boston(serial: "25CW018#008", {library})"#)),
    ]
    .iter()
    .enumerate()
    {
        let kept = if part.starts_with("backend") { "estimator: Kalman(), " } else { "" };
        let recipe = SMALL.replace("estimator: Kalman()", &format!("{kept}{part}"));
        workspace.write("sweep/runs/0000/recipe.ron", &recipe);
        workspace.write("sweep/cases/000.ron", &recipe);
        for words in [
            "check sweep/runs/0000/recipe.ron",
            "report sweep/runs/0000",
            "report sweep",
            "compare sweep sweep/runs/0000",
        ] {
            workspace.succeed(words);
            assert!(!workspace.path("mark").exists(), "`{words}` with {part}");
        }
        workspace.attempt(&format!("run sweep/runs/0000/recipe.ron --out run-{number}"), &[]);
        std::fs::remove_file(workspace.path("mark")).unwrap_or_else(|_| panic!("a run with {part} leaves no mark"));
    }
}
