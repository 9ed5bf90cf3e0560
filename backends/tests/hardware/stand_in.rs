//! Building the library in `stand_ins/`, and listening to it.
#![allow(unsafe_code)]

use std::env::consts::DLL_SUFFIX;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{LazyLock, Mutex};

use tempfile::TempDir;

/// Built once for each state of its source.
static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/hardware/stand_ins");
    let mut hasher = DefaultHasher::new();
    ["lib.rs", "alpao.rs", "boston.rs", "zwo.rs"]
        .map(|file| std::fs::read(source.join(file)).unwrap())
        .hash(&mut hasher);
    let library = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("stand-in-{:x}{DLL_SUFFIX}", hasher.finish()));
    if !library.exists() {
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let draft = folder.path().join("draft");
        let mut rustc = Command::new(std::env::var_os("RUSTC").unwrap_or("rustc".into()));
        rustc
            .args(["--edition=2024", "--crate-type=cdylib", "-Cstrip=debuginfo"])
            .arg(source.join("lib.rs"))
            .arg("-o")
            .arg(&draft);
        assert!(rustc.status().unwrap().success());
        std::fs::rename(draft, &library).unwrap();
    }
    library
});

type Answer = dyn Fn(&str, &mut [f64]) -> i32 + Sync;

struct Listener {
    answer: Box<Answer>,
    events: Mutex<Vec<(String, Vec<f64>)>>,
}

/// A copy of the library with a state of its own.
pub struct StandIn {
    pub folder: TempDir,
    listener: &'static Listener,
}

extern "C" fn hook(listener: &Listener, name: *const u8, name_length: usize, data: *mut f64, length: usize) -> i32 {
    // SAFETY: the stand-in passes a string and a slice of its own.
    let (name, data) =
        unsafe { (std::slice::from_raw_parts(name, name_length), std::slice::from_raw_parts_mut(data, length)) };
    let name = str::from_utf8(name).unwrap();
    let code = (listener.answer)(name, data);
    listener.events.lock().unwrap().push((name.to_owned(), data.to_vec()));
    code
}

impl StandIn {
    /// `answer` hears each event with its data, and gives an error code or 0.
    pub fn new(answer: impl Fn(&str, &mut [f64]) -> i32 + Sync + 'static) -> Self {
        let listener = &*Box::leak(Box::new(Listener { answer: Box::new(answer), events: Mutex::default() }));
        let stand_in = Self { folder: tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap(), listener };
        std::fs::copy(&*LIBRARY, stand_in.path()).unwrap();
        // SAFETY: the library is ours, and the listener lives for ever.
        unsafe {
            let library = Box::leak(Box::new(libloading::Library::new(stand_in.path()).unwrap()));
            library.get::<extern "C" fn(*const (), &Listener)>("stand_in_connect").unwrap()(hook as _, listener);
        }
        stand_in
    }

    fn path(&self) -> PathBuf {
        self.folder.path().join(format!("vendor{DLL_SUFFIX}"))
    }

    /// Settings with `LIBRARY` and `FOLDER` filled in.
    pub fn fill(&self, settings: &str) -> String {
        let folder = format!("{:?}", self.folder.path());
        settings.replace("LIBRARY", &format!("library: {:?}", self.path())).replace("FOLDER", folder.trim_matches('"'))
    }

    /// The data of each event of this name so far.
    pub fn heard(&self, event: &str) -> Vec<Vec<f64>> {
        self.listener
            .events
            .lock()
            .unwrap()
            .iter()
            .filter(|(name, _)| name == event)
            .map(|(_, data)| data.clone())
            .collect()
    }
}

impl Drop for StandIn {
    fn drop(&mut self) {
        assert!(std::thread::panicking() || self.heard("crash").is_empty(), "a real library would have crashed");
    }
}
