//! Boston Micromachines' mirrors, through the DM SDK (`BmcApi.h`).
#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_char, c_int};
use std::ptr::null;
use std::time::Duration;

use darkhole_core::settings::Location;
use darkhole_core::{Error, ErrorKind, Plugin, Result, Setup};

use super::library::{Search, c_string, functions};
use super::not_open;
use crate::hardware::{Device, MirrorDriver};

const SEARCH: Search = Search {
    variable: "DARKHOLE_BOSTON_LIBRARY",
    usual: if cfg!(windows) {
        &["BMC2.dll", "BMC.dll", "BMC3.dll", "BMC4.dll"]
    } else {
        &[
            "libBMC.so.3",
            "libBMC.so",
            "libBMC.so.4",
            "/opt/Boston Micromachines/lib/libBMC.so",
            "/opt/Boston Micromachines/lib/libBMC.so.4",
        ]
    },
    companions: if cfg!(windows) { &["BMC_PCIeAPI", "BMC_USBAPI"] } else { &["libBMC_PCIeAPI", "libBMC_USBAPI"] },
};
const MAX_ACTUATORS: usize = 4096;
const MAX_PATH_BYTES: usize = 259;
/// `ERR_TIMEOUT`, `ERR_PCIE_BURST`, `ERR_USB_READ` and `ERR_USB_WRITE`.
const PASSING_FAULTS: [c_int; 4] = [12, 17, 33, 34];

/// The SDK's `struct DM`. It has 17792 bytes; the rest is room for later releases to grow.
#[repr(C, align(8))]
struct Dm {
    driver_type: u32,
    device_id: u32,
    modes: [u32; 5],
    actuator_count: u32,
    rest: [u8; 1 << 17],
}

functions! {
    struct Api {
        open = BMCOpen(*mut Dm, *const c_char) -> c_int;
        load_map = BMCLoadMap(*mut Dm, *const c_char, *mut u32) -> c_int;
        set_array = BMCSetArray(*mut Dm, *const f64, *const u32) -> c_int;
        clear_array = BMCClearArray(*mut Dm) -> c_int;
        close = BMCClose(*mut Dm) -> c_int;
        error_string = BMCErrorString(c_int) -> *const c_char;
    }
}

darkhole_core::settings! {
    /// A Boston Micromachines driver, whose levels run from 0 to 1.
    pub struct BostonSettings {
        /// The 11 characters that name its profile, such as "25CW018#008".
        serial: String,
        /// The SDK's library, if it is not in a usual place or named by DARKHOLE_BOSTON_LIBRARY.
        library: Option<Location> = None,
        /// The folder of profiles, if not the SDK's own.
        profiles: Option<Location> = None,
        /// Which PCIe card, counted from 1, if there are several.
        card: Option<u32> = None => 1..=255,
        /// Says that 0 V at the end is intended. The SDK zeroes the mirror on closing either way; without this, a
        /// warning says so.
        zero_on_close: bool = false,
    }
}

struct Boston {
    settings: BostonSettings,
    serial: CString,
    profiles: Option<CString>,
    connection: Option<Connection>,
}

struct Connection {
    api: Api,
    dm: *mut Dm,
    channels: usize,
}

// SAFETY: only the SDK and the owner of the connection use the block behind the pointer.
unsafe impl Send for Connection {}

darkhole_core::register!(MirrorDriver: Boston);

impl Plugin for Boston {
    type Settings = BostonSettings;

    fn build(settings: &BostonSettings, _setup: &Setup) -> Result<Self> {
        if settings.serial.len() != 11 {
            return Err(Error::input(format!("{:?} does not have 11 characters", settings.serial))
                .advise("give the name of the mirror's profile without `.dm`, such as \"25CW018#008\"")
                .within("serial"));
        }
        let profiles = settings.profiles.as_ref().map(|folder| folder.as_os_str().as_encoded_bytes());
        if profiles.is_some_and(|folder| folder.len() > MAX_PATH_BYTES) {
            return Err(Error::input("the path is too long for the SDK").advise("move the folder").within("profiles"));
        }
        Ok(Self {
            serial: c_string(settings.serial.to_ascii_uppercase(), "serial")?,
            profiles: profiles.map(|folder| c_string(folder, "profiles")).transpose()?,
            settings: settings.clone(),
            connection: None,
        })
    }
}

