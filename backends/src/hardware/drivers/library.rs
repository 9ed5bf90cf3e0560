//! Finding a vendor's library, and its functions.
#![allow(unsafe_code)]

use std::env::consts::DLL_SUFFIX;
use std::error::Error as _;
use std::ffi::{CStr, CString};
use std::path::{Path, PathBuf};

use darkhole_core::settings::Location;
use darkhole_core::{Error, Result};

/// Where one vendor's library may be.
pub(super) struct Search {
    /// The environment variable that can name it.
    pub(super) variable: &'static str,
    /// Its usual names and places on this system.
    pub(super) usual: &'static [&'static str],
    /// Undeclared dependencies in the same folder, named without their version and suffix.
    pub(super) companions: &'static [&'static str],
}

/// A library that stays loaded for good, since vendors' libraries leave threads running.
pub(super) struct Library {
    path: PathBuf,
    loaded: &'static libloading::Library,
}

impl Search {
    /// A library that the recipe or the environment names is the only one tried: another might drive other hardware.
    pub(super) fn load(&self, setting: Option<&Location>) -> Result<Library> {
        let named = setting.map(|path| path.to_path_buf());
        let named =
            named.or_else(|| std::env::var_os(self.variable).filter(|path| !path.is_empty()).map(PathBuf::from));
        let mut failures = Vec::new();
        for path in named.map_or_else(|| self.usual.iter().map(PathBuf::from).collect(), |path| vec![path]) {
            self.companions_of(&path).for_each(preload);
            // SAFETY: loading runs the library's own code, which the user chose to trust by naming this driver.
            match unsafe { libloading::Library::new(&path) } {
                Ok(loaded) => return Ok(Library { path, loaded: Box::leak(Box::new(loaded)) }),
                Err(error) => failures.push(format!("{} ({})", path.display(), error.source().unwrap_or(&error))),
            }
        }
        Err(Error::device(format!("cannot load its library; tried {}", failures.join(", "))).advise(format!(
            "install the vendor's software, or name the file with the driver's `library` or the variable {}",
            self.variable
        )))
    }

    /// Each with the library's own version, as `BMC3.dll` has `BMC_USBAPI3.dll`, and then with none.
    fn companions_of(&self, library: &Path) -> impl Iterator<Item = PathBuf> {
        let name = library.file_name().unwrap_or_default().to_string_lossy();
        let ending = name.trim_start_matches(char::is_alphabetic).to_owned();
        let endings = [ending, DLL_SUFFIX.to_owned()];
        let names =
            self.companions.iter().flat_map(move |stem| endings.clone().map(|ending| format!("{stem}{ending}")));
        names.map(|name| library.with_file_name(name))
    }
}

#[cfg(unix)]
fn preload(path: PathBuf) {
    use libloading::os::unix::{Library, RTLD_GLOBAL, RTLD_LAZY};
    // SAFETY: as for the main library, which this belongs to.
    std::mem::forget(unsafe { Library::open(Some(&path), RTLD_LAZY | RTLD_GLOBAL) });
}

#[cfg(not(unix))]
fn preload(path: PathBuf) {
    // SAFETY: as for the main library, which this belongs to.
    std::mem::forget(unsafe { libloading::Library::new(&path) });
}

impl Library {
    /// # Safety
    ///
    /// `F` must be the function's pointer type.
    pub(super) unsafe fn function<F: Copy>(&self, name: &str) -> Result<F> {
        // SAFETY: the caller vouches for the type, and the library is never unloaded.
        unsafe { self.loaded.get::<F>(name) }.map(|symbol| *symbol).map_err(|_| {
            Error::device(format!("{} has no function {name}", self.path.display()))
                .advise("check that it is the right library, and not too old")
        })
    }
}

/// Declares the functions of a C library as a struct, with `load` to look them all up.
macro_rules! functions {
    (struct $name:ident { $($field:ident = $symbol:ident($($argument:ty),*) -> $result:ty;)* }) => {
        #[derive(Clone, Copy)]
        struct $name {
            $($field: unsafe extern "C" fn($($argument),*) -> $result,)*
        }

        impl $name {
            fn load(library: &super::library::Library) -> darkhole_core::Result<Self> {
                // SAFETY: each declaration follows the vendor's header.
                Ok(Self { $($field: unsafe { library.function(stringify!($symbol)) }?,)* })
            }
        }
    };
}
pub(super) use functions;

/// A setting as a C string.
pub(super) fn c_string(text: impl Into<Vec<u8>>, field: &str) -> Result<CString> {
    CString::new(text).map_err(|_| Error::input("it holds a NUL character").advise("remove it").within(field))
}

/// The text in a buffer that a C library filled.
pub(super) fn text_in(buffer: &[u8]) -> String {
    String::from_utf8_lossy(CStr::from_bytes_until_nul(buffer).map_or(buffer, CStr::to_bytes)).trim().to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn companions_are_sought_beside_the_library_with_its_version_and_without() {
        let search = Search { variable: "", usual: &[], companions: &["USB"] };
        for (library, first) in [("sdk/BMC3.dll", "sdk/USB3.dll"), ("sdk/libBMC.so.4", "sdk/USB.so.4")] {
            let found: Vec<_> = search.companions_of(Path::new(library)).collect();
            assert_eq!(found, [first, &format!("sdk/USB{DLL_SUFFIX}")].map(PathBuf::from));
        }
    }
}
