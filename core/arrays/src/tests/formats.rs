//! Files that other programs wrote, holding an image that is neither square nor symmetric.

use std::path::Path;
use std::process::Command;

use super::{assert_refused, parse, samples};
use crate::{Image, contents, read, read_complex, read_first, split_selector, write_fits};

/// The shape and values that a sample's name promises.
fn expected(kind: &str) -> Option<(Vec<usize>, Vec<f64>)> {
    let whole = || (0..35).map(|index| f64::from(10 * (index / 7) + index % 7));
    let real = || whole().map(|value| value / 4.0 - 2.0);
    Some(match kind {
        "whole" => (vec![5, 7], whole().collect()),
        "real" => (vec![5, 7], real().collect()),
        "odd" => (vec![5, 7], whole().map(|value| value % 2.0).collect()),
        "blank" => (vec![5, 7], whole().map(|value| if value == 12.0 { f64::NAN } else { value }).collect()),
        "cube" => (vec![2, 5, 7], real().chain(real().map(|value| 2.0 * value)).collect()),
        _ => return None,
    })
}

#[track_caller]
fn assert_holds(path: &Path, kind: &str) {
    let (shape, values) = expected(kind).unwrap();
    let array = read(path).unwrap().squeezed();
    assert_eq!(format!("{:?}", (array.shape(), array.values())), format!("{:?}", (shape, values)), "{path:?}");
}

fn check_samples(folder: &Path) {
    let mut checked = 0;
    for entry in folder.read_dir().unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        let kind = name.split(['-', '.']).next().unwrap();
        if expected(kind).is_some() {
            assert_holds(&folder.join(&name), kind);
            checked += 1;
        }
    }
    assert_eq!(checked, 60);

    for name in ["several.fits", "several.mat", "several-text.mat", "several.npz"] {
        assert_refused(read(folder.join(name)), "several arrays: SCI, DQ");
        assert_eq!(contents(folder.join(name)).unwrap(), ["SCI", "DQ"].map(|name| (name.to_owned(), vec![5, 7])));
        assert_refused(read(folder.join(format!("{name}[mask]"))), "choose one of SCI, DQ");
        assert_holds(&folder.join(format!("{name}[sci]")), "real");
        assert_holds(&folder.join(format!("{name}[DQ]")), "whole");
    }
    for (name, shape) in [("cube-7.3.mat", &[2, 5, 7][..]), ("real-scipy-4.mat", &[5, 7])] {
        assert!(contents(folder.join(name)).unwrap().iter().any(|(_, listed)| listed == shape), "{name}");
    }
    assert_holds(&folder.join("several.fits[2]"), "whole");
    assert_eq!(read_first(folder.join("several.fits")).unwrap().name(), Some("SCI"));

    for name in ["struct-scipy.mat", "struct-octave.mat", "struct-text.mat", "struct-7.3.mat"] {
        let field = |path: &str| folder.join(format!("{name}[{path}]"));
        assert_holds(&field("out.dm1.V"), "real");
        assert_holds(&field("out.dm2.V"), "whole");
        assert_holds(&field("out.all"), "cube");
        assert_refused(read(field("out.dm1")), "as in [out.dm1.V]");
        assert_refused(read(field("out.dm2.W")), "choose one of out.dm2.V");
        assert_refused(read(field("out.all.V")), "write [out.all]");
        assert_refused(read(field("out.notes")), "a cell array");
        assert_refused(read(field("out.none")), "empty");
    }

    for name in ["complex.npy", "complex.mat", "complex-7.3.mat"] {
        let (real, imaginary) = read_complex(folder.join(name)).unwrap();
        assert_eq!(real.values(), expected("real").unwrap().1);
        assert_eq!(imaginary.unwrap().values(), expected("whole").unwrap().1);
        assert_refused(read(folder.join(name)), "complex numbers");
    }
    for method in ["RICE_1", "GZIP_1"] {
        let [ours, astropy] =
            ["fits.fz", "npy"].map(|suffix| read(folder.join(format!("lossy-{method}.{suffix}"))).unwrap());
        assert_eq!(ours.shape(), astropy.shape());
        for (ours, astropy) in ours.values().iter().zip(astropy.values()) {
            assert!(
                (ours - astropy).abs() < 1e-6 || (ours.is_nan() && astropy.is_nan()),
                "{method}: {ours}, {astropy}"
            );
        }
    }
    for (name, words) in [
        ("objects.npy", "dtype=float"),
        ("sheet.xlsx", "save the sheet as CSV"),
        ("sparse.mat", "full("),
        ("binary.mat", "-v7"),
        ("real-scipy.mat[settings]", "a struct"),
        ("real-f8.npy[mask]", "leave out [mask]"),
        ("numbered.csv", "column numbers or data"),
        ("missing.fits", "missing.fits: there is no such file"),
        ("", "a folder"),
    ] {
        assert_refused(read(folder.join(name)), words);
    }
}

