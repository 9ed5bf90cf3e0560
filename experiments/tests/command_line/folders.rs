//! What a run folder holds, and what can be done with one.

use std::fs;

use darkhole::core::array::{self, Image};
use darkhole::core::{Context, Estimate, Estimator, Frame, Incoherent, Purpose, Result};
use darkhole::{Recipe, Run, RunFolder, RunOptions, Status};

use crate::{SMALL, Workspace, small};

#[test]
fn a_folder_holds_all_that_the_run_knew() {
    let workspace = Workspace::new();
    let recipe = small().with("instrument.bands_nm=[620, 650]").unwrap().with("band_schedule=Every").unwrap();
    let mut run = Run::start(&recipe, RunOptions::new().out(workspace.path("run"))).unwrap();
    let mut seen = vec![(run.record().clone(), run.command().clone(), run.estimate().cloned())];
    while run.step().unwrap() {
        seen.push((run.record().clone(), run.command().clone(), run.estimate().cloned()));
        assert_eq!(RunFolder::open(run.path()).unwrap().summary().iterations, seen.len() - 1);
    }

    let folder = RunFolder::open(workspace.path("run")).unwrap();
    let layout = folder.layout();
    assert_eq!(
        (folder.summary(), folder.summary().status, folder.history().len()),
        (run.summary(), Status::Finished, 7)
    );
    assert_eq!(layout.weights(), run.model().layout().weights());
    for (number, (record, command, estimate)) in seen.iter().enumerate() {
        let iteration = folder.iteration(number).unwrap();
        assert_eq!((&folder.history()[number], &iteration.command), (record, command));
        let parts = |estimate: Option<Estimate>| estimate.map(|estimate| (estimate.field, estimate.variance));
        assert_eq!(parts(iteration.estimate), parts(estimate.clone()));
        assert_eq!(Some(layout.contrast(&iteration.true_field.unwrap())), record.contrast_true);
        let image = folder.image(number).unwrap().unwrap();
        let mean = layout.hole.iter().map(|pixel| image[pixel.index]).sum::<f64>() / layout.hole.len() as f64;
        assert!((mean / record.contrast_measured.unwrap() - 1.0).abs() < 1e-9);
    }
    let frames: Vec<_> = folder.frames_of(3).map(|number| folder.frame(number).unwrap().shot).collect();
    let purposes: Vec<_> = frames.iter().filter(|shot| shot.band == 1).map(|shot| shot.purpose).collect();
    assert_eq!(purposes, [Purpose::Plus(0), Purpose::Minus(0), Purpose::Unprobed]);
    assert_eq!(&folder.command().unwrap(), run.command());

    let estimate = array::read(workspace.path("run/estimate.fits")).unwrap();
    assert_eq!(estimate.shape(), [2, 2, 13, 33]);
    let sample = run.estimate().unwrap().field[layout.hole.len() + 4];
    assert_eq!(estimate.values()[3 * 13 * 33 + layout.hole[4].index], sample.im);
    assert!(estimate.values()[0].is_nan());
    assert!(workspace.read("run/history.csv").starts_with(
        "iteration,stage,frames,probe_frames,contrast_measured,contrast_estimated,contrast_true,consistency"
    ));
}

#[test]
fn a_folder_runs_again_after_it_is_moved_and_its_inputs_are_gone() {
    let workspace = Workspace::new();
    let write = |name: &str, shape: &[usize], value: f64| {
        workspace.write(name, "");
        array::write_fits(
            workspace.path(name),
            &[Image::new(shape, &vec![value; shape.iter().product()]).named("ONE")],
        )
        .unwrap();
    };
    write("work/a/même.fits", &[14, 14], 0.9);
    write("work/b/même.fits", &[1, 14, 14], 0.5);
    let text = SMALL.replace("actuators: 14,", "actuators: 14, gains: \"a/même.fits[ONE]\",");
    workspace.write("work/small.ron", text.replace("probes:", "start: \"b/même.fits\", probes:"));
    workspace.succeed("run work/small.ron --out first");
    fs::remove_dir_all(workspace.path("work")).unwrap();
    fs::rename(workspace.path("first"), workspace.path("moved")).unwrap();
    workspace.succeed("run moved/recipe.ron --out second");
    assert_eq!(workspace.read("second/history.csv"), workspace.read("moved/history.csv"));
    assert_eq!(workspace.files("second/inputs").len(), 2);
}

#[test]
fn a_run_never_overwrites_and_a_mistake_leaves_no_folder() {
    let workspace = Workspace::new();
    workspace.succeed("run small.ron --out run");
    let before = workspace.files(".");
    workspace.attempt("run small.ron --out run --seed 2", &[]).assert_fails(2, "never overwrites");
    workspace.attempt("run small.ron --out small.ron", &[]).assert_fails(2, "never overwrites");
    workspace.attempt("run small.ron --out other --set estimator=Batch", &[]).assert_fails(2, "would work with");
    assert_eq!(workspace.files("."), before);
    fs::create_dir(workspace.path("empty")).unwrap();
    workspace.succeed("run small.ron --out empty");
    workspace.assert_same("run", "empty");
    workspace.succeed("run small.ron --out reseeded --seed 2");
    assert_ne!(workspace.read("reseeded/history.csv"), workspace.read("run/history.csv"));
}

#[test]
fn a_run_starts_from_the_final_command_of_another() {
    let workspace = Workspace::new();
    workspace.write("recipes/small.ron", SMALL);
    workspace.succeed("run recipes/small.ron --out first");
    workspace.succeed("run recipes/small.ron --out second --set start=first");
    let [first, second] = ["first", "second"].map(|name| RunFolder::open(workspace.path(name)).unwrap());
    assert_eq!(second.iteration(0).unwrap().command, first.command().unwrap());
    assert_eq!(second.history()[0].contrast_true, first.summary().contrast_true);
}

