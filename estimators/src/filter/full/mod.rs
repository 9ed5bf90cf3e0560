//! The paper's full covariance, in the Jacobian's low-rank basis.
//!
//! It runs over the field's coefficients, then the learned errors of the mirrors, each bin's incoherent light and a
//! sensor's modes. The field itself is kept pixel by pixel, so what the model knows of it outside the basis is not lost.

mod bins;
mod checkpoint;
mod effects;
mod gain;
mod modulated;
mod prior;
mod sensor;
mod start;
pub(super) mod widening;

use std::ops::Range;
use std::sync::Arc;

use darkhole_core::{Basis, Command, Complex64, Context, Error, Estimate, Layout, Result, SensorReading, State};
use darkhole_linalg::{self as linalg, Mat, MatRef};

use super::covariance::{Correction, Covariance, PriorVariances, Problem, Solution};
use super::measurement::{Fields, Measurement, Rows};
use super::mirrors::Mirrors;
use super::options::{ConstantNoise, Learn, Options};
use super::process_noise::{Noise, coupled_neighbours};
use super::start::Start;
use super::transition::Phi;
use bins::Bins;
use effects::{Effects, Move};
use gain::{Gain, Update};
use prior::Prior;
use sensor::Sensor;

/// The most numbers in a state. Its covariance then takes 1.2 GB.
const LARGEST_STATE: usize = 12_000;

pub(super) struct Full {
    basis: Arc<Basis>,
    /// Each band's basis in single precision, at the samples that probes modulate.
    fields: Arc<[Mat<f32>]>,
    sampled_fields: Vec<Mat<f32>>,
    bins: Arc<Bins>,
    /// The variances of the incoherent light's detail within each bin.
    detail_variances: Vec<f64>,
    matrix: Mat<f64>,
    /// The places in it of the learned errors and the incoherent light.
    learned: Range<usize>,
    light: Range<usize>,
    /// The field's covariance from 1 nm² of drift.
    drift: Mat<f64>,
    /// The mirrors' part of Q since the last update, at a scale of 1.
    mirror_noise: Mat<f64>,
    sensor: Sensor,
}

/// Refuses a hole whose state, by an estimate of its rank, is too large for a full covariance.
pub(super) fn check_size(options: &Options, layout: &Layout) -> Result<()> {
    let rank = (layout.coefficients() as usize).min(2 * layout.actuators() * layout.bands.len());
    let per_actuator = [Learn::Gains, Learn::Phases].iter().filter(|what| options.learn.contains(what)).count();
    let lights = options.light_bands(layout) * Bins::new(options, layout).count();
    let size = rank + per_actuator * layout.actuators() + lights;
    if size <= LARGEST_STATE {
        return Ok(());
    }
    let gigabytes = (size * size * 8) as f64 / 1e9;
    Err(Error::input(format!("its state of about {size} numbers needs a covariance of {gigabytes:.1} GB"))
        .advise("use `covariance: Windowed()`, a smaller dark hole or fewer bands, or learn less"))
}

/// One band's fields as columns: real parts above imaginary ones.
fn fields_of(basis: &Basis, band: usize) -> MatRef<'_, f64> {
    basis.band_matrix(band)
}

/// Γ in the basis.
fn reduced(mirrors: &Mirrors) -> Result<MatRef<'_, f64>> {
    Ok(mirrors.gamma.low_rank()?.coefficients())
}

impl Covariance for Full {
    type Prior = Prior;
    type Gain = Gain;
    type Update = Update;

    const NAME: &str = "full";
    const NEEDS_BASIS: bool = true;
    const RELINEARISES: bool = true;
    const FITS_JOINTLY: bool = true;

