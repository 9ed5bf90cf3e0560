//! However a FITS file stores an image, the optics that interpolate it are the same.

use darkhole_core::Model;

use crate::{Files, Sketch, centred, lopsided, random_command};

const SIDE: usize = 41;

/// An image whose values are `levels` in 128ths, written without our own writer.
fn stored(files: &Files, bitpix: i32, axes: &[usize], levels: &[u8]) -> String {
    let mut cards = vec![("SIMPLE".to_owned(), "T".to_owned()), ("BITPIX".into(), bitpix.to_string())];
    cards.push(("NAXIS".into(), axes.len().to_string()));
    cards.extend(axes.iter().zip(1..).map(|(length, axis)| (format!("NAXIS{axis}"), length.to_string())));
    cards.push(("BSCALE".into(), "0.0078125".into()));
    let cards: String = cards.iter().map(|(keyword, value)| format!("{keyword:8}= {value:>20}{:50}", "")).collect();
    let mut bytes = format!("{:2880}", cards + "END").into_bytes();
    for &level in levels {
        match bitpix {
            -32 => bytes.extend(f32::from(level).to_be_bytes()),
            -64 => bytes.extend(f64::from(level).to_be_bytes()),
            _ => bytes.extend(&u64::from(level).to_be_bytes()[8 - bitpix as usize / 8..]),
        }
    }
    bytes.resize(bytes.len().next_multiple_of(2880), 0);
    let path = files.0.path().join("stored.fits");
    std::fs::write(&path, bytes).unwrap();
    format!("{:?}", path.to_str().unwrap())
}

#[test]
fn each_bitpix_and_a_cube_of_one_plane_give_the_same_field() {
    let files = Files::new();
    let level = |at: usize| (128.0 * lopsided(centred(at % SIDE, SIDE) / 8.0, centred(at / SIDE, SIDE) / 8.0)) as u8;
    let levels: Vec<u8> = (0..SIDE * SIDE).map(level).collect();
    let field = |file: String| {
        let sketch = Sketch::new().pupil(format!("samples: 32, mask: Resampled({file})"));
        let optics = sketch
            .mirrors(&[&format!("influence: File({file}), influence_samples_per_pitch: 8, influence_centre: (20, 20)")])
            .build();
        optics.field(&random_command(&optics, 1, 10.0))
    };
    let values: Vec<f64> = levels.iter().map(|&level| f64::from(level) / 128.0).collect();
    let expected = field(files.array(&[SIDE, SIDE], &values));
    for bitpix in [8, 16, 32, 64, -32, -64] {
        for axes in [&[SIDE, SIDE][..], &[SIDE, SIDE, 1], &[1, SIDE, SIDE]] {
            assert!(field(stored(&files, bitpix, axes, &levels)) == expected, "BITPIX {bitpix}, axes {axes:?}");
        }
    }
}