impl Api {
    fn check(&self, call: &str, code: c_int) -> Result<()> {
        if code == 0 {
            return Ok(());
        }
        // SAFETY: the SDK gives a static string.
        let text = unsafe { (self.error_string)(code).as_ref().map(|text| CStr::from_ptr(text).to_string_lossy()) };
        let kind = if PASSING_FAULTS.contains(&code) { ErrorKind::Transient } else { ErrorKind::Device };
        Err(Error::new(kind, format!("{call} failed with code {code} ({})", text.unwrap_or_default().trim())))
    }
}

impl Device for Boston {
    fn name(&self) -> String {
        format!("the Boston Micromachines driver {}", self.serial.to_string_lossy())
    }

    fn open(&mut self, _timeout: Duration) -> Result<()> {
        let library = SEARCH.load(self.settings.library.as_ref())?;
        let api = Api::load(&library)?;
        let device_id = self.settings.card.unwrap_or(0);
        // The SDK may keep pointers to both blocks, so they are never moved or freed.
        let dm =
            Box::into_raw(Box::new(Dm { driver_type: 0, device_id, modes: [0; 5], actuator_count: 0, rest: [0; _] }));
        let table = Vec::leak(vec![0_u32; MAX_ACTUATORS]).as_mut_ptr();
        // SAFETY: the calls come in the order that the header gives, with a zeroed struct and a table of the greatest
        // size.
        unsafe {
            if let Some(folder) = &self.profiles {
                let set_path: unsafe extern "C" fn(*mut Dm, *const c_char) -> c_int =
                    library.function("BMCSetProfilesPath")?;
                api.check("BMCSetProfilesPath", set_path(dm, folder.as_ptr()))?;
            }
            api.check("BMCOpen", (api.open)(dm, self.serial.as_ptr())).map_err(|error| {
                error.advise(
                    "check that the driver is on, that no other program has it, and that its profile is installed",
                )
            })?;
            let channels = (*dm).actuator_count as usize;
            self.connection = Some(Connection { api, dm, channels });
            if !(1..=MAX_ACTUATORS).contains(&channels) {
                return Err(Error::device(format!("the SDK reports {channels} actuators"))
                    .advise("check its profile; this release of the SDK may also lay out `struct DM` in another way"));
            }
            api.check("BMCLoadMap", (api.load_map)(dm, null(), table))
        }
    }

    fn close(&mut self) -> Result<()> {
        let Some(Connection { api, dm, .. }) = self.connection.take() else { return Ok(()) };
        // SAFETY: the struct is open, and is not used again.
        let (cleared, closed) =
            unsafe { (if self.settings.zero_on_close { (api.clear_array)(dm) } else { 0 }, (api.close)(dm)) };
        api.check("BMCClearArray", cleared).and(api.check("BMCClose", closed))
    }
}

impl MirrorDriver for Boston {
    fn range(&self) -> (f64, f64) {
        (0.0, 1.0)
    }

    fn channels(&self) -> usize {
        self.connection.as_ref().map_or(0, |connection| connection.channels)
    }

    fn warnings(&self) -> Vec<String> {
        Vec::from_iter((!self.settings.zero_on_close).then(|| {
            format!(
                "closing {} sets every actuator to 0 V, so the last shape will not stay; `darkhole hold` puts a run's \
                 shape back and keeps it there, and `zero_on_close: true` ends this warning",
                self.name()
            )
        }))
    }

    fn send(&mut self, levels: &[f64]) -> Result<()> {
        let Connection { api, dm, .. } =
            self.connection.as_ref().filter(|open| open.channels == levels.len()).ok_or_else(not_open)?;
        // SAFETY: the SDK reads one level for each actuator, and a null table means the map loaded last.
        api.check("BMCSetArray", unsafe { (api.set_array)(*dm, levels.as_ptr(), null()) })
    }
}
