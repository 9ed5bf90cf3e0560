//! Sensor fusion: another sensor's modes as part of the state.
//!
//! The modes walk at random, and each step of theirs moves the field as the same step of the
//! mirrors would. A reading of the modes therefore corrects the field too.
//!
//! A sensor also reads what the camera never sees: light outside its modes that aliases into them,
//! and errors of its own optics. So the frames decide how much of each reading to believe.

use darkhole_core::linalg::{self, Cholesky, Mat, MatRef};
use darkhole_core::{Error, Layout, Result, SensorReading, State};

use super::belief::Belief;
use super::gain::Gain;
use super::mirrors::Mirrors;
use super::solver::Solution;

/// The share of the past that each reading keeps in the estimate of the modes' drift rate.
const MEMORY: f64 = 0.8;
/// The same for the share of a reading that is believed.
const TRUST_MEMORY: f64 = 0.95;
/// That share starts at 1, with this rms.
const TRUST_DEVIATION: f64 = 0.5;

#[derive(Default)]
pub(super) struct Sensor {
    /// The last reading, which is empty before the first.
    last_nm: Vec<f64>,
    elapsed_s: f64,
    /// Running sums of a mode's squared change, less the noise's part, and of the time that it took.
    walked: [f64; 2],
    /// The field, in the basis, of the modes' change in the last reading.
    claimed: Vec<f64>,
    /// Running sums for the regression of the frames' innovations on `claimed`: the departure of
    /// its slope from 1 times its precision, and that precision.
    evidence: [f64; 2],
}

impl Sensor {
    pub fn wait(&mut self, elapsed_s: f64) {
        self.elapsed_s += elapsed_s;
    }

    /// The share of a reading's field that really appears in the hole.
    fn trust(&self) -> f64 {
        (1.0 + self.evidence[0] / (self.evidence[1] + TRUST_DEVIATION.powi(-2))).clamp(0.0, 2.0)
    }

    /// Compares the last reading with the frames, whose first unknowns are the field's coefficients `selected`.
    pub fn observe(&mut self, solution: &Solution, selected: &[usize]) {
        let whole = std::mem::take(&mut self.claimed);
        if whole.is_empty() {
            return;
        }
        let claimed: Vec<f64> = selected.iter().map(|&index| whole[index]).collect();
        let precision = solution.gain.precision_along(&claimed);
        let departure = linalg::dot(&claimed, &solution.fit.pull) + (self.trust() - 1.0) * precision;
        self.evidence = [TRUST_MEMORY * self.evidence[0] + departure, TRUST_MEMORY * self.evidence[1] + precision];
    }

    /// Folds in the mean of one iteration's readings, and returns the change of the state.
    pub fn fold_in(
        &mut self,
        readings: &[&SensorReading],
        belief: &mut Belief,
        mirrors: &Mirrors,
        layout: &Layout,
    ) -> Result<Option<Vec<f64>>> {
        let (range, count) = (belief.modes_range(), readings.len() as f64);
        let modes = range.len();
        if modes == 0 || readings.is_empty() {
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
            belief.covariance.submatrix_mut(range.start, range.start, modes, modes).copy_from(&noise);
            belief.modes_nm = mean;
            return Ok(None);
        }

        let squared: f64 = mean.iter().zip(&last).map(|(new, old)| (new - old).powi(2)).sum();
        let excess = (squared - 2.0 * linalg::trace(noise.as_ref())) / modes as f64;
        self.walked = [MEMORY * self.walked[0] + excess, MEMORY * self.walked[1] + elapsed_s];
        let shapes = Mat::from_fn(layout.actuators(), modes, |actuator, mode| layout.sensor_modes[mode][actuator]);
        let fields = linalg::product(mirrors.reduced()?, shapes.as_ref());
        walk(belief, fields.as_ref(), self.trust(), (self.walked[0] * elapsed_s / self.walked[1]).max(0.0));

        let factor = Cholesky::new(noise.as_ref())?;
        let mut rows = Mat::identity(modes, modes);
        factor.whiten(rows.as_mut());
        let innovation: Vec<f64> = mean.iter().zip(&belief.modes_nm).map(|(read, believed)| read - believed).collect();
        let cross = belief.covariance.subcols(range.start, modes).to_owned();
        let gain = Gain::new(rows, cross.subrows(range.start, modes))?;
        let change =
            gain.condition(&gain.fit(&factor.whitened(&innovation)), cross.as_ref(), &[], &mut belief.covariance);
        self.claimed = linalg::apply(fields.as_ref(), &change[range]);
        Ok(Some(change))
    }

    pub fn save(&self) -> State {
        State::new()
            .with("last_nm", &*self.last_nm)
            .with("elapsed_s", [self.elapsed_s])
            .with("walked", self.walked)
            .with("evidence", self.evidence)
    }

    pub fn restore(&mut self, state: &State, modes: usize) -> Result<()> {
        let has_read = state.get("last_nm").is_some_and(|last| !last.is_empty());
        self.last_nm = state.values("last_nm", if has_read { modes } else { 0 })?.to_vec();
        self.elapsed_s = state.number("elapsed_s")?;
        self.walked.copy_from_slice(state.values("walked", 2)?);
        self.evidence.copy_from_slice(state.values("evidence", 2)?);
        Ok(())
    }
}

/// Adds a step of this variance to each mode, and to the field `trust` times the modes' `fields`.
fn walk(belief: &mut Belief, fields: MatRef<'_, f64>, trust: f64, variance_nm2: f64) {
    let (range, rank) = (belief.modes_range(), fields.nrows());
    belief.blur(trust * trust * variance_nm2, linalg::gram(fields).as_ref());
    let shared = trust * variance_nm2;
    linalg::add_scaled(belief.covariance.submatrix_mut(0, range.start, rank, range.len()), shared, fields);
    linalg::add_scaled(belief.covariance.submatrix_mut(range.start, 0, range.len(), rank), shared, fields.transpose());
    belief.blur_each(range, std::iter::repeat(variance_nm2));
}
