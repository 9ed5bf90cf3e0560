//! Which pixels a dark hole has, and the warnings about it.

use darkhole_core::Model;

use crate::files::assert_refused;
use crate::{Files, Sketch};

/// The hole on a camera of 9 x 7 pixels at one to a λ/D, with y upwards.
fn picture(hole: &str) -> String {
    let optics = Sketch::new().camera("size: (9, 7), pixels_per_lambda_d: 1").hole(hole).build();
    assert!(optics.layout().hole.is_sorted_by_key(|pixel| pixel.index));
    let mark = |index| if optics.layout().hole.iter().any(|pixel| pixel.index == index) { '#' } else { '.' };
    (0..7).rev().map(|row| (9 * row..9 * row + 9).map(mark).collect::<String>()).collect::<Vec<_>>().join(" ")
}

#[test]
fn each_shape_has_the_pixels_inside_it_and_on_its_edge() {
    for (hole, expected) in [
        ("Rectangle(x: (2, 4), y: (1, 2))", "......... ......### ......### ......... ......... ......... ........."),
        (
            "Rectangle(x: (0, 1), y: (2, 3), sides: Both)",
            "....##... ....##... ......... ......... ......... ...##.... ...##....",
        ),
        ("Annulus(radius: (2, 3))", "....#.... ..#####.. ..#...#.. .##...##. ..#...#.. ..#####.. ....#...."),
        (
            "Sector(radius: (1, 3), angle_deg: (-45, 0))",
            "......... ......... ......... .....###. .....##.. ......#.. .........",
        ),
        (
            "Sector(radius: (2, 3), angle_deg: (135, 225))",
            "......... ..#...... ..#...... .##...... ..#...... ..#...... .........",
        ),
        (
            "Sector(radius: (2, 3), angle_deg: (90, 90), sides: Both)",
            "....#.... ....#.... ......... ......... ......... ....#.... ....#....",
        ),
    ] {
        assert_eq!(picture(hole), expected, "{hole}");
    }
}

#[test]
fn an_edge_allows_for_rounding() {
    let optics = Sketch::new()
        .camera("size: (99, 9), pixels_per_lambda_d: 11.1")
        .hole("Rectangle(x: (1.8018018, 2.7027027), y: (0, 0))")
        .build();
    assert_eq!(optics.layout().hole.len(), 11);
}

#[test]
fn a_map_and_the_bands_give_the_weights() {
    let files = Files::new();
    let map =
        files.image(31, 27, |x, y| if y == 2.0 && [7.0, 8.0].contains(&x) { 100.0 * (2.0 * x - 13.0) } else { 0.0 });
    let optics = Sketch::new().hole(format!("File({map})")).with("bands_nm: [550, 650], band_weights: [4, 1]").build();
    assert_eq!(optics.layout().hole[0].position, (7.0 / 3.0, 2.0 / 3.0));
    let expected = [0.2, 0.6, 0.05, 0.15];
    assert!(optics.layout().weights().iter().zip(expected).all(|(weight, expected)| (weight - expected).abs() < 1e-12));
}

#[test]
fn warnings_say_what_is_lost() {
    let warnings = |sketch: Sketch| sketch.build().warnings().join("\n");
    let wide = Sketch::new().camera("size: (61, 61), pixels_per_lambda_d: 3");
    assert_eq!(warnings(wide.clone().hole("Rectangle(x: (2, 5), y: (-5, 5))")), "");
    assert_eq!(
        warnings(wide.clone().hole("Rectangle(x: (5, 6), y: (0, 0))")),
        "dark_hole: 3 of its 4 pixels lie beyond the mirrors' reach of 5.0 λ/D, and will stay bright"
    );
    // A turned mirror reaches farther along its diagonal, and a shorter band less far.
    assert_eq!(warnings(wide.clone().mirrors(&["rotation_deg: 45"]).hole("Rectangle(x: (5, 6), y: (0, 0))")), "");
    assert!(warnings(wide.with("bands_nm: [420]")).contains("reach of 3.5"));

    let off = "dark_hole: part of it lies off the camera, and is left out";
    assert_eq!(warnings(Sketch::new().hole("Annulus(radius: (2, 4.9))")), off);
    let one_side = Sketch::new().camera("size: (15, 15), pixels_per_lambda_d: 3, star_pixel: (0, 7)");
    assert_eq!(warnings(one_side.clone().hole("Rectangle(x: (2, 4), y: (-1, 1))")), "");
    assert_refused(one_side.hole("Rectangle(x: (2, 4), y: (-1, 1), sides: Both)"), "50% of it lies off");
}

#[test]
fn a_hole_mostly_off_the_camera_is_refused_with_a_size_that_holds_it() {
    let hole = Sketch::new().hole("Rectangle(x: (4, 8), y: (-1, 1))");
    // Of 13 columns, 4 are on the camera.
    assert_refused(hole.clone(), "69% of it lies off the camera");
    assert_refused(hole.clone(), "`size: (49, 7)`");
    assert_eq!(hole.camera("size: (49, 7), pixels_per_lambda_d: 3").build().layout().hole.len(), 13 * 7);
}
