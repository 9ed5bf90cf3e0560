//! Truncated, corrupted and oversized files.

use std::io::Write;
use std::sync::LazyLock;

use flate2::Compression;
use flate2::write::{DeflateEncoder, GzEncoder, ZlibEncoder};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::{assert_refused, parse, samples};
use crate::{Choice, Image, limits, source, write_fits_to};

/// The same cases on every run. `PROPTEST_CASES` asks for a longer search.
pub(super) fn seeded(cases: u32) -> ProptestConfig {
    let config = ProptestConfig::default();
    ProptestConfig { cases: cases.max(config.cases), rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..config }
}

static SAMPLES: LazyLock<Vec<(String, Vec<u8>)>> = LazyLock::new(|| {
    let load =
        |entry: std::fs::DirEntry| (entry.file_name().into_string().unwrap(), std::fs::read(entry.path()).unwrap());
    let mut files: Vec<_> = samples().read_dir().unwrap().map(Result::unwrap).map(load).collect();
    files.sort();
    files
});

fn sample(name: &str) -> Vec<u8> {
    std::fs::read(samples().join(name)).unwrap()
}

/// The file with another value in the last card of this keyword.
fn with_card(mut bytes: Vec<u8>, keyword: &str, value: i64) -> Vec<u8> {
    let start = format!("{keyword:8}=");
    let card = bytes.chunks_mut(80).rfind(|card| card.starts_with(start.as_bytes())).unwrap();
    card[10..].copy_from_slice(format!("{value:20}{:50}", "").as_bytes());
    bytes
}

fn npy(shape: &str) -> Vec<u8> {
    let header = format!("{{'descr': '|u1', 'fortran_order': False, 'shape': ({shape})}}");
    [b"\x93NUMPY\x01\0", &[header.len() as u8, 0][..], header.as_bytes()].concat()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// A zip archive with `content` deflated as `a.npy`. `checksum` need not be right.
fn npz(content: &[u8], checksum: u32) -> Vec<u8> {
    let mut encoder = DeflateEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(content).unwrap();
    let data = encoder.finish().unwrap();
    let words = |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let facts = [&[20, 0, 0, 0, 8, 0][..], &words(&[0, checksum, data.len() as u32, content.len() as u32, 5])].concat();
    let member = [b"PK\x03\x04", &facts[..], b"a.npy", &data].concat();
    let directory = [b"PK\x01\x02\x14\0", &facts[..], &[0; 14], b"a.npy"].concat();
    let end = words(&[0, 0x10001, directory.len() as u32, member.len() as u32]);
    [&member[..], &directory, b"PK\x05\x06", &end, &[0, 0]].concat()
}

#[test]
fn a_binary_file_cut_short_is_refused_or_still_whole() {
    for (name, bytes) in SAMPLES.iter().filter(|(name, bytes)| bytes.contains(&0) && !name.ends_with(".csv")) {
        let Ok(whole) = parse(bytes.clone()) else { continue };
        // The first few bytes of a signature can pass for a line of text.
        for length in (16..bytes.len()).step_by(7) {
            if let Ok(cut) = parse(&bytes[..length]) {
                assert_eq!(format!("{:?}", cut.values()), format!("{:?}", whole.values()), "{name} cut at {length}");
            }
        }
    }
}

#[test]
fn a_header_cannot_ask_for_unlimited_memory() {
    assert_refused(parse(with_card(sample("cube.fits"), "NAXIS1", 1 << 40)), "truncated");
    assert_refused(parse(with_card(sample("cube.fits"), "NAXIS", 1 << 40)), "NAXIS is out of range");
    assert_refused(parse(with_card(sample("cube.fits.fz"), "ZNAXIS1", 1 << 40)), "the limit is");
    let header = "{'descr': '<f8', 'fortran_order': False, 'shape': (99999999999, 99999999999)}";
    assert_refused(
        parse([b"\x93NUMPY\x01\0", &[header.len() as u8, 0][..], header.as_bytes()].concat()),
        "the limit is",
    );
}

/// Each file is damaged after its header, so reading on would give another error.
#[test]
fn an_array_past_the_limit_is_refused_by_its_header_alone() {
    let (header, words) = (npy("30000, 30000"), "30000 x 30000 values, and the limit");
    let fits = ["NAXIS1", "NAXIS2"].iter().fold(sample("whole-u1.fits"), |bytes, axis| with_card(bytes, axis, 30_000));
    let file = tempfile::NamedTempFile::new().unwrap();
    for start in [&header, &fits, &gzip(&header), &gzip(&fits)] {
        std::fs::write(&file, start).and_then(|()| file.as_file().set_len(limits::BYTES as u64 + 1)).unwrap();
        assert_refused(crate::read(&file), words);
    }
    assert_refused(parse(npz(&header, 1)), words);

    let variable =
        [14_u32, 900_000_056, 6, 8, 9, 0, 5, 8, 30_000, 30_000, 0x10001, 97, 2, 900_000_000].map(u32::to_le_bytes);
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::none());
    encoder.write_all(&[variable.as_flattened(), &[0; 100_000]].concat()).unwrap();
    let cut = &encoder.finish().unwrap()[..90_000];
    let tag = [15, cut.len() as u32].map(u32::to_le_bytes);
    assert_refused(parse([&sample("cube-octave-6.mat")[..128], tag.as_flattened(), cut].concat()), words);
}

