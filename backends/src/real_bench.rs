//! What every real bench gets, whoever wrote its backend: the instrument's camera calibration, and default limits.

use std::path::Path;

use darkhole_core::{Backend, Command, Complex64, DriverRange, Layout, Readout, Result, Shot, State};
use darkhole_optics::CameraCalibration;

use crate::calibration::{Calibration, Files};
use crate::hardware::{RawFrame, Region};

/// A backend that is neither the simulator nor a recording.
pub struct RealBench {
    backend: Box<dyn Backend>,
    start: Command,
    calibration: Option<Calibration>,
    pixels: usize,
}

impl RealBench {
    /// `start` is the recipe's, so that a run that is resumed or held has the limits that it began with.
    pub fn new(
        backend: Box<dyn Backend>,
        layout: &Layout,
        calibration: Option<&CameraCalibration>,
        start: Command,
    ) -> Result<Self> {
        let camera = &layout.camera;
        let (frame, places) = (Region::new((0, 0), (camera.width, camera.height)), Vec::from_iter(0..camera.pixels()));
        let read = |settings| {
            Calibration::new(&Files::read(settings, &None, frame)?, camera, &places, frame.size, frame, frame)
        };
        Ok(Self { backend, start, calibration: calibration.map(read).transpose()?, pixels: camera.pixels() })
    }
}

impl Backend for RealBench {
    fn expose(&mut self, shot: &Shot) -> Result<Readout> {
        let mut readout = self.backend.expose(shot)?;
        // The loop refuses a frame of the wrong size.
        if let Some(calibration) = self.calibration.as_mut().filter(|_| readout.counts.len() == self.pixels) {
            let reads = readout.reads;
            let mean =
                RawFrame::new(readout.counts.iter().map(|counts| counts / reads).collect(), shot.exposure_s / reads);
            readout.counts = calibration.electrons(&mean)?.iter().map(|electrons| electrons * reads).collect();
        }
        Ok(readout)
    }

    fn driver_range(&self) -> Option<DriverRange> {
        if self.backend.ensures_limits() {
            return self.backend.driver_range();
        }
        let level = |height_nm: f64| vec![height_nm; self.start.len()].into();
        let unlimited = || DriverRange::new(level(f64::NEG_INFINITY), level(f64::INFINITY));
        let mut range = self.backend.driver_range().unwrap_or_else(unlimited);
        range.start = Some(self.start.clone());
        Some(range)
    }

    fn ensures_limits(&self) -> bool {
        true
    }

    fn note_folder(&mut self, run_folder: &Path) {
        self.backend.note_folder(run_folder);
    }

    fn open(&mut self) -> Result<()> {
        self.backend.open()
    }

    fn open_mirrors(&mut self) -> Result<()> {
        self.backend.open_mirrors()
    }

    fn warnings(&self) -> Vec<String> {
        self.backend.warnings()
    }

    fn announce(&mut self, shots: &[Shot]) -> Result<()> {
        self.backend.announce(shots)
    }

    fn set_mirrors(&mut self, command: &Command) -> Result<()> {
        self.backend.set_mirrors(command)
    }

    fn close(&mut self) -> Result<()> {
        self.backend.close()
    }

    fn rounded(&self, command: Command) -> Command {
        self.backend.rounded(command)
    }

    fn true_field(&mut self) -> Option<Vec<Complex64>> {
        self.backend.true_field()
    }

    fn true_contrasts(&mut self) -> Option<Vec<f64>> {
        self.backend.true_contrasts()
    }

    fn true_peak_counts_per_s(&self) -> Option<f64> {
        self.backend.true_peak_counts_per_s()
    }

    fn save(&self) -> State {
        self.backend.save()
    }

    fn restore(&mut self, state: &State) -> Result<()> {
        self.backend.restore(state)
    }
}
