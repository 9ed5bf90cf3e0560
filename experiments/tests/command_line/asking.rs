//! A run whose frames a program takes, held against one on a backend.

use darkhole::core::{Backend, Choice, Readout, Setup, Shot, settings};
use darkhole::{Recipe, Run, RunFolder, RunOptions, Status};

use crate::{VORTEX, Workspace};

fn recipe(model: &str) -> Recipe {
    let camera = ["instrument.camera.peak_counts_per_s=1e10", "instrument.camera.read_noise_counts=2"];
    let changes = [model, "stop.iterations=3", "instrument.mirrors.0.max_height_nm=20"].into_iter().chain(camera);
    changes.fold(Recipe::from_text(VORTEX, ".").unwrap(), |recipe, change| recipe.with(change).unwrap())
}

fn simulator() -> Box<dyn Backend> {
    let setup = Setup::new(recipe("model=Optics()").model().unwrap(), 1);
    settings::parse::<Choice<dyn Backend>>("Simulator()").unwrap().build(&setup).unwrap()
}

pub fn readouts(bench: &mut dyn Backend, shots: &[Shot]) -> Vec<Readout> {
    shots.iter().map(|shot| bench.set_mirrors(&shot.command).and_then(|()| bench.expose(shot)).unwrap()).collect()
}

#[test]
fn it_takes_the_same_frames_and_steps_though_it_is_left_and_resumed() {
    for model in ["model=Optics()", "model=Measured(shapes: 40)"] {
        let (workspace, recipe, mut bench) = (Workspace::new(), recipe(model), simulator());
        let options = RunOptions::new().out(workspace.path("whole")).backend(simulator());
        let whole = Run::start(&recipe, options).unwrap().finish().unwrap();

        let mut run = Run::start(&recipe, RunOptions::new().out(workspace.path("told")).without_backend()).unwrap();
        let shots = run.ask().unwrap();
        assert!(
            run.tell(Vec::new()).is_err() && run.tell(vec![Readout::new(vec![0.0])]).is_err() && run.step().is_err()
        );
        assert_eq!(run.ask().unwrap().len(), shots.len());
        if model.contains("Measured") {
            // After a row, a pause would call for one more frame.
            run.tell(readouts(&mut *bench, &shots)).unwrap();
            drop(run);
            run = Run::resume(workspace.path("told"), RunOptions::new().without_backend()).unwrap().unwrap();
        }
        while let shots @ [_, ..] = &run.ask().unwrap()[..] {
            run.tell(readouts(&mut *bench, shots)).unwrap();
        }
        assert_eq!((run.summary().status, run.summary().frames), (Status::Finished, whole.frames));
        assert_eq!(*run.command(), RunFolder::open(workspace.path("whole")).unwrap().command().unwrap());
        assert!(run.command().peak_nm() > 0.0 && run.tell(Vec::new()).is_err());
    }
}
