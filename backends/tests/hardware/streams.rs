//! ImageStreamIO streams, made and served here from the format's byte offsets.

use std::collections::VecDeque;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use darkhole_core::ErrorKind::{Device, Transient};
use darkhole_core::{Backend, Command, Purpose, Result, Shot};
use proptest::prelude::*;

use crate::bench::{ACTUATORS, BIAS, Bench, FRAME, SIDE, expose, open, tiny};
use crate::{assert_fails, seeded};

const PIXELS: u64 = 384;
const UPDATES: u64 = 264;
const WRITING: u64 = 288;

/// A 5 × 3 stream of u16 that ImageStreamIO 2.00 made and updated once. Pixel n holds 1000 n + 7.
const FROM_THE_LIBRARY: &[u8] = include_bytes!("u16.im.shm");

/// The file of a stream of f32 with two keywords and ten semaphores.
pub fn blank(width: usize, height: usize) -> Vec<u8> {
    let data_bytes = 4 * width * height;
    let mut bytes = vec![0; 384 + data_bytes.next_multiple_of(8) + 2 * 128 + 11 * 32 + 4 * 40 + 10 * 64];
    bytes[..4].copy_from_slice(b"2.00");
    let fields = [
        (112, 2),
        (116, width),
        (120, height),
        (128, width * height),
        (136, 9),
        (144, 2),
        (240, 255),
        (258, 10),
        (260, 10),
        (290, 2),
        (312, data_bytes),
    ];
    fields.iter().for_each(|&(offset, value)| bytes[offset..offset + 2].copy_from_slice(&(value as u16).to_le_bytes()));
    bytes
}

/// Makes a stream as the library does, in a new file.
pub fn make(folder: &Path, name: &str, bytes: &[u8]) -> File {
    let (draft, path) = (folder.join("draft"), folder.join(format!("{name}.im.shm")));
    std::fs::write(&draft, bytes).and_then(|()| std::fs::rename(draft, &path)).unwrap();
    File::options().read(true).write(true).open(path).unwrap()
}

fn read<const N: usize>(stream: &File, offset: u64) -> [u8; N] {
    let mut bytes = [0; N];
    stream.read_exact_at(&mut bytes, offset).unwrap();
    bytes
}

pub fn publish(stream: &File, pixels: &[f64]) {
    let bytes: Vec<u8> = pixels.iter().flat_map(|&pixel| (pixel as f32).to_le_bytes()).collect();
    let updates = (u64::from_le_bytes(read(stream, UPDATES)) + 1).to_le_bytes();
    for (bytes, offset) in [(&[1][..], WRITING), (&bytes, PIXELS), (&updates, UPDATES), (&[0], WRITING)] {
        stream.write_all_at(bytes, offset).unwrap();
    }
}

/// Calls `tick` again and again on another thread while `work` runs.
pub fn while_running<T>(mut tick: impl FnMut() + Send, work: impl FnOnce() -> T) -> T {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let stopped = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _stop = Stop(&stopped);
        scope.spawn(|| {
            while !stopped.load(SeqCst) {
                tick();
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        work()
    })
}

/// The tiny instrument's backend on the streams `dm` and `camera`, with more settings for that camera and for itself.
pub fn tiny_backend(folder: &Path, camera: &str, more: &str) -> String {
    format!(
        r#"Hardware(
            mirrors: [(driver: ImageStream(name: "dm", folder: {folder:?}, range: (-0.1, 0.1)), flat_voltage: Uniform(0), gain_nm: Uniform(1000), settle_s: 0)],
            camera: (driver: ImageStream(name: "camera", folder: {folder:?}, {camera})), {more})"#
    )
}

/// A camera whose frames come whenever a busy computer gets round to them.
const UNSTEADY: &str = "frame_s: 0.001, dead_time_s: 100";

pub fn open_tiny(folder: &Path, timeout_s: f64) -> Result<Box<dyn Backend>> {
    open(&tiny(""), &tiny_backend(folder, UNSTEADY, &format!("timeout_s: {timeout_s}")))
}

#[test]
fn a_hole_is_dug_although_two_frames_are_always_under_way() {
    let (bench, folder) = (Bench::exposing_for(0.002, ""), tempfile::tempdir().unwrap());
    let mirrors = ["dm0", "dm1"].map(|name| make(folder.path(), name, &blank(SIDE, SIDE)));
    let camera = make(folder.path(), "camera", &blank(FRAME.0, FRAME.1));
    let follow_mirrors = || {
        for (number, mirror) in mirrors.iter().enumerate() {
            let words: [u8; 4 * ACTUATORS] = read(mirror, PIXELS);
            bench.shape(number, |column, row| {
                1000.0 * f64::from(f32::from_le_bytes(words.as_chunks().0[row * SIDE + column]))
            });
        }
    };
    let mut under_way = VecDeque::new();
    let tick = || {
        follow_mirrors();
        under_way.push_back(bench.frame(0, 0.001));
        if under_way.len() == 2 {
            publish(&camera, &under_way.pop_front().unwrap());
        }
    };
    let stream = |name| format!("ImageStream(name: {name:?}, folder: {:?}", folder.path());
    let mirror = |name| {
        format!(
            "(driver: {}, range: (-1, 1)), flat_voltage: Uniform(0), gain_nm: Uniform(1000), settle_s: 0)",
            stream(name)
        )
    };
    let camera = format!("(driver: {}, {UNSTEADY}), bias_counts: Uniform({BIAS}))", stream("camera"));
    while_running(tick, || {
        bench.assert_digs(&format!("Hardware(mirrors: [{}, {}], camera: {camera})", mirror("dm0"), mirror("dm1")))
    });
}

