//! A stand-in for the vendors' libraries, with their known faults. The tests build it with `rustc`.
//!
//! It goes by byte offsets where the drivers declare structs, so that the two check each other. What would crash a
//! real library is reported as the event `crash`.
#![allow(non_snake_case)]

mod alpao;
mod boston;
mod zwo;

use std::ffi::c_void;
use std::sync::OnceLock;

type Hook = extern "C" fn(*const c_void, *const u8, usize, *mut f64, usize) -> i32;

static HOOK: OnceLock<(Hook, usize)> = OnceLock::new();

#[unsafe(no_mangle)]
extern "C" fn stand_in_connect(hook: Hook, context: *const c_void) {
    HOOK.get_or_init(|| (hook, context as usize));
}

/// Tells the test what happened. The test may change `data`, and answers with an error code or 0.
fn event(name: &str, data: &mut [f64]) -> i32 {
    let (hook, context) = HOOK.get().unwrap();
    hook(*context as _, name.as_ptr(), name.len(), data.as_mut_ptr(), data.len())
}

/// A number that the test may choose.
fn setting(name: &str, usual: f64) -> f64 {
    let mut value = [usual];
    event(name, &mut value);
    value[0]
}
