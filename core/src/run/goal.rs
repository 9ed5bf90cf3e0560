//! Whether a stage has reached its contrast. Unprobed frames must show that, and the coherent light must agree.

use super::Loop;

/// A measurement must lie this many standard deviations below the goal.
const CONFIDENCE: f64 = 2.0;
/// The goal must be this many standard deviations above zero, or in a long run noise would reach it.
const RESOLUTION: f64 = 3.0;
/// A wrong dark level does not enter the coherent light, which must be within this factor of the goal.
const AGREEMENT: f64 = 2.0;

impl Loop {
    pub(super) fn has_reached(&self, goal: f64) -> bool {
        let measured = self.record.contrast_measured.zip(self.record.measured_uncertainty);
        let is_below =
            |(contrast, noise): (f64, f64)| contrast + CONFIDENCE * noise <= goal && RESOLUTION * noise <= goal;
        let modulated = self.ledger.entries.back().map(|entry| entry.modulated);
        let agrees =
            [self.record.contrast_estimated, modulated].into_iter().flatten().any(|light| light <= AGREEMENT * goal);
        !self.record.is_saturated && measured.is_some_and(is_below) && agrees
    }

    /// Whether the estimate has reached the goal, and unprobed frames should now test that. While they
    /// keep refuting it they are taken half as often each time.
    pub(super) fn wants_proof(&mut self) -> bool {
        let claim = self.parts.stop.contrast.zip(self.record.contrast_estimated);
        let is_claimed = claim.is_some_and(|(goal, estimated)| estimated <= goal);
        self.unproven_iterations = if is_claimed { self.unproven_iterations + 1 } else { 0 };
        self.unproven_iterations.is_power_of_two()
    }

    /// Warns if the hole seems to be at its goal, but the frames are too noisy to tell.
    pub(super) fn check_depth(&self) {
        let record = &self.record;
        let (Some(goal), Some(measured), Some(noise)) =
            (self.parts.stop.contrast, record.contrast_measured, record.measured_uncertainty)
        else {
            return;
        };
        if RESOLUTION * noise > goal && measured <= goal + RESOLUTION * noise && !record.is_saturated {
            self.known.warn(format!(
                "the camera cannot measure as deep as the goal of {goal:e}, which therefore cannot count as met; \
                 lengthen `camera.exposure_s`, or use `exposure: Automatic()` with a greater `longest_s`"
            ));
        }
    }
}
