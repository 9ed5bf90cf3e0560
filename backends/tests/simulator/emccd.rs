//! The simulator's EMCCD, against the law that estimators are given.

use super::*;

/// The counts of a camera under even light of so many electrons in a frame, and that camera's layout.
fn flat_frames(emccd: &str, electrons: f64) -> (Vec<f64>, darkhole_core::CameraLayout) {
    let text = instrument("").replace("1e8", &format!("1e8, read_noise_counts: 0.5, emccd: {emccd}"));
    let hole = settings::parse("Rectangle(x: (3, 6), y: (-2, 2))").unwrap();
    let model = Arc::new(Optics::new(&settings::parse(&text).unwrap(), &hole).unwrap());
    let light = format!("background_contrast: {}", electrons / 1e8);
    let real =
        text.replace("camera:", "field_stop: Opening(Rectangle(x: (9.9, 10), y: (7.9, 8), sides: One)), camera:");
    let mut bench = open(&model, &format!("{PERFECT}, {light}, instrument: {real}"), 1);
    // The field stop keeps the star off all but the last pixel.
    let frame = |_| expose(&mut *bench, 0, 1.0).counts.into_iter().take(41 * 33 - 1);
    ((0..30).flat_map(frame).collect(), model.layout().camera.clone())
}

fn mean_and_variance(values: &[f64]) -> (f64, f64) {
    let middle = mean(values.iter().copied());
    (middle, mean(values.iter().map(|value| (value - middle).powi(2))))
}

#[test]
fn analogue_gain_doubles_the_variance_and_counting_loses_coincidences() {
    let (middle, variance) = mean_and_variance(&flat_frames("Analogue(clock_charge_counts: 1)", 4.0).0);
    assert!((middle / 5.0 - 1.0).abs() < 0.01 && (variance / (2.0 * 5.0 + 0.25) - 1.0).abs() < 0.03);

    let (counts, _) = flat_frames("PhotonCounting(reads: 50, efficiency: 0.8, clock_charge_counts: 0.25)", 50.0);
    let ((middle, variance), chance) = (mean_and_variance(&counts), 1.0 - (-1.0_f64).exp());
    assert!((middle / (50.0 * chance) - 1.0).abs() < 0.002, "{middle}");
    assert!((variance / (50.0 * chance * (1.0 - chance)) - 1.0).abs() < 0.03, "{variance}");
}

#[test]
fn estimators_get_the_true_contrast_with_its_true_variance() {
    for emccd in ["Analogue(clock_charge_counts: 0.5)", "PhotonCounting(efficiency: 0.7, clock_charge_counts: 0.03)"] {
        for electrons in [1.0, 20.0, 200.0] {
            let (counts, camera) = flat_frames(emccd, electrons);
            let contrasts: Vec<f64> = counts.iter().map(|&counts| camera.contrast(counts, 1.0)).collect();
            let (middle, variance) = mean_and_variance(&contrasts);
            let error = (variance / counts.len() as f64).sqrt();
            assert!((middle - electrons / 1e8).abs() < 4.0 * error, "{emccd}: {middle} for {electrons}");
            assert!((variance / camera.variance(middle, 1.0) - 1.0).abs() < 0.05, "{emccd}: {electrons}");
        }
    }
    let (counts, camera) = flat_frames("PhotonCounting()", 1e4);
    assert!(counts.iter().all(|&counts| camera.contrast(counts, 1.0).is_nan()));
}
