//! Models other than the recipe's optics.

use std::sync::Arc;

use darkhole::core::array::{Image, write_fits};
use darkhole::core::{
    Command, Complex64, CustomModel, ErrorKind, Jacobian, JacobianOperator, MirrorCorrection, Model, ModelSource,
    Result, Setup, registry,
};
use darkhole::{Recipe, Run, RunFolder, RunOptions};
use proptest::prelude::*;
use proptest::sample::Index;

use crate::resuming::interrupt_after;
use crate::{Workspace, small};

/// A vortex whose mirror is turned and flipped.
pub const BENCH: &str = "Instrument(
    wavelength_nm: 635, pupil: (diameter_mm: 3.3, samples: 32, aperture: Circle()), coronagraph: Vortex(charge: 4),
    mirrors: [(actuators: 12, pitch_um: 300, rotation_deg: 70, flip_y: true)],
    camera: (size: (21, 21), pixels_per_lambda_d: 2.2),
)";
const HOLE: &str = "dark_hole: Sector(radius: (2, 4.4), angle_deg: (-75, 75))";

pub fn with_optics(workspace: &Workspace) -> Recipe {
    Recipe::from_text(&format!("Experiment(instrument: {BENCH}, {HOLE}, stop: (iterations: 8))"), workspace.path(""))
        .unwrap()
}

/// The same bench, with a recipe that knows only its sizes.
pub fn without_optics(workspace: &Workspace, model: &str) -> Recipe {
    let instrument =
        "wavelength_nm: 635, mirrors: [(actuators: 12)], camera: (size: (21, 21), pixels_per_lambda_d: 2.2)";
    let text = format!(
        "Experiment(instrument: Instrument({instrument}), {HOLE}, model: {model},
            backend: Simulator(instrument: {BENCH}), stop: (iterations: 8))"
    );
    Recipe::from_text(&text, workspace.path("")).unwrap()
}

/// The true contrast at the end over that at the start.
pub fn darkening(recipe: &Recipe, options: RunOptions) -> f64 {
    let folder = tempfile::tempdir().unwrap();
    Run::start(recipe, options.out(folder.path())).unwrap().finish().unwrap();
    let history = RunFolder::open(folder.path()).unwrap().history().to_vec();
    history[history.len() - 1].contrast_true.unwrap() / history[0].contrast_true.unwrap()
}

fn flat(model: &dyn Model) -> Command {
    Command::flat(model.layout().actuators())
}

fn write_jacobian(workspace: &Workspace, model: &dyn Model) {
    let layout = model.layout();
    let shape = [layout.actuators(), layout.bands.len(), 2, layout.hole.len()];
    write_fits(workspace.path("jacobian.fits"), &[Image::new(&shape, model.jacobian(&flat(model)).values())]).unwrap();
}

fn distance(found: &[Complex64], wanted: &[Complex64]) -> f64 {
    let error: f64 = found.iter().zip(wanted).map(|(found, wanted)| (found - wanted).norm_sqr()).sum();
    (error / wanted.iter().map(Complex64::norm_sqr).sum::<f64>()).sqrt()
}

fn complex_npy(shape: &[usize], values: impl Iterator<Item = Complex64>) -> Vec<u8> {
    let lengths: String = shape.iter().map(|length| format!("{length},")).collect();
    let header = format!("{{'descr': '<c16', 'fortran_order': False, 'shape': ({lengths}), }}");
    let numbers = values.flat_map(|value| [value.re, value.im]).flat_map(f64::to_le_bytes);
    b"\x93NUMPY\x01\x00\x76\x00".iter().copied().chain(format!("{header:117}\n").bytes()).chain(numbers).collect()
}

