//! Files as other programs save them, and the refusal of what is probably a mistake.

use darkhole_core::array::{Image, write_fits};
use darkhole_core::{Complex64, ErrorKind, Model};

use crate::{Files, Sketch, assert_near, centred, flat, pixel, random_command};

pub fn field(sketch: Sketch) -> Vec<Complex64> {
    let optics = sketch.build();
    optics.camera_field(&random_command(&optics, 1, 10.0), 0)
}

pub fn disc(diameter: f64) -> impl Fn(f64, f64) -> f64 + Copy {
    move |x, y| (diameter / 2.0 + 0.5 - x.hypot(y)).clamp(0.0, 1.0)
}

/// A shape that no flip or turn leaves as it is, within 20 samples of the axis.
fn letter(x: f64, y: f64) -> f64 {
    f64::from(x.abs().max(y.abs()) < 20.0 && (x < -8.0 || y > 9.0 || y.abs() < 3.0 && x < 5.0))
}

#[track_caller]
pub fn assert_refused(sketch: Sketch, words: &str) {
    let error = sketch.try_build().expect_err(words);
    assert!(error.kind() == ErrorKind::Input && error.to_string().contains(words), "{words}: {error}");
}

/// A path as a recipe writes it, with a remark in brackets.
pub fn remarked(file: &str, remark: &str) -> String {
    format!("{}[{remark}]\"", file.strip_suffix('"').unwrap())
}

#[test]
fn a_padded_pupil_has_its_first_null_in_place_once_its_diameter_is_given() {
    let files = Files::new();
    let file = files.image(100, 100, disc(87.5));
    assert_refused(
        Sketch::new().pupil(format!("samples: 100, aperture: File({file})")),
        "`diameter_samples: 87.5` to `pupil`",
    );
    assert_refused(
        Sketch::new().pupil(format!("samples: 64, aperture: Resampled({file})")),
        "diameter_samples: 87.5)`",
    );
    for pupil in [
        format!("samples: 100, diameter_samples: 87.5, aperture: File({file})"),
        format!("samples: 64, aperture: Image(file: {file}, diameter_samples: 87.5)"),
        "samples: 100, diameter_samples: 87.5, aperture: Circle()".to_owned(),
    ] {
        let camera = "size: (247, 1), pixels_per_lambda_d: 100";
        let optics = Sketch::new().pupil(&pupil).camera(camera).hole("Rectangle(x: (1, 1.2), y: (0, 0))").build();
        let null = optics.camera_field(&flat(&optics), 0)[pixel(&optics, (1.22, 0.0))];
        assert!(null.norm() < 1e-3 && optics.warnings().is_empty(), "{pupil}: {null}");
    }
    let narrow_margin = |samples| {
        Sketch::new().pupil(format!("samples: {samples}, aperture: File({})", files.image(63, 63, disc(61.0))))
    };
    assert_refused(narrow_margin(63), "`diameter_samples: 61`");
    assert!(narrow_margin(61).try_build().unwrap_err().to_string().contains("`samples: 63, diameter_samples: 61`"));
}

#[test]
fn an_image_centred_on_a_sample_is_noticed_and_can_say_so() {
    let files = Files::new();
    let shifted = files.image(64, 64, |x, y| disc(63.0)(x - 0.5, y - 0.5));
    assert_refused(Sketch::new().pupil(format!("samples: 64, mask: File({shifted})")), "centre: (32, 32))`");
    let flipped = files.image(64, 64, |x, y| disc(50.0)(x - 0.5, y + 0.5));
    assert_refused(
        Sketch::new().with(format!("coronagraph: FourQuadrant(stop: File({flipped}))")),
        "centre: (32, 31))`",
    );
    let told = Sketch::new()
        .pupil(format!("samples: 63, mask: Image(file: {shifted}, diameter_samples: 63, centre: (32, 32))"));
    let odd = Sketch::new().pupil(format!("samples: 63, mask: File({})", files.image(63, 63, disc(63.0))));
    assert!(told.build().warnings().is_empty());
    assert_near(&field(told), &field(odd), 1e-12, "a pupil");

    let spot = |side, shift: f64, more: &str| {
        let file = files.image(side, side, |x, y| 1.0 - disc(16.0)(x - shift, y - shift));
        Sketch::new().with(format!("coronagraph: Complex(files: [{file}], pixels_per_lambda_d: 4, {more})"))
    };
    assert_refused(spot(24, 0.5, ""), "`centre: (12, 12)`");
    assert_near(&field(spot(24, 0.5, "centre: (12, 12)")), &field(spot(23, 0.0, "")), 1e-12, "a focal mask");
}

