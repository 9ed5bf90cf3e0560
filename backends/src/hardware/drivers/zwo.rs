//! ZWO's ASI cameras, through their SDK (`ASICamera2.h`), one exposure at a time.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_long};
use std::time::Duration;

use darkhole_core::settings::Location;
use darkhole_core::{Error, ErrorKind, Plugin, Result, Setup};

use super::library::{Library, Search, functions, text_in};
use super::{not_open, overdue, poll, transient};
use crate::hardware::{CameraDriver, Device, RawFrame, Region};

const SEARCH: Search = Search {
    variable: "DARKHOLE_ZWO_LIBRARY",
    usual: if cfg!(windows) {
        &["ASICamera2.dll"]
    } else if cfg!(target_os = "macos") {
        &["libASICamera2.dylib"]
    } else {
        &["libASICamera2.so", "libASICamera2.so.1"]
    },
    companions: &[],
};

const NORMAL_MODE: c_int = 0;
const RAW16: c_int = 2;
const WORKING: c_int = 1;
const SUCCEEDED: c_int = 2;

/// `ASI_CONTROL_TYPE`.
#[derive(Clone, Copy, Debug)]
enum Control {
    Gain = 0,
    ExposureMicroseconds = 1,
    Offset = 5,
    Flip = 9,
    HighSpeed = 14,
    TargetTemperature = 16,
    Cooler = 17,
}

/// `ASI_CAMERA_INFO`, with room for later releases to grow.
#[repr(C)]
struct CameraInfo {
    name: [u8; 64],
    id: c_int,
    max_height: c_long,
    max_width: c_long,
    /// Colour, Bayer pattern, binnings and formats.
    formats: [c_int; 26],
    pixel_um: f64,
    /// From the shutter to the bit depth, each of four bytes.
    features: [u32; 7],
    has_trigger: c_int,
    rest: [u8; 1024],
}

functions! {
    struct Api {
        count = ASIGetNumOfConnectedCameras() -> c_int;
        property = ASIGetCameraProperty(*mut CameraInfo, c_int) -> c_int;
        open = ASIOpenCamera(c_int) -> c_int;
        init = ASIInitCamera(c_int) -> c_int;
        close = ASICloseCamera(c_int) -> c_int;
        set_control = ASISetControlValue(c_int, c_int, c_long, c_int) -> c_int;
        get_control = ASIGetControlValue(c_int, c_int, *mut c_long, *mut c_int) -> c_int;
        set_format = ASISetROIFormat(c_int, c_int, c_int, c_int, c_int) -> c_int;
        get_format = ASIGetROIFormat(c_int, *mut c_int, *mut c_int, *mut c_int, *mut c_int) -> c_int;
        set_start = ASISetStartPos(c_int, c_int, c_int) -> c_int;
        get_start = ASIGetStartPos(c_int, *mut c_int, *mut c_int) -> c_int;
        start_exposure = ASIStartExposure(c_int, c_int) -> c_int;
        stop_exposure = ASIStopExposure(c_int) -> c_int;
        stop_video = ASIStopVideoCapture(c_int) -> c_int;
        disable_dark = ASIDisableDarkSubtract(c_int) -> c_int;
        status = ASIGetExpStatus(c_int, *mut c_int) -> c_int;
        data = ASIGetDataAfterExp(c_int, *mut u8, c_long) -> c_int;
    }
}

darkhole_core::settings! {
    /// A ZWO ASI camera. Its counts are 16-bit words, whatever the depth of its converter.
    pub struct ZwoSettings {
        /// Part of its name, such as "ASI178", if several cameras are connected.
        model: Option<String> = None,
        /// The ID of up to 8 characters that ZWO's software has stored in it, which tells two of one model apart.
        id: Option<String> = None,
        /// Which of those that match, counted from 0, if several still do.
        index: Option<usize> = None => 0..=127,
        /// Its gain, in the SDK's steps. Default: as it is.
        gain: Option<i32> = None => 0..=10_000,
        /// Its black level, in the SDK's steps. Default: as it is.
        offset: Option<i32> = None => 0..=10_000,
        /// Turns the cooler on, with this target. The run does not wait for it.
        temperature_c: Option<i32> = None => -100..=50,
        /// The SDK's library, if it is not in a usual place or named by DARKHOLE_ZWO_LIBRARY.
        library: Option<Location> = None,
    }
}

struct Zwo {
    settings: ZwoSettings,
    connection: Option<Connection>,
}

struct Connection {
    api: Api,
    id: c_int,
    sensor: (usize, usize),
    /// The pixels in a frame, as the SDK confirmed them. A buffer too small would crash it.
    pixels: usize,
    timeout: Duration,
}

darkhole_core::register!(CameraDriver: Zwo);

impl Plugin for Zwo {
    type Settings = ZwoSettings;

    fn build(settings: &ZwoSettings, _setup: &Setup) -> Result<Self> {
        Ok(Self { settings: settings.clone(), connection: None })
    }
}

