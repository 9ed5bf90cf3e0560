//! Sensor fusion: another sensor's modes as part of the state.
//!
//! The modes walk at random, and each step of theirs moves the field as the same step of the
//! mirrors would. A reading of the modes therefore corrects the field too.
//!
//! A sensor also reads what the camera never sees: light outside its modes that aliases into them,
//! and errors of its own optics. So the frames decide how much of each reading to believe.

use darkhole_core::{Error, Layout, Result, SensorReading, State};
use darkhole_linalg::{self as linalg, Cholesky, Mat, MatRef};
use serde::{Deserialize, Serialize};

use crate::filter::tuning::real_and_expected;

/// The forgetting factor, per reading, of the estimate of the modes' drift rate.
const MEMORY: f64 = 0.8;
/// The same for the trust: the share of a reading's field that appears in the hole.
const TRUST_MEMORY: f64 = 0.95;
/// The trust starts at 1, with this rms.
const TRUST_DEVIATION: f64 = 0.5;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Sensor {
    /// The estimate of the modes. They are the last of the state.
    modes_nm: Vec<f64>,
    /// The last reading, which is empty before the first.
    last_nm: Vec<f64>,
    elapsed_s: f64,
    /// Running sums of a mode's squared change, less the noise's part, and of the time that it took.
    walked: [f64; 2],
    /// The field, in the basis, of the modes' change in the last reading.
    #[serde(skip)]
    claimed: Vec<f64>,
    /// Running sums for the regression of the frames' innovations on `claimed`: the departure of
    /// its slope from 1 times its precision, and that precision.
    evidence: [f64; 2],
}

impl Sensor {
    pub fn new(modes: usize) -> Self {
        Self { modes_nm: vec![0.0; modes], ..Self::default() }
    }

    pub fn advance_clock(&mut self, elapsed_s: f64) {
        self.elapsed_s += elapsed_s;
    }

    /// The share of a reading's field that really appears in the hole.
    fn trust(&self) -> f64 {
        (1.0 + self.evidence[0] / (self.evidence[1] + TRUST_DEVIATION.powi(-2))).clamp(0.0, 2.0)
    }

    /// Compares the last reading with the frames. The columns of `gradients` are the real frames' and the ensemble's, in the basis.
    pub fn observe(&mut self, gradients: MatRef<'_, f64>) {
        let claimed = std::mem::take(&mut self.claimed);
        if claimed.is_empty() {
            return;
        }
        let along = linalg::apply(gradients.transpose(), &claimed);
        let precision = real_and_expected(along.iter().map(|along| along * along)).1;
        let departure = along[0] + (self.trust() - 1.0) * precision;
        self.evidence = [TRUST_MEMORY * self.evidence[0] + departure, TRUST_MEMORY * self.evidence[1] + precision];
    }

    /// Folds in the mean of one iteration's readings, and returns the change of the state.
    pub fn fold_in(
        &mut self,
        readings: &[&SensorReading],
        covariance: &mut Mat<f64>,
        gamma: MatRef<'_, f64>,
        layout: &Layout,
    ) -> Result<Option<Vec<f64>>> {
        let (range, count) = (covariance.nrows() - self.modes_nm.len()..covariance.nrows(), readings.len() as f64);
        let modes = range.len();
        if modes == 0 {
            return Ok(None);
        }
        if let Some(odd) = readings.iter().find(|reading| reading.modes_nm.len() != modes) {
            return Err(Error::device(format!(
                "the sensor read {} modes, but the instrument has {modes}",
                odd.modes_nm.len()
            ))
            .advise("make the instrument's `sensor` match the bench"));
        }
        let mean: Vec<f64> =
            (0..modes).map(|mode| readings.iter().map(|one| one.modes_nm[mode]).sum::<f64>() / count).collect();
        let noise = Mat::from_fn(modes, modes, |row, column| {
            readings.iter().map(|one| one.covariance_between(row.max(column), row.min(column))).sum::<f64>()
                / (count * count)
        });
        let (last, elapsed_s) =
            (std::mem::replace(&mut self.last_nm, mean.clone()), std::mem::take(&mut self.elapsed_s));
        if last.is_empty() {
            // The first reading only fixes the sensor's zero.
            covariance.submatrix_mut(range.start, range.start, modes, modes).copy_from(&noise);
            self.modes_nm = mean;
            return Ok(None);
        }

        let squared: f64 = mean.iter().zip(&last).map(|(new, old)| (new - old).powi(2)).sum();
        let excess = (squared - 2.0 * linalg::trace(noise.as_ref())) / modes as f64;
        self.walked = [MEMORY * self.walked[0] + excess, MEMORY * self.walked[1] + elapsed_s];
        let shapes = Mat::from_fn(layout.actuators(), modes, |actuator, mode| layout.sensor_modes[mode][actuator]);
        let fields = linalg::product(gamma, shapes.as_ref());
        walk(covariance, fields.as_ref(), self.trust(), (self.walked[0] * elapsed_s / self.walked[1]).max(0.0));

        // With S = L Lᵀ and W = L⁻¹ H P, the state moves by Wᵀ L⁻¹ ν and the covariance falls by Wᵀ W.
        let factor = Cholesky::new((noise + covariance.submatrix(range.start, range.start, modes, modes)).as_ref())?;
        let mut reach = covariance.subrows(range.start, modes).to_owned();
        factor.whiten(reach.as_mut());
        let innovation: Vec<f64> = mean.iter().zip(&self.modes_nm).map(|(read, believed)| read - believed).collect();
        let change = linalg::apply(reach.transpose(), &factor.whitened(&innovation));
        linalg::add_symmetric(covariance.as_mut(), -1.0, reach.transpose(), reach.transpose());
        self.modes_nm.iter_mut().zip(&change[range.clone()]).for_each(|(mode, change)| *mode += change);
        self.claimed = linalg::apply(fields.as_ref(), &change[range]);
        Ok(Some(change))
    }

    pub fn restore(&mut self, saved: Self) -> Result<()> {
        let modes = self.modes_nm.len();
        *self = saved;
        State::require("sensor", self.modes_nm.len() == modes && [0, modes].contains(&self.last_nm.len()))
    }
}

/// Adds a step of this variance to each mode, and to the field `trust` times the modes' `fields`.
fn walk(covariance: &mut Mat<f64>, fields: MatRef<'_, f64>, trust: f64, variance_nm2: f64) {
    let ((rank, modes), size) = (fields.shape(), covariance.nrows());
    linalg::add_symmetric(covariance.submatrix_mut(0, 0, rank, rank), trust * trust * variance_nm2, fields, fields);
    linalg::add_scaled(covariance.submatrix_mut(0, size - modes, rank, modes), trust * variance_nm2, fields);
    linalg::add_scaled(
        covariance.submatrix_mut(size - modes, 0, modes, rank),
        trust * variance_nm2,
        fields.transpose(),
    );
    (size - modes..size).for_each(|index| covariance[(index, index)] += variance_nm2);
}
