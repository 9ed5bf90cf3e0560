//! Actuators that move one another.

use darkhole_core::{Error, MirrorLayout, Result, settings};

use super::Map;
use super::voltages::per_actuator;
use crate::drive::Coupling;

settings! {
    /// Each actuator's height gains a share of another's, after the gains.
    #[derive(PartialEq)]
    pub struct Crosstalk {
        /// Where that other lies, in (columns, rows) from the actuator that it moves.
        pub from: (i32, i32) => -255..=255,
        /// The share, at each actuator that is moved.
        pub share: Map,
    }
}

impl Crosstalk {
    /// `first` is the number of the mirror's first actuator in a command.
    pub(crate) fn couplings(&self, mirror: &MirrorLayout, first: usize) -> Result<Vec<Coupling>> {
        let shares = per_actuator(&self.share, mirror, &["1"]).map_err(|error| error.within("share"))?;
        if let Some(share) = shares.iter().find(|share| share.abs() > 10.0) {
            return Err(Error::input(format!("one is {share}"))
                .advise("give fractions, not percentages")
                .within("share"));
        }
        let moved = |at: usize, by: i32, count: usize| at.checked_add_signed(by as isize).filter(|&at| at < count);
        let coupling = |(to, &share): (usize, &f64)| {
            let column = moved(to % mirror.width, self.from.0, mirror.width)?;
            let row = moved(to / mirror.width, self.from.1, mirror.height)?;
            (share != 0.0).then_some(Coupling { from: first + row * mirror.width + column, to: first + to, share })
        };
        Ok(shares.iter().enumerate().filter_map(coupling).collect())
    }
}