#[test]
fn the_next_recipe_can_name_the_learned_instrument() {
    let workspace = Workspace::new();
    let recipe = small().with("estimator=Iekf(learn: [Gains, Registration])").unwrap();
    let mut run = Run::start(&recipe, RunOptions::new().out(workspace.path("run"))).unwrap();
    while run.step().unwrap() {}
    let corrected = run.model().corrected(run.estimate().unwrap().corrections.as_ref().unwrap()).unwrap();
    fs::rename(workspace.path("run"), workspace.path("moved")).unwrap();
    let next = Recipe::load(workspace.path("small.ron"))
        .unwrap()
        .with("instrument=File(\"moved/learned-instrument.ron\")")
        .unwrap();
    let distance = |model: &dyn darkhole::core::Model| {
        let fields = model.field(run.command()).into_iter().zip(corrected.field(run.command()));
        fields.map(|(a, b)| (a - b).norm_sqr()).sum::<f64>()
    };
    assert!(distance(&*next.model().unwrap()) < 1e-6 * distance(&**run.model()));
}

/// Knows no field, and sees a planet at (5, 0.5) λ/D.
struct Dreamer;

impl Estimator for Dreamer {
    fn update(&mut self, context: &Context<'_>, _: &[Frame]) -> Result<Estimate> {
        let samples = context.layout.samples();
        let mut estimate = Estimate::new(vec![0.0.into(); samples], vec![1e-9; samples]);
        let planet = context.model.point_source((5.0, 0.5)).iter().map(|contrast| 2e-6 * contrast).collect();
        estimate.incoherent = Some(Incoherent::new(planet, vec![1e-16; samples]));
        Ok(estimate)
    }
}

#[test]
fn incoherent_light_is_written_with_its_uncertainty_and_its_planets() {
    let workspace = Workspace::new();
    let options = RunOptions::new().estimator(Box::new(Dreamer)).out(workspace.path("run"));
    let changes = ["instrument.pupil.mask=None", "dark_hole.x=(2, 7)", "dark_hole.y=(-3, 3)"];
    let recipe = changes.iter().fold(small(), |recipe, change| recipe.with(change).unwrap());
    Run::start(&recipe, options).unwrap().finish().unwrap();
    let images = array::read_all(workspace.path("run/incoherent.fits")).unwrap();
    assert_eq!((images[0].shape(), images[1].name()), (&[1, 13, 33][..], Some("UNCERTAINTY")));
    let [found, uncertainty] = [0, 1].map(|image| images[image].values()[(6 + 1) * 33 + 16 + 10]);
    assert!((found / 2e-6 - 1.0).abs() < 1e-3 && (uncertainty / 1e-8 - 1.0).abs() < 1e-9, "{found} ± {uncertainty}");
    let estimate = RunFolder::open(workspace.path("run")).unwrap().iteration(6).unwrap().estimate.unwrap();
    assert!(estimate.incoherent.unwrap().contrast.contains(&found));
    let planets = workspace.read("run/planets.csv");
    assert!(
        planets.starts_with("x_lambda_d,y_lambda_d,contrast,significance\n") && planets.lines().count() == 2,
        "{planets}"
    );
    let planet: Vec<f64> = planets.lines().nth(1).unwrap().split(',').map(|cell| cell.parse().unwrap()).collect();
    assert!(planet[..2] == [5.0, 0.5] && (planet[2] / 2e-6 - 1.0).abs() < 0.2 && planet[3] > 5.0, "{planets}");
}

#[test]
fn unnamed_probes_suit_the_estimator() {
    let workspace = Workspace::new();
    workspace.write("bare.ron", SMALL.replace("probes: SincCos(),", "").replace("estimator: Kalman(),", ""));
    let cases = [
        ("", "Optimal(pairs: 1"),
        ("--set probes.pairs=3", "Optimal(pairs: 3"),
        ("--set estimator=Kalman(covariance:PerPixel)", "SincCos(pairs: 1"),
        ("--set estimator=Batch", "SincCos(pairs: 2"),
        ("--set estimator=Batch --set probes.pairs=4", "SincCos(pairs: 4"),
    ];
    for (flags, probes) in cases {
        let resolved = workspace.succeed(&format!("check bare.ron {flags}")).output;
        assert!(resolved.contains(&format!("probes: {probes}")), "{flags}: {resolved}");
    }
    let options = RunOptions::new().estimator(Box::new(Dreamer)).out(workspace.path("run"));
    Run::start(&Recipe::load(workspace.path("bare.ron")).unwrap(), options).unwrap();
    assert!(workspace.read("run/recipe.ron").contains("probes: SincCos(pairs: 1"));
    assert!(workspace.read("run/recipe.ron").contains("covariance: Full"));
}

#[test]
fn a_program_can_bring_its_own_estimator() {
    let workspace = Workspace::new();
    let own = || RunOptions::new().estimator(Box::new(Dreamer));
    let mut run = Run::start(&small(), own().out(workspace.path("run"))).unwrap();
    run.step().unwrap();
    drop(run);
    assert_eq!(RunFolder::open(workspace.path("run")).unwrap().summary().status, Status::Interrupted);
    // The recipe's estimator must not take its place unnoticed.
    workspace.attempt("resume run", &[]).assert_fails(2, "own: estimator");
    let summary = Run::resume(workspace.path("run"), own()).unwrap().unwrap().finish().unwrap();
    assert!(summary.iterations == 6 && summary.contrast_true.unwrap() > 5e-5, "{summary:?}");
}
