use proptest::prelude::*;

use super::damage::seeded;
use super::{assert_refused, parse};
use crate::decode_text;

#[test]
fn ordinary_tables_give_the_same_numbers() {
    for text in [
        "1.5 -2 30\n4 0.25 6",
        "  1.5E+00\t-2.0D0\t3e1\t\r\n4\t.25\t+6\t\r\n\u{1a}",
        "1.5, \u{2212}2, 30\r4, 0.25, 6\r",
        "\u{feff}sep=;\nRipple 3;;\n;;\n1,5;-2;30\n\n4;0,25;6\n;;\n",
        "1,5 -2 30\n4 0,25 6",
        "1,5\t-2\t30\n4\t0,25\t6",
        "Ripple 3, 256 x 256\n1.5 -2 30\n4 0.25 6",
        "Ripple 3\n1.5,-2,30\n4,0.25,6",
        "Mask; saved 2024-01-02\nx,y,z\n1.5,-2,30\n4,0.25,6",
        "% made in MATLAB\n1.5 -2 30; % first row\n4 0.25 6; # second\n",
        "Title,,,,\n,1.5,-2,30,\n,4,0.25,6,\n",
        "\"\",\"V1\",\"V2\",\"V3\"\n\"1\",1.5,-2,30\n\"2\",4,0.25,6",
        "\"1,5\",\"-2\",\"30\"\n\"4\",\"0,25\",\"6\"",
        "1.5 ,-2 ,30\n4 ,0.25 ,6",
        "1.5\u{a0}-2\u{a0}30\n4\u{a0}0.25\u{a0}6",
        "1.5 | -2 | 30\n4 | 0.25 | 6",
        "1.5\t-2   30\n4 0.25\t\t6",
    ] {
        let array = parse(text).unwrap_or_else(|error| panic!("{text:?}: {error}"));
        assert_eq!((array.shape(), array.values()), (&[2, 3][..], &[1.5, -2.0, 30.0, 4.0, 0.25, 6.0][..]), "{text:?}");
    }
}

#[test]
fn a_comma_after_a_space_is_not_a_decimal_comma() {
    assert_eq!(parse("1  ,20 ,3\n40 ,5  ,6").unwrap().values(), [1.0, 20.0, 3.0, 40.0, 5.0, 6.0]);
}

#[test]
fn doubtful_tables_name_the_cause() {
    for (text, words) in [
        ("1 2 3\n4 5", "line 2 has 2 numbers, but line 1 has 3"),
        ("1,,3\n4,5,6", "line 1, column 2 is empty"),
        ("1\t2\t3\n4\t\t6", "line 2, column 2 is empty"),
        (",5,3\n4,5,\n", "line 2, column 1 is empty"),
        ("1 2 O\n4 5 6", "line 1, column 3: \"O\" is not a number"),
        ("nm,T\nabout 570,0.5\n580,0.8", "line 2, column 1: \"about 570\" is not a number"),
        ("~570\t0.5\n580\t0.8", "line 1, column 1: \"~570\" is not a number"),
        ("nm,T\n５７０,0.5\n580,0.8", "line 2, column 1"),
        ("1 2\n3 4\nTotal 10", "\"Total\" is not a number"),
        ("1,2,3\n#DIV/0!,5,6\n7,8,9", "line 2, column 1: \"#DIV/0!\" is not a number"),
        ("#WERT!;2\n4;5", "line 1, column 1"),
        ("1 #NAME?\n4 #NAME?", "not a number"),
        ("1 2 3 4 5x\n1 2 3 4 5 6", "line 1, column 5"),
        ("50 %\n30 %", "not a number"),
        ("1,5\n2,5", "two whole numbers, or one with a decimal comma"),
        ("1,5;\n2,5;", "two whole numbers, or one with a decimal comma"),
        ("1,234\t12\n999\t4,000", "1,234 could be a decimal or a number of thousands"),
        ("1.234;12\n999;4.000", "1.234 could be a decimal or a number of thousands"),
        ("1.5;2\n3;4,5", "decimal point in 1.5"),
        ("1.234,5;2\n3;4", "not a number"),
        ("1 234,5\t2 000\n3 000\t4 000,5", "\"1 234,5\" is not a number"),
        ("1\u{a0}234\n-12\u{202f}000", "is not a number"),
        ("just words", "no table of numbers"),
        ("", "empty"),
        ("\u{1}\u{2}\u{3}", "not FITS, .npy, .npz, .mat or text"),
    ] {
        assert_refused(parse(text), words);
    }
}

#[test]
fn every_encoding_gives_the_same_text() {
    let text = "// 300 µm, 90° – été\r\nExperiment()\r\n";
    let wide = |mark: &str, word: fn(u16) -> [u8; 2]| format!("{mark}{text}").encode_utf16().flat_map(word).collect();
    let forms: [Vec<u8>; 4] = [
        text.into(),
        format!("\u{feff}{text}").into(),
        wide("\u{feff}", u16::to_le_bytes),
        wide("\u{feff}", u16::to_be_bytes),
    ];
    for bytes in forms {
        assert_eq!(decode_text(&bytes).unwrap(), text.replace('\r', ""));
    }
}

#[test]
fn a_foreign_byte_is_replaced_in_a_recipe_and_refused_in_a_table() {
    assert_eq!(decode_text(b"// 300 \xb5m\r\n()").unwrap(), "// 300 \u{fffd}m\n()");
    super::assert_refused(super::parse(b"height (\xb5m)\n1\n2\n".to_vec()), "save it as UTF-8");
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn any_table_comes_back_in_any_dialect(
        values in prop::collection::vec(-1e6..1e6_f64, 30),
        width in prop::sample::select(vec![2, 3, 5, 30]),
        (separator, mark) in prop::sample::select(vec![
            (" ", "."), ("\t", "."), (",", "."), (", ", "."), (";", "."), (";", ","), ("\t", ","), ("  ", ","),
        ]),
        title in prop::sample::select(vec!["", "# 1 2 3\n", "Flat map of mirror 2\n\n"]),
    ) {
        let row = |row: &[f64]| row.iter().map(|value| format!("{value:e}").replace('.', mark)).collect::<Vec<_>>().join(separator);
        let array = parse(title.to_owned() + &values.chunks(width).map(row).collect::<Vec<_>>().join("\r\n")).unwrap();
        prop_assert_eq!((array.shape(), array.values()), (&[30 / width, width][..], &values[..]));
    }

    #[test]
    fn no_text_panics(text in "([0-9]{1,3}|[-.,;|\"'#% \t\n\r]|e|é|\u{2212}|# name: a\n# type: matrix\n|# ndims: 2\n|# rows: 1\n){0,40}") {
        if let Ok(array) = parse(text) {
            prop_assert_eq!(array.shape().iter().product::<usize>(), array.values().len());
        }
    }
}
