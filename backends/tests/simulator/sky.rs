//! Targets, magnitudes and zodiacal light.

use std::f64::consts::PI;

use darkhole_core::Target;

use super::*;

const TELESCOPE: &str = "telescope: (diameter_m: 2, throughput: 0.5, bandwidth: 0.1)";

fn target(text: &str) -> Target {
    settings::parse(text).unwrap()
}

/// With no coronagraph, and a camera that holds all the light that the pupil's samples do.
fn imager(aperture: &str, more: &str) -> Result<Arc<Optics>> {
    let text = format!(
        "(wavelength_nm: 545, pupil: (diameter_mm: 4, samples: 32, aperture: {aperture}),
        mirrors: [(actuators: 8, pitch_um: 500)], camera: (size: (64, 64), pixels_per_lambda_d: 2), {more})"
    );
    Optics::new(&settings::parse(&text)?, &settings::parse("Annulus(radius: (2, 3))")?).map(Arc::new)
}

fn counts_per_s(model: &Arc<Optics>, sky: &str) -> Vec<f64> {
    expose(&mut *open(model, &format!("{PERFECT}, {QUIET}, {sky}"), 1), 0, 1.0).counts
}

#[test]
fn a_whole_frame_has_the_photons_of_the_published_zero_points() {
    let star = format!("{TELESCOPE}, star: (magnitude: 5)");
    for (aperture, area_m2) in [("Circle()", PI), ("Circle(obscuration: 0.5)", 0.75 * PI)] {
        let model = imager(aperture, &star).unwrap();
        // A grey edge passes the square of its open share, so the light is counted as an amplitude would be.
        let amplitudes = &model.views(0)[0].values;
        let grey =
            amplitudes.iter().map(|at| at.re * at.re).sum::<f64>() / amplitudes.iter().map(|at| at.re).sum::<f64>();
        let counts: f64 = counts_per_s(&model, "").iter().sum();
        let photons_per_m2_s_nm = counts / grey / 0.5 / area_m2 / 54.5 * 100.0;
        // 3631 Jy, and 1 Jy is 1.51e7 photons/s/m² for each unit of Δλ/λ.
        assert!((photons_per_m2_s_nm / (3631.0 * 1.51e7 / 545.0) - 1.0).abs() < 0.002, "{photons_per_m2_s_nm:e}");
        // Bessell, Castelli and Plez (1998) give V = 0 as 3.631e-9 erg/s/cm²/Å at 545 nm, where a photon has 3.645e-12 erg.
        assert!((photons_per_m2_s_nm / (3.631e-9 / 3.645e-12 * 1e5) - 1.0).abs() < 0.02);
    }
}

#[test]
fn zodiacal_light_is_its_surface_brightness_times_a_pixel_whatever_the_star() {
    let model = imager("Circle()", &format!("{TELESCOPE}, star: (magnitude: 5)")).unwrap();
    let star = counts_per_s(&model, "");
    let pixel_arcsec2 = (545e-9 / 2.0 * 206_265.0 / 2.0_f64).powi(2);
    // Ten magnitudes fainter than the star, in each square arcsecond.
    let expected = star.iter().sum::<f64>() * 1e-4 * pixel_arcsec2;
    let mut bench = open(&model, &format!("{PERFECT}, {QUIET}, zodiacal_mag_per_arcsec2: 15"), 1);
    assert!(((expose(&mut *bench, 0, 1.0).counts[0] - star[0]) / expected - 1.0).abs() < 1e-4);
    bench.point(&target("(magnitude: 10)")).unwrap();
    assert!(((expose(&mut *bench, 0, 1.0).counts[0] - star[0] / 100.0) / expected - 1.0).abs() < 1e-4);
}

#[test]
fn a_target_is_taken_whole_wherever_the_last_one_was() {
    let model = model("star: (magnitude: 2)");
    let frame = |planets: &str| counts_per_s(&model, &format!("planets: [{planets}]"));
    let mut bench = open(&model, &format!("{PERFECT}, {QUIET}, planets: [(position: (5, 0), contrast: 1e-5)]"), 1);
    for (text, brightness, planets) in [
        ("(roll_deg: 90)", 1.0, "(position: (0, 5), contrast: 1e-5)"),
        ("(magnitude: 7)", 0.01, ""),
        (
            "(magnitude: 7, roll_deg: 90, planets: [(position: (0, 4), contrast: 1e-6)])",
            0.01,
            "(position: (-4, 0), contrast: 1e-6)",
        ),
        ("()", 1.0, "(position: (5, 0), contrast: 1e-5)"),
        ("(peak_counts_per_s: 2e8)", 2.0, ""),
    ] {
        bench.point(&target(text)).unwrap();
        let mut resumed = open(&model, &format!("{PERFECT}, {QUIET}"), 1);
        resumed.restore(&bench.save()).unwrap();
        let counts = expose(&mut *bench, 0, 1.0).counts;
        assert!(counts.iter().zip(frame(planets)).all(|(found, first)| (found - brightness * first).abs() < 1e-6));
        assert_eq!(counts, expose(&mut *resumed, 0, 1.0).counts);
        assert!((bench.true_peak_counts_per_s().unwrap() / brightness / 1e8 - 1.0).abs() < 1e-12);
    }
}

#[test]
fn a_slew_and_the_next_frame_drift_independently() {
    let model = model("");
    let drifted = |slew_s: f64, exposure_s: f64| {
        mean((0..20_usize).map(|seed| {
            let mut bench = open(&model, &format!("{PERFECT}, drift_nm_per_root_s: 0.5"), seed as u64);
            let before = bench.true_field().unwrap();
            bench.point(&target(&format!("(slew_s: {slew_s})"))).unwrap();
            expose(&mut *bench, 0, exposure_s);
            model.layout().contrast(&change(&before, &bench.true_field().unwrap()))
        }))
    };
    assert!((drifted(2.0, 2.0) / drifted(0.0, 4.0) - 1.0).abs() < 0.25);
}

#[test]
fn a_magnitude_that_cannot_be_counted_is_refused() {
    for (more, field) in [
        ("star: (magnitude: 5)", "instrument.star.magnitude"),
        (&format!("star: (magnitude: 30), {TELESCOPE}"), "instrument.star.magnitude"),
        ("star: (magnitude: 5), telescope: (diameter_m: 2, throughput: 1)", "instrument.telescope.bandwidth"),
    ] {
        assert_eq!(imager("Circle()", more).err().unwrap().field(), Some(field));
    }
    let model = model("");
    let field = "zodiacal_mag_per_arcsec2";
    assert_eq!(try_open(&model, &format!("{field}: 22"), 1).err().unwrap().field(), Some(field));
    let bench = open(&model, "", 1);
    for (text, field) in [
        ("(magnitude: 5)", "magnitude"),
        ("(magnitude: 5, peak_counts_per_s: 1e6)", "magnitude"),
        ("(planets: [(position: (800, 0), contrast: 1e-8)])", "planets.0.position"),
    ] {
        assert_eq!(bench.check_target(&target(text)).unwrap_err().field(), Some(field));
    }
}
