//! The command line. Each command has a file with its arguments and an `execute`.

mod allocator;
mod assess;
mod bound;
mod calibrate;
mod check;
mod console;
mod fit;
mod hold;
mod import;
mod init;
mod interrupt;
mod list;
mod model;
mod pace;
mod progress;
mod report;
mod run;
mod sweep;

use std::ffi::OsString;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};
use darkhole_core::{Error, ErrorKind, Result};

use crate::Recipe;
pub(crate) use console::Console;

const EXAMPLES: &str = "\
Examples:
  darkhole init                          write a commented recipe to start from
  darkhole run recipe.ron                dig its dark hole
  darkhole run recipe.ron --seed 7 --set estimator=Batch --set probes.pairs=4
  darkhole list Kalman                   show a plugin's settings

Results go to standard output and progress to standard error. The exit status is 0 on success,
2 for a mistake in the input, 1 for any other failure and 130 when interrupted.";

/// Dig a coronagraph's dark hole in as few frames as possible.
#[derive(Parser)]
#[command(name = "darkhole", version, after_help = EXAMPLES, arg_required_else_help = true)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// Give the result, and any error, as a line of JSON on standard output
    #[arg(long, global = true, display_order = 100)]
    json: bool,
    /// Show no progress
    #[arg(long, short, global = true, display_order = 100)]
    quiet: bool,
    /// The threads to compute with [default: one for each core]
    #[arg(long, global = true, value_name = "N", display_order = 100, value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
}

#[derive(Subcommand)]
enum Command {
    Init(init::Init),
    Import(import::Import),
    Run(run::Start),
    Resume(run::Resume),
    Hold(hold::Hold),
    Report(report::Report),
    Compare(report::Compare),
    Assess(assess::Assess),
    Bound(bound::Bound),
    Check(check::Check),
    Calibrate(calibrate::Calibrate),
    Fit(fit::Fit),
    Field(model::Field),
    Jacobian(model::Jacobian),
    Sweep(sweep::Start),
    #[command(hide = true)]
    SweepTask(sweep::Task),
    List(list::List),
    /// Print a script that completes commands and flags in a shell
    #[command(after_help = "Example:\n  source <(darkhole completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// What every command is given besides its own arguments.
pub(crate) struct Session {
    pub console: Console,
    /// The `--threads` that the user gave.
    pub threads: Option<usize>,
    /// The words that start this command line again in another process.
    pub program: Vec<OsString>,
}

/// A recipe and the changes to it.
#[derive(Args)]
pub(crate) struct RecipeArguments {
    /// The recipe's file
    #[arg(value_hint = clap::ValueHint::FilePath)]
    recipe: PathBuf,
    /// Replace the recipe's seed
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Replace one field, such as stop.iterations=20 or instrument.mirrors.0.max_height_nm=400
    #[arg(long = "set", value_name = "PATH=VALUE")]
    overrides: Vec<String>,
}

impl RecipeArguments {
    pub fn load(&self) -> Result<Recipe> {
        let recipe = load_with(&self.recipe, &self.overrides)?;
        let seed = self.seed.unwrap_or(recipe.seed());
        Ok(recipe.with_seed(seed))
    }
}

fn load_with(path: &Path, overrides: &[String]) -> Result<Recipe> {
    overrides.iter().try_fold(Recipe::load(path)?, |recipe, change| recipe.with(change))
}

/// The whole `darkhole` command, with every plugin that the program links.
///
/// ```no_run
/// fn main() -> std::process::ExitCode {
///     darkhole::main()
/// }
/// ```
pub fn main() -> ExitCode {
    allocator::keep_freed_memory();
    let mut arguments = std::env::args_os();
    let named = arguments.next();
    let program = std::env::current_exe().ok().map(OsString::from).or(named);
    ExitCode::from(command_line(program, arguments))
}

/// Carries out one command and gives its exit status. `program` is the words that would start this
/// command line in another process, such as `python3 -m darkhole`; sweeps need them. `arguments`
/// are the words after those.
pub fn command_line(
    program: impl IntoIterator<Item = impl Into<OsString>>,
    arguments: impl IntoIterator<Item = impl Into<OsString>>,
) -> u8 {
    let words: Vec<OsString> =
        std::iter::once("darkhole".into()).chain(arguments.into_iter().map(Into::into)).collect();
    let arguments = match Arguments::try_parse_from(&words) {
        Ok(arguments) => arguments,
        Err(usage) => {
            let _ = usage.print();
            if !usage.use_stderr() {
                return 0;
            }
            let text = usage.to_string();
            let problem = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
            let console = Console::new(words.iter().any(|word| word == "--json"), false);
            console.error_as_json(&Error::input(problem).advise("`--help` shows the arguments"));
            return 2;
        }
    };
    let session = Session {
        console: Console::new(arguments.json, arguments.quiet),
        threads: arguments.threads.map(usize::from),
        program: program.into_iter().map(Into::into).collect(),
    };
    session.threads.into_iter().for_each(use_threads);
    progress::show_computations(&session.console);
    let panicked =
        |_| Err(Error::new(ErrorKind::Plugin, "a bug in darkhole or a plugin stopped it, at the place above"));
    match catch_unwind(AssertUnwindSafe(|| execute(arguments.command, &session))).unwrap_or_else(panicked) {
        Ok(()) => 0,
        Err(error) => {
            session.console.error(&error);
            exit_status(&error)
        }
    }
}

fn execute(command: Command, session: &Session) -> Result<()> {
    match command {
        Command::Init(command) => command.execute(session),
        Command::Import(command) => command.execute(session),
        Command::Run(command) => command.execute(session),
        Command::Resume(command) => command.execute(session),
        Command::Hold(command) => command.execute(session),
        Command::Report(command) => command.execute(session),
        Command::Compare(command) => command.execute(session),
        Command::Bound(command) => command.execute(session),
        Command::Assess(command) => command.execute(session),
        Command::Check(command) => command.execute(session),
        Command::Calibrate(command) => command.execute(session),
        Command::Fit(command) => command.execute(session),
        Command::Field(command) => command.execute(session),
        Command::Jacobian(command) => command.execute(session),
        Command::Sweep(command) => command.execute(session),
        Command::SweepTask(command) => command.execute(session),
        Command::List(command) => command.execute(session),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "darkhole", &mut script);
            let script = String::from_utf8_lossy(&script);
            session.console.result(&script, &serde_json::json!({ "script": script }))
        }
    }
}

/// A command for the user to copy, with `path` quoted if a shell would read more into it.
fn suggested(command: &str, path: &Path) -> String {
    let path = path.display().to_string();
    let is_plain = path.chars().all(|c| c.is_alphanumeric() || "_-+.,:/".contains(c) || c == std::path::MAIN_SEPARATOR);
    let quoted = if cfg!(windows) { format!("\"{path}\"") } else { format!("'{}'", path.replace('\'', r"'\''")) };
    format!("`darkhole {command} {}`", if is_plain { path } else { quoted })
}

/// Only the first call in a process counts, and only if nothing has been computed yet.
fn use_threads(threads: usize) {
    let _ = rayon::ThreadPoolBuilder::new().num_threads(threads).build_global();
}

fn exit_status(error: &Error) -> u8 {
    match error.kind() {
        ErrorKind::Input => 2,
        ErrorKind::Interrupted => 130,
        _ => 1,
    }
}
