//! A stream's camera and a wheel that answer INDI as MagAO-X's `stdCamera` and `stdMotionStage` do: there is no
//! `CONNECTION`, a number has a `target` and a `current`, and only changes are reported. The wheel also has the
//! momentary `stageGoto` and the `status` of SCoOB's `elliptecCtrl`.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use darkhole_core::ErrorKind::{Device, Input};
use darkhole_core::{Backend, Result};

use crate::assert_fails;
use crate::bench::{expose, open, tiny};
use crate::indi::{address, vector};
use crate::streams::{blank, make, publish, tiny_backend, while_running};

const FILTERS: [&str; 4] = ["r", "i", "z", "CH4"];
/// The wheel stops a little past its slot.
const OVERSHOOT: f64 = 0.003;

#[derive(Default)]
struct Devices {
    clients: Vec<TcpStream>,
    exposure_s: f64,
    /// An exposure that has been asked for, and the frames until the camera has it.
    next_exposure: Option<(f64, usize)>,
    exposures_asked: usize,
    slot: f64,
    next_slot: f64,
    /// A move is over, and reported so, even if it went nowhere.
    is_status_stale: bool,
}

impl Devices {
    fn number(verb: &str, name: &str, state: &str, current: f64, target: f64) -> String {
        vector(verb, "Number", name, state, &[("current", &current.to_string()), ("target", &target.to_string())])
    }

    /// The nearest filter's switch is on, also while the wheel passes it.
    fn wheel(&self, verb: &str) -> String {
        let state = if self.slot == self.next_slot { "Idle" } else { "Busy" };
        let nearest = FILTERS[self.slot.round() as usize - 1];
        let switches = FILTERS.map(|name| (name, if name == nearest { "On" } else { "Off" }));
        Self::number(verb, "filter", state, self.slot + OVERSHOOT, self.next_slot)
            .replace("'target'", "'target' min='1' max='4'")
            + &vector(verb, "Switch", "filterName", state, &switches)
            + &vector(verb, "Text", "status", state, &[("current", state)])
    }

    fn go_to(verb: &str, pressed: Option<&str>) -> String {
        let switches = FILTERS.map(|name| (name, if Some(name) == pressed { "On" } else { "Off" }));
        vector(verb, "Switch", "stageGoto", if pressed.is_some() { "Busy" } else { "Idle" }, &switches)
    }

    fn tell(&mut self, text: &str) {
        self.clients.retain_mut(|client| client.write_all(text.as_bytes()).is_ok());
    }

    fn answer(&mut self, request: &str) {
        let value = request.split("</one").next().unwrap().rsplit('>').next().unwrap();
        let now = self.exposure_s;
        if request.contains("getProperties") {
            self.tell(
                &(Self::number("def", "exptime", "Idle", now, now) + &self.wheel("def") + &Self::go_to("def", None)),
            );
        } else if request.contains(r#""exptime"><oneNumber name="target""#) {
            let wanted: f64 = value.parse().unwrap();
            self.tell(&["Busy", "Idle"].map(|state| Self::number("set", "exptime", state, now, wanted)).concat());
            self.next_exposure = Some(((wanted * 1e3).ceil() / 1e3, 5));
            self.exposures_asked += 1;
        } else if request.contains(r#""filter"><oneNumber name="target""#) {
            self.next_slot = value.parse().unwrap();
        } else if let Some(place) = FILTERS.iter().position(|name| request.contains(&format!("\"{name}\">On<"))) {
            self.next_slot = place as f64 + 1.0;
            if request.contains("stageGoto") {
                let moving = vector("set", "Text", "status", "Busy", &[("current", "Moving")]);
                self.tell(&(Self::go_to("set", Some(FILTERS[place])) + &moving + &Self::go_to("set", None)));
                self.is_status_stale = true;
            }
        }
    }

    /// Moves on by a frame, and gives its length and its counts: 1000 a second, times the slot.
    fn begin_frame(&mut self) -> (f64, f64) {
        if self.slot != self.next_slot {
            self.slot += 0.25_f64.copysign(self.next_slot - self.slot);
            self.tell(&self.wheel("set"));
        } else if std::mem::take(&mut self.is_status_stale) {
            self.tell(&self.wheel("set"));
        }
        match self.next_exposure.take() {
            Some((seconds, 0)) if seconds != self.exposure_s => {
                self.exposure_s = seconds;
                self.tell(&Self::number("set", "exptime", "Idle", seconds, seconds));
            }
            next => self.next_exposure = next.and_then(|(seconds, frames)| Some((seconds, frames.checked_sub(1)?))),
        }
        (self.exposure_s, 1000.0 * self.exposure_s * self.slot)
    }
}

