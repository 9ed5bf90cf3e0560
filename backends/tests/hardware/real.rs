//! The real software, as far as it runs without hardware. docs/hardware.md says how to run these.
#![cfg(all(target_os = "linux", target_env = "gnu"))]
#![allow(unsafe_code)]

use std::ffi::{CStr, OsStr, c_char, c_int, c_long};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use darkhole_core::ErrorKind::{Device, Transient};

use crate::assert_fails;
use crate::bench::{WIDE, build, expose, open, setup, tiny};
use crate::libraries::BOSTON;
use crate::stand_in::StandIn;
use crate::streams::{open_tiny, while_running};

fn variable(name: &str) -> PathBuf {
    std::env::var_os(name).unwrap_or_else(|| panic!("set {name}")).into()
}

/// Whether this is the test's second, inner run.
fn is_inner() -> bool {
    std::env::var_os("DARKHOLE_INNER_TEST").is_some()
}

/// Runs the present test again in a process of its own, behind `launcher` and with these variables.
fn run_again(launcher: &[&str], variables: &[(&str, &Path)]) {
    let mut command = Command::new("env");
    command.args(launcher).arg(std::env::current_exe().unwrap());
    command.args(["--ignored", "--nocapture", "--exact", std::thread::current().name().unwrap()]);
    let output = command
        .env("DARKHOLE_INNER_TEST", "1")
        .envs(variables.iter().copied())
        .stderr(Stdio::inherit())
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && text.contains("1 passed"), "{text}");
}