#[test]
fn every_method_digs_with_a_jacobian_alone_or_says_why_not() {
    let workspace = Workspace::new();
    write_jacobian(&workspace, &*with_optics(&workspace).model().unwrap());
    let recipe = without_optics(&workspace, "Jacobian(\"jacobian.fits\")");
    assert_eq!(recipe.check().unwrap(), [""; 0]);
    for plugin in registry::plugins() {
        let partner = match (plugin.role(), plugin.name()) {
            (_, name) if name.starts_with("My") || ["External", "Modelled", "Unprobed"].contains(&name) => continue,
            ("probes", "SingleFrame" | "Dither") => "estimator=IntensityEkf",
            ("probes" | "estimator" | "controller", _) => "seed=1",
            _ => continue,
        };
        let choose = |recipe: Recipe| recipe.with(partner)?.with(&format!("{}={}", plugin.role(), plugin.name()));
        let [own, optical] = [recipe.clone(), with_optics(&workspace)]
            .map(|recipe| darkening(&choose(recipe).unwrap(), RunOptions::new()));
        // At least half as many decades as with the optics.
        assert!(own < optical.sqrt(), "{}: {own:e} against {optical:e}", plugin.name());
    }
    let refusal = recipe.clone().with("estimator=Modelled").unwrap().check().unwrap_err();
    assert!(refusal.advice().unwrap().contains("`model: Optics()`"), "{refusal}");
    assert!(recipe.with("probes=Unprobed").unwrap().check().unwrap_err().message().contains("`model: Optics()`"));
    let refusal = without_optics(&workspace, "Optics()").check().unwrap_err();
    assert_eq!(refusal.field(), Some("instrument.pupil.diameter_mm"));
}

#[test]
fn a_jacobian_shows_how_the_mirror_lies_and_follows_a_correction() {
    let optics = with_optics(&Workspace::new()).model().unwrap();
    let upright = without_optics(&Workspace::new(), "Optics()").layout().unwrap();
    let custom = CustomModel::new(&upright, optics.jacobian(&flat(&*optics))).unwrap();
    let [found, real] = [custom.layout(), optics.layout()].map(|layout| &layout.mirrors[0]);
    let apart = |a: (f64, f64), b: (f64, f64)| (a.0 - b.0).hypot(a.1 - b.1) / real.pitch();
    assert!(apart(found.column_step, real.column_step).max(apart(found.row_step, real.row_step)) < 0.05, "{found:?}");
    // The centre is that of the light, which a vortex carries sideways.
    assert!(apart(found.centre, real.centre) < 1.5, "{found:?}");

    let mut correction = MirrorCorrection::none(144);
    (correction.offset_pitches, correction.rotation_deg) = ((0.3, -0.2), 3.0);
    correction.gains = (0..144).map(|actuator| 1.0 + 0.2 * f64::from(actuator).sin()).collect();
    let bump = |(x, y): (f64, f64)| (-20.0 * (x * x + y * y)).exp() * (18.0 * x + 6.0 * y).cos();
    let step: Command = (0..144).map(|actuator| bump(real.position(actuator))).collect();
    let field_of = |model: &dyn Model| model.jacobian(&flat(model)).apply(&step);
    let (wanted, corrected) =
        (field_of(&*optics.corrected(&[correction.clone()]).unwrap()), custom.corrected(&[correction]).unwrap());
    assert!(distance(&field_of(&custom), &wanted) > 0.3);
    assert!(distance(&field_of(&*corrected), &wanted) < 0.06, "{}", distance(&field_of(&*corrected), &wanted));
    // The optics keep their Jacobian in single precision.
    assert!(distance(&corrected.field(&step), &field_of(&*corrected)) < 1e-5);
}

struct Products(Jacobian);

impl JacobianOperator for Products {
    fn product(&self, heights_nm: &[Complex64], band: usize) -> Vec<Complex64> {
        self.0.product(heights_nm, band)
    }

    fn adjoint_product(&self, field: &[Complex64], band: usize) -> Vec<Complex64> {
        self.0.adjoint_product(field, band)
    }
}

/// Somebody's own optics, which give a field alone, or else products alone.
pub struct Theirs(pub Arc<dyn Model>, pub bool);