fn check(call: &str, code: c_int) -> Result<()> {
    let (kind, meaning) = match code {
        0 => return Ok(()),
        1 | 2 => (ErrorKind::Device, "no such camera"),
        3 => (ErrorKind::Device, "the camera has no such control"),
        4 => (ErrorKind::Device, "the camera is closed"),
        5 => (ErrorKind::Device, "the camera was removed"),
        8 | 10 => (ErrorKind::Device, "the region is not allowed"),
        9 => (ErrorKind::Device, "the camera has no 16-bit format"),
        11 => (ErrorKind::Transient, "time-out"),
        12 | 14 | 15 => (ErrorKind::Transient, "the camera is busy"),
        16 => (ErrorKind::Transient, "general error"),
        _ => (ErrorKind::Device, "see ASI_ERROR_CODE"),
    };
    Err(Error::new(kind, format!("{call} failed with code {code} ({meaning})")))
}

impl Zwo {
    fn find(&self, library: &Library, api: &Api) -> Result<CameraInfo> {
        let mut cameras = Vec::new();
        // SAFETY: the count comes first, as the SDK demands, and each struct is plain numbers with room for all that it
        // writes.
        for index in 0..unsafe { (api.count)() }.min(128) {
            let mut info: CameraInfo = unsafe { std::mem::zeroed() };
            check("ASIGetCameraProperty", unsafe { (api.property)(&raw mut info, index) })?;
            cameras.push(info);
        }
        if cameras.is_empty() {
            return Err(
                Error::device("no camera is connected").advise("check its cable, and on Linux the udev rule asi.rules")
            );
        }
        let model = self.settings.model.as_deref().unwrap_or_default().to_lowercase();
        let (mut names, mut matching) = (Vec::new(), Vec::new());
        for info in cameras {
            let name = text_in(&info.name);
            let is_model = name.to_lowercase().contains(&model);
            let id = if is_model && self.settings.id.is_some() { stored_id(library, api, info.id)? } else { None };
            names.push(id.as_ref().map_or_else(|| name.clone(), |id| format!("{name} (ID {id:?})")));
            if is_model && id.as_deref() == self.settings.id.as_deref().map(str::trim) {
                matching.push(info);
            }
        }
        let index = self.settings.index.or((matching.len() == 1).then_some(0));
        index.and_then(|index| matching.into_iter().nth(index)).ok_or_else(|| {
            Error::device(format!("the settings do not pick one of {}", names.join(", ")))
                .advise("choose one with `model`, `id` or `index`")
        })
    }
}

/// The ID in a camera's flash memory, unless it is a USB 2 camera, which has none, or cannot be opened.
fn stored_id(library: &Library, api: &Api, camera: c_int) -> Result<Option<String>> {
    let mut id = [0; 8];
    // SAFETY: the declaration follows the header, and `ASI_ID` is eight bytes. The header says that opening a camera,
    // without initialising it, does not disturb a capture.
    unsafe {
        let get_id: unsafe extern "C" fn(c_int, *mut [u8; 8]) -> c_int = library.function("ASIGetID")?;
        if (api.open)(camera) != 0 {
            return Ok(None);
        }
        let code = get_id(camera, &raw mut id);
        check("ASICloseCamera", (api.close)(camera))?;
        Ok((code == 0).then(|| text_in(&id)))
    }
}

impl Connection {
    fn get(&self, control: Control) -> Result<c_long> {
        let (mut value, mut automatic) = (0, 0);
        // SAFETY: the camera is open, and the SDK writes one value through each pointer.
        let code = unsafe { (self.api.get_control)(self.id, control as c_int, &raw mut value, &raw mut automatic) };
        check(&format!("reading {control:?}"), code).map(|()| value)
    }

    /// Sets a control and gives its real value, since the SDK clamps in silence.
    fn set(&self, control: Control, value: c_long) -> Result<c_long> {
        // SAFETY: the camera is open.
        check(&format!("setting {control:?}"), unsafe { (self.api.set_control)(self.id, control as c_int, value, 0) })?;
        self.get(control)
    }

    fn set_exactly(&self, control: Control, value: i32) -> Result<()> {
        match self.set(control, c_long::from(value))? {
            actual if actual == c_long::from(value) => Ok(()),
            actual => Err(Error::device(format!("{control:?} became {actual} instead of {value}"))
                .advise("give a value within the camera's range")),
        }
    }

    fn status(&self) -> Result<c_int> {
        let mut status = 0;
        // SAFETY: the camera is open, and the SDK writes one value.
        check("ASIGetExpStatus", unsafe { (self.api.status)(self.id, &raw mut status) })?;
        Ok(status)
    }

    fn stop(&self) -> Result<()> {
        // SAFETY: the camera is open.
        check("ASIStopExposure", unsafe { (self.api.stop_exposure)(self.id) })
    }
}

impl Device for Zwo {
    fn name(&self) -> String {
        "the ZWO camera".to_owned()
    }

