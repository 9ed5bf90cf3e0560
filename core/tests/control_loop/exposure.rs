use darkhole_core::contract::Toy;
use darkhole_core::*;

use crate::parts::{digging, even_probe, probes};
use crate::rig::{Bench, Run};

fn run(layout: Layout, exposure: &str, stop: &str) -> Run {
    let mut stage = digging(stop);
    stage.exposure = Some(settings::parse(exposure).unwrap());
    Bench::new(layout, 1).run(vec![stage])
}

fn missing(frame: &Frame) -> usize {
    frame.contrast.iter().filter(|contrast| contrast.is_nan()).count()
}

#[test]
fn exposure_is_fixed_unless_the_recipe_asks() {
    assert!(
        Bench::plain().run(vec![digging("(iterations: 5)")]).frames.iter().all(|frame| frame.shot.exposure_s == 1.0)
    );
}

#[test]
fn exposures_ten_times_apart_give_the_same_noise_free_contrast() {
    let mut layout = Toy::layout(1);
    layout.camera.dark_counts_per_s = 500.0;
    let mut bench = Bench::new(layout.clone(), 1);
    bench.toy.noisy = false;
    let flat = std::sync::Arc::new(Command::flat(288));
    let truth = bench.toy.field(&flat);
    let mut rig = Rig::open(Box::new(bench), &layout).unwrap();
    for exposure_s in [0.3, 3.0] {
        let frame = rig.take(&layout, &Shot::new(0, Purpose::Unprobed, flat.clone(), exposure_s)).unwrap();
        assert!(
            frame.contrast.iter().zip(&truth).all(|(contrast, field)| (contrast / field.norm_sqr() - 1.0).abs() < 1e-9)
        );
    }
}

#[test]
fn automatic_exposure_keeps_the_counts_near_their_target_and_digs_deeper() {
    let mut layout = Toy::layout(1);
    (layout.camera.exposure_s, layout.camera.read_noise_counts) = (0.01, 30.0);
    let automatic = run(layout.clone(), "Automatic(longest_s: 1e4)", "(iterations: 12)");
    for frame in automatic.frames.iter().filter(|frame| frame.shot.purpose != Purpose::Unprobed) {
        let counts = layout.mean(frame.contrast.iter().copied()) * 1e10 * frame.shot.exposure_s;
        assert!((500.0..4000.0).contains(&counts), "{counts}");
    }
    for iteration in automatic.frames[1..].chunks(5) {
        assert!(Pair::among(iteration).iter().all(|pair| pair.plus.shot.exposure_s == pair.minus.shot.exposure_s));
    }
    assert!(automatic.final_contrast() < run(layout, "Fixed", "(iterations: 12)").final_contrast() / 3.0);
}

#[test]
fn automatic_exposure_escapes_saturation_and_stays_clear_of_it() {
    let mut layout = Toy::layout(1);
    layout.camera.saturation_counts = 3000.0;
    let fixed = run(layout.clone(), "Fixed", "(iterations: 1)");
    assert!(missing(&fixed.frames[0]) > 80 && Fault::of(&fixed.error.unwrap()) == Some(Fault::Saturation));

    let automatic = run(layout.clone(), "Automatic(target_counts: 1e6)", "(iterations: 10)");
    assert!(automatic.final_contrast() < 1e-7);
    assert!(automatic.records[0].frames > 1, "the first frame is taken again");
    assert!(automatic.frames[automatic.records[0].frames - 1..].iter().all(|frame| missing(frame) <= 2));
    assert_eq!(run(layout, "Automatic()", "(frames: 2)").exposures(), 2);
}

#[test]
fn automatic_exposure_keeps_within_its_limits() {
    let lengths: Vec<f64> = run(Toy::layout(1), "Automatic(shortest_s: 0.05, longest_s: 0.2)", "(iterations: 8)")
        .frames
        .iter()
        .map(|frame| frame.shot.exposure_s)
        .collect();
    assert!(
        lengths.iter().all(|length| (0.05..=0.2).contains(length)) && lengths.contains(&0.05) && lengths.contains(&0.2)
    );

    let refused = run(Toy::layout(1), "Automatic(shortest_s: 2, longest_s: 1)", "()");
    assert_eq!((refused.error.unwrap().field(), refused.events.len()), (Some("exposure.shortest_s"), 0));
}

#[test]
fn probes_can_ask_how_long_their_frames_will_be() {
    let ((tell, told), mut stage) = (std::sync::mpsc::channel(), digging("(iterations: 4)"));
    (stage.exposure, stage.monitor_every) = (settings::parse("Automatic()").ok(), Some(0));
    stage.probes = probes(move |context| {
        tell.send(context.exposure_s(context.light + 2.0 * context.contrast)).unwrap();
        Ok(vec![Probe::Pair(even_probe(context, 1.6 * context.iteration as f64, 2.0 * context.contrast))])
    });
    let run = Bench::plain().run(vec![stage]);
    assert_eq!(run.frames.len(), 10);
    for (pair, foretold_s) in run.frames[1..].chunks(2).zip(told.try_iter()) {
        assert!((pair[0].shot.exposure_s / foretold_s - 1.0).abs() < 1e-9 && foretold_s != 1.0);
    }
}