impl ModelSource for Theirs {
    fn model(&self, setup: &Setup, start: &Command) -> Result<Arc<dyn Model>> {
        let (layout, optics) = (setup.model.layout(), Arc::clone(&self.0));
        Ok(Arc::new(if self.1 {
            CustomModel::poked(layout, start, move |command, band| optics.band_field(command, band))?
        } else {
            CustomModel::new(layout, Jacobian::from_operator(layout, Products(optics.jacobian(start))))?
        }))
    }
}

#[test]
fn a_program_digs_with_its_own_field_or_its_own_products() {
    let workspace = Workspace::new();
    let (optics, recipe) = (with_optics(&workspace).model().unwrap(), without_optics(&workspace, "Optics()"));
    let optical = darkening(&with_optics(&workspace).with(crate::UNFITTED).unwrap(), RunOptions::new());
    for has_field in [true, false] {
        let own = darkening(&recipe, RunOptions::new().model(Box::new(Theirs(Arc::clone(&optics), has_field))));
        assert!(own < 10.0 * optical, "{has_field}: {own:e} against {optical:e}");
    }
    let (start, step): (_, Vec<f64>) = (flat(&*optics), (0..144).map(|actuator| f64::from(actuator).sin()).collect());
    let poked = Theirs(Arc::clone(&optics), true).model(&Setup::new(Arc::clone(&optics), 1), &start).unwrap();
    assert!(distance(&poked.jacobian(&start).apply(&step), &optics.jacobian(&start).apply(&step)) < 3e-3);
    let short = CustomModel::poked(optics.layout(), &start, |_, _| vec![Complex64::ONE; 3]).unwrap_err();
    assert!(short.message().contains("3 samples"), "{short}");
}

/// A model that was made for another recipe.
struct Borrowed(Arc<dyn Model>);

impl ModelSource for Borrowed {
    fn model(&self, _: &Setup, _: &Command) -> Result<Arc<dyn Model>> {
        Ok(Arc::clone(&self.0))
    }
}

#[test]
fn a_model_may_have_other_optics_than_the_recipe_but_not_other_limits_or_exposures() {
    let check = |change: &str| {
        RunOptions::new().model(Box::new(Borrowed(small().model().unwrap()))).check(&small().with(change).unwrap())
    };
    assert!(check("instrument.mirrors.0.rotation_deg=3").is_ok());
    for (change, words) in [
        ("instrument.mirrors.0.max_height_nm=2", "limits"),
        ("instrument.mirrors.0.dead=[(5, 5)]", "limits"),
        ("instrument.camera.exposure_s=0.001", "camera"),
        ("instrument.bands_nm=[700]", "bands"),
        ("instrument.overheads.readout_s=1", "overheads"),
    ] {
        assert!(check(change).is_err_and(|error| error.to_string().contains(words)), "{change}");
    }
}

#[test]
fn a_poked_model_keeps_what_was_learned_and_its_folder_says_that_it_lacks_the_model() {
    let workspace = Workspace::new();
    let own = || RunOptions::new().model(Box::new(Theirs(with_optics(&workspace).model().unwrap(), true)));
    Run::start(&with_optics(&workspace), own().out(workspace.path("first"))).unwrap().finish().unwrap();
    let next = with_optics(&workspace).with(&format!("start={:?}", workspace.path("first"))).unwrap();
    assert_eq!(own().check(&next).unwrap(), [""; 0]);
    assert!(next.check().unwrap()[0].contains("what that run learned about them is not added"));

    workspace.succeed("run first/recipe.ron --out again --set stop.iterations=1");
    assert!(workspace.succeed("compare first again").output.contains("model=own stop.iterations=8 (first)"));
    let repeated = Recipe::load(workspace.path("first/recipe.ron")).unwrap();
    assert!(repeated.check().unwrap()[0].contains("a program's own model"));
    assert_eq!(
        [own().check(&repeated).unwrap(), repeated.with("model=Optics").unwrap().check().unwrap()].concat(),
        [""; 0]
    );
}