#[test]
fn every_stored_sample_reads_as_it_was_written() {
    check_samples(&samples());
}

#[test]
#[ignore = "needs Octave, and Python with astropy, SciPy and pandas"]
fn freshly_written_samples_read_too() {
    let folder = tempfile::tempdir().unwrap();
    let script = samples().with_file_name("write_samples.py");
    assert!(Command::new("python3").arg(script).arg(folder.path()).status().unwrap().success());
    check_samples(folder.path());
}

#[test]
#[ignore = "needs Python with astropy"]
fn astropy_reads_what_we_write() {
    let folder = tempfile::tempdir().unwrap();
    let (path, (shape, values)) = (folder.path().join("ours.fits"), expected("cube").unwrap());
    let images = [
        Image::new(&shape, &values)
            .card("NOTE", "it's / long ".repeat(20) + "é")
            .card("TINY", 1e-300)
            .card("NONE", f64::NAN),
        Image::single(&[1, 2], &[1.5, 2.5]).named("PAIR"),
    ];
    write_fits(&path, &images).unwrap();
    let script = r#"
import sys
from astropy.io import fits
with fits.open(sys.argv[1]) as file:
    file.verify("exception")
    assert file[0].data.shape == (2, 5, 7) and file[0].data[1, 3, 2] == 12
    assert file[0].header["NOTE"] == "it's / long " * 20 + "\\u{e9}" and file[0].header["TINY"] == 1e-300
    assert file["PAIR"].data.tolist() == [[1.5, 2.5]]
"#;
    assert!(Command::new("python3").args(["-c", script]).arg(path).status().unwrap().success());
}

#[test]
fn a_matlab_7_3_file_that_cannot_be_read_says_how_to_save() {
    let mut bytes = format!("{:124}", "MATLAB 7.3 MAT-file, HDF5 schema 1.00").into_bytes();
    bytes.extend(b"\0\x02IM");
    assert_refused(parse(bytes), "save('-v7'");
}

#[test]
fn a_degree_sign_in_a_header_does_no_harm() {
    let mut bytes = std::fs::read(samples().join("cube.fits")).unwrap();
    bytes[75] = 0xb0;
    assert_eq!(parse(bytes).unwrap().values(), expected("cube").unwrap().1);
}

#[test]
fn shapes_and_blanks_are_refused_with_the_file_named() {
    let image = || read(samples().join("real-trailing-axis.fts")).unwrap();
    assert_eq!(image().two_dimensional().unwrap().shape(), [5, 7]);
    assert_eq!(image().with_shape(&[1, 5, 7]).unwrap().shape(), [1, 5, 7]);
    assert_refused(image().with_shape(&[7, 5]), "transpose");
    assert_refused(image().with_shape(&[35]), "axis.fts holds 5 x 7 x 1 values, where 35 are needed");
    assert_refused(read(samples().join("cube.fits")).unwrap().two_dimensional(), "not one image");
    assert_refused(read(samples().join("blank.fits")).unwrap().finite(), "the first at [1, 2]");
}

#[test]
fn brackets_in_a_real_name_are_not_a_selector() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("mask[1]");
    assert_eq!(split_selector(&path), (folder.path().join("mask"), Some("1".into())));
    std::fs::write(&path, "1").unwrap();
    assert_eq!(split_selector(&path), (path, None));
}