#[test]
fn a_gzip_of_168_million_numbers_on_one_line_is_refused_before_its_end() {
    let bytes = [gzip(&b"0 ".repeat(1 << 20)).repeat(160), b"damage".to_vec()].concat();
    assert_refused(parse(bytes), "more than the limit of 134217728 values");
}

#[test]
fn a_file_cannot_list_things_without_limit() {
    assert_refused(parse("# name: a\n# type: cell\n".repeat(100_001)), "100000 variables");
    assert_refused(parse([&[0; 16][..], b"\x02\0\0\0a\0"].concat().repeat(100_001)), "100000 variables");
    let level_5 = sample("cube-octave-6.mat");
    let nameless = [14_u32, 40, 6, 8, 6, 0, 5, 8, 0, 0, 1, 0].map(u32::to_le_bytes);
    assert_refused(parse([level_5, nameless.as_flattened().repeat(100_000)].concat()), "100000 variables");

    let header = format!("{{'descr': '<f8', 'fortran_order': False, 'shape': ({}nonsense)}}", "1,".repeat(17));
    assert_refused(parse([b"\x93NUMPY\x01\0", &[header.len() as u8, 0][..], header.as_bytes()].concat()), "16 axes");

    // Every extension gets a copy of these cards.
    let primary = (0..10_000).fold(Image::new(&[], &[]), |image, _| image.card("NOTE", 1));
    let images: Vec<_> = [primary].into_iter().chain((0..100).map(|_| Image::new(&[1], &[1.0]))).collect();
    let mut bytes = Vec::new();
    write_fits_to(&mut bytes, &images).unwrap();
    assert_refused(parse(bytes), "1000000 cards");
}

#[test]
fn a_table_past_the_limit_is_refused_before_its_rows_are_read() {
    let wide = "0 ".repeat(12_000) + "\n";
    assert_refused(parse(format!("{wide}{}{wide}", "0 0\n".repeat(11_998))), "12000 x 12000 values, and the limit");
}

#[test]
fn missing_or_short_tiles_are_not_read_as_zeros() {
    assert_refused(parse(with_card(sample("whole-RICE_1.fits.fz"), "ZNAXIS2", 6)), "table of tiles");
    assert_refused(parse(with_card(sample("whole-RICE_1.fits.fz"), "ZVAL1", 0)), "table of tiles");
    assert_refused(parse(with_card(sample("cube.fits.fz"), "ZNAXIS1", 8)), "does not decompress to its size");
}

#[test]
fn decompression_stops_at_its_limit() {
    let zipped = gzip(&[0; 5000]);
    assert_refused(
        limits::inflated_length(flate2::read::GzDecoder::new(&zipped[..]), 4999, usize::MAX),
        "more than the limit",
    );
}