#[test]
fn the_folder_keeps_the_file_and_resumes_without_it() {
    let workspace = Workspace::new();
    write_jacobian(&workspace, &*small().model().unwrap());
    let model = format!("model=Jacobian({:?})", workspace.path("jacobian.fits"));
    let recipe = small().with(&model).unwrap().with("estimator=Iekf(learn: [Gains, Registration])").unwrap();
    Run::start(&recipe, RunOptions::new().out(workspace.path("whole"))).unwrap().finish().unwrap();
    interrupt_after(3, &recipe, &workspace, "halting");
    std::fs::remove_file(workspace.path("jacobian.fits")).unwrap();
    Run::resume(workspace.path("halting"), RunOptions::new()).unwrap().unwrap().finish().unwrap();
    workspace.assert_same("whole", "halting");
    // What was learned corrects the file, and not the recipe's optics.
    assert!(!workspace.path("whole/learned-instrument.ron").exists());
}

#[test]
fn complex_files_are_read_in_each_order_and_wrong_ones_are_explained() {
    let workspace = Workspace::new();
    let recipe = small().with("instrument.bands_nm=[620, 650]").unwrap();
    let optics = recipe.model().unwrap();
    let (jacobian, layout) = (optics.jacobian(&flat(&*optics)), optics.layout());
    let (values, pixels) = (jacobian.values(), layout.hole.len());
    let at = |actuator: usize, band: usize, pixel: usize| {
        let place = (2 * actuator + band) * 2 * pixels + pixel;
        Complex64::new(values[place], values[place + pixels])
    };
    let read = |shape: &[usize], value: &dyn Fn(usize) -> Complex64| {
        workspace.write("g.npy", complex_npy(shape, (0..shape.iter().product()).map(value)));
        recipe.clone().with(&format!("model=Jacobian({:?})", workspace.path("g.npy")))?.model()
    };
    let own = |n: usize| at(n / pixels / 2, n / pixels % 2, n % pixels);
    let on_camera = |n: usize| {
        let pixel = layout.hole.iter().position(|pixel| pixel.index == n % 429);
        pixel.map_or(Complex64::new(f64::NAN, 0.0), |pixel| at(n / 429 / 2, n / 429 % 2, pixel))
    };
    for model in [
        read(&[196, 2, pixels], &own),
        read(&[1, 14, 14, 2, pixels], &own),
        read(&[2 * pixels, 196], &|n| at(n % 196, n / 196 / pixels, n / 196 % pixels)),
        read(&[pixels, 196, 2], &|n| at(n / 2 % 196, n % 2, n / 2 / 196)),
        read(&[196, 2, 13, 33], &on_camera),
    ] {
        assert_eq!(model.unwrap().jacobian(&flat(&*optics)).values(), values);
    }
    for (model, words) in [
        (read(&[195, 2, pixels], &own), "`instrument.mirrors`"),
        (read(&[196, 2, 900], &|_| Complex64::ONE), "the limit is 336336"),
        (read(&[196, pixels], &own), "196 actuators x 2 bands x 25 dark-hole pixels"),
        (read(&[2, 196, pixels], &own), "reshape it"),
        (read(&[196, 2, pixels], &|n| own(n) * 1e9), "per nanometre"),
        (read(&[196, 2, pixels], &|n| own(n) * 0.0), "no light"),
        (read(&[196, 2, pixels], &|n| own(n) / f64::from(n != 100)), "actuator 2"),
    ] {
        let error = model.err().unwrap();
        assert!(error.to_string().contains(words) && error.field() == Some("model"), "{error}");
    }
    let scrambled = read(&[196, 2, pixels], &|n| own(n * n % (392 * pixels))).err().unwrap().to_string();
    assert!(scrambled.contains("row by row") && scrambled.contains("g.npy[as is]"), "{scrambled}");
}

