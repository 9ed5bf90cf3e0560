//! Learning the mirrors from the steps, without a covariance between them and the field.

use darkhole_core::Result;

use super::Windowed;
use super::gain::{Change, Gain};
use super::quadrature::sum_shapes;
use crate::filter::covariance::Correction;
use crate::filter::mirrors::Mirrors;

impl Windowed {
    /// The measurement update of the learned errors. Gives the real correction and the ensemble member's.
    pub(super) fn learn(&mut self, gain: &Gain, update: [Change; 2], mirrors: &Mirrors) -> Result<[Correction; 2]> {
        let (errors, layout, heights) = (&mirrors.errors, mirrors.layout(), mirrors.heights(&self.step));
        let mut changes = [0, 1].map(|_| vec![0.0; self.variances.len()]);
        for (number, (part, solver)) in self.parts.iter_mut().zip(&gain.parts).enumerate() {
            // The diagonal takes each actuator as measured on its own. The member's gradient shows what share of that
            // information is real.
            let squares = || self.step.iter().map(|nm| nm * nm);
            let found: f64 = squares()
                .zip(&update[1].gradients[number])
                .map(|(square, gradient)| square * gradient * gradient)
                .sum();
            let share =
                (found / squares().zip(&solver.precisions).map(|(square, one)| square * one).sum::<f64>()).min(1.0);
            for &place in &part.own {
                let (actuator, shape) = errors.shape(errors.learned[place].quantity, &self.step, &heights, layout);
                let reach = self.variances[place] * shape[0];
                for (change, update) in changes.iter_mut().zip(&update) {
                    change[place] = reach * update.gradients[number][actuator];
                }
                self.variances[place] -= share * solver.precisions[actuator] * reach * reach;
            }

            for (change, update) in changes.iter_mut().zip(&update) {
                part.shared.iter().zip(&update.shared[number]).for_each(|(&place, &value)| change[place] = value);
            }
            part.add_information(share, &solver.information);
            part.tell_variances(&mut self.variances)?;
            // What is still unknown of them stays in the steps just taken, as an error of each actuator.
            let shared = part.shared.iter().map(|&place| (&errors.learned[place], self.variances[place]));
            part.blocks.add(layout.bands.len(), &sum_shapes(shared, 2, &self.step, mirrors), 0.0);
        }
        let ([real, member], [learned, member_learned]) = (update, changes);
        Ok([
            Correction { field: real.field, light: real.light, learned },
            Correction { field: member.field, light: member.light, learned: member_learned },
        ])
    }
}
