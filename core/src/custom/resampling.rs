//! Moving a mirror in a model that cannot: the heights are interpolated onto the grid that the model has.

use std::f64::consts::PI;
use std::ops::{AddAssign, Mul};
use std::sync::Arc;

use super::geometry::area;
use crate::linalg::Parallel;
use crate::{Complex64, Jacobian, JacobianOperator, Layout, MirrorLayout};

/// The reach of Lanczos's kernel, in pitches. It is good to 2% up to 0.7 of the mirror's highest frequency.
const REACH: f64 = 4.0;

/// For each moved actuator, the unmoved ones that stand in for it, with their weights.
pub(super) struct Resampling(Vec<Vec<(usize, f64)>>);

impl Resampling {
    pub fn new(moved: &[MirrorLayout], unmoved: &[MirrorLayout]) -> Self {
        let mut all = Vec::new();
        for (moved, grid) in moved.iter().zip(unmoved) {
            let (first, corner) = (all.len(), grid.position(0));
            all.extend((0..grid.actuators()).map(|actuator| {
                let place = moved.position(actuator);
                let (x, y) = (place.0 - corner.0, place.1 - corner.1);
                let columns = taps((x * grid.row_step.1 - y * grid.row_step.0) / area(grid), grid.width);
                let rows = taps((y * grid.column_step.0 - x * grid.column_step.1) / area(grid), grid.height);
                let along = |&(row, up): &(usize, f64)| {
                    columns.iter().map(move |(column, across)| (first + row * grid.width + column, across * up))
                };
                rows.iter().flat_map(along).collect()
            }));
        }
        Self(all)
    }

    /// Heights on the moved mirrors as heights on the unmoved ones.
    pub fn apply<T: Copy + Default + AddAssign + Mul<f64, Output = T>>(&self, heights: &[T]) -> Vec<T> {
        let mut result = vec![T::default(); heights.len()];
        for (&height, taps) in heights.iter().zip(&self.0) {
            taps.iter().for_each(|&(other, weight)| result[other] += height * weight);
        }
        result
    }

    /// The Jacobian of the moved mirrors, from that of the unmoved ones.
    pub fn after(self: &Arc<Self>, jacobian: Arc<Jacobian>, layout: &Layout) -> Jacobian {
        if !jacobian.is_held() {
            return Jacobian::from_operator(layout, MatrixFree(jacobian, Some(Arc::clone(self))));
        }
        let (rows, old) = (2 * layout.samples(), jacobian.values());
        let mut values = vec![0.0; old.len()];
        values.chunks_mut(rows).zip(&self.0).map_in_parallel(|(column, taps)| {
            for &(other, weight) in taps {
                column.iter_mut().zip(&old[other * rows..]).for_each(|(sum, value)| *sum += weight * value);
            }
        });
        Jacobian::new(layout, values)
    }
}

/// The places in a line of `count` that share a height at `place`, with their weights.
fn taps(place: f64, count: usize) -> Vec<(usize, f64)> {
    let sinc = |x: f64| if x.abs() < 1e-9 { 1.0 } else { (PI * x).sin() / (PI * x) };
    let near = (0..count).map(|index| (index, index as f64 - place)).filter(|(_, distance)| distance.abs() < REACH);
    near.map(|(index, distance)| (index, sinc(distance) * sinc(distance / REACH))).collect()
}

/// `jacobian`, which is treated as matrix-free if the problem is too large for the methods that decompose it.
pub(super) fn sized_for(layout: &Layout, jacobian: Jacobian) -> Arc<Jacobian> {
    assert!(jacobian.fits(layout), "a Jacobian must match its layout");
    let jacobian = Arc::new(jacobian);
    if jacobian.is_held() && !Jacobian::is_held_for(layout) {
        return Arc::new(Jacobian::from_operator(layout, MatrixFree(jacobian, None)));
    }
    jacobian
}

/// A Jacobian's products, after a resampling if there is one.
struct MatrixFree(Arc<Jacobian>, Option<Arc<Resampling>>);

impl JacobianOperator for MatrixFree {
    fn product(&self, heights_nm: &[Complex64], band: usize) -> Vec<Complex64> {
        match &self.1 {
            Some(resampling) => self.0.product(&resampling.apply(heights_nm), band),
            None => self.0.product(heights_nm, band),
        }
    }

    fn adjoint_product(&self, field: &[Complex64], band: usize) -> Vec<Complex64> {
        let sums = self.0.adjoint_product(field, band);
        let Some(resampling) = &self.1 else { return sums };
        resampling.0.iter().map(|taps| taps.iter().map(|&(other, weight)| sums[other] * weight).sum()).collect()
    }
}
