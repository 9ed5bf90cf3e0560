//! A blend as a [`Model`], whose hole holds each of its fields in turn.

use std::ops::Range;
use std::sync::Arc;

use darkhole_core::{
    Command, Complex64, Jacobian, JacobianFactors, JacobianOperator, Layout, MirrorCorrection, Model, Result,
};
use darkhole_linalg::{self as linalg, Mat, MatMut, MatRef, Parallel};

use super::blend::{Blend, Field};
use crate::Optics;
use crate::jacobian::{Factored, Operator};

/// Actuators whose fields are held at once.
const BLOCK: usize = 128;

pub(super) struct Mixed {
    blend: Blend,
    nominal: Optics,
    parts: Vec<Optics>,
    layout: Layout,
}

/// `scale` × a sum of fields, given as their places and factors.
pub(super) fn sum(terms: &[(usize, f64)], scale: f64, fields: &[Vec<Complex64>]) -> Vec<Complex64> {
    let mut sums = vec![Complex64::ZERO; fields[0].len()];
    for &(place, factor) in terms {
        sums.iter_mut().zip(&fields[place]).for_each(|(sum, sample)| *sum += scale * factor * sample);
    }
    sums
}

/// The fields of a blend one after the other, from those of its parts, as [`Layout::mixed`] scales them.
fn side_by_side(fields: &[Field], band: usize, parts: &[Vec<Complex64>]) -> Vec<Complex64> {
    fields.iter().flat_map(|field| sum(&field.terms[band], (fields.len() as f64).sqrt(), parts)).collect()
}

impl Mixed {
    pub fn new(blend: &Blend, nominal: &Optics) -> Self {
        let layout = nominal.layout.mixed(blend.fields.iter().map(|field| field.cause).collect());
        let parts = blend.parts.iter().map(|part| part.optics(nominal)).collect();
        Self { blend: blend.clone(), nominal: nominal.clone(), parts, layout }
    }

    fn stacked<P: Send>(&self, of_part: impl Fn(&Optics) -> P + Sync + Send) -> Stacked<P> {
        let parts = self.parts.iter().map_in_parallel(of_part);
        Stacked {
            parts,
            fields: self.blend.fields.clone(),
            pixels: self.layout.hole_pixels(),
            actuators: self.layout.actuators(),
        }
    }
}

impl Model for Mixed {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn band_field(&self, command: &Command, band: usize) -> Vec<Complex64> {
        let parts: Vec<_> = self.parts.iter().map_in_parallel(|part| part.band_field(command, band));
        side_by_side(&self.blend.fields, band, &parts)
    }

    /// The mean field.
    fn camera_field(&self, command: &Command, band: usize) -> Vec<Complex64> {
        let parts: Vec<_> = self.parts.iter().map_in_parallel(|part| part.camera_field(command, band));
        sum(&self.blend.fields[0].terms[band], 1.0, &parts)
    }

    fn jacobian(&self, command: &Command) -> Jacobian {
        if Jacobian::is_held_for(&self.layout) {
            Jacobian::from_operator(&self.layout, self.stacked(|part| Factored::new(part, command)))
        } else {
            self.jacobian_operator(command)
        }
    }

    fn jacobian_operator(&self, command: &Command) -> Jacobian {
        Jacobian::from_operator(&self.layout, self.stacked(|part| Operator::new(part, command)))
    }

    fn point_source(&self, position: (f64, f64)) -> Vec<f64> {
        let contrast = self.nominal.point_source(position);
        contrast.chunks(self.layout.hole_pixels()).flat_map(|band| band.repeat(self.blend.fields.len())).collect()
    }

    fn corrected(&self, corrections: &[MirrorCorrection]) -> Result<Arc<dyn Model>> {
        Ok(Arc::new(Self::new(&self.blend, &self.nominal.with_corrections(corrections)?)))
    }
}

/// The Jacobian of a blend, stored as those of its parts.
struct Stacked<P> {
    parts: Vec<P>,
    fields: Vec<Field>,
    pixels: usize,
    actuators: usize,
}

impl<P> Stacked<P> {
    /// Each field that a part is in, with its factor there.
    fn uses(&self, part: usize, band: usize) -> impl Iterator<Item = (usize, f64)> {
        let scale = (self.fields.len() as f64).sqrt();
        let terms = self
            .fields
            .iter()
            .enumerate()
            .flat_map(move |(number, field)| field.terms[band].iter().map(move |term| (number, term)));
        terms.filter(move |(_, term)| term.0 == part).map(move |(number, term)| (number, scale * term.1))
    }