#[test]
fn a_file_that_the_library_wrote_is_read() {
    let folder = tempfile::tempdir().unwrap();
    let (_mirror, camera) = (make(folder.path(), "dm", &blank(3, 3)), make(folder.path(), "camera", FROM_THE_LIBRARY));
    let mut backend = open_tiny(folder.path(), 10.0).unwrap();
    let counts = while_running(|| publish(&camera, &[]), || expose(&mut backend, 0, 0.001)).unwrap();
    assert_eq!(counts, (0..15).map(|pixel| f64::from(1000 * pixel + 7)).collect::<Vec<_>>());
}

#[test]
fn version_2_01_is_read_and_written() {
    let (folder, newer) = (tempfile::tempdir().unwrap(), |bytes: &[u8]| [b"2.01", &bytes[4..]].concat());
    let mirror = make(folder.path(), "dm", &newer(&blank(3, 3)));
    let camera = make(folder.path(), "camera", &newer(FROM_THE_LIBRARY));
    let mut backend = open_tiny(folder.path(), 10.0).unwrap();
    backend.set_mirrors(&Command::flat(9)).unwrap();
    assert_eq!(u64::from_le_bytes(read(&mirror, UPDATES)), 1);
    assert_eq!(while_running(|| publish(&camera, &[]), || expose(&mut backend, 0, 0.001)).unwrap()[2], 2007.0);
}

/// The count of updates follows the clock, as a camera's does however busy the computer is.
#[test]
fn the_length_of_frames_must_suit_the_time_between_them() {
    let folder = tempfile::tempdir().unwrap();
    let (_mirror, camera) = (make(folder.path(), "dm", &blank(3, 3)), make(folder.path(), "camera", FROM_THE_LIBRARY));
    let began = Instant::now();
    let at_100_hz = || camera.write_all_at(&(began.elapsed().as_millis() as u64 / 10).to_le_bytes(), UPDATES).unwrap();
    let first_frame = |frame_s: f64, dead_time_s: f64| {
        let camera = format!("frame_s: {frame_s}, dead_time_s: {dead_time_s}, skip_frames: 20");
        expose(&mut open(&tiny(""), &tiny_backend(folder.path(), &camera, "")).unwrap(), 0, frame_s)
    };
    while_running(at_100_hz, || {
        assert_fails(first_frame(0.1, 0.0), Device, "frames a second, which cannot each last 0.1 s");
        assert_fails(first_frame(0.002, 0.0), Device, "s apart, but `frame_s` is 0.002");
        // The second is a camera that spends most of its time reading out.
        for (frame_s, dead_time_s) in [(0.01, 0.0), (0.002, 0.016)] {
            assert_eq!(first_frame(frame_s, dead_time_s).unwrap()[1], 1007.0);
        }
    });
}

#[test]
fn a_12_bit_camera_in_a_wider_stream_is_seen_to_clip_although_its_dark_is_uneven() {
    let folder = tempfile::tempdir().unwrap();
    let (_mirror, camera) = (make(folder.path(), "dm", &blank(3, 3)), make(folder.path(), "camera", &blank(5, 3)));
    let bias = folder.path().join("bias.txt");
    std::fs::write(&bias, "1 2 3 4 5\n6 7 8 9 10\n11 12 13 14 15").unwrap();
    let settings =
        tiny_backend(folder.path(), UNSTEADY, "").replace("100))", &format!("100), bias_counts: File({bias:?}))"));
    let mut backend = open(&tiny(""), &settings).unwrap();
    // Once the level is known, a single pixel at it is saturated too.
    for clipped in [12, 1] {
        let raw: Vec<f64> =
            (0..15).map(|pixel| if pixel < clipped { 4095.0 } else { f64::from(1001 + pixel) }).collect();
        let expected: Vec<f64> = (0..15).map(|pixel| if pixel < clipped { f64::INFINITY } else { 3000.0 }).collect();
        let shot = Shot::new(0, Purpose::Unprobed, Default::default(), 0.003);
        let readout = while_running(|| publish(&camera, &raw), || backend.expose(&shot)).unwrap();
        assert_eq!((readout.counts, readout.reads), (expected, 3.0));
    }
}