/// Gives `work` the devices, and a way to open them with more settings for the exposure and for the wheel.
fn with_devices(work: impl FnOnce(&Mutex<Devices>, &dyn Fn(&str, &str) -> Result<Box<dyn Backend>>)) {
    let devices = Arc::new(Mutex::new(Devices { exposure_s: 0.001, slot: 1.0, next_slot: 1.0, ..Devices::default() }));
    let (listener, served) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::clone(&devices));
    let address = address(listener.local_addr().unwrap().port());
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let devices = Arc::clone(&served);
            client.set_nodelay(true).unwrap();
            devices.lock().unwrap().clients.push(client.try_clone().unwrap());
            let requests = BufReader::new(client).lines().map_while(|line| line.ok());
            std::thread::spawn(move || requests.for_each(|request| devices.lock().unwrap().answer(&request)));
        }
    });

    let folder = tempfile::tempdir().unwrap();
    let (_mirror, camera) = (make(folder.path(), "dm", &blank(3, 3)), make(folder.path(), "camera", &blank(5, 3)));
    let mut under_way = VecDeque::new();
    let take_frame = || {
        let (seconds, counts) = devices.lock().unwrap().begin_frame();
        std::thread::sleep(Duration::from_secs_f64(seconds));
        under_way.push_back(counts);
        if under_way.len() == 2 {
            publish(&camera, &[under_way.pop_front().unwrap(); 15]);
        }
    };
    let open = |exposure: &str, wheel: &str| {
        let (camera, wheel) =
            (format!("exposure: ({address}, {exposure})"), format!("filter: IndiWheel({address}, {wheel})"));
        open(&tiny("600, 700"), &tiny_backend(folder.path(), &camera, &wheel))
    };
    while_running(take_frame, || work(&devices, &open));
}

#[track_caller]
fn assert_counts(backend: &mut Box<dyn Backend>, band: usize, seconds: f64, expected: f64) {
    let counts = expose(backend, band, seconds).unwrap()[0];
    assert!((counts / expected - 1.0).abs() < 1e-6, "{counts} in {seconds} s, not {expected}");
}

#[test]
fn each_frame_has_its_own_exposure_and_filter_although_the_camera_rounds_and_is_late() {
    for wheel in [
        r#"property: "filter", slots: [1, 4]"#,
        r#"property: "filterName", names: ["r", "CH4"]"#,
        r#"property: "stageGoto", names: ["r", "CH4"]"#,
    ] {
        with_devices(|devices, open| {
            let mut backend = open("", wheel).unwrap();
            for (band, seconds) in [(0, 0.001), (0, 0.0075), (1, 0.0075), (1, 0.002), (0, 0.012)] {
                assert_counts(&mut backend, band, seconds, 1000.0 * seconds * [1.0, 4.0][band]);
            }
            assert_eq!(devices.lock().unwrap().exposures_asked, 3);
            // The shortest frame is given as it is.
            assert_counts(&mut backend, 0, 0.0, 1.0);
        });
    }
}

#[test]
fn an_exposure_that_someone_else_sets_is_not_taken_for_ours() {
    with_devices(|devices, open| {
        let mut backend = open(r#"property: "exptime.target""#, r#"property: "filter", slots: [2, 3]"#).unwrap();
        for frames_until in [0, 2, 4] {
            assert_counts(&mut backend, 0, 0.004, 8.0);
            devices.lock().unwrap().next_exposure = Some((0.009, frames_until));
            assert_counts(&mut backend, 0, 0.004, 8.0);
        }
    });
}

#[test]
fn frames_are_skipped_when_the_exposure_has_changed_and_come_back() {
    with_devices(|devices, open| {
        let mut backend = open("", r#"property: "filter", slots: [2, 3]"#).unwrap();
        assert_counts(&mut backend, 0, 0.004, 8.0);
        devices.lock().unwrap().next_exposure = Some((0.02, 0));
        while devices.lock().unwrap().exposure_s != 0.02 {
            std::thread::yield_now();
        }
        assert_counts(&mut backend, 0, 0.004, 8.0);
    });
}

#[test]
fn names_that_the_devices_lack_are_refused_with_those_that_they_have() {
    let slots = r#"property: "filter", slots: [1, 2]"#;
    with_devices(|_, open| {
        assert_fails(
            open(r#"property: "exptime.value""#, slots),
            Device,
            r#"no number value, but ["current", "target"]"#,
        );
        assert_fails(
            open("", r#"property: "filterName", names: ["r", "g"]"#),
            Device,
            r#"no switch "g", but ["CH4", "#,
        );
        assert_fails(open("", r#"property: "filterName", slots: [1, 2]"#), Device, "has no number");
        assert_fails(open("", &slots.replace('2', "5")), Device, "slots 1 to 4, but no slot 5");
        assert_fails(open("", &format!(r#"{slots}, names: ["r", "i"]"#)), Input, "filter.names");
        assert_fails(open(r#"property: """#, slots), Input, "camera.driver.exposure.property");
    });
}
