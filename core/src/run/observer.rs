//! What hangs off the loop: files, plots and progress.

use std::path::Path;

use super::Loop;
use crate::{Frame, NoiseScales, Purpose, Result};

/// Is told what the loop does. An error from an observer ends the run.
pub trait Observer {
    /// The run has a folder, at this absolute path. It comes before the first frame.
    fn folder(&mut self, _path: &Path) {}

    /// A frame has been taken. `number` counts the run's frames from 0.
    fn frame(&mut self, _number: usize, _frame: &Frame) -> Result<()> {
        Ok(())
    }

    /// The start, or an iteration, is complete. [`Loop::save`] now gives a checkpoint.
    fn iteration(&mut self, _run: &Loop) -> Result<()> {
        Ok(())
    }

    /// Something needs the user's attention.
    fn warning(&mut self, _message: &str) {}
}

impl Observer for () {}

/// Where a run stands after its start or an iteration: one row of its history. Contrasts are means
/// over the dark hole, with the mirrors at the new command.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Record {
    /// The iterations finished, so 0 at the start.
    pub iteration: usize,
    /// The stage, from 0.
    pub stage: usize,
    /// All frames so far.
    pub frames: usize,
    /// The frames so far that had a probe on: the paper's count.
    pub probe_frames: usize,
    /// The frames so far that are [for science](Frame::is_science).
    #[serde(default)]
    pub science_frames: usize,
    /// All the light, from the monitor's frames, if it took any.
    pub contrast_measured: Option<f64>,
    /// The standard deviation of that from the camera's noise.
    pub measured_uncertainty: Option<f64>,
    /// Whether light saturated those frames, so that the real contrast is higher than the measured.
    pub is_saturated: bool,
    /// The estimator's expectation of the coherent light.
    pub contrast_estimated: Option<f64>,
    /// The part of that which is the estimate's own expected error.
    pub estimated_uncertainty: Option<f64>,
    /// A simulation's truth.
    pub contrast_true: Option<f64>,
    /// See [`Estimate::consistency`](crate::Estimate::consistency).
    pub consistency: Option<f64>,
    /// See [`NoiseScales::process`].
    pub process_scale: Option<f64>,
    /// See [`NoiseScales::measurement`].
    pub measurement_scale: Option<f64>,
    /// See [`NoiseScales::drift_nm2_per_s`].
    pub drift_nm2_per_s: Option<f64>,
    /// The rms over the pixels of the change in contrast that the step before this one was to make.
    pub change_predicted: Option<f64>,
    /// The same as this iteration's frames show it, without their noise.
    pub change_measured: Option<f64>,
    /// The correlation of the two over the pixels, if the predicted change was above the noise.
    pub change_correlation: Option<f64>,
    /// `contrast_measured` over the scoring region, if there is one.
    pub score_measured: Option<f64>,
    /// `contrast_estimated`, likewise.
    pub score_estimated: Option<f64>,
    /// `contrast_true`, likewise.
    pub score_true: Option<f64>,
    /// The exposures and [`Overheads`](crate::Overheads) so far. A run that the first release began has none.
    pub seconds: Option<f64>,
    /// The source's flux over its usual one, which the measured contrast has been divided by.
    pub flux: Option<f64>,
    /// Whether the step was a β-bump: one that the controller took on purpose, though it was to brighten the hole.
    pub is_excursion: bool,
    /// Whether the step was the loop's own, back to a darker shape that the mirrors held before.
    pub is_return: bool,
}

impl Record {
    pub(super) fn count_frame(&mut self, frame: &Frame) {
        self.frames += 1;
        self.probe_frames += usize::from(frame.shot.purpose != Purpose::Unprobed);
        self.science_frames += usize::from(frame.is_science);
    }

    /// Forgets what the last iteration's frames said of the estimator and of the step before.
    pub(super) fn forget_frames(&mut self) {
        self.set_noise_scales(None);
        [self.consistency, self.change_predicted, self.change_measured, self.change_correlation] = [None; 4];
    }

    pub(super) fn set_noise_scales(&mut self, scales: Option<NoiseScales>) {
        self.process_scale = scales.map(|scales| scales.process);
        self.measurement_scale = scales.map(|scales| scales.measurement);
        self.drift_nm2_per_s = scales.map(|scales| scales.drift_nm2_per_s);
    }

    /// Each figure, with the name of its column in a history. New ones go last.
    pub fn figures(&mut self) -> [(&'static str, &mut Option<f64>); 17] {
        [
            ("contrast_measured", &mut self.contrast_measured),
            ("contrast_estimated", &mut self.contrast_estimated),
            ("contrast_true", &mut self.contrast_true),
            ("consistency", &mut self.consistency),
            ("measured_uncertainty", &mut self.measured_uncertainty),
            ("estimated_uncertainty", &mut self.estimated_uncertainty),
            ("process_scale", &mut self.process_scale),
            ("measurement_scale", &mut self.measurement_scale),
            ("drift_nm2_per_s", &mut self.drift_nm2_per_s),
            ("change_predicted", &mut self.change_predicted),
            ("change_measured", &mut self.change_measured),
            ("change_correlation", &mut self.change_correlation),
            ("score_measured", &mut self.score_measured),
            ("score_estimated", &mut self.score_estimated),
            ("score_true", &mut self.score_true),
            ("seconds", &mut self.seconds),
            ("flux", &mut self.flux),
        ]
    }

    /// Each flag, likewise.
    pub fn flags(&mut self) -> [(&'static str, &mut bool); 3] {
        [
            ("is_saturated", &mut self.is_saturated),
            ("is_excursion", &mut self.is_excursion),
            ("is_return", &mut self.is_return),
        ]
    }
}

/// Why a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The last stage took all its iterations.
    Iterations,
    /// The last stage had too few frames left for another iteration.
    Frames,
    /// The last stage reached its contrast.
    Contrast,
    /// The backend's recording has no more iterations.
    Recording,
    /// The last stage had too little time left for another iteration.
    Seconds,
}
