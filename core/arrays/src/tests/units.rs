//! Stated units, wherever a file or its path states them.

use std::f64::consts::PI;

use super::{assert_refused, parse, samples};
use crate::{Array, Image, Ordinate, Result, on_trust, read, write_fits};

/// A file that holds 2, read with `brackets` after its path.
fn two_in(unit: &str, brackets: &str) -> Array {
    let folder = tempfile::tempdir().unwrap();
    write_fits(folder.path().join("map.fits"), &[Image::new(&[1], &[2.0]).card("BUNIT", unit).named("SCI")]).unwrap();
    read(folder.path().join(format!("map.fits{brackets}"))).unwrap()
}

fn table(text: &str, brackets: &str) -> Result<Array> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("table.csv"), text).unwrap();
    read(folder.path().join(format!("table.csv{brackets}")))
}

#[track_caller]
fn assert_first(array: Result<Array>, expected: f64, case: &str) {
    let found = array.unwrap_or_else(|error| panic!("{case}: {error}")).values()[0];
    assert!((found / expected - 1.0).abs() < 1e-12, "{case}: {found} against {expected}");
}

#[test]
fn a_header_is_converted_in_any_spelling() {
    for (stated, wanted, expected) in [
        ("", "nm", 2.0),
        ("m", "nm", 2e9),
        ("METERS", "nm", 2e9),
        ("Microns", "nm", 2e3),
        ("pm", "nm", 2e-3),
        ("Angstrom", "nm", 0.2),
        ("mm of surface", "nm", 2e6),
        ("degrees", "rad", PI / 90.0),
        ("waves", "rad", 4.0 * PI),
        ("mV", "V", 2e-3),
        ("um/V", "nm/V", 2e3),
        ("meters per volt", "nm/V", 2e9),
        ("m V**-2", "nm/V2", 2e9),
        ("sqrt(contrast)/m", "1/nm", 2e-9),
        ("%", "1", 0.02),
        ("um/nm", "1", 2e3),
    ] {
        assert_first(two_in(stated, "").in_unit(wanted), expected, stated);
    }
}

#[test]
fn a_unit_that_is_unknown_or_of_another_kind_is_refused_with_the_line_to_write() {
    for (stated, wanted) in
        [("DAC", "nm"), ("ms", "nm"), ("nm wavefront", "nm"), ("waves", "nm"), ("nm/V", "nm/V2"), ("nm", "1")]
    {
        assert_refused(two_in(stated, "").in_unit(wanted), "`\"map.fits[as is]\"`");
        assert_first(two_in(stated, "[as is]").in_unit(wanted), 2.0, stated);
    }
    assert_refused(two_in("DAC", "[SCI]").in_unit("nm"), "`\"map.fits[SCI, in …]\"`");
    assert_first(two_in("DAC", "[SCI, in um]").in_unit("nm"), 2e3, "the path's word");
    assert_first(two_in("", "[in um/V]").in_unit("nm/V"), 2e3, "a slash in the brackets");
    assert_first(two_in("um", "[as is]").in_unit("nm"), 2e3, "a known unit still counts");
    assert_refused(two_in("", "[in furlongs]").in_unit("nm"), "`furlongs`");
}

#[test]
fn on_trust_a_doubt_is_told_and_afterwards_refused_again() {
    let (array, doubts) = on_trust(|| two_in("DAC", "").in_unit("nm"));
    assert_first(array, 2.0, "on trust");
    assert!(doubts.len() == 1 && doubts[0].contains("`DAC`"), "{doubts:?}");
    assert_refused(two_in("DAC", "").in_unit("nm"), "`DAC`");
}

#[test]
fn a_tables_words_give_its_unit_unless_that_belongs_to_a_number() {
    let with = |words: &str| parse(words.replace('@', "2.0,3.5\n4.0,5.5\n")).unwrap();
    for (words, expected) in [
        ("surface height (um)\n@", 2e3),
        ("# Surface [µm], 2 x 2\n@", 2e3),
        ("% heights in metres\n@", 2e9),
        ("left_um,right_um\n@", 2e3),
        ("left,right\nm,m\nunits: m\n@", 2e9),
        ("left,right\nm,m\n@", 2e9),
        ("height（um）\n-,-\n@", 2e3),
        ("Units = pm\n@", 2e-3),
        ("Height / microns\n@", 2e3),
        ("@\nAll values are in mm.\n", 2e6),
        ("Flat (final) in um\n@", 2e3),
        ("Flat at 635 nm, saved at 3 pm (2 x 2)\npitch (um): 300\n@", 2.0),
        ("V1,V2\n@", 2.0),
        ("made in a hurry, with sine waves on the PM\n@", 2.0),
    ] {
        assert_first(with(words).in_unit("nm"), expected, words);
    }
    assert_refused(with("height (DAC)\n@").in_unit("nm"), "`DAC`");
    assert_refused(with("units: steps\n@").in_unit("nm"), "`steps`");
    assert_refused(with("left (um),right (nm)\n@").in_unit("nm"), "both `um` and `nm`");
    assert_first(with("Ripple mask (Princeton)\n@").in_unit("1"), 2.0, "a mask's title");
}

