use std::ffi::c_long;
use std::sync::{Mutex, MutexGuard};

use super::event;

const SENSOR: (i32, i32) = (120, 90);
/// The id is not the index.
const ID: i32 = 7;
const FLIP: usize = 9;
/// This camera lacks the control.
const HIGH_SPEED: i32 = 14;

struct Camera {
    counted: bool,
    opened: Option<i32>,
    ready: bool,
    /// Left by another program, like the flip.
    dark_counts: f64,
    awaits_trigger: bool,
    format: [i32; 4],
    start: (i32, i32),
    controls: [c_long; 22],
    /// The status that the exposure ends with, and the polls until it does.
    ending: (i32, u32),
    sensor: Vec<f64>,
}

static CAMERA: Mutex<Camera> = Mutex::new(Camera {
    counted: false,
    opened: None,
    ready: false,
    dark_counts: 40.0,
    awaits_trigger: false,
    format: [SENSOR.0, SENSOR.1, 1, 0],
    start: (0, 0),
    controls: [1; 22],
    ending: (0, 0),
    sensor: Vec::new(),
});

fn camera() -> MutexGuard<'static, Camera> {
    CAMERA.lock().unwrap()
}

fn with(id: i32, work: impl FnOnce(&mut Camera) -> i32) -> i32 {
    match &mut *camera() {
        _ if id != ID => 2,
        camera if !camera.ready => 4,
        camera => work(camera),
    }
}

#[unsafe(no_mangle)]
extern "C" fn ASIGetNumOfConnectedCameras() -> i32 {
    camera().counted = true;
    super::setting("cameras", 1.0) as i32
}

#[unsafe(no_mangle)]
unsafe extern "C" fn ASIGetCameraProperty(info: *mut u8, index: i32) -> i32 {
    let (name, id) = [(b"ZWO ASI178MM", ID), (b"ZWO ASI120MC", 0), (b"ZWO ASI178MM", 1)][index as usize];
    let (height, width, trigger) = if size_of::<c_long>() == 8 { (72, 80, 228) } else { (68, 72, 220) };
    let has_trigger = super::setting("IsTriggerCam", 0.0) != 0.0;
    camera().awaits_trigger = has_trigger;
    unsafe {
        info.write_bytes(0, 248);
        info.copy_from(name.as_ptr(), name.len());
        info.add(64).cast::<i32>().write(id);
        info.add(height).cast::<c_long>().write(SENSOR.1.into());
        info.add(width).cast::<c_long>().write(SENSOR.0.into());
        info.add(trigger).cast::<i32>().write(has_trigger.into());
    }
    i32::from(!camera().counted)
}

#[unsafe(no_mangle)]
extern "C" fn ASIOpenCamera(id: i32) -> i32 {
    camera().opened = Some(id);
    event("ASIOpenCamera", &mut [])
}

/// The first camera's ID fills all eight bytes. The second is a USB 2 camera, which has none.
#[unsafe(no_mangle)]
extern "C" fn ASIGetID(id: i32, stored: &mut [u8; 8]) -> i32 {
    match id {
        _ if camera().opened != Some(id) => return 4,
        ID => *stored = *b"science1",
        0 => return 16,
        _ => *stored = *b"3\0\0\0\0\0\0\0",
    }
    0
}

#[unsafe(no_mangle)]
extern "C" fn ASIInitCamera(id: i32) -> i32 {
    let is_open = camera().opened == Some(ID);
    camera().ready = is_open && id == ID;
    with(id, |_| 0)
}

#[unsafe(no_mangle)]
extern "C" fn ASICloseCamera(_id: i32) -> i32 {
    camera().opened = None;
    camera().ready = false;
    event("ASICloseCamera", &mut [])
}

/// Gain and exposure are clamped in silence.
#[unsafe(no_mangle)]
extern "C" fn ASISetControlValue(id: i32, control: i32, value: c_long, _automatic: i32) -> i32 {
    with(id, |camera| {
        camera.controls[control as usize] = match control {
            0 => value.min(510),
            1 => value.clamp(32, 1_000_000),
            HIGH_SPEED => return 3,
            _ => value,
        };
        0
    })
}

#[unsafe(no_mangle)]
extern "C" fn ASIGetControlValue(id: i32, control: i32, value: &mut c_long, automatic: &mut i32) -> i32 {
    with(id, |camera| {
        (*value, *automatic) = (camera.controls[control as usize], 0);
        if control == HIGH_SPEED { 3 } else { 0 }
    })
}