    fn open(&mut self, timeout: Duration) -> Result<()> {
        let library = SEARCH.load(self.settings.library.as_ref())?;
        let api = Api::load(&library)?;
        let CameraInfo { id, max_width, max_height, has_trigger, .. } = self.find(&library, &api)?;
        let sensor = (max_width.clamp(0, 1 << 16) as usize, max_height.clamp(0, 1 << 16) as usize);
        // SAFETY: the calls come in the order that the header gives, with the camera's id, which is not its index.
        check("ASIOpenCamera", unsafe { (api.open)(id) })?;
        let camera = self.connection.insert(Connection { api, id, sensor, pixels: 0, timeout });
        unsafe {
            check("ASIInitCamera", (api.init)(id))?;
            check("ASIStopVideoCapture", (api.stop_video)(id))?;
            // On Windows the SDK remembers another program's dark, which would be subtracted twice.
            check("ASIDisableDarkSubtract", (api.disable_dark)(id))?;
            // Another program may have left it waiting for a trigger. SDKs from before such cameras lack the function.
            if has_trigger != 0 {
                let set_mode: unsafe extern "C" fn(c_int, c_int) -> c_int = library.function("ASISetCameraMode")?;
                check("ASISetCameraMode", set_mode(id, NORMAL_MODE))?;
            }
        }
        // One of these would turn the image over, and the other drop bits. Not every camera has both.
        for control in [Control::Flip, Control::HighSpeed] {
            if camera.get(control).is_ok_and(|value| value != 0) {
                camera.set_exactly(control, 0)?;
            }
        }
        let ZwoSettings { gain, offset, temperature_c, .. } = self.settings;
        let controls = [
            (Control::Gain, gain),
            (Control::Offset, offset),
            (Control::TargetTemperature, temperature_c),
            (Control::Cooler, temperature_c.map(|_| 1)),
        ];
        controls
            .into_iter()
            .try_for_each(|(control, value)| value.map_or(Ok(()), |value| camera.set_exactly(control, value)))
    }

    fn close(&mut self) -> Result<()> {
        let Some(Connection { api, id, .. }) = self.connection.take() else { return Ok(()) };
        // SAFETY: the camera is open.
        check("ASICloseCamera", unsafe { (api.close)(id) })
    }
}

impl CameraDriver for Zwo {
    fn sensor_size(&self) -> (usize, usize) {
        self.connection.as_ref().map_or((0, 0), |camera| camera.sensor)
    }

    fn set_region(&mut self, wanted: Region) -> Result<Region> {
        let camera = self.connection.as_mut().ok_or_else(not_open)?;
        let (Region { corner, size }, api, id) = (wanted.padded(camera.sensor), camera.api, camera.id);
        let [mut x, mut y, mut width, mut height, mut bin, mut format] = [0; 6];
        // SAFETY: the camera is open, and the SDK writes one value through each pointer. A new format centres the
        // region, so its position comes second.
        unsafe {
            check("ASISetROIFormat", (api.set_format)(id, size.0 as c_int, size.1 as c_int, 1, RAW16))?;
            check("ASISetStartPos", (api.set_start)(id, corner.0 as c_int, corner.1 as c_int))?;
            check(
                "ASIGetROIFormat",
                (api.get_format)(id, &raw mut width, &raw mut height, &raw mut bin, &raw mut format),
            )?;
            check("ASIGetStartPos", (api.get_start)(id, &raw mut x, &raw mut y))?;
        }
        if (width as usize, height as usize, bin, format) != (size.0, size.1, 1, RAW16) || x < 0 || y < 0 {
            return Err(Error::device(format!("it did not accept unbinned 16-bit frames of {} x {}", size.0, size.1)));
        }
        camera.pixels = size.0 * size.1;
        Ok(Region::new((x as usize, y as usize), size))
    }

    fn expose(&mut self, seconds: f64) -> Result<RawFrame> {
        let camera = self.connection.as_ref().filter(|camera| camera.pixels > 0).ok_or_else(not_open)?;
        // An exposure left from a failed attempt began before the mirrors settled.
        if camera.status()? == WORKING {
            camera.stop()?;
        }
        let microseconds = camera.set(Control::ExposureMicroseconds, (seconds * 1e6).round().max(1.0) as c_long)?;
        let exposure = Duration::from_micros(microseconds.max(0) as u64);
        // SAFETY: the camera is open.
        check("ASIStartExposure", unsafe { (camera.api.start_exposure)(camera.id, 0) })?;
        match poll(exposure + camera.timeout, || Ok(Some(camera.status()?).filter(|&status| status != WORKING)))? {
            Some(SUCCEEDED) => {}
            Some(_) => {
                return Err(transient("an exposure failed").advise("check the USB cable and what shares its bus"));
            }
            None => return camera.stop().and(Err(overdue("a frame"))),
        }
        let mut words = vec![0_u16; camera.pixels];
        // SAFETY: the buffer has two bytes for each pixel of the region.
        check("ASIGetDataAfterExp", unsafe {
            (camera.api.data)(camera.id, words.as_mut_ptr().cast(), 2 * words.len() as c_long)
        })?;
        let counts = words.into_iter().map(|word| u16::from_le(word).into()).collect();
        Ok(RawFrame { full_scale_counts: u16::MAX.into(), ..RawFrame::new(counts, exposure.as_secs_f64()) })
    }
}
