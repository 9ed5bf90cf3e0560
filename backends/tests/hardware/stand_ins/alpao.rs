use std::ffi::{CStr, c_char};
use std::sync::Mutex;

use super::{event, setting};

/// It starts with an error left by some earlier call, and no success empties it.
static ERRORS: Mutex<(bool, Vec<i32>)> = Mutex::new((true, Vec::new()));

struct Dm {
    serial: String,
    actuators: usize,
    reset_on_close: bool,
}

fn status(code: i32) -> i32 {
    ERRORS.lock().unwrap().1.extend((code != 0).then_some(code));
    -i32::from(code != 0)
}

/// A failed start still gives a handle, with no actuators.
#[unsafe(no_mangle)]
unsafe extern "C" fn asdkInit(serial: *const c_char) -> *mut Dm {
    let serial = unsafe { CStr::from_ptr(serial) }.to_string_lossy().into_owned();
    let actuators = if status(event("asdkInit", &mut [])) == 0 { setting("NbOfActuator", 97.0) as usize } else { 0 };
    Box::into_raw(Box::new(Dm { serial, actuators, reset_on_close: true }))
}

/// Any value is accepted, NaN too.
#[unsafe(no_mangle)]
unsafe extern "C" fn asdkSend(dm: &Dm, values: *const f64) -> i32 {
    if dm.actuators == 0 {
        return event("crash", &mut []);
    }
    let mut values = unsafe { std::slice::from_raw_parts(values, dm.actuators) }.to_vec();
    status(event(&format!("asdkSend {}", dm.serial), &mut values))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn asdkGet(dm: &Dm, key: *const c_char, value: &mut f64) -> i32 {
    *value = dm.actuators as f64;
    status(if unsafe { CStr::from_ptr(key) } == c"NbOfActuator" { 0 } else { 16 })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn asdkSet(dm: &mut Dm, key: *const c_char, value: f64) -> i32 {
    dm.reset_on_close = value != 0.0;
    status(if unsafe { CStr::from_ptr(key) } == c"ResetOnClose" { 0 } else { 16 })
}

#[unsafe(no_mangle)]
extern "C" fn asdkReset(dm: &Dm) -> i32 {
    status(event(if dm.actuators == 0 { "crash" } else { "asdkReset" }, &mut []))
}

#[unsafe(no_mangle)]
extern "C" fn asdkRelease(dm: Box<Dm>) -> i32 {
    if dm.reset_on_close && dm.actuators > 0 {
        asdkReset(&dm);
    }
    status(event("asdkRelease", &mut []))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn asdkGetLastError(code: &mut i32, buffer: *mut u8, length: usize) -> i32 {
    let (stale, errors) = &mut *ERRORS.lock().unwrap();
    *code = errors.pop().or(std::mem::take(stale).then_some(16)).unwrap_or(0);
    let text = if *code == 0 { "No error".to_owned() } else { format!("fault {code}") };
    // The text is not ended, so the caller's buffer must start as zeros.
    unsafe { buffer.copy_from(text.as_ptr(), text.len().min(length)) };
    -i32::from(*code == 0)
}
