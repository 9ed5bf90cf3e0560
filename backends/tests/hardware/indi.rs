//! INDI's camera and wheel, against a stand-in server on the loopback interface.

use std::io::{BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use base64::Engine;
use darkhole_core::ErrorKind::{Device, Plugin, Transient};
use darkhole_core::array::{Image, write_fits_to};
use darkhole_core::{Backend, Result};
use proptest::prelude::*;
use proptest::sample::Index;

use crate::bench::{BIAS, Bench, FRAME, SIDE, expose, open, tiny};
use crate::libraries::BOSTON;
use crate::stand_in::StandIn;
use crate::{assert_fails, seeded};

/// One message about a property, with the single quotes and padding that servers use.
pub fn vector(verb: &str, kind: &str, name: &str, state: &str, members: &[(&str, &str)]) -> String {
    let tag = if verb == "def" { "def" } else { "one" };
    let member =
        |(name, value): &(&str, &str)| format!("  <{tag}{kind} name='{name}'>\n   {value}\n  </{tag}{kind}>\n");
    let members: String = members.iter().map(member).collect();
    format!("<{verb}{kind}Vector device='R&amp;D' name='{name}' state='{state}'>\n{members}</{verb}{kind}Vector>\n")
}

fn exposure(state: &str) -> String {
    vector("set", "Number", "CCD_EXPOSURE", state, &[("CCD_EXPOSURE_VALUE", "0")])
}

fn blob(size: (usize, usize), counts: &[f64]) -> String {
    let mut bytes = Vec::new();
    write_fits_to(&mut bytes, &[Image::new(&[size.1, size.0], counts)]).unwrap();
    let text = base64::engine::general_purpose::STANDARD.encode(&bytes);
    let lines = text.as_bytes().chunks(72).map(String::from_utf8_lossy).collect::<Vec<_>>().join("\n");
    vector("set", "BLOB", "CCD1", "Ok", &[("CCD1", &lines)]).replace("<oneBLOB", "<oneBLOB format='.fits'")
}

fn whole_exposure(size: (usize, usize), counts: &[f64]) -> String {
    [
        exposure("Busy"),
        "<message device='R&amp;D' message='[ERROR] no stars & no gsc'/>".into(),
        blob(size, counts),
        exposure("Ok"),
    ]
    .concat()
}

/// Serves one device that is both a camera and a wheel. `answer` gets the slot and the seconds of each exposure. The
/// server hangs up after an answer that ends with a form feed.
///
/// The camera reads only its whole sensor. Each client finds it set to take darks, and is told so last and late.
fn serve(size: (usize, usize), answer: impl Fn(usize, f64) -> String + Send + Sync + 'static) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (port, shared) = (listener.local_addr().unwrap().port(), Arc::new((answer, AtomicUsize::new(1))));
    let talk = move |mut stream: TcpStream, answer: &dyn Fn(usize, f64) -> String, slot: &AtomicUsize| {
        let (width, height, mut images_wanted) = (size.0.to_string(), size.1.to_string(), false);
        let mut is_dark = true;
        stream.set_nodelay(true).unwrap();
        for request in BufReader::new(stream.try_clone().unwrap()).lines().map_while(|line| line.ok()) {
            let value = request.split("</one").next().unwrap().rsplit('>').next().unwrap();
            let reply = if request.contains("getProperties") {
                vector("def", "Switch", "CONNECTION", "Idle", &[("CONNECT", "Off")]).repeat(2)
            } else if request.contains("CONNECTION") {
                let early = [
                    vector("set", "Switch", "CONNECTION", "Ok", &[("CONNECT", "On")]),
                    vector("def", "Number", "CCD_EXPOSURE", "Idle", &[("CCD_EXPOSURE_VALUE", "1")]),
                    vector("def", "Number", "CCD_INFO", "Idle", &[("CCD_MAX_X", "0"), ("CCD_MAX_Y", "0")]),
                    vector(
                        "def",
                        "Number",
                        "CCD_FRAME",
                        "Idle",
                        &[("X", "0"), ("Y", "0"), ("WIDTH", &width), ("HEIGHT", &height)],
                    )
                    .replace("state=", "perm='ro' state="),
                    vector("def", "Number", "FILTER_SLOT", "Idle", &[("FILTER_SLOT_VALUE", "1:00:00")]),
                    vector("def", "BLOB", "CCD1", "Idle", &[("CCD1", "")]),
                    vector("set", "Number", "CCD_INFO", "Ok", &[("CCD_MAX_X", &width), ("CCD_MAX_Y", &height)]),
                ];
                let _ = stream.write_all(early.concat().as_bytes());
                std::thread::sleep(std::time::Duration::from_millis(5));
                vector("def", "Switch", "CCD_FRAME_TYPE", "Idle", &[("FRAME_LIGHT", "Off"), ("FRAME_DARK", "On")])
                    + &vector("def", "Switch", "UPLOAD_MODE", "Idle", &[("UPLOAD_CLIENT", "On")])
            } else if request.contains("FRAME_LIGHT") {
                is_dark = false;
                vector("set", "Switch", "CCD_FRAME_TYPE", "Ok", &[("FRAME_LIGHT", "On"), ("FRAME_DARK", "Off")])
            } else if request.contains("CCD_EXPOSURE_VALUE") && is_dark {
                whole_exposure(size, &vec![-1.0; size.0 * size.1])
            } else if request.contains("FILTER_SLOT") {
                let _ = stream.write_all(
                    vector("set", "Number", "FILTER_SLOT", "Busy", &[("FILTER_SLOT_VALUE", value)]).as_bytes(),
                );
                std::thread::sleep(std::time::Duration::from_millis(2));
                slot.store(value.parse().unwrap(), SeqCst);
                vector("set", "Number", "FILTER_SLOT", "Ok", &[("FILTER_SLOT_VALUE", value)])
            } else if request.contains("CCD_EXPOSURE_VALUE") && images_wanted {
                answer(slot.load(SeqCst), value.parse().unwrap())
            } else {
                images_wanted |= request.contains(">Also<");
                String::new()
            };
            if stream.write_all(reply.as_bytes()).is_err() || reply.ends_with('\u{c}') {
                let _ = stream.shutdown(Shutdown::Both);
            }
        }
    };
    std::thread::spawn(move || {
        for stream in listener.incoming() {
            let shared = Arc::clone(&shared);
            std::thread::spawn(move || talk(stream.unwrap(), &shared.0, &shared.1));
        }
    });
    port
}

pub fn address(port: u16) -> String {
    format!(r#"device: "R&D", host: "127.0.0.1", port: {port}"#)
}

/// The tiny instrument on a sensor of 8 × 4.
fn open_tiny(stand_in: &StandIn, port: u16, timeout_s: f64) -> Result<Box<dyn Backend>> {
    let mirror = format!("({BOSTON}, flat_voltage: Uniform(0), gain_nm: Uniform(1))");
    let settings =
        format!("Hardware(mirrors: [{mirror}], camera: (driver: Indi({})), timeout_s: {timeout_s})", address(port));
    open(&tiny(""), &stand_in.fill(&settings))
}

#[test]
fn a_camera_and_a_wheel_dig_a_hole_in_two_bands() {
    let bench = Bench::new("590, 680");
    let (light, mirrors) = (bench.clone(), bench.clone());
    let port = serve(FRAME, move |slot, seconds| whole_exposure(FRAME, &light.frame(usize::from(slot == 2), seconds)));
    let stand_in = StandIn::new(move |event, data| {
        for mirror in (0..2).filter(|_| event == "BMCSetArray") {
            mirrors.shape(mirror, |column, row| 1000.0 * (data[1024 * mirror + row * SIDE + column] - 0.5));
        }
        0
    });
    let mirror = format!("({BOSTON}, flat_voltage: Uniform(0.5), gain_nm: Uniform(1000), settle_s: 0)");
    bench.assert_digs(&stand_in.fill(&format!(
        "Hardware(mirrors: [{mirror}, {}], camera: (driver: Indi({address}), bias_counts: Uniform({BIAS})), filter: IndiWheel({address}, slots: [5, 2]))",
        mirror.replace("first_channel: 0", "first_channel: 1024"),
        address = address(port)
    )));
}

#[test]
fn a_camera_without_regions_gives_the_middle_of_its_whole_sensor() {
    let counts: Vec<f64> = (0..85 * 43).map(f64::from).collect();
    let (port, stand_in) = (serve((85, 43), move |_, _| whole_exposure((85, 43), &counts)), StandIn::new(|_, _| 0));
    let middle: Vec<f64> = (20..23).flat_map(|row| (40..45).map(move |column| f64::from(85 * row + column))).collect();
    assert_eq!(expose(&mut open_tiny(&stand_in, port, 5.0).unwrap(), 0, 0.01).unwrap(), middle);
}

#[test]
fn each_fault_is_reported_and_the_next_exposure_is_a_fresh_one() {
    let faults = [
        (
            exposure("Alert").replace("state=", "message='too hot' state="),
            Transient,
            "CCD_EXPOSURE failed: \"too hot\"",
        ),
        (exposure("Busy") + &exposure("Idle"), Transient, "aborted"),
        (exposure("Busy") + "<delProperty device='R&amp;D'/>", Transient, "disconnected"),
        (exposure("Busy") + "<setBLOBVector dev\u{c}", Transient, "broke off"),
        (exposure("Busy"), Transient, "R&D"),
        (whole_exposure((4, 8), &[0.0; 32]), Transient, "where 4 x 8 are needed"),
        (whole_exposure((8, 4), &[0.0; 32]).replace(".fits", ".bin.z"), Device, "send FITS"),
        ("<html><body><p>".to_owned(), Device, "not INDI"),
    ];
    let (replies, count) = (faults.clone().map(|fault| fault.0), AtomicUsize::new(0));
    let port = serve((8, 4), move |_, _| match count.fetch_add(1, SeqCst) {
        number if number % 2 == 0 => replies[number / 2].clone(),
        // The end of an older exposure comes first.
        number => blob((8, 4), &[-1.0; 32]) + &exposure("Ok") + &whole_exposure((8, 4), &[(number / 2) as f64; 32]),
    });
    let stand_in = StandIn::new(|_, _| 0);
    let mut backend = open_tiny(&stand_in, port, 1.0).unwrap();
    for (number, (_, kind, words)) in faults.into_iter().enumerate() {
        assert_fails(expose(&mut backend, 0, 0.01), kind, words);
        assert_eq!(expose(&mut backend, 0, 0.01).unwrap(), [number as f64; 15]);
    }
}

#[test]
fn no_reply_makes_the_client_panic() {
    let reply = Arc::new(std::sync::Mutex::new(String::new()));
    let (shared, stand_in) = (Arc::clone(&reply), StandIn::new(|_, _| 0));
    let port = serve((8, 4), move |_, _| shared.lock().unwrap().clone() + "\u{c}");
    let piece = "<|>|/|'|&|=|<!--|<!\\[CDATA\\[|<\\?|&#x0;|<a>|</a>|<a/>| len='9'| min='2' max='1'|é|[ -~]{0,3}";
    proptest!(seeded(), |(changes in prop::collection::vec((any::<Index>(), any::<bool>(), piece), 1..4))| {
        let mut bytes = whole_exposure((8, 4), &[0.0; 32]).into_bytes();
        for (place, near_start, piece) in changes {
            // The markup lies at the two ends, around the image.
            let place = if near_start { place.index(600) } else { bytes.len() - 1 - place.index(250) };
            bytes.splice(place..=place, piece.into_bytes());
        }
        *reply.lock().unwrap() = String::from_utf8_lossy(&bytes).into_owned();
        let result = expose(&mut open_tiny(&stand_in, port, 10.0).unwrap(), 0, 0.01);
        prop_assert!(result.as_ref().err().is_none_or(|error| error.kind() != Plugin), "{result:?}");
    });
}