#[test]
fn numbers_are_counted_as_they_stream_past_and_no_further_than_the_limit() {
    let text = "-1.5e3, 22;3\t4|5\r\n".repeat(20_000);
    assert_eq!(limits::inflated_length(text.as_bytes(), limits::BYTES, 100_000).unwrap(), text.len());
    assert_refused(limits::inflated_length(text.as_bytes(), limits::BYTES, 99_999), "values");
    let mut rest = text.as_bytes();
    assert_refused(limits::inflated_length(&mut rest, limits::BYTES, 100), "values");
    assert!(rest.len() > text.len() / 2);
}

proptest! {
    #![proptest_config(seeded(4000))]

    #[test]
    fn no_corruption_panics(file: Index, changes in prop::collection::vec((any::<Index>(), any::<u8>(), any::<bool>()), 1..4)) {
        let mut bytes = file.get(&SAMPLES).1.clone();
        // Most of a FITS file is padding and comments, so aim at digits and at binary data.
        let telling = |&place: &usize| bytes[place].is_ascii_digit() || !(b' '..=b'~').contains(&bytes[place]);
        let end = bytes.iter().rposition(|&byte| byte != 0).unwrap();
        let places: Vec<usize> = (0..=end).filter(telling).collect();
        for (place, byte, digit) in changes {
            bytes[*place.get(&places)] = if digit { b'0' + byte % 10 } else { byte };
        }
        let listed = source::list(bytes.clone());
        if let Ok(array) = parse(bytes) {
            prop_assert_eq!(array.shape().iter().product::<usize>(), array.values().len());
            prop_assert!(listed.is_ok());
        }
    }

    /// With a right checksum, damage reaches the reader of the member.
    #[test]
    fn no_member_of_an_archive_panics(file: Index, changes in prop::collection::vec((0..128_usize, any::<u8>()), 0..3)) {
        let files: Vec<_> = SAMPLES.iter().filter(|(name, _)| name.ends_with(".npy")).collect();
        let mut member = file.get(&files).1.clone();
        changes.into_iter().for_each(|(place, byte)| member[place] = byte);
        let mut checksum = flate2::Crc::new();
        checksum.update(&member);
        let (archived, alone) = (parse(npz(&member, checksum.sum())), parse(member.clone()));
        if member.starts_with(b"\x93NUMPY") {
            // Only the archive gives it a name.
            let archived = archived.map(|array| crate::Array { notes: Vec::new(), ..array });
            prop_assert_eq!(format!("{archived:?}"), format!("{alone:?}"));
        }
    }

    /// HDF5 keeps its lengths and addresses in words of eight bytes.
    #[test]
    fn no_length_or_address_in_a_matlab_7_3_file_panics(
        file: Index,
        word: Index,
        value in prop::sample::select(vec![0, 1, 8, 96, 1 << 16, 1 << 31, 1 << 40, u64::MAX - 1, u64::MAX]),
        name in prop::sample::select(vec![None, Some("out.dm1.V"), Some("out")]),
    ) {
        let files: Vec<_> = SAMPLES.iter().filter(|(name, _)| name.ends_with("7.3.mat")).collect();
        let mut bytes = file.get(&files).1.clone();
        let mut words: Vec<_> = bytes[512..].as_chunks_mut::<8>().0.iter_mut().filter(|word| **word != [0; 8]).collect();
        **word.get_mut(&mut words) = value.to_le_bytes();
        if let Ok(array) = source::parse(bytes, name.map_or(Choice::Obvious, Choice::Named)) {
            prop_assert_eq!(array.shape().iter().product::<usize>(), array.values().len());
        }
    }

    #[test]
    fn no_value_of_a_structural_card_panics(
        file: Index,
        card: Index,
        value in prop::sample::select(vec![-1, 0, 1, 2, 3, 8, 16, 64, -64, 999, 1 << 31, 1 << 32, i64::MAX, i64::MIN]),
    ) {
        let files: Vec<_> = SAMPLES.iter().filter(|(_, bytes)| bytes.starts_with(b"SIMPLE")).collect();
        let bytes = file.get(&files).1.clone();
        let numeric = bytes.chunks(80).filter(|card| card[8] == b'=' && card[29].is_ascii_digit());
        let keywords: Vec<String> = numeric.map(|card| String::from_utf8_lossy(&card[..8]).into()).collect();
        let _ = parse(with_card(bytes, card.get::<String>(&keywords), value));
    }
}