#[test]
fn images_flip_and_then_turn_about_their_centres() {
    let files = Files::new();
    let saved = files.image(50, 46, |x, y| letter(x - 2.0, y + 1.0));
    for (flip_x, flip_y, turns) in (0..16).map(|case| (case & 1 == 1, case & 2 == 2, case / 4 - 1)) {
        let upright = files.image(64, 64, |x, y| {
            let own = Complex64::new(x, y) * Complex64::I.powi(-turns);
            letter(if flip_x { -own.re } else { own.re }, if flip_y { -own.im } else { own.im })
        });
        let placed = format!("centre: (26.5, 21.5), flip_x: {flip_x}, flip_y: {flip_y}, quarter_turns: {turns}");
        let pupil = |shape: String| field(Sketch::new().pupil(format!("samples: 64, mask: {shape}")));
        let found = pupil(format!("Image(file: {saved}, diameter_samples: 64, {placed})"));
        assert_near(&found, &pupil(format!("File({upright})")), 1e-12, &placed);
        let focal =
            |more: String| field(Sketch::new().with(format!("coronagraph: Complex(pixels_per_lambda_d: 5, {more})")));
        assert_near(
            &focal(format!("files: [{saved}], {placed}")),
            &focal(format!("files: [{upright}]")),
            1e-12,
            &placed,
        );
    }
}

#[test]
fn a_coarse_map_of_the_surface_is_interpolated() {
    let files = Files::new();
    let with_map = |side: usize, diameter: f64| {
        let map = files.image(side, side, |x, y| 60.0 * (x / diameter) * (y / diameter));
        field(Sketch::new().pupil(format!(
            "samples: 64, mask: Product([Circle(), Image(surface_nm: {map}, diameter_samples: {diameter})])"
        )))
    };
    assert_near(&with_map(20, 16.0), &with_map(64, 64.0), 2e-4, "a bilinear surface");
}

#[test]
fn maps_in_the_wrong_place_are_refused_and_ordinary_files_are_not() {
    let files = Files::new();
    let mask = |file: String| Sketch::new().pupil(format!("samples: 64, mask: File({file})"));
    assert_refused(mask(files.image(64, 64, |x, y| 0.1 + (0.3 * x + 0.1 * y).sin())), "`Image(phase_rad: ");
    let ties = files.image(10, 10, |x, y| f64::from(x > 3.0 && y > 0.0));
    assert_refused(Sketch::new().mirrors(&[&format!("gains: {ties}")]), "`tie_map`");
    let meant = Sketch::new().mirrors(&[&format!("gains: {}", remarked(&ties, "as is"))]).build();
    let still: darkhole_core::Command = (0..100).map(|at| f64::from(at % 10 < 8 || at < 50)).collect();
    assert_eq!(meant.field(&still), meant.field(&flat(&meant)));

    let hexagon = |x: f64, y: f64| {
        f64::from(
            (0..3).all(|side| (Complex64::new(x, y) * Complex64::cis(0.3 + 1.047 * f64::from(side))).re.abs() < 27.7),
        )
    };
    let rippled = |x: f64, y: f64| disc(64.0)(x, y) * (0.45 + 0.55 * (0.5 * y).cos());
    let (stop, slit) = (files.image(64, 64, disc(50.0)), files.image(64, 64, |x, y| disc(56.0)(x, 4.0 * y)));
    for file in [files.image(64, 64, disc(64.0)), files.image(64, 64, hexagon), files.image(64, 64, rippled), slit] {
        let optics = mask(file).with(format!("coronagraph: Vortex(charge: 2, stop: File({stop}))")).build();
        assert_eq!(optics.warnings(), [""; 0]);
    }
}

#[test]
fn ties_and_dead_actuators_come_from_maps() {
    let files = Files::new();
    let map = |marks: &[(usize, f64)]| {
        let mut values = [0.0; 100];
        marks.iter().for_each(|&(actuator, mark)| values[actuator] = mark);
        files.array(&[10, 10], &values)
    };
    let (ties, dead) =
        (map(&[(12, 7.0), (45, 7.0), (3, -1.0), (60, 2.0), (61, 2.0), (99, 4.0)]), map(&[(3, 1.0), (20, 1.0)]));
    let optics = Sketch::new().mirrors(&[&format!("tie_map: {ties}, dead_map: {dead}, dead: [(0, 2)]")]).build();
    let mirror = &optics.layout().mirrors[0];
    assert_eq!((&mirror.dead, &mirror.tied), (&vec![20, 3], &vec![vec![60, 61], vec![12, 45]]));
    let error = Sketch::new().mirrors(&[&format!("tie_map: {}", map(&[(12, 0.9)]))]).try_build().unwrap_err();
    assert!(error.to_string().contains("tie_map: (2, 1) is marked 0.9"), "{error}");
}

#[test]
fn an_influence_file_may_give_its_sampling_for_each_axis() {
    let files = Files::new();
    let values: Vec<f64> = (0..61 * 61)
        .map(|at| 0.2_f64.powf((centred(at % 61, 61).powi(2) + centred(at / 61, 61).powi(2)) / 100.0))
        .collect();
    let path = files.0.path().join("influence.fits");
    write_fits(&path, &[Image::new(&[61, 61], &values).card("P2PDX_M", 1e-4).card("C2CDX_M", 1e-3)]).unwrap();
    assert_near(
        &field(Sketch::new().mirrors(&[&format!("influence: File({path:?})")])),
        &field(Sketch::new()),
        1e-4,
        "10 to a pitch",
    );
}
