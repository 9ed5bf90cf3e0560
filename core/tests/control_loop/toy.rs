use darkhole_core::contract::{Toy, ToyBench};
use darkhole_core::{Command, MirrorCorrection};

#[test]
fn the_jacobian_is_the_derivative_of_the_field() {
    let mut correction = MirrorCorrection::none(144);
    (correction.gains[70], correction.offset_pitches, correction.rotation_deg) = (1.5, (0.2, -0.1), 3.0);
    let model = Toy::setup(Toy::layout(2), 0).model.corrected(&[correction, MirrorCorrection::none(144)]).unwrap();
    let about: Command = (0..288).map(|actuator| 20.0 * f64::from(actuator).sin()).collect();
    let step: Command = (0..288).map(|actuator| 1e-3 * f64::from(actuator * actuator).cos()).collect();
    let (plus, minus) = (model.field(&(&about + &step)), model.field(&(&about - &step)));
    for ((plus, minus), linear) in plus.iter().zip(minus).zip(model.jacobian(&about).apply(&step)) {
        assert!(((plus - minus) / 2.0 - linear).norm() < 1e-6 * linear.norm());
    }
    let (camera, hole) = (model.camera_field(&about, 1), model.band_field(&about, 1));
    assert!(model.layout().hole.iter().zip(hole).all(|(pixel, field)| camera[pixel.index] == field));
}

#[test]
fn the_bench_starts_at_its_stated_contrast() {
    let setup = Toy::setup(Toy::layout(3), 4);
    let contrast = setup.model.layout().contrast(&ToyBench::new(&setup).field(&Command::flat(288)));
    assert!((contrast / 1e-5 - 1.0).abs() < 1e-12);
}