    fn new(start: &mut Start, mirrors: &Mirrors, options: &Options, context: &Context<'_>) -> Result<Self> {
        let (basis, layout) = (Arc::clone(mirrors.gamma.basis()?), context.layout);
        let (rank, modes) = (basis.rank(), if options.use_sensor { layout.sensor_modes.len() } else { 0 });
        let (learned, drift) =
            (rank..rank + mirrors.errors.learned.len(), start::aberrations(&basis, reduced(mirrors)?, layout));
        let bins = Arc::new(Bins::new(options, layout));
        let light = learned.end..learned.end + options.light_bands(layout) * bins.count();
        let mut matrix = Mat::zeros(light.end + modes, light.end + modes);
        matrix.submatrix_mut(0, 0, rank, rank).copy_from(start::covariance(start, &drift, &basis, context)?);
        let errors = Mat::from_fn(learned.len(), learned.len(), |row, column| mirrors.errors.covariance(row, column));
        matrix.submatrix_mut(rank, rank, learned.len(), learned.len()).copy_from(errors);
        let fields = modulated::fields(&basis, &drift, layout);
        Ok(Self {
            basis,
            sampled_fields: modulated::sampled(&fields, &bins, layout),
            fields: fields.into(),
            bins,
            detail_variances: vec![0.0; light.len()],
            matrix,
            learned,
            light,
            drift,
            mirror_noise: Mat::zeros(rank, rank),
            sensor: Sensor::new(modes),
        })
    }

    fn step(&mut self, step: &Command, error_scale: Option<f64>, mirrors: &Mirrors) -> Result<()> {
        let (rank, learned) = (self.basis.rank(), self.learned.clone());
        let step = [Move { command: step.clone(), rows: 0..rank }];
        let effects = Effects::new(&step, reduced(mirrors)?, mirrors);
        if !learned.is_empty() {
            // The field's error gains D θ. With M = P_θx + P_θθ Dᵀ / 2, its covariance gains D M + (D M)ᵀ.
            let (slopes, (size, count)) = (effects.of_learned(), (self.matrix.nrows(), learned.len()));
            let gained =
                linalg::product(slopes.as_ref(), self.matrix.submatrix(learned.start, rank, count, size - rank));
            let mut middle = self.matrix.submatrix(0, learned.start, rank, count).to_owned();
            linalg::add_scaled(middle.as_mut(), 0.5, gained.subcols(0, count));
            let (mut field, mut beside, mut below, _) = self.matrix.split_at_mut(rank, rank);
            let [left, right] = [[&slopes, &middle], [&middle, &slopes]]
                .map(|parts| linalg::stack(parts.map(|part| part.transpose().to_owned()).into()));
            linalg::add_symmetric(field.as_mut(), 1.0, left.transpose(), right.transpose());
            linalg::add_scaled(beside.as_mut(), 1.0, gained.as_ref());
            below.copy_from(beside.transpose());
        }
        if let Some(scale) = error_scale {
            self.add_mirror_noise(scale, &effects.noise());
        }
        Ok(())
    }

    fn apply_transition(&mut self, phi: &Phi, elapsed_s: f64, mirrors: &Mirrors) {
        let rank = self.basis.rank();
        let turn = match (phi, phi.factor(elapsed_s)) {
            (Phi::Matrix(matrix), _) => {
                let fields = whole_basis(&self.basis, mirrors.layout());
                linalg::product(fields.transpose(), linalg::product(matrix.as_ref(), fields.as_ref()).as_ref())
            }
            (_, Some(factor)) => {
                let mut turn = Mat::identity(rank, rank);
                (0..rank).for_each(|column| linalg::scale_pairs(turn.col_as_slice_mut(column), factor));
                turn
            }
            _ => return,
        };
        let rows = linalg::product(turn.as_ref(), self.matrix.subrows(0, rank));
        self.matrix.subrows_mut(0, rank).copy_from(&rows);
        self.matrix.subcols_mut(0, rank).copy_from(rows.transpose());
        let mut corner = self.matrix.submatrix_mut(0, 0, rank, rank);
        corner.fill(0.0);
        linalg::add_symmetric(corner, 1.0, rows.subcols(0, rank), turn.as_ref());
    }

