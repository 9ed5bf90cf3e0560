//! How long a camera really exposes for what it is asked.

darkhole_core::settings! {
    /// A camera's real exposures, as `darkhole calibrate --timing` measures them. It is asked only for `base_s` plus a
    /// whole number of steps, and then exposes for `offset_s` longer.
    pub(super) struct Timing {
        /// The step between the exposures that it can take, or 0 if it can take any.
        step_s: f64 = 0.0 => 0.0..=1.0,
        /// A request in the middle of a step.
        base_s: f64 = 0.0 => 0.0..=1.0,
        /// The real exposure less the request.
        offset_s: f64 = 0.0 => -1.0..=1.0,
    }
}

impl Timing {
    /// The request whose exposure is nearest `seconds`, among those that give any. 0 asks for the camera's shortest.
    pub(super) fn request_s(&self, seconds: f64) -> f64 {
        let least_s = (-self.offset_s).max(0.0);
        if self.step_s == 0.0 {
            // With a negative offset the shortest request may give no exposure, so 0 asks for twice its size.
            return if seconds > 0.0 { (seconds - self.offset_s).max(0.0) } else { 2.0 * least_s };
        }
        let fewest_steps = ((least_s - self.base_s) / self.step_s).floor() + 1.0;
        self.base_s + self.step_s * self.steps(seconds - self.offset_s).max(fewest_steps)
    }

    /// The exposure of a frame that the camera says lasted `reported_s`.
    pub(super) fn real_s(&self, reported_s: f64) -> f64 {
        self.offset_s + if self.step_s == 0.0 { reported_s } else { self.base_s + self.step_s * self.steps(reported_s) }
    }

    fn steps(&self, request_s: f64) -> f64 {
        ((request_s - self.base_s) / self.step_s).round()
    }
}
