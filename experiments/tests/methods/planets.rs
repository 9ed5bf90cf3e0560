//! The search for planets, on images made up from the toy's point sources.

use darkhole_core::contract::Toy;
use darkhole_core::*;

#[test]
fn what_a_bright_planet_leaves_behind_does_not_hide_a_faint_one() {
    let camera = CameraLayout::new(33, 33, 3.0);
    let hole = (0..camera.pixels()).map(|index| HolePixel::new(&camera, index, 1.0)).collect();
    let model = Toy::setup(Layout::new(600.0, vec![MirrorLayout::new(16, 16, 1.0 / 16.0)], camera, hole), 1).model;
    // The bright one is smeared, so the model's image cannot take all of it away.
    let sources = [((-3.15, -3.0), 5e-7), ((-2.85, -3.0), 5e-7), ((3.0, 3.0), 4e-9)];
    let mut light = vec![1e-9; model.layout().samples()];
    for (position, contrast) in sources {
        light.iter_mut().zip(model.point_source(position)).for_each(|(light, image)| *light += contrast * image);
    }
    let variance = vec![1e-20; light.len()];
    let found = darkhole::find_planets(&Incoherent::new(light, variance), &*model);
    let [bright, faint] = found[..] else { panic!("{found:?}") };
    assert!((bright.position.0 + 3.0).hypot(bright.position.1 + 3.0) < 0.1, "{bright:?}");
    assert!(faint.position == (3.0, 3.0) && (faint.contrast / 4e-9 - 1.0).abs() < 0.1, "{faint:?}");
}