#[test]
fn a_second_writer_on_a_mirrors_stream_ends_the_run_and_the_last_shape_can_still_be_sent() {
    let folder = tempfile::tempdir().unwrap();
    let (mirror, camera) = (make(folder.path(), "dm", &blank(3, 3)), make(folder.path(), "camera", &blank(5, 3)));
    let (mut backend, shape) = (open_tiny(folder.path(), 10.0).unwrap(), Command::from(vec![62.5; 9]));
    while_running(
        || publish(&camera, &[7.0; 15]),
        || {
            backend.set_mirrors(&shape).unwrap();
            assert_eq!(expose(&mut backend, 0, 0.001).unwrap(), [7.0; 15]);
            publish(&mirror, &[0.0; 9]);
            assert_fails(expose(&mut backend, 0, 0.001), Device, "another program writes to it");
        },
    );
    publish(&mirror, &[0.0; 9]);
    assert_fails(backend.set_mirrors(&shape), Device, "another program writes to it");
    backend.set_mirrors(&shape).unwrap();
    assert_eq!(f32::from_le_bytes(read(&mirror, PIXELS)), 0.0625);
}

#[test]
fn a_write_counts_posts_and_follows_a_stream_that_was_made_again() {
    let folder = tempfile::tempdir().unwrap();
    let (mirror, _camera) = (make(folder.path(), "dm", &blank(3, 3)), make(folder.path(), "camera", &blank(5, 3)));
    let mut backend = open_tiny(folder.path(), 10.0).unwrap();
    (0..12).for_each(|_| backend.set_mirrors(&vec![100.0; 9].into()).unwrap());
    let level = f64::from(f32::from_le_bytes(read(&mirror, PIXELS)));
    assert!((0.099_999..=0.1).contains(&level), "{level}");
    assert_eq!((u64::from_le_bytes(read(&mirror, UPDATES)), read(&mirror, WRITING)), (12, [0]));
    assert!((0..11).all(|semaphore| read(&mirror, 384 + 40 + 256 + 32 * semaphore) == 10_u32.to_le_bytes()));

    let mirror = make(folder.path(), "dm", &blank(3, 3));
    backend.set_mirrors(&Command::flat(9)).unwrap();
    assert_eq!(u64::from_le_bytes(read(&mirror, UPDATES)), 1);
    make(folder.path(), "dm", &blank(9, 1));
    assert_fails(backend.set_mirrors(&Command::flat(9)), Device, "another size or type");
}

#[test]
fn a_stalled_or_half_written_frame_is_not_used() {
    let folder = tempfile::tempdir().unwrap();
    let (_mirror, camera) = (make(folder.path(), "dm", &blank(3, 3)), make(folder.path(), "camera", FROM_THE_LIBRARY));
    let mut backend = open_tiny(folder.path(), 0.1).unwrap();
    assert_fails(expose(&mut backend, 0, 0.001), Transient, "camera.im.shm: ");
    camera.write_all_at(&[1], WRITING).unwrap();
    let mut updates = 1_u64..;
    let count = || camera.write_all_at(&updates.next().unwrap().to_le_bytes(), UPDATES).unwrap();
    assert_fails(while_running(count, || expose(&mut backend, 0, 0.001)), Transient, "camera.im.shm: ");
}

#[test]
fn a_ring_without_a_third_axis_is_a_plain_image() {
    let (folder, mut bytes) = (tempfile::tempdir().unwrap(), blank(3, 3));
    bytes[144..148].copy_from_slice(&0x20001_u32.to_le_bytes());
    let (mirror, _camera) = (make(folder.path(), "dm", &bytes), make(folder.path(), "camera", &blank(5, 3)));
    open_tiny(folder.path(), 10.0).unwrap().set_mirrors(&Command::flat(9)).unwrap();
    assert_eq!(u64::from_le_bytes(read(&mirror, UPDATES)), 1);
}

#[test]
fn a_layout_that_we_do_not_know_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(blank(5, 3).len(), 1856);
    make(folder.path(), "camera", &blank(5, 3));
    assert_fails(open_tiny(folder.path(), 1.0), Device, "cannot open");
    let changed = |offset: usize, byte: u8| [&blank(3, 3)[..offset], &[byte], &blank(3, 3)[offset + 1..]].concat();
    for (bytes, words) in [
        (changed(0, b'1'), "version is \"1.00\""),
        (changed(240, 0), "GPU"),
        (changed(136, 11), "complex"),
        (changed(136, 5), "integers"),
        ([blank(3, 3), vec![0; 16]].concat(), "do not add up"),
    ] {
        make(folder.path(), "dm", &bytes);
        assert_fails(open_tiny(folder.path(), 1.0), Device, words);
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_header_makes_a_write_panic_or_stray(
        changes in prop::collection::vec((prop_oneof![112..148_usize, 256..320_usize], prop_oneof![0..4_u8, any::<u8>()]), 1..6),
    ) {
        let (folder, mut bytes) = (tempfile::tempdir().unwrap(), blank(3, 3));
        changes.into_iter().for_each(|(offset, byte)| bytes[offset] = byte);
        make(folder.path(), "camera", &blank(5, 3));
        make(folder.path(), "dm", &bytes);
        let result = open_tiny(folder.path(), 10.0).and_then(|mut backend| backend.set_mirrors(&Command::flat(9)));
        prop_assert!(result.as_ref().err().is_none_or(|error| error.kind() == Device), "{result:?}");
    }
}