    /// The first rows of the real and of the imaginary parts of a field, in columns of one part and of all the fields.
    fn rows(&self, field: usize) -> [(usize, usize); 2] {
        [(0, field * self.pixels), (self.pixels, (self.fields.len() + field) * self.pixels)]
    }

    /// Sets `target` to the blend of the columns that each part gives.
    fn blend_columns(&self, band: usize, mut target: MatMut<'_, f64>, of_part: impl Fn(&P) -> Mat<f64>) {
        target.fill(0.0);
        for (number, part) in self.parts.iter().enumerate() {
            let columns = of_part(part);
            for (field, factor) in self.uses(number, band) {
                for (from, to) in self.rows(field) {
                    linalg::add_scaled(
                        target.as_mut().subrows_mut(to, self.pixels),
                        factor,
                        columns.subrows(from, self.pixels),
                    );
                }
            }
        }
    }
}

impl<P: JacobianOperator> JacobianOperator for Stacked<P> {
    fn product(&self, heights_nm: &[Complex64], band: usize) -> Vec<Complex64> {
        let parts: Vec<_> = self.parts.iter().map_in_parallel(|part| part.product(heights_nm, band));
        side_by_side(&self.fields, band, &parts)
    }

    fn adjoint_product(&self, field: &[Complex64], band: usize) -> Vec<Complex64> {
        let fields: Vec<_> = field.chunks(self.pixels).map(<[_]>::to_vec).collect();
        let of_part = |(number, part): (usize, &P)| {
            part.adjoint_product(&sum(&self.uses(number, band).collect::<Vec<_>>(), 1.0, &fields), band)
        };
        let sums: Vec<_> = self.parts.iter().enumerate().map_in_parallel(of_part);
        (0..self.actuators).map(|actuator| sums.iter().map(|sums| sums[actuator]).sum()).collect()
    }

    fn is_explicit(&self) -> bool {
        self.parts.iter().all(P::is_explicit)
    }

    fn factors(&self) -> Option<&dyn JacobianFactors> {
        Some(self)
    }
}

fn factors(part: &impl JacobianOperator) -> &dyn JacobianFactors {
    part.factors().expect("the optics' Jacobians all have factors")
}

impl<P: JacobianOperator> JacobianFactors for Stacked<P> {
    fn modes(&self, _: usize) -> Option<usize> {
        // The parts overlap so much that their sum is no use as a bound.
        None
    }

    fn write_columns(&self, band: usize, actuators: Range<usize>, target: MatMut<'_, f64>) {
        self.blend_columns(band, target, |part| {
            let mut columns = Mat::zeros(2 * self.pixels, actuators.len());
            factors(part).write_columns(band, actuators.clone(), columns.as_mut());
            columns
        });
    }

    fn fields(&self, band: usize, commands: MatRef<'_, f64>) -> Mat<f64> {
        let mut fields = Mat::zeros(2 * self.pixels * self.fields.len(), commands.ncols());
        self.blend_columns(band, fields.as_mut(), |part| factors(part).fields(band, commands));
        fields
    }

    fn project(&self, band: usize, basis: MatRef<'_, f64>, mut target: MatMut<'_, f64>) {
        let (rows, columns) = target.shape();
        let of_part = |(number, part): (usize, &P)| {
            let (mut own, mut term) = (Mat::zeros(2 * self.pixels, basis.ncols()), Mat::zeros(rows, columns));
            for (field, factor) in self.uses(number, band) {
                for (to, from) in self.rows(field) {
                    linalg::add_scaled(own.subrows_mut(to, self.pixels), factor, basis.subrows(from, self.pixels));
                }
            }
            factors(part).project(band, own.as_ref(), term.as_mut());
            term
        };
        target.fill(0.0);
        // As many at a time as there are threads, which bounds the memory and keeps the order of the sum.
        for parts in self.parts.iter().enumerate().collect::<Vec<_>>().chunks(linalg::threads()) {
            let terms: Vec<_> = parts.iter().copied().map_in_parallel(of_part);
            terms.iter().for_each(|term| linalg::add_scaled(target.as_mut(), 1.0, term.as_ref()));
        }
    }

    fn light(&self, band: usize, weights: &[f64]) -> Vec<f64> {
        let of_block = |first: usize| {
            let mut columns = Mat::zeros(2 * weights.len(), BLOCK.min(self.actuators - first));
            self.write_columns(band, first..first + columns.ncols(), columns.as_mut());
            let light = |actuator: usize| {
                let parts = columns.col_as_slice(actuator).iter().zip(weights.iter().cycle());
                parts.map(|(part, weight)| weight * part * part).sum()
            };
            (0..columns.ncols()).map(light).collect::<Vec<f64>>()
        };
        (0..self.actuators).step_by(BLOCK).map_in_parallel(of_block).concat()
    }
}