    fn add(&mut self, noise: &Noise, mirrors: &Mirrors) -> Result<()> {
        let rank = self.basis.rank();
        let field = self.matrix.submatrix_mut(0, 0, rank, rank);
        match *noise {
            Noise::Constant { ref noise, scale } => self.add_mirror_noise(scale, &constant_noise(noise, mirrors)?),
            Noise::Modes(ref modes) => {
                let fields = linalg::product(reduced(mirrors)?, modes.as_ref());
                linalg::add_symmetric(field, 1.0, fields.as_ref(), fields.as_ref());
            }
            Noise::Repeated { scale } => linalg::add_scaled(field, scale, self.mirror_noise.as_ref()),
            Noise::Drift { variance_nm2, elapsed_s } => {
                self.sensor.advance_clock(elapsed_s);
                if variance_nm2 > 0.0 {
                    linalg::add_scaled(field, variance_nm2, self.drift.as_ref());
                }
            }
        }
        Ok(())
    }

    fn add_light_noise(&mut self, variances: &[f64]) {
        let means = self.bins.sums(variances).into_iter().zip(self.bins.sizes()).map(|(sum, size)| (sum / size, size));
        for ((index, detail), (variance, size)) in self.light.clone().zip(&mut self.detail_variances).zip(means) {
            self.matrix[(index, index)] += variance / size;
            *detail += variance;
        }
    }

    fn inflate(&mut self, factor: f64) {
        let rank = self.basis.rank();
        (0..rank)
            .for_each(|column| self.matrix.col_as_slice_mut(column)[..rank].iter_mut().for_each(|one| *one *= factor));
    }

    fn read_sensor(
        &mut self,
        readings: &[&SensorReading],
        mirrors: &Mirrors,
        context: &Context<'_>,
    ) -> Result<Option<Correction>> {
        let change = self.sensor.fold_in(readings, &mut self.matrix, reduced(mirrors)?, context.layout)?;
        Ok(change.map(|change| self.correction(&change)))
    }

    fn prior(&self, measurement: &Measurement, error_scale: f64, mirrors: &Mirrors) -> Result<(Prior, PriorVariances)> {
        Prior::new(self, measurement, error_scale, mirrors)
    }

    fn gain(&self, prior: &Prior, measurement: &Measurement, rows: &Rows, _: &Mirrors) -> Result<Gain> {
        Gain::new(prior, measurement, rows)
    }

    fn solve(&self, problem: &Problem<'_, Self>, innovation: &[f64], _: &Mirrors) -> Solution<Update> {
        let mut solution = problem.gain.solve(problem, innovation);
        solution.update.details = self.bins.details(self.detail_variances.clone(), problem, innovation, &solution);
        solution
    }

    fn move_to_mean(&self, problem: &Problem<'_, Self>, solution: &mut Solution<Update>) {
        problem.gain.move_to_mean(problem, solution);
    }

    fn weigh(&mut self, measurement: &Measurement, gradients: &[Fields], _: &Mirrors) -> Vec<[f64; 2]> {
        let mut reduced = Mat::zeros(self.basis.rank(), gradients.len());
        for (unknown, &band) in measurement.bands.iter().enumerate() {
            let fields =
                prior::as_columns(gradients.iter().map(|gradient| &gradient[unknown][..self.fields[band].nrows() / 2]));
            let range = self.basis.band_range(band);
            let coefficients = linalg::single_product(self.fields[band].transpose(), fields.as_ref());
            reduced.subrows_mut(range.start, range.len()).copy_from(linalg::widened(coefficients.as_ref()));
        }
        self.sensor.observe(reduced.as_ref());
        let [mirror_noise, drift] = [&self.mirror_noise, &self.drift].map(|noise| {
            linalg::row_dots(linalg::product(noise.as_ref(), reduced.as_ref()).transpose(), reduced.transpose())
        });
        mirror_noise.into_iter().zip(drift).map(<[f64; 2]>::from).collect()
    }

    fn condition(&mut self, prior: Prior, gain: Gain, update: Update, _: &Mirrors) -> Result<Correction> {
        let change = gain.condition(prior, &update.unknowns, &mut self.matrix);
        let mut correction = self.correction(&change);
        correction.light.iter_mut().zip(update.details.change).for_each(|(mean, detail)| *mean += detail);
        self.detail_variances = update.details.variances;
        Ok(correction)
    }

