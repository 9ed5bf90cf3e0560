//! `darkhole hold`.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::Args;
use darkhole_core::{Error, Result, Rig};
use serde_json::json;

use super::Session;
use super::interrupt::Interrupt;
use crate::{Status, Summary, folder, read_command};

/// How often it looks for Ctrl-C.
const GLANCE: Duration = Duration::from_millis(50);
/// Less than this is the error of a file in single precision.
const UNNOTICED_NM: f64 = 1e-3;

/// Put a run's final shape on the mirrors, and keep their drivers open until Ctrl-C
#[derive(Args)]
#[command(after_help = "\
Some drivers zero the mirror when they are closed, as they are at the end of a run.

Examples:
  darkhole hold runs/tonight
  darkhole hold recipe.ron --set start=shape.fits --seconds 3600")]
pub struct Hold {
    /// A run's folder; or a recipe, whose `start` is held
    #[arg(value_name = "DIR|RECIPE")]
    source: PathBuf,
    /// Let go after this long
    #[arg(long, value_name = "S", allow_negative_numbers = true)]
    seconds: Option<f64>,
    /// Replace one field of the recipe, such as backend.timeout_s=30
    #[arg(long = "set", value_name = "PATH=VALUE")]
    overrides: Vec<String>,
}

impl Hold {
    pub fn execute(self, session: &Session) -> Result<()> {
        let duration = self.seconds.map_or(Ok(Duration::MAX), Duration::try_from_secs_f64).map_err(|_| {
            Error::input("--seconds is not a length of time")
                .advise("give 0 or more, or leave it out to wait for Ctrl-C")
        })?;
        let run = Some(self.source.as_path()).filter(|source| source.is_dir());
        if let Some(run) = run
            && Summary::read(run)?.status == Status::Running
        {
            // A run that is still going has its lock, and the devices. One that was killed has neither.
            folder::disk::Lock::take(run)?;
        }
        let recipe_file = run.map_or_else(|| self.source.clone(), |run| run.join(folder::RECIPE));
        let recipe = super::load_with(&recipe_file, &self.overrides)?;
        let parts = recipe.parts()?;
        let layout = parts.setup.model.layout();
        let command = run.map_or(Ok(parts.start), |run| read_command(Some(run), layout))?;

        let interrupt = Interrupt::listen(session.console);
        let mut rig = Rig::open_mirrors(parts.backend, layout, recipe.experiment().safety.clone())?;
        let bent_nm = (&rig.limits().realise(&command)? - &command).peak_nm();
        if bent_nm > UNNOTICED_NM {
            session
                .console
                .warning(&format!("the limits or the drivers' steps move the shape by up to {bent_nm:.3} nm"));
        }
        rig.set_mirrors(&command)?;
        let line =
            format!("holding the shape of {}, which peaks at {:.1} nm", self.source.display(), command.peak_nm());
        session
            .console
            .result(&line, &json!({"holding": self.source.to_string_lossy(), "peak_nm": command.peak_nm()}))?;
        session.console.note("Ctrl-C closes the drivers");
        let since = Instant::now();
        while interrupt.check().is_ok() && since.elapsed() < duration {
            std::thread::sleep(GLANCE);
        }
        rig.close()
    }
}
