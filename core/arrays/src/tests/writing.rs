use proptest::prelude::*;

use super::damage::seeded;
use super::parse;
use crate::{Image, read, read_all, read_first, write_fits, write_fits_to};

#[test]
fn images_and_cards_come_back() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("été 1.fits");
    let values = [0.1, 2.0, 3.0, 4.0, 5.0, -6e-300];
    let long = "it's long ".repeat(30) + "&";
    let images = [
        Image::new(&[2, 3], &values).card("P2PD_M", 0.1 + 0.2).card("NOTE", long.as_str()).card("WHO", "é\nEND"),
        Image::single(&[2], &[1.5, 2.5]).named("PAIR").card("COUNT", 7),
    ];
    write_fits(&path, &images).unwrap();
    let all = read_all(&path).unwrap();
    assert_eq!((all[0].shape(), all[0].values()), (&[2, 3][..], &values[..]));
    assert_eq!(all[0].number("P2PD_M"), Some(0.1 + 0.2));
    assert_eq!(all[0].text("NOTE").unwrap(), long.replace('&', r"\u{26}"));
    assert_eq!(all[0].text("WHO"), Some(r"\u{e9}\u{a}END"));
    assert_eq!((all[1].name(), all[1].number("COUNT")), (Some("PAIR"), Some(7.0)));
    assert_eq!(read(&path).unwrap(), all[0]);
    assert_eq!(read_first(folder.path().join("été 1.fits[pair]")).unwrap().values(), [1.5, 2.5]);
}

#[test]
fn a_failed_write_keeps_the_old_file_and_leaves_no_other() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("command.fits");
    write_fits(&path, &[Image::new(&[1], &[7.0])]).unwrap();
    assert!(write_fits(&path, &[Image::new(&[1], &[8.0]), Image::new(&[3], &[1.0])]).is_err());
    assert_eq!(read(&path).unwrap().values(), [7.0]);
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn text_stays_in_its_card_wherever_its_quotes_fall(text in "x(['&/ =a]|''|END     |BZERO   = 5){0,90}x") {
        let mut bytes = Vec::new();
        write_fits_to(&mut bytes, &[Image::new(&[1], &[7.0]).card("NOTE", text.as_str()).card("AFTER", 1)]).unwrap();
        let array = parse(bytes).unwrap();
        prop_assert_eq!((array.text("NOTE"), array.number("AFTER"), array.values()), (Some(&*text), Some(1.0), &[7.0][..]));
    }
}