    fn finish(&mut self) {
        self.mirror_noise.fill(0.0);
    }

    fn learned_variances(&self) -> Vec<f64> {
        self.learned.clone().map(|index| self.matrix[(index, index)]).collect()
    }

    fn shared_covariance(&self) -> impl Fn(usize, usize) -> f64 {
        |first, second| self.matrix[(self.learned.start + first, self.learned.start + second)]
    }

    fn light_variances(&self) -> Vec<f64> {
        let of_bin = |((index, detail), size): ((usize, &f64), f64)| {
            self.matrix[(index, index)].max(0.0) + detail * (1.0 - 1.0 / size)
        };
        let bins = self.light.clone().zip(&self.detail_variances).zip(self.bins.sizes());
        self.bins.spread(&bins.map(of_bin).collect::<Vec<_>>())
    }

    fn estimate(&self, field: Vec<Complex64>, mirrors: &Mirrors) -> Estimate {
        let rank = self.basis.rank();
        let variances = self.sampled_fields.iter().enumerate().flat_map(|(band, fields)| {
            let range = self.basis.band_range(band);
            let block = self.matrix.submatrix(range.start, range.start, range.len(), range.len());
            modulated::variances(fields, block, &self.bins, mirrors.layout().hole.len())
        });
        let mut estimate = Estimate::new(field, variances.collect());
        let values = (0..rank).map(|column| &self.matrix.col_as_slice(column)[..rank]).collect::<Vec<_>>().concat();
        estimate.covariance = Some(darkhole_core::Covariance::new(Arc::clone(&self.basis), values));
        estimate
    }

    fn save(&self) -> State {
        self.saved()
    }

    fn restore(&mut self, state: &State, mirrors: &Mirrors) -> Result<()> {
        self.restore_from(state, mirrors.layout())
    }
}

impl Full {
    /// Adds some of the mirrors' part of Q.
    fn add_mirror_noise(&mut self, scale: f64, noise: &Mat<f64>) {
        linalg::add_scaled(self.matrix.submatrix_mut(0, 0, noise.nrows(), noise.nrows()), scale, noise.as_ref());
        linalg::add_scaled(self.mirror_noise.as_mut(), 1.0, noise.as_ref());
    }

    fn correction(&self, change: &[f64]) -> Correction {
        Correction {
            field: self.basis.expand(&change[..self.basis.rank()]),
            light: self.bins.spread(&change[self.light.clone()]),
            learned: change[self.learned.clone()].to_vec(),
        }
    }
}

/// The paper's Q = σ² Γ K Γᵀ.
fn constant_noise(noise: &ConstantNoise, mirrors: &Mirrors) -> Result<Mat<f64>> {
    let gamma = reduced(mirrors)?;
    let mut coupled = gamma.to_owned();
    for (first, second) in coupled_neighbours(mirrors.layout()) {
        linalg::add_scaled(coupled.subcols_mut(first, 1), noise.coupling, gamma.subcols(second, 1));
        linalg::add_scaled(coupled.subcols_mut(second, 1), noise.coupling, gamma.subcols(first, 1));
    }
    let mut covariance = Mat::zeros(gamma.nrows(), gamma.nrows());
    linalg::add_symmetric(covariance.as_mut(), noise.actuator_nm.powi(2), coupled.as_ref(), gamma);
    Ok(covariance)
}

/// The basis as one block-diagonal matrix.
fn whole_basis(basis: &Basis, layout: &Layout) -> Mat<f64> {
    let rows = 2 * layout.hole.len();
    let mut whole = Mat::zeros(rows * layout.bands.len(), basis.rank());
    for band in 0..layout.bands.len() {
        let columns = basis.band_range(band);
        whole.submatrix_mut(band * rows, columns.start, rows, columns.len()).copy_from(fields_of(basis, band));
    }
    whole
}
