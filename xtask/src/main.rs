//! The project's chores: `cargo xtask CHORE [ARGUMENTS]`.

mod bench;
mod constants;
mod methods;
mod new;
mod paper;
mod snapshots;
mod sweep;

use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

/// A chore's usage, whose first word is its name; what it does; and the function that is given its arguments.
type Chore = (&'static str, &'static str, fn(&[String]) -> Result);

const CHORES: &[Chore] = &[
    ("test [FILTER]", "run the tests that need nothing but Rust", test),
    ("snapshots [--accept]", "review the snapshots and generated docs that have changed", snapshots::review),
    ("new ROLE NAME", "write an estimator, controller, probes or backend, with a test and a recipe", new::plugin),
    ("bench [FLAGS]", "measure speed and memory, as docs/performance.md describes", bench::bench),
    ("paper [--seeds N] [--write]", "run the paper's experiments, and print them beside its results", paper::paper),
    (
        "methods [adaptive|holding] [--seeds N] [--write]",
        "measure the methods against each other and the bound",
        methods::methods,
    ),
    ("constants [--write]", "measure what each constant of the loop and the methods does", constants::constants),
];

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let name = arguments.first().map_or("help", String::as_str);
    let Some((_, _, chore)) = CHORES.iter().find(|(usage, ..)| usage.split(' ').next() == Some(name)) else {
        let width = CHORES.iter().map(|(usage, ..)| usage.len()).max().unwrap_or(0);
        CHORES.iter().for_each(|(usage, about, _)| eprintln!("cargo xtask {usage:width$}  {about}"));
        return ExitCode::from(if ["help", "--help", "-h"].contains(&name) { 0 } else { 2 });
    };
    match chore(&arguments[1..]) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn test(arguments: &[String]) -> Result {
    run(&mut cargo_test(arguments))
}

/// The tests of the workspace, with filters or Cargo's own arguments.
fn cargo_test(arguments: &[String]) -> Command {
    let mut command = cargo();
    // A filter that Cargo sees makes it build the Python module too, so filters go straight to the tests.
    let are_filters = !arguments.iter().any(|argument| argument.starts_with('-'));
    command.args(["test", "--workspace", "--no-fail-fast"]).args(are_filters.then_some("--")).args(arguments);
    // Many tests wait on a program or a device, which leaves cores idle unless there are more tests than cores.
    if let (None, Ok(cores)) = (std::env::var_os("RUST_TEST_THREADS"), std::thread::available_parallelism()) {
        command.env("RUST_TEST_THREADS", (cores.get() + 2).to_string());
    }
    command
}

/// The root of the workspace.
fn root() -> PathBuf {
    let xtask = std::env::var_os("CARGO_MANIFEST_DIR").unwrap_or_else(|| env!("CARGO_MANIFEST_DIR").into());
    Path::new(&xtask).parent().unwrap_or(Path::new(".")).to_owned()
}

/// Where Cargo builds.
fn target() -> PathBuf {
    root().join(std::env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()))
}

/// Cargo, in the root of the workspace.
fn cargo() -> Command {
    let mut command = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    command.current_dir(root());
    command
}

/// Runs a command, which must succeed.
fn run(command: &mut Command) -> Result {
    let name = command.get_program().display().to_string();
    let status = command.status().map_err(|cause| format!("cannot start {name}: {cause}"))?;
    if status.success() { Ok(()) } else { Err(format!("{name} ended with {status}").into()) }
}

/// Prints a table, and if asked puts it in place of what stands between a page's two markers for `name`.
fn publish(page: &str, name: &str, table: &str, write: bool) -> Result {
    println!("\n{table}");
    if !write {
        return Ok(());
    }
    let path = root().join(page);
    let (page, start, end) =
        (std::fs::read_to_string(&path)?, format!("<!-- {name} -->\n"), format!("<!-- /{name} -->"));
    let parts = page.split_once(&start).and_then(|(before, rest)| Some((before, rest.split_once(&end)?.1)));
    let (before, after) = parts.ok_or(format!("{} has no markers for `{name}`", path.display()))?;
    Ok(std::fs::write(&path, format!("{before}{start}\n{table}\n{end}{after}"))?)
}
