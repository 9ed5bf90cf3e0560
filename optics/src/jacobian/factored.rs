//! The explicit Jacobian as two factors: each mode's response to each actuator, and the sums that turn modes into pixels.

use std::ops::Range;
use std::sync::Arc;

use darkhole_core::{JacobianFactors, JacobianOperator};
use darkhole_linalg::{self as linalg, Mat, MatMut, MatRef, Parallel};
use faer::{c32, c64};

use super::expansion::Expansion;
use crate::lanes::{LANES, Lanes, double, single};

/// Actuators projected at once, so that the result is widened while it is still in the cache.
const BLOCK: usize = 256;

/// One band's rows.
pub(super) struct Band {
    pub expansion: Arc<Expansion>,
    /// A column for each actuator, in which the modes' real and imaginary parts alternate.
    pub responses: Mat<f32>,
}

pub(crate) struct Factored {
    pub(super) bands: Vec<Band>,
}

impl Band {
    /// Gives `visit` the field of each column of modes, eight columns at a time, with the number of the first.
    fn expand(&self, modes: MatRef<'_, f32>, mut visit: impl FnMut(usize, &[Lanes])) {
        let (mut packed, mut fields) = (vec![Lanes::<f32>::default(); self.expansion.modes()], Vec::new());
        for first in (0..modes.ncols()).step_by(LANES) {
            for (lane, column) in modes.subcols(first, LANES.min(modes.ncols() - first)).col_iter().enumerate() {
                for (mode, lanes) in packed.iter_mut().enumerate() {
                    (lanes.re[lane], lanes.im[lane]) = (column[2 * mode], column[2 * mode + 1]);
                }
            }
            self.expansion.expand(&packed, &mut fields);
            visit(first, &fields);
        }
    }

    /// The same fields as columns: real parts above imaginary ones.
    fn write_fields(&self, modes: MatRef<'_, f32>, mut target: MatMut<'_, f64>) {
        self.expand(modes, |first, fields| {
            for lane in 0..LANES.min(modes.ncols() - first) {
                let mut column = target.as_mut().col_mut(first + lane);
                for (pixel, field) in fields.iter().enumerate() {
                    (column[pixel], column[fields.len() + pixel]) = (field.re[lane].into(), field.im[lane].into());
                }
            }
        });
    }

    /// The adjoint of the expansion on `count` fields. Each gives two columns: for itself, and for i times itself.
    fn gather(&self, count: usize, field: impl Fn(usize, usize) -> c32) -> Mat<f32> {
        let (mut columns, mut modes) = (Mat::zeros(2 * self.expansion.modes(), 2 * count), Vec::new());
        for first in (0..count).step_by(LANES) {
            let sample = |pixel| Lanes::from_fn(|lane| field((first + lane).min(count - 1), pixel));
            self.expansion.gather(&(0..self.expansion.pixels()).map(sample).collect::<Vec<_>>(), &mut modes);
            for lane in 0..LANES.min(count - first) {
                for (turn, factor) in [c32::ONE, c32::I].into_iter().enumerate() {
                    let pairs = columns.col_as_slice_mut(2 * (first + lane) + turn).as_chunks_mut().0;
                    for ([re, im], mode) in pairs.iter_mut().zip(&modes) {
                        c32 { re: *re, im: *im } = factor * mode.lane(lane);
                    }
                }
            }
        }
        columns
    }
}

impl JacobianOperator for Factored {
    fn product(&self, heights_nm: &[c64], band: usize) -> Vec<c64> {
        let Band { expansion, responses } = &self.bands[band];
        let mut parts = [(); 2].map(|()| vec![0.0; responses.nrows()]);
        crate::propagation::vectorised(
            #[inline(always)]
            || {
                for (actuator, height) in heights_nm.iter().enumerate() {
                    // A probe is real, and often on one mirror alone.
                    for (sums, height) in parts.iter_mut().zip([height.re, height.im]).filter(|part| part.1 != 0.0) {
                        for (sum, &response) in sums.iter_mut().zip(responses.col_as_slice(actuator)) {
                            *sum += height * f64::from(response);
                        }
                    }
                }
            },
        );
        let [real, imaginary] =
            parts.each_ref().map(|sums| sums.as_chunks().0.iter().map(|&[re, im]| c64::new(re, im)));
        let modes = real.zip(imaginary).map(|(real, imaginary)| Lanes::from_fn(|_| single(real + c64::I * imaginary)));
        let mut fields = Vec::new();
        expansion.expand(&modes.collect::<Vec<_>>(), &mut fields);
        fields.iter().map(|field| double(field.lane(0))).collect()
    }

    fn adjoint_product(&self, field: &[c64], band: usize) -> Vec<c64> {
        let band = &self.bands[band];
        let sums =
            linalg::single_product(band.responses.transpose(), band.gather(1, |_, at| single(field[at])).as_ref());
        // Im z = −Re(i z).
        sums.row_iter().map(|parts| c64::new(parts[0].into(), (-parts[1]).into())).collect()
    }

    fn is_explicit(&self) -> bool {
        true
    }

    fn factors(&self) -> Option<&dyn JacobianFactors> {
        Some(self)
    }
}

impl JacobianFactors for Factored {
    fn modes(&self, band: usize) -> Option<usize> {
        Some(self.bands[band].expansion.modes())
    }

    fn write_columns(&self, band: usize, actuators: Range<usize>, target: MatMut<'_, f64>) {
        let band = &self.bands[band];
        band.write_fields(band.responses.subcols(actuators.start, actuators.len()), target);
    }

    fn fields(&self, band: usize, commands: MatRef<'_, f64>) -> Mat<f64> {
        let band = &self.bands[band];
        let commands = Mat::from_fn(commands.nrows(), commands.ncols(), |row, column| commands[(row, column)] as f32);
        let mut fields = Mat::zeros(2 * band.expansion.pixels(), commands.ncols());
        band.write_fields(linalg::single_product(band.responses.as_ref(), commands.as_ref()).as_ref(), fields.as_mut());
        fields
    }

    fn project(&self, band: usize, basis: MatRef<'_, f64>, target: MatMut<'_, f64>) {
        let (band, pixels) = (&self.bands[band], basis.nrows() / 2);
        let field = |pair: usize, pixel| single(c64::new(basis[(pixel, 2 * pair)], basis[(pixels + pixel, 2 * pair)]));
        let rows = band.gather(basis.ncols() / 2, field).transpose().to_owned();
        linalg::column_blocks(target, BLOCK).enumerate().map_in_parallel(|(block, target)| {
            let sums = linalg::single_product(rows.as_ref(), band.responses.subcols(block * BLOCK, target.ncols()));
            faer::zip!(target, &sums).for_each(|faer::unzip!(wide, narrow)| *wide = f64::from(*narrow));
        });
    }

    fn light(&self, band: usize, weights: &[f64]) -> Vec<f64> {
        let (band, mut light) = (&self.bands[band], Vec::new());
        band.expand(band.responses.as_ref(), |_, fields| {
            let mut sums = [0.0; LANES];
            for (field, weight) in fields.iter().zip(weights) {
                (0..LANES).for_each(|lane| sums[lane] += weight * double(field.lane(lane)).norm_sqr());
            }
            light.extend(sums);
        });
        light.truncate(band.responses.ncols());
        light
    }
}
