//! Saving and restoring a windowed covariance.

use darkhole_core::{Layout, Result, State};

use super::{Observation, Windowed};
use crate::filter::damaged;
use crate::pixel::Symmetric;

impl Windowed {
    pub(super) fn saved(&self) -> State {
        let information: Vec<f64> =
            self.window.iter().flat_map(|seen| Symmetric::flattened(&seen.information)).collect();
        State::new()
            .with("window.bands", self.window.iter().map(|seen| seen.band as f64).collect::<Vec<_>>())
            .with("window.information", information)
            .with_part("real", self.parts[0].save())
            .with_part("imaginary", self.parts[1].save())
            .with("step_nm", &*self.step)
            .with("variances", &*self.variances)
            .with_field("twin.field", &self.member.field)
            .with("light_variances", &*self.light_variances)
            .with("twin.light", &*self.member.light)
            .with("twin.learned", &*self.member.learned)
            .with("twin.ratios", &*self.ratios)
            .with_count("twin.draws", self.draws)
    }

    pub(super) fn restore_from(&mut self, state: &State, layout: &Layout) -> Result<()> {
        let learned = self.variances.len();
        let are_bands = |bands: &&[f64]| bands.iter().all(|band| (0.0..layout.bands.len() as f64).contains(band));
        let bands = state.get("window.bands").filter(are_bands).ok_or_else(|| damaged("window.bands"))?;
        let information = Symmetric::saved(state, "window.information", bands.len() * layout.hole.len())?;
        let seen =
            |(&band, pixels): (&f64, &[Symmetric])| Observation { band: band as usize, information: pixels.to_vec() };
        self.window = bands.iter().zip(information.chunks(layout.hole.len())).map(seen).collect();
        for (part, name) in self.parts.iter_mut().zip(["real", "imaginary"]) {
            part.restore(&state.part(name), layout.bands.len() + bands.len())?;
        }
        self.step = state.values("step_nm", layout.actuators())?.to_vec().into();
        self.variances = state.values("variances", learned)?.to_vec();
        self.member.field = state.field("twin.field", layout.samples())?;
        self.light_variances = state.values("light_variances", self.member.light.len())?.to_vec();
        self.member.light = state.values("twin.light", self.member.light.len())?.to_vec();
        self.member.learned = state.values("twin.learned", learned)?.to_vec();
        self.ratios = state.values("twin.ratios", layout.bands.len())?.to_vec();
        self.draws = state.count("twin.draws")?;
        Ok(())
    }
}
