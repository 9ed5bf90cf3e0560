//! Changing the band with a program of the laboratory's own.

use std::process::Stdio;
use std::time::Duration;

use darkhole_core::settings::Location;
use darkhole_core::{Error, Plugin, Result, Setup};

use super::{overdue, poll, transient};
use crate::hardware::{Device, FilterDriver};
use crate::launch;

darkhole_core::settings! {
    /// Runs a program to change the band. It must exit with 0 once the light is ready.
    pub struct ProgramSettings {
        /// The program and its arguments, without a shell. `{wavelength_nm}` stands for the band's wavelength, and
        /// `{band}` for its number, counted from 0.
        command: Vec<String>,
        /// Where it runs. Default: the recipe's folder.
        folder: Location = Location::new("."),
    }
}

struct Program {
    /// The command for each band. None is empty.
    commands: Vec<Vec<String>>,
    folder: Location,
    timeout: Duration,
}

darkhole_core::register!(FilterDriver: Program);

impl Plugin for Program {
    type Settings = ProgramSettings;

    fn build(settings: &ProgramSettings, setup: &Setup) -> Result<Self> {
        let command = |(band, wavelength_nm): (usize, f64)| -> Vec<String> {
            let fill = |word: &String| {
                word.replace("{wavelength_nm}", &wavelength_nm.to_string()).replace("{band}", &band.to_string())
            };
            settings.command.iter().map(fill).collect()
        };
        let commands: Vec<_> =
            setup.model.layout().bands.iter().map(|band| band.wavelength_nm).enumerate().map(command).collect();
        if settings.command.is_empty() || commands.windows(2).any(|pair| pair[0] == pair[1]) {
            return Err(Error::input("it does not tell a program which band is wanted")
                .advise("write it like [\"./tune\", \"{wavelength_nm}\"]")
                .within("command"));
        }
        crate::process::check_folder(&settings.folder)?;
        Ok(Self { commands, folder: settings.folder.clone(), timeout: Duration::ZERO })
    }
}

impl Device for Program {
    fn name(&self) -> String {
        "the filter's program".to_owned()
    }

    fn open(&mut self, timeout: Duration) -> Result<()> {
        self.timeout = timeout;
        Ok(())
    }
}

impl FilterDriver for Program {
    fn select(&mut self, band: usize) -> Result<()> {
        let words = self.commands.get(band).ok_or_else(|| Error::device(format!("there is no band {band}")))?;
        let line = words.join(" ");
        let failed =
            |cause: std::io::Error| Error::device(format!("cannot run `{line}`: {cause}")).advise("check `command`");
        let mut command = launch::command(words, &self.folder).map_err(failed)?;
        // Standard output is kept for the run's results.
        command.stdin(Stdio::null()).stdout(std::io::stderr());
        let mut child = command.spawn().map_err(failed)?;
        match poll(self.timeout, || child.try_wait().map_err(failed))? {
            Some(status) if status.success() => Ok(()),
            Some(status) => Err(transient(format!("`{line}` ended with {status}"))),
            None => {
                child.kill().and_then(|()| child.wait()).map_err(failed)?;
                Err(overdue(&format!("`{line}`")))
            }
        }
    }
}
