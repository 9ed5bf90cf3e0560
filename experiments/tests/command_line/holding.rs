//! `darkhole hold`.

use std::sync::Mutex;

use darkhole::core::{self, Backend, Command, Plugin, Readout, Result, Setup, Shot};

use crate::{Workspace, small};

core::settings! {
    /// Mirrors that note what they are sent, beside a camera that another program has.
    pub struct Holder {}
}

/// Each command, and `None` on closing.
static SENT: Mutex<Vec<Option<Command>>> = Mutex::new(Vec::new());

core::register!(Backend: Holder);

impl Plugin for Holder {
    type Settings = Self;

    fn build(settings: &Self, _: &Setup) -> Result<Self> {
        Ok(settings.clone())
    }
}

impl Backend for Holder {
    fn open(&mut self) -> Result<()> {
        Err(core::Error::device("the camera is in use"))
    }

    fn open_mirrors(&mut self) -> Result<()> {
        Ok(())
    }

    fn set_mirrors(&mut self, command: &Command) -> Result<()> {
        SENT.lock().unwrap().push(Some(command.clone()));
        Ok(())
    }

    fn expose(&mut self, _: &Shot) -> Result<Readout> {
        unreachable!()
    }

    fn close(&mut self) -> Result<()> {
        SENT.lock().unwrap().push(None);
        Ok(())
    }
}

#[test]
fn a_runs_last_shape_goes_to_the_mirrors_alone_through_the_gate() {
    let workspace = Workspace::new();
    workspace.succeed("run small.ron --out run --set stop.iterations=1");
    let last = darkhole::read_command(Some(&workspace.path("run")), small().model().unwrap().layout()).unwrap();
    let before = workspace.files("run");
    let hold = |change: &str| {
        let run = workspace.path("run").display().to_string();
        let words = ["hold", &run, "--quiet", "--seconds", "0", "--set", "backend=Holder()", "--set", change];
        assert_eq!(darkhole::command_line(["darkhole"], words), 0);
        std::mem::take(&mut *SENT.lock().unwrap())
    };
    assert_eq!(hold("seed=1"), [Some(last.clone()), None]);
    assert!(last[..100].iter().any(|height_nm| height_nm.abs() > 0.01));
    assert!(
        hold("instrument.mirrors.0.max_height_nm=0.01")[0].as_ref().unwrap()[..100].iter().all(|nm| nm.abs() <= 0.01)
    );
    assert_eq!(workspace.files("run"), before);
    workspace.attempt("hold run --seconds -1", &[]).assert_fails(2, "--seconds");
}

#[cfg(unix)]
#[test]
fn it_holds_until_it_is_interrupted() {
    use std::io::{BufRead, BufReader};

    let workspace = Workspace::new();
    let mut child = workspace.spawn("hold small.ron");
    let line = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    assert!(line.starts_with("holding") && child.try_wait().unwrap().is_none(), "{line}");
    crate::signal(&child, "INT");
    assert_eq!(child.wait().unwrap().code(), Some(0));
}
