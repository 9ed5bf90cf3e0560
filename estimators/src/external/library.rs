//! Loading the library and calling it.
#![allow(unsafe_code)]

use std::error::Error as _;
use std::ffi::{c_char, c_int};
use std::path::Path;

use darkhole_core::{Complex64, Context, Error, ErrorKind, Estimate, Frame, Result};

use super::interface::{CIteration, CSetup, Constants, with_iteration};

const VERSION: u32 = 1;
const MESSAGE_BYTES: usize = 512;
/// 2 GiB: the full covariance of 8,000 samples.
const LONGEST_STATE: usize = 1 << 28;

type Version = unsafe extern "C" fn() -> u32;
type Check = unsafe extern "C" fn(*const CSetup, *mut usize, *mut c_char) -> c_int;
type Update =
    unsafe extern "C" fn(*const CSetup, *const CIteration, *mut f64, *mut Complex64, *mut f64, *mut c_char) -> c_int;

/// A library of the right version that has accepted its parameters.
pub(super) struct Library {
    name: String,
    state_length: usize,
    update: Update,
    /// Keeps `update` in memory.
    _loaded: libloading::Library,
}

impl Library {
    pub fn load(path: &Path, constants: &Constants) -> Result<Self> {
        let name = path.display().to_string();
        let refuse = |problem: String| Error::input(format!("the estimator {name} {problem}"));
        // A bare name would be looked for among the system's libraries.
        let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        // SAFETY: this runs the library's own code, as the recipe asks.
        let loaded = unsafe { libloading::Library::new(&path) }.map_err(|cause| {
            refuse(format!("cannot be loaded: {}", cause.source().unwrap_or(&cause)))
                .advise("build it for this machine as a shared library, such as with `cc -shared -fPIC`")
        })?;
        let lacks = |function: &str| {
            refuse(format!("has no function `{function}`"))
                .advise("define and export all three functions of darkhole_estimator.h")
        };

        // SAFETY: the header gives this function this type in every version.
        let version = unsafe { function::<Version>(&loaded, "darkhole_estimator_version").map_err(lacks)?() };
        if version != VERSION {
            return Err(refuse(format!(
                "is for version {version} of the interface, and this darkhole has version {VERSION}"
            ))
            .advise("build it again with this darkhole's darkhole_estimator.h"));
        }
        // SAFETY: these are the types of this version's header.
        let (check, update) = unsafe {
            let check = function::<Check>(&loaded, "darkhole_estimator_check").map_err(lacks)?;
            (check, function::<Update>(&loaded, "darkhole_estimator_update").map_err(lacks)?)
        };

        let mut state_length = 0;
        // SAFETY: all three pointers hold for the call.
        with_message(|message| unsafe { check(&constants.for_c(), &mut state_length, message) })
            .map_err(|reason| refuse(format!("refuses its setup: {reason}")))?;
        if state_length > LONGEST_STATE {
            return Err(refuse(format!("asks for a state of {state_length} numbers, and the most is {LONGEST_STATE}")));
        }
        Ok(Self { name, state_length, update, _loaded: loaded })
    }

    pub fn state_length(&self) -> usize {
        self.state_length
    }

    pub fn update(
        &self,
        constants: &Constants,
        context: &Context<'_>,
        frames: &[Frame],
        state: &mut [f64],
        estimate: &mut Estimate,
    ) -> Result<()> {
        let lengths = [context.layout.samples(), estimate.field.len(), estimate.variance.len()];
        assert!(
            lengths == [constants.samples(); 3] && state.len() == self.state_length,
            "the library was promised other sizes"
        );
        let (field, variance) = (estimate.field.as_mut_ptr(), estimate.variance.as_mut_ptr());
        let status = with_iteration(context, frames, |iteration| {
            // SAFETY: each pointer holds for the call, and leads to as many values as the header says.
            with_message(|message| unsafe {
                (self.update)(&constants.for_c(), iteration, state.as_mut_ptr(), field, variance, message)
            })
        })?;
        status.map_err(|reason| Error::new(ErrorKind::Plugin, format!("the estimator {} failed: {reason}", self.name)))
    }
}

/// The library's function of this name, or else the name.
///
/// # Safety
/// It must have the type `F`, and must not be called once `loaded` is dropped.
unsafe fn function<'a, F: Copy>(loaded: &libloading::Library, name: &'a str) -> Result<F, &'a str> {
    // SAFETY: the caller's promise.
    unsafe { loaded.get::<F>(name) }.map(|symbol| *symbol).map_err(|_| name)
}

/// Gives `call` room for a message, and returns that message if its status is not 0.
fn with_message(call: impl FnOnce(*mut c_char) -> c_int) -> Result<(), String> {
    let mut bytes = [0_u8; MESSAGE_BYTES];
    let status = call(bytes.as_mut_ptr().cast());
    let text = String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or_default());
    match (status, text.trim()) {
        (0, _) => Ok(()),
        (_, "") => Err(format!("it returned {status}")),
        (_, text) => Err(text.to_owned()),
    }
}