/// A new format centres the region.
#[unsafe(no_mangle)]
extern "C" fn ASISetROIFormat(id: i32, width: i32, height: i32, bin: i32, format: i32) -> i32 {
    with(id, |camera| {
        if width % 8 != 0 || height % 2 != 0 || width * height % 1024 != 0 || width > SENSOR.0 || height > SENSOR.1 {
            return 8;
        }
        (camera.format, camera.start) =
            ([width, height, bin, format], ((SENSOR.0 - width) / 2, (SENSOR.1 - height) / 2));
        0
    })
}

#[unsafe(no_mangle)]
extern "C" fn ASIGetROIFormat(id: i32, width: &mut i32, height: &mut i32, bin: &mut i32, format: &mut i32) -> i32 {
    with(id, |camera| {
        [*width, *height, *bin, *format] = camera.format;
        0
    })
}

#[unsafe(no_mangle)]
extern "C" fn ASISetStartPos(id: i32, x: i32, y: i32) -> i32 {
    with(id, |camera| {
        camera.start = (x, y);
        if x + camera.format[0] > SENSOR.0 || y + camera.format[1] > SENSOR.1 { 10 } else { 0 }
    })
}

#[unsafe(no_mangle)]
extern "C" fn ASIGetStartPos(id: i32, x: &mut i32, y: &mut i32) -> i32 {
    with(id, |camera| {
        (*x, *y) = camera.start;
        0
    })
}

/// The test gets the seconds in the sensor's first pixel, fills the sensor, and answers 1 for an exposure that never
/// ends or 3 for one that fails.
#[unsafe(no_mangle)]
extern "C" fn ASIStartExposure(id: i32, _dark: i32) -> i32 {
    with(id, |camera| {
        if camera.awaits_trigger {
            return 17;
        }
        if camera.ending.0 == 1 || camera.ending.1 > 0 {
            return 15;
        }
        camera.sensor = vec![camera.controls[1] as f64 / 1e6; (SENSOR.0 * SENSOR.1) as usize];
        let fault = event("ASIStartExposure", &mut camera.sensor);
        if camera.controls[FLIP] != 0 {
            camera.sensor.reverse();
        }
        camera.ending = (if fault == 0 { 2 } else { fault }, 2);
        0
    })
}

#[unsafe(no_mangle)]
extern "C" fn ASIStopExposure(id: i32) -> i32 {
    with(id, |camera| {
        camera.ending = (0, 0);
        0
    })
}

#[unsafe(no_mangle)]
extern "C" fn ASIDisableDarkSubtract(id: i32) -> i32 {
    with(id, |camera| {
        camera.dark_counts = 0.0;
        0
    })
}

#[unsafe(no_mangle)]
extern "C" fn ASISetCameraMode(id: i32, mode: i32) -> i32 {
    with(id, |camera| {
        camera.awaits_trigger = mode != 0;
        event("ASISetCameraMode", &mut [])
    })
}

#[unsafe(no_mangle)]
extern "C" fn ASIStopVideoCapture(id: i32) -> i32 {
    with(id, |_| 0)
}

#[unsafe(no_mangle)]
extern "C" fn ASIGetExpStatus(id: i32, status: &mut i32) -> i32 {
    with(id, |camera| {
        *status = if camera.ending.1 > 0 { 1 } else { camera.ending.0 };
        camera.ending.1 = camera.ending.1.saturating_sub(1);
        event("ASIGetExpStatus", &mut [])
    })
}

/// A converter of 14 bits, shifted to the top of the word.
#[unsafe(no_mangle)]
unsafe extern "C" fn ASIGetDataAfterExp(id: i32, buffer: *mut [u8; 2], bytes: c_long) -> i32 {
    with(id, |camera| {
        let [width, height, _, format] = camera.format;
        if format != 2 || camera.ending != (2, 0) || bytes < c_long::from(2 * width * height) {
            return event("crash", &mut []);
        }
        for place in 0..width * height {
            let counts =
                camera.sensor[((camera.start.1 + place / width) * SENSOR.0 + camera.start.0 + place % width) as usize];
            unsafe {
                buffer.add(place as usize).write((((counts - camera.dark_counts + 2.0) as u16) & !3).to_le_bytes())
            };
        }
        camera.ending = (0, 0);
        0
    })
}