#[test]
#[ignore = "needs DARKHOLE_TEST_ALPAO: a folder with libasdk.so, libait_sim.so and the data file BAX390"]
fn alpao_opens_sends_and_explains_a_failed_start() {
    let vendor = variable("DARKHOLE_TEST_ALPAO");
    if !is_inner() {
        // The configuration is ours: a vendor's may name a real interface.
        let folder = tempfile::tempdir().unwrap();
        for (serial, interface) in [("BAX390", "sim"), ("BAX391", "absent")] {
            std::fs::copy(vendor.join("BAX390"), folder.path().join(serial)).unwrap();
            std::fs::write(folder.path().join(format!("{serial}.acfg")), format!("interface {interface}")).unwrap();
        }
        let library = vendor.join("libasdk.so");
        return run_again(
            &[],
            &[("ACECFG", folder.path()), ("LD_LIBRARY_PATH", &vendor), ("DARKHOLE_ALPAO_LIBRARY", &library)],
        );
    }
    let (stand_in, setup) = (
        StandIn::new(|_, _| 0),
        setup(&format!("(actuators: 11, pitch_um: 1000, circle_pitches: 11, {WIDE})"), (5, 3), ""),
    );
    let start = |driver: &str| {
        let mirror = format!("(driver: Alpao({driver}), flat_voltage: Uniform(0), gain_nm: Uniform(3000))");
        open(&setup, &stand_in.fill(&format!("Hardware(mirrors: [{mirror}], camera: (driver: Zwo(LIBRARY)))")))
    };
    assert_fails(start(r#"serial: "BAX391""#), Device, "code 32");
    assert_fails(start(r#"serial: "BAX392""#), Device, "code 39");
    for zero in [false, true] {
        let mut backend = start(&format!(r#"serial: "BAX390", zero_on_close: {zero}"#)).unwrap();
        backend.set_mirrors(&vec![300.0; 121].into()).and_then(|()| backend.close()).unwrap();
    }
}

#[test]
#[ignore = "needs DARKHOLE_TEST_ZWO: the path of libASICamera2.so, with no camera plugged in"]
fn zwo_has_every_function_and_finds_no_camera() {
    let (stand_in, library) = (StandIn::new(|_, _| 0), variable("DARKHOLE_TEST_ZWO"));
    let mirror = format!("({BOSTON}, flat_voltage: Uniform(0), gain_nm: Uniform(1))");
    let settings = format!("Hardware(mirrors: [{mirror}], camera: (driver: Zwo(library: {library:?})))");
    assert_fails(open(&tiny(""), &stand_in.fill(&settings)), Device, "no camera is connected");
}

/// A stream that the library made, with its `IMAGE` struct.
struct Image(&'static libloading::Library, Box<[usize; 512]>);

impl Image {
    fn create(
        library: &'static libloading::Library,
        name: &CStr,
        size: &[u32],
        datatype: u8,
        kind: u64,
        history: u32,
    ) -> Self {
        type Create = extern "C" fn(
            *mut usize,
            *const c_char,
            c_long,
            *const u32,
            u8,
            i8,
            c_int,
            c_int,
            c_int,
            u64,
            u32,
        ) -> c_int;
        let mut image = Self(library, Box::new([0; _]));
        let create: Create = image.function("createIm_gpu");
        assert_eq!(
            create(
                image.1.as_mut_ptr(),
                name.as_ptr(),
                size.len() as c_long,
                size.as_ptr(),
                datatype,
                -1,
                1,
                10,
                3,
                kind,
                history
            ),
            0
        );
        image
    }

    fn function<F: Copy>(&self, name: &str) -> F {
        // SAFETY: each caller follows ImageStreamIO.h.
        *unsafe { self.0.get(format!("ImageStreamIO_{name}")) }.unwrap()
    }

    /// Calls a function of the image and one index.
    fn call(&mut self, name: &str, index: c_long) -> c_int {
        self.function::<extern "C" fn(*mut usize, c_long) -> c_int>(name)(self.1.as_mut_ptr(), index)
    }

    fn metadata(&self, offset: usize) -> *mut u64 {
        (self.1[120 / 8] + offset) as _
    }

    fn pixels<T>(&self, first: usize) -> *mut T {
        (self.1[128 / 8] as *mut T).wrapping_add(first)
    }
}

#[test]
#[ignore = "needs DARKHOLE_TEST_IMAGESTREAMIO: the path of libImageStreamIO.so, version 2.00"]
fn imagestreamio_reads_our_commands_and_we_read_its_frames() {
    if !is_inner() {
        return run_again(&[], &[("MILK_SHM_DIR", tempfile::tempdir().unwrap().path())]);
    }
    // SAFETY: the library is the one that the tester named.
    let library =
        &*Box::leak(Box::new(unsafe { libloading::Library::new(variable("DARKHOLE_TEST_IMAGESTREAMIO")) }.unwrap()));
    // A plain image, one with a history, a ring of slices through time, and a ring without slices.
    for (slices, kind, history) in [(None, 2, 0), (None, 2, 3), (Some(4), 0x20001, 0), (None, 0x20001, 0)] {
        let size = |width, height| [width, height].into_iter().chain(slices).collect::<Vec<u32>>();
        let slice_of = |update: usize| update % slices.unwrap_or(1) as usize;
        let mut mirror = Image::create(library, c"dm", &size(3, 3), 9, kind, history);
        let mut camera = Image::create(library, c"camera", &size(5, 3), 3, kind, history);
        let mut backend = open_tiny(&variable("MILK_SHM_DIR"), 10.0).unwrap();

        for update in 1..=5 {
            let waiting = std::thread::spawn(move || (mirror.call("semwait", 4), mirror));
            std::thread::sleep(Duration::from_millis(20));
            backend.set_mirrors(&(0..9).map(|actuator| (actuator + update) as f64).collect()).unwrap();
            let woken;
            (woken, mirror) = waiting.join().unwrap();
            // SAFETY: the library has mapped the stream.
            let (updates, level) =
                unsafe { (mirror.metadata(264).read(), mirror.pixels::<f32>(9 * slice_of(update) + 7).read()) };
            assert_eq!((woken, updates as usize, mirror.call("semvalue", 9) as usize), (0, update, update));
            assert!((level - (7 + update) as f32 / 1000.0).abs() < 1e-8);
        }

        let mut updates = 1..;
        let tick = || {
            let slice = slice_of(updates.next().unwrap());
            // SAFETY: as above. The slice before is spoilt, so that reading the wrong one shows.
            unsafe {
                camera.metadata(288).cast::<u8>().write_volatile(1);
                camera.pixels::<u16>(0).write_bytes(0, 15 * slices.unwrap_or(1) as usize);
                (0..15).for_each(|pixel| camera.pixels::<u16>(15 * slice + pixel).write_volatile(100 + pixel as u16));
                camera.metadata(272).write_volatile(slice as u64);
            }
            camera.call("UpdateIm", 0);
        };
        let counts = while_running(tick, || expose(&mut backend, 0, 0.004)).unwrap();
        assert_eq!(counts, (100..115).map(|counts| f64::from(4 * counts)).collect::<Vec<_>>());
    }
}

struct Server(Child);

impl Server {
    fn start() -> Self {
        let mut command = Command::new("indiserver");
        command.args(["-r", "0", "indi_simulator_ccd", "indi_simulator_wheel"]).stderr(Stdio::null());
        let server = Self(command.spawn().unwrap());
        set_property("CCD Simulator.POLLING_PERIOD.PERIOD_MS=50");
        server
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// Changes a property as another client would, once the server has it.
fn set_property(assignment: impl AsRef<OsStr>) {
    let attempt = |_| {
        std::thread::sleep(Duration::from_millis(200));
        Command::new("indi_setprop").arg(&assignment).status().unwrap().success()
    };
    assert!((0..50).any(attempt));
}

#[test]
#[ignore = "needs indiserver with its simulators, ip, and the right to make a network namespace"]
fn indiserver_gives_frames_turns_its_wheel_and_may_restart() {
    // indiserver listens on every interface, so it gets a network with none but the loopback.
    if !is_inner() {
        let launcher = ["unshare", "--map-root-user", "--net", "sh", "-c", "ip link set lo up && exec \"$@\"", "sh"];
        return run_again(&launcher, &[("HOME", tempfile::tempdir().unwrap().path())]);
    }
    let (stand_in, server) = (StandIn::new(|_, _| 0), Server::start());
    let settings = stand_in.fill(&format!(
        r#"Hardware(mirrors: [({BOSTON}, flat_voltage: Uniform(0), gain_nm: Uniform(1))],
            camera: (driver: Indi(device: "CCD Simulator"), corner_pixel: (1201, 903)),
            filter: IndiWheel(device: "Filter Simulator", slots: [3, 2]))"#
    ));
    let setup = setup(&format!("(actuators: 3, pitch_um: 3000, {WIDE})"), (65, 41), "600, 670");
    assert_fails(open(&setup, &settings.replace("[3, 2]", "[3, 99]")), Device, "no slot 99");
    assert_fails(open(&setup, &settings.replace("1201", "1216")), Device, "1280 x 1024 pixels, which do not hold");
    let mut backend = build(&setup, &settings).unwrap();
    backend.open().unwrap();
    let get = |property: &str| Command::new("indi_getprop").args(["-1", property]).output().unwrap().stdout;
    let mean = |counts: Vec<f64>| counts.iter().sum::<f64>() / (65.0 * 41.0);

    let dark = mean(expose(&mut backend, 0, 0.05).unwrap());
    assert_eq!(get("Filter Simulator.FILTER_SLOT.FILTER_SLOT_VALUE").trim_ascii(), b"3");
    // Another program raises the black level, bins, compresses and starts a long exposure.
    for change in [
        "CCD_OFFSET.OFFSET=500",
        "CCD_BINNING.HOR_BIN;VER_BIN=2;2",
        "CCD_COMPRESSION.INDI_ENABLED=On",
        "CCD_EXPOSURE.CCD_EXPOSURE_VALUE=900",
    ] {
        set_property(format!("CCD Simulator.{change}"));
    }
    let raised = mean(expose(&mut backend, 1, 0.05).unwrap());
    assert!((raised - dark - 500.0).abs() < 2.0, "{dark}, {raised}");
    assert_eq!(get("Filter Simulator.FILTER_SLOT.FILTER_SLOT_VALUE").trim_ascii(), b"2");

    drop(server);
    assert_fails(expose(&mut backend, 1, 0.05), Transient, "INDI server");
    assert_fails(expose(&mut backend, 1, 0.05), Transient, "cannot reach an INDI server");
    let _server = Server::start();
    assert!(mean(expose(&mut backend, 1, 0.05).unwrap()).is_finite());
}
