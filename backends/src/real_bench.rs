//! What every real bench gets, whoever wrote its backend: the instrument's camera calibration, and default limits.

use std::path::Path;

use darkhole_core::{
    Backend, Command, Complex64, DriverRange, Layout, Readout, Recording, Result, Shot, State, Target,
};
use darkhole_optics::CameraCalibration;

use crate::calibration::{Calibration, Files};
use crate::hardware::{RawFrame, Region};

/// Turns a real camera's raw counts into electrons, if the instrument has its calibration.
pub struct Electrons {
    calibration: Option<Calibration>,
    pixels: usize,
}

impl Electrons {
    /// Reads the calibration's files.
    pub fn new(layout: &Layout, calibration: Option<&CameraCalibration>) -> Result<Self> {
        let camera = &layout.camera;
        let (frame, places) = (Region::new((0, 0), (camera.width, camera.height)), Vec::from_iter(0..camera.pixels()));
        let read = |settings| {
            Calibration::new(&Files::read(settings, &None, frame)?, camera, &places, frame.size, frame, frame)
        };
        Ok(Self { calibration: calibration.map(read).transpose()?, pixels: camera.pixels() })
    }

    /// The readout of a shot, in electrons.
    pub fn of(&mut self, mut readout: Readout, shot: &Shot) -> Result<Readout> {
        // The loop refuses a frame of the wrong size.
        if let Some(calibration) = self.calibration.as_mut().filter(|_| readout.counts.len() == self.pixels) {
            let reads = readout.reads;
            let mean =
                RawFrame::new(readout.counts.iter().map(|counts| counts / reads).collect(), shot.exposure_s / reads);
            readout.counts = calibration.electrons(&mean)?.iter().map(|electrons| electrons * reads).collect();
        }
        Ok(readout)
    }
}

/// A backend whose frames come from a real camera.
pub struct RealBench {
    /// The bench's own.
    pub backend: Box<dyn Backend>,
    /// The recipe's, so that a run that is resumed or held has the limits that it began with.
    pub start: Command,
    /// Its camera's calibration.
    pub electrons: Electrons,
}

impl Backend for RealBench {
    fn expose(&mut self, shot: &Shot) -> Result<Readout> {
        self.electrons.of(self.backend.expose(shot)?, shot)
    }

    fn driver_range(&self) -> Option<DriverRange> {
        let own = self.backend.driver_range();
        if self.backend.ensures_limits() { own } else { Some(DriverRange::near(&self.start, own)) }
    }

    fn ensures_limits(&self) -> bool {
        true
    }

    fn recording(&mut self) -> Option<&mut dyn Recording> {
        self.backend.recording()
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

    fn check_target(&self, target: &Target) -> Result<()> {
        self.backend.check_target(target)
    }

    fn point(&mut self, target: &Target) -> Result<()> {
        self.backend.point(target)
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
