//! ALPAO's mirrors, through the SDK's C wrapper (`asdkWrapper.h`).
#![allow(unsafe_code)]

use std::ffi::{CString, c_char, c_int, c_void};
use std::time::Duration;

use darkhole_core::settings::Location;
use darkhole_core::{Error, ErrorKind, Plugin, Result, Setup};

use super::library::{Search, c_string, functions, text_in};
use super::not_open;
use crate::hardware::{Device, MirrorDriver};

const SEARCH: Search = Search {
    variable: "DARKHOLE_ALPAO_LIBRARY",
    usual: if cfg!(windows) { &["ASDK.dll"] } else { &["libasdk.so"] },
    companions: &[],
};
/// `DOTimeOut`, `DITimeOut` and `AckTimeOut`.
const PASSING_FAULTS: [u32; 3] = [258, 259, 269];

functions! {
    struct Api {
        init = asdkInit(*const c_char) -> *mut c_void;
        send = asdkSend(*mut c_void, *const f64) -> c_int;
        get = asdkGet(*mut c_void, *const c_char, *mut f64) -> c_int;
        set = asdkSet(*mut c_void, *const c_char, f64) -> c_int;
        reset = asdkReset(*mut c_void) -> c_int;
        release = asdkRelease(*mut c_void) -> c_int;
        last_error = asdkGetLastError(*mut u32, *mut u8, usize) -> c_int;
    }
}

darkhole_core::settings! {
    /// An ALPAO mirror, whose levels run from −1 to 1. The SDK finds its files through the variable ACECFG.
    pub struct AlpaoSettings {
        /// Its serial name, such as "BAX390".
        serial: String,
        /// The SDK's library, if it is not in a usual place or named by DARKHOLE_ALPAO_LIBRARY.
        library: Option<Location> = None,
        /// Sets every channel to 0 at the end, instead of leaving the last shape.
        zero_on_close: bool = false,
    }
}

struct Alpao {
    settings: AlpaoSettings,
    serial: CString,
    connection: Option<Connection>,
}

struct Connection {
    api: Api,
    handle: *mut c_void,
    /// 0 until the handle is known to be valid. Sending to an invalid one crashes the process.
    channels: usize,
}

// SAFETY: only the owner of the connection uses the handle.
unsafe impl Send for Connection {}

darkhole_core::register!(MirrorDriver: Alpao);

impl Plugin for Alpao {
    type Settings = AlpaoSettings;

    fn build(settings: &AlpaoSettings, _setup: &Setup) -> Result<Self> {
        if settings.serial.trim().is_empty() {
            return Err(Error::input("it is empty")
                .advise("give the mirror's name, such as \"BAX390\"")
                .within("serial"));
        }
        Ok(Self { serial: c_string(settings.serial.as_str(), "serial")?, settings: settings.clone(), connection: None })
    }
}

impl Api {
    /// Empties the SDK's stack of errors, which belongs to the whole process and outlasts later successes.
    fn take_errors(&self) -> Vec<(u32, String)> {
        let next = || {
            let (mut code, mut text) = (0, [0; 1024]);
            // SAFETY: the SDK writes no more than the length that it is given.
            let status = unsafe { (self.last_error)(&raw mut code, text.as_mut_ptr(), text.len() - 1) };
            (status == 0 && code != 0).then(|| (code, text_in(&text)))
        };
        std::iter::from_fn(next).take(256).collect()
    }

    /// Makes one call, so that any error on the stack afterwards is its own.
    fn checked(&self, name: &str, call: impl FnOnce() -> c_int) -> Result<()> {
        self.take_errors();
        if call() == 0 { Ok(()) } else { Err(failure(name, &self.take_errors())) }
    }
}

fn failure(call: &str, errors: &[(u32, String)]) -> Error {
    let passing = !errors.is_empty() && errors.iter().all(|(code, _)| PASSING_FAULTS.contains(code));
    let details: String = errors.iter().map(|(code, text)| format!(" [code {code}: {text}]")).collect();
    Error::new(if passing { ErrorKind::Transient } else { ErrorKind::Device }, format!("{call} failed{details}"))
}

impl Device for Alpao {
    fn name(&self) -> String {
        format!("the ALPAO mirror {}", self.settings.serial)
    }

    fn open(&mut self, _timeout: Duration) -> Result<()> {
        const ADVICE: &str = "check that ACECFG names the folder with the mirror's two files, and that the interface's \
            plug-in (libait_*.so) is on the library search path";
        let api = Api::load(&SEARCH.load(self.settings.library.as_ref())?)?;
        api.take_errors();
        // SAFETY: the serial name is a C string.
        let handle = unsafe { (api.init)(self.serial.as_ptr()) };
        // A failed start gives a handle too, which must still be released.
        self.connection = (!handle.is_null()).then_some(Connection { api, handle, channels: 0 });
        let errors = api.take_errors();
        if handle.is_null() || !errors.is_empty() {
            return Err(failure("asdkInit", &errors).advise(ADVICE));
        }
        let mut count = 0.0;
        // SAFETY: the handle started without an error, and this key gives one number.
        api.checked("asdkGet", || unsafe { (api.get)(handle, c"NbOfActuator".as_ptr(), &raw mut count) })?;
        if !(1.0..1e6).contains(&count) {
            return Err(Error::device(format!("the SDK reports {count} actuators")).advise(ADVICE));
        }
        let reset = f64::from(self.settings.zero_on_close);
        // SAFETY: the handle is sound.
        api.checked("asdkSet", || unsafe { (api.set)(handle, c"ResetOnClose".as_ptr(), reset) })?;
        self.connection = Some(Connection { api, handle, channels: count as usize });
        Ok(())
    }

    fn close(&mut self) -> Result<()> {
        let Some(Connection { api, handle, channels }) = self.connection.take() else { return Ok(()) };
        let zero = self.settings.zero_on_close && channels > 0;
        // SAFETY: only a sound handle is reset, and none is used after its release.
        let reset = api.checked("asdkReset", || if zero { unsafe { (api.reset)(handle) } } else { 0 });
        reset.and(api.checked("asdkRelease", || unsafe { (api.release)(handle) }))
    }
}

impl MirrorDriver for Alpao {
    fn range(&self) -> (f64, f64) {
        (-1.0, 1.0)
    }

    fn channels(&self) -> usize {
        self.connection.as_ref().map_or(0, |connection| connection.channels)
    }

    fn send(&mut self, levels: &[f64]) -> Result<()> {
        let sound = |open: &&Connection| open.channels > 0 && open.channels == levels.len();
        let Connection { api, handle, .. } = self.connection.as_ref().filter(sound).ok_or_else(not_open)?;
        // SAFETY: the handle is sound, and the SDK reads one level for each actuator.
        api.checked("asdkSend", || unsafe { (api.send)(*handle, levels.as_ptr()) })
    }
}