#[test]
fn a_column_of_times_is_not_taken_for_heights() {
    let series =
        |heading: &str, brackets| table(&format!("{heading},tip (nm)\n0.5,1\n1.5,2\n"), brackets)?.in_unit("nm");
    for heading in ["time", "Time (s)", "t_s", "t [ms]"] {
        assert_refused(series(heading, ""), "a column of times");
    }
    assert_first(series("tilt", ""), 0.5, "a mode");
    assert_first(series("t", "[as is]"), 0.5, "vouched for");
}

#[test]
fn a_note_beside_an_array_is_no_array_and_may_give_its_unit() {
    for name in ["noted.npz", "noted-scipy.mat"] {
        let array = read(samples().join(name)).and_then(|array| array.in_unit("nm"));
        assert_eq!(array.unwrap().values(), [1e3, 2e3, 3e3, 4e3], "{name}");
    }
}

#[test]
fn a_curve_is_read_by_its_headings() {
    let curve = |text: &str, brackets: &str| table(text, brackets)?.curve(Ordinate::Transmission);
    for (text, brackets) in [
        ("600,0.1\n650,0.01\n", ""),
        ("Wavelength (um),Transmission\n0.6,0.1\n0.65,0.01\n", ""),
        ("Wavelength (nm),Optical Density\n600,1.0\n650,2.0\n", ""),
        ("# Wavelength [Angstrom] Optical density\n6000 1\n6500 2\n", ""),
        ("Wavelength/um\tOD\n0.6\t-1\n0.65\t-2\n", ""),
        ("FB600,,\nWavelength (nm),Optical Density,% Transmission\n600,7,0.1\n650,NaN,0.01\n", ""),
        ("Row;Wavelength;Absorbance\n;µm;\n1;0,6;1\n2;0,65;2\n", ""),
        ("nm,%T\n600,0.1\n650,0.01\n\nInstrument,Cary 5000\nBandwidth (um),0.002\n2024-01-02\n", ""),
        ("600,0.1\n650,0.01\nMeasured by the maker; all rights reserved\n", ""),
        ("Wavelength (um),T,Note\n0.6,0.1,checked twice\n0.65,0.01\n", ""),
        ("0.6,5.5,1\n0.65,5.5,2\n0.7,5.5,3", "[column 3, in um, in OD]"),
    ] {
        let points = curve(text, brackets).unwrap_or_else(|error| panic!("{text:?}: {error}"));
        let is_near = |(found, expected): (&(f64, f64), (f64, f64))| {
            (found.0 - expected.0).abs() < 1e-9 && (found.1 - expected.1).abs() < 1e-12
        };
        assert!(
            points.len() >= 2 && points.iter().zip([(600.0, 0.1), (650.0, 0.01)]).all(is_near),
            "{text:?}: {points:?}"
        );
    }
    for (text, words) in [
        ("nm,T (s),T (p)\n600,0.1,0.2\n650,0.1,0.2\n", "`\"table.csv[column 2]\"`"),
        ("600,0.1,1\n650,0.1,1\n700,0.1,1\n", "not clear which"),
        ("Wavenumber (cm-1),T\n16000,0.1\n17000,0.2\n", "`cm-1`"),
        ("Wavelength (nm),Transmission (dB)\n600,-1.5\n650,-2.5\n", "`dB`"),
        ("0.6,0.1,um\n0.65,0.2,um\n", "\"um\" is not a number"),
        ("nm,T\n600,0.1\n650,0.2\n700,low\n", "\"low\" is not a number"),
    ] {
        assert_refused(curve(text, ""), words);
    }
}

#[test]
fn a_spectrum_of_energy_becomes_one_of_photons() {
    let ratio = |heading: &str| {
        let points =
            table(&format!("Wavelength (A),{heading}\n5000,1.0\n10000,1.0\n"), "")?.curve(Ordinate::Photons)?;
        Ok(points[1].1 / points[0].1)
    };
    assert_eq!(ratio("Flux (erg/s/cm2/A)").unwrap(), 2.0);
    assert_eq!(ratio("Flux (photons s-1 m-2 nm-1)").unwrap(), 1.0);
    assert_refused(ratio("Flux (Jy)"), "`Jy`");
}