#[test]
fn a_jacobian_may_leave_out_or_blank_the_absent_actuators_and_be_in_any_length() {
    let (workspace, recipe) = (Workspace::new(), small().with("instrument.mirrors.0.circle_pitches=15").unwrap());
    let optics = recipe.model().unwrap();
    let (jacobian, absent) = (optics.jacobian(&flat(&*optics)), &optics.layout().mirrors[0].absent);
    let column = |actuator: usize| {
        let values = &jacobian.values()[50 * actuator..];
        (0..25).map(move |pixel| Complex64::new(values[pixel], values[25 + pixel]))
    };
    let existing = || (0..196).filter(|actuator| !absent.contains(actuator)).flat_map(column);
    let blanked = (0..196)
        .flat_map(|it| column(it).map(move |value| if absent.contains(&it) { value * f64::NAN } else { value }));
    let shape = [196 - absent.len(), 25];
    let step: Command = (0..196).map(|actuator| f64::from(actuator).sin()).collect();
    for (file, brackets) in [
        (complex_npy(&shape, existing()), ""),
        (complex_npy(&[196, 25], blanked), ""),
        (complex_npy(&shape, existing().map(|value| value * 1e9)), "[in 1/m]"),
    ] {
        workspace.write("g.npy", file);
        let setting = format!("model=Jacobian({:?})", workspace.path(&format!("g.npy{brackets}")));
        let model = recipe.clone().with(&setting).unwrap().model().unwrap();
        // The optics multiply in single precision.
        assert!(!absent.is_empty() && distance(&model.field(&step), &jacobian.apply(&step)) < 1e-5, "{brackets}");
    }
}

#[test]
fn a_damaged_jacobian_is_refused_or_used_and_never_a_panic() {
    let workspace = Workspace::new();
    write_jacobian(&workspace, &*small().model().unwrap());
    let whole = std::fs::read(workspace.path("jacobian.fits")).unwrap();
    let recipe = small().with(&format!("model=Jacobian({:?})", workspace.path("damaged.fits"))).unwrap();
    let changes = prop::collection::vec((any::<bool>(), any::<Index>(), any::<u8>()), 1..6);
    proptest!(crate::fuzz::seeded(150), |(changes in changes, cut in prop::option::weighted(0.2, any::<Index>()))| {
        let mut bytes = whole.clone();
        for (is_in_header, place, byte) in changes {
            // The last digit of a number in the header, or the exponent of a value.
            if is_in_header {
                bytes[80 * place.index(7) + 29] = b'0' + byte % 10;
            } else {
                bytes[2880 + 8 * place.index(1000)] = byte;
            }
        }
        bytes.truncate(cut.map_or(usize::MAX, |cut| cut.index(whole.len())));
        workspace.write("damaged.fits", bytes);
        match recipe.model() {
            Ok(model) => prop_assert!(model.jacobian(&flat(&*model)).values().iter().all(|value| value.is_finite())),
            Err(error) => prop_assert!(error.kind() == ErrorKind::Input && error.field() == Some("model"), "{error}"),
        }
    });
}

#[test]
fn a_jacobian_of_any_shape_is_refused_or_fills_the_model() {
    let workspace = Workspace::new();
    let recipe = small().with("instrument.mirrors.0.actuators=3").unwrap();
    let recipe = recipe.with(&format!("model=Jacobian({:?})", workspace.path("g.npy[as is]"))).unwrap();
    let actuators = prop::sample::select(vec![vec![9], vec![3, 3], vec![1, 9], vec![8]]);
    let pixels = prop::sample::select(vec![vec![25], vec![429], vec![13, 33], vec![5, 5], vec![]]);
    let axes =
        (actuators, pixels, 1..=2_usize).prop_map(|(actuators, pixels, other)| vec![actuators, pixels, vec![other]]);
    proptest!(crate::fuzz::seeded(60), |(axes in axes.prop_shuffle())| {
        let shape = axes.concat();
        let values = (0..shape.iter().product()).map(|place: usize| 1e-4 * Complex64::cis(place as f64));
        workspace.write("g.npy", complex_npy(&shape, values));
        match recipe.model() {
            Ok(model) => {
                let column = model.jacobian(&flat(&*model)).apply(&[1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]);
                prop_assert!(column.len() == 25 && column.iter().all(|value| (value.norm() - 1e-4).abs() < 1e-9));
            }
            Err(error) => prop_assert!(error.message().contains("9 actuators x 1 bands x 25"), "{error}"),
        }
    });
}
