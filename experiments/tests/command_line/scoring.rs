//! Parts of the camera that count differently: the scoring region, and a map of bad pixels.

use darkhole::core::Record;
use darkhole::core::array::{self, Image};
use darkhole::{Recipe, Run, RunFolder, RunOptions};

use crate::{Workspace, small};

const WHOLE: &str = "Rectangle(x: (4, 6), y: (-1, 1))";
const INNER: &str = "Rectangle(x: (4, 5), y: (-1, 1))";

fn history(workspace: &Workspace, name: &str, changes: &[&str]) -> Vec<Record> {
    let recipe =
        changes.iter().try_fold(small().with("stop=(iterations: 3)").unwrap(), |recipe, change| recipe.with(change));
    Run::start(&recipe.unwrap(), RunOptions::new().out(workspace.path(name))).unwrap().finish().unwrap();
    RunFolder::open(workspace.path(name)).unwrap().history().to_vec()
}

fn assert_same(found: Option<f64>, expected: Option<f64>) {
    assert!((found.unwrap() / expected.unwrap() - 1.0).abs() < 1e-9, "{found:?} against {expected:?}");
}

/// The simulator's errors are fixed, so that they do not follow the dark hole.
const FIXED_ERRORS: &str = "backend=Simulator(surface_error_nm: 3, spectrum_cycles: (2, 12))";

#[test]
fn a_scoring_region_reads_as_a_hole_of_its_shape_would_and_leaves_the_digging_alone() {
    let workspace = Workspace::new();
    let dig = |name, hole: &str, region: &str| {
        history(&workspace, name, &[FIXED_ERRORS, &format!("dark_hole={hole}"), &format!("scoring_region={region}")])
    };
    let (scored, all, inner) = (dig("scored", WHOLE, INNER), dig("all", WHOLE, WHOLE), dig("inner", INNER, "None"));
    assert_same(scored[0].score_true, inner[0].contrast_true);
    assert_same(scored[0].score_measured, inner[0].contrast_measured);
    assert_same(all[3].score_estimated, all[3].contrast_estimated);
    assert!(scored[3].contrast_true == all[3].contrast_true && scored[3].score_estimated != all[3].score_estimated);
    assert_eq!(inner[3].score_true, None);

    let beyond =
        small().with(&format!("dark_hole={INNER}")).and_then(|recipe| recipe.with(&format!("scoring_region={WHOLE}")));
    assert_eq!(beyond.as_ref().map(Recipe::check).unwrap().unwrap_err().field(), Some("scoring_region"));
}

#[test]
fn a_map_of_bad_pixels_does_what_their_list_does() {
    let (workspace, model) = (Workspace::new(), small().model().unwrap());
    let (camera, hole) = (&model.layout().camera, &model.layout().hole);
    let (bad, mut marks) = ([hole[3].index, hole[20].index], vec![0.0; camera.pixels()]);
    (marks[bad[0]], marks[bad[1]]) = (1.0, f64::NAN);
    array::write_fits(workspace.path("bad.fits"), &[Image::new(&[camera.height, camera.width], &marks)]).unwrap();
    let mapped =
        history(&workspace, "mapped", &[&format!("instrument.camera.bad_pixels={:?}", workspace.path("bad.fits"))]);
    let list = bad.map(|pixel| (pixel % camera.width, pixel / camera.width));
    assert_eq!(mapped, history(&workspace, "listed", &[&format!("safety.bad_pixels={list:?}")]));
    assert_ne!(mapped[0].contrast_measured, history(&workspace, "plain", &[])[0].contrast_measured);
}
