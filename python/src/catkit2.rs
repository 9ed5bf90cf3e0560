//! The `Catkit2` backend. `_catkit2.py` does the work, as a `Process` in the testbed's own Python.

use std::path::{Path, PathBuf};

use darkhole::core::settings::{self, Location};
use darkhole::core::{Backend, Choice, Command, Error, ErrorKind, Plugin, Readout, Result, Setup, Shot, register};
use darkhole::hardware::SATURATED_FRACTION;
use pyo3::prelude::*;
use serde_json::json;

use crate::threads;

darkhole::core::settings! {
    /// The services of a catkit2 testbed that is running on this computer.
    struct Catkit2Settings {
        /// The testbed server's port.
        port: u16,
        /// The mirror services, in the order that the light meets them. One service may have several mirrors.
        mirrors: Vec<String>,
        /// The camera service.
        camera: String,
        /// A source with a tunable filter, as `nkt_superk` is. Several bands need one.
        source: Option<String> = None,
        /// The channel of each mirror service that the commands go to. The other channels are the flat.
        channel: String = "correction_howfs".to_owned(),
        /// The Python that has catkit2, if that is not the one that has darkhole. 3.7 or later.
        python: Option<Location> = None,
        /// The nanometres of surface in one unit of a channel: 1e9 if the gain maps are in metres. It must be given.
        nm_per_unit: Option<f64> = None => 1e-3..=1e9,
        /// What a pixel reads without light. It is subtracted.
        bias_counts: f64 = 0.0 => -1e9..=1e9,
        /// The electrons in one count.
        electrons_per_count: f64 = 1.0 => 1e-6..=1e6,
        /// The greatest count that the camera gives, which marks saturation.
        full_scale_counts: f64 = 65535.0 => 1.0..=1e20,
        /// A longer exposure is the sum of several equal frames. catkit2's Hamamatsu service fails after 2 s without a
        /// frame, and its ZWO service after 10 s.
        longest_frame_s: f64 = 1.0 => 1e-3..=1e5,
        /// A wait after the mirror services have reported a move.
        settle_s: f64 = 0.0 => 0.0..=3600.0,
        /// The frames that are dropped before each one that is kept, as they began too early: one being exposed, and
        /// one being read out.
        skipped_frames: usize = 2 => 1..=100,
        /// The longest wait for a service, beyond the frames' own length.
        timeout_s: f64 = 30.0 => 0.01..=1e5,
    }
}

struct Catkit2 {
    settings: Catkit2Settings,
    setup: Setup,
    run_folder: PathBuf,
    process: Option<Box<dyn Backend>>,
}

register!(Backend: Catkit2);

impl Plugin for Catkit2 {
    type Settings = Catkit2Settings;

    fn build(settings: &Catkit2Settings, setup: &Setup) -> Result<Self> {
        let layout = setup.model.layout();
        if !(1..=layout.mirrors.len()).contains(&settings.mirrors.len()) {
            let (services, mirrors) = (settings.mirrors.len(), layout.mirrors.len());
            return Err(Error::input(format!("it names {services} services for {mirrors} mirrors"))
                .advise(r#"name each service once, as in `["boston_dm"]`"#)
                .within("mirrors"));
        }
        if layout.bands.len() > 1 && settings.source.is_none() {
            return Err(Error::input("nothing would change the light between the bands")
                .advise("name the service of a tunable source, or use one band")
                .within("source"));
        }
        if settings.nm_per_unit.is_none() {
            return Err(Error::input(
                "catkit2 does not say what unit its mirrors' channels have, so this has no default",
            )
            .advise(
                "open the service's `gain_map_fname`, which is surface for each volt: write 1e9 if its values are \
                     near 1e-8, 1e3 if near 0.01, and 1 if near 10; `darkhole calibrate` then measures the stroke",
            )
            .within("nm_per_unit"));
        }
        Ok(Self { settings: settings.clone(), setup: setup.clone(), run_folder: PathBuf::new(), process: None })
    }
}

impl Catkit2 {
    fn process(&mut self) -> Result<&mut Box<dyn Backend>> {
        self.process.as_mut().ok_or_else(|| Error::device("the testbed is not open"))
    }
}

impl Backend for Catkit2 {
    fn note_folder(&mut self, run_folder: &Path) {
        self.run_folder = run_folder.to_owned();
    }

    fn warnings(&self) -> Vec<String> {
        self.process.iter().flat_map(|process| process.warnings()).collect()
    }

    fn open(&mut self) -> Result<()> {
        let (own_python, package): (PathBuf, PathBuf) = threads::call(ErrorKind::Device, |py| {
            let path = |module: &str, name: &str| py.import(module)?.getattr(name)?.extract();
            Ok((path("sys", "executable")?, path("darkhole", "__file__")?))
        })?;
        let python = self.settings.python.as_deref().unwrap_or(&own_python);
        let [python, script] = [python, &package.with_file_name("_catkit2.py")].map(|path| path.display().to_string());
        let mut told = json!(self.settings);
        let stated_counts = self.setup.model.layout().camera.saturation_counts / self.settings.electrons_per_count;
        told["ceiling_counts"] = json!(stated_counts.min(SATURATED_FRACTION * self.settings.full_scale_counts));
        let command = settings::to_line(&vec![python, script, told.to_string()]);
        // The adapter keeps the time itself, as it can say which service is late.
        let process = format!("Process(command: {command}, timeout_s: 1e6)");
        let process = self.process.insert(settings::parse::<Choice<dyn Backend>>(&process)?.build(&self.setup)?);
        process.note_folder(&self.run_folder);
        process.open()
    }

    fn set_mirrors(&mut self, command: &Command) -> Result<()> {
        self.process()?.set_mirrors(command)
    }

    fn expose(&mut self, shot: &Shot) -> Result<Readout> {
        self.process()?.expose(shot)
    }

    fn close(&mut self) -> Result<()> {
        self.process.take().map_or(Ok(()), |mut process| process.close())
    }
}
