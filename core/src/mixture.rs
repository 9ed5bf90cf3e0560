//! A mixture of light, as the loop keeps it: see [`Model::mixture`].
//!
//! Plugins that know nothing of mixtures see one field, the mean, and it is they who set the terms here. An estimate
//! of all the fields is cut down for them, and one of the mean alone is filled out for the controller.

use std::sync::Arc;

use crate::{Command, Complex64, Estimate, Jacobian, JacobianOperator, Layout, Model};

/// The search for the aberrations takes at most this many rounds, and so finds them to about one over its square.
const ROUNDS: usize = 60;

/// The mixed model, and its Jacobian about the run's first command.
pub(crate) struct Mixture {
    pub model: Arc<dyn Model>,
    pub first_jacobian: Arc<Jacobian>,
}

/// An estimate's mixture.
#[derive(Clone, Debug)]
pub(crate) struct Mixed {
    /// Of all the fields.
    pub estimate: Estimate,
    /// The contrast of each sample in all but the first of them, with their variance.
    pub rest: Vec<f64>,
    /// Whether the estimator gave those, and not the model.
    pub is_estimated: bool,
}

/// One of the fields of a mixed `layout`, band after band, from a value for each of its samples.
fn of_field<'a, T>(values: &'a [T], field: usize, layout: &Layout) -> impl Iterator<Item = &'a T> + use<'a, T> {
    values.chunks(layout.hole_pixels()).skip(field).step_by(layout.fields_per_pixel()).flatten()
}

/// Puts the mean field of an `estimate` in the place of the first field of `mixed`.
fn set_mean(mixed: &mut Estimate, estimate: &Estimate, layout: &Layout) {
    let (pixels, count) = (layout.hole_pixels(), layout.fields_per_pixel() as f64);
    for (sample, (field, variance)) in estimate.field.iter().zip(&estimate.variance).enumerate() {
        let place = layout.band_range(sample / pixels).start + sample % pixels;
        (mixed.field[place], mixed.variance[place]) = (field * count.sqrt(), variance * count);
    }
}

impl Mixed {
    fn new(estimate: Estimate, is_estimated: bool, layout: &Layout) -> Self {
        let (light, count) = (estimate.sample_contrasts(), layout.fields_per_pixel());
        let mut rest = vec![0.0; layout.samples() / count];
        for field in 1..count {
            rest.iter_mut().zip(of_field(&light, field, layout)).for_each(|(sum, light)| *sum += light / count as f64);
        }
        Self { estimate, rest, is_estimated }
    }
}

impl Mixture {
    pub fn of(model: &Arc<dyn Model>, command: &Command) -> Option<Self> {
        model.mixture().map(|model| Self { first_jacobian: Arc::new(model.jacobian(command)), model })
    }

    /// The estimate of the mean field, from one of all the fields. `last` lends its Jacobian if that is unchanged.
    pub fn cut_down(&self, mixed: Estimate, last: Option<&Estimate>, plain: &Layout) -> Estimate {
        let (layout, count) = (self.model.layout(), self.model.layout().fields_per_pixel() as f64);
        let view = |jacobian: &Arc<Jacobian>| {
            let source = last.and_then(|last| last.mixed.as_ref()?.estimate.jacobian.as_ref());
            let kept = last.filter(|_| source.is_some_and(|source| source.serial() == jacobian.serial()));
            let kept = kept.and_then(|last| last.jacobian.clone());
            kept.unwrap_or_else(|| Arc::new(Jacobian::from_operator(plain, Mean::of(jacobian, layout))))
        };
        let mut estimate = Estimate {
            field: of_field(&mixed.field, 0, layout).map(|field| field / count.sqrt()).collect(),
            variance: of_field(&mixed.variance, 0, layout).map(|variance| variance / count).collect(),
            covariance: None,
            fits_jointly: mixed.is_joint(),
            jacobian: mixed.jacobian.as_ref().map(view),
            ..mixed.clone()
        };
        estimate.mixed = Some(Box::new(Mixed::new(mixed, true, layout)));
        estimate
    }

    /// Brings an estimate's mixture into line with its mean field at `command`.
    ///
    /// Unless the estimator gave the other fields, they are the model's, with those of the aberrations that best explain
    /// how the mean differs from the model's.
    pub fn fill_out(&self, estimate: &mut Estimate, command: &Command) {
        let (layout, given) = (self.model.layout(), estimate.mixed.take().filter(|mixed| mixed.is_estimated));
        let is_estimated = given.is_some();
        let mut mixed = given.map_or_else(|| self.modelled(estimate, command), |mixed| mixed.estimate);
        set_mean(&mut mixed, estimate, layout);
        estimate.mixed = Some(Box::new(Mixed::new(mixed, is_estimated, layout)));
    }

    fn modelled(&self, estimate: &Estimate, command: &Command) -> Estimate {
        let (layout, jacobian) = (self.model.layout(), &self.first_jacobian);
        let (mut field, scale) = (self.model.field(command), (layout.fields_per_pixel() as f64).sqrt());
        let unexplained: Vec<_> =
            estimate.field.iter().zip(of_field(&field, 0, layout)).map(|(real, model)| real - model / scale).collect();
        let noise = estimate.variance.iter().filter(|variance| variance.is_finite()).sum();
        let aberrations = aberrations(&Mean::of(jacobian, layout), &unexplained, noise);
        for (band, field) in field.chunks_mut(layout.hole.len()).enumerate() {
            field.iter_mut().zip(jacobian.product(&aberrations, band)).for_each(|(field, more)| *field += more);
        }
        let (variance, fits_jointly) = (vec![0.0; field.len()], estimate.is_joint());
        let renewed = |mean: &Arc<Jacobian>| {
            let renewed = WithMean { mean: Arc::clone(mean), rest: Mean::of(jacobian, layout) };
            Arc::new(Jacobian::from_operator(layout, renewed))
        };
        Estimate {
            field,
            variance,
            covariance: None,
            fits_jointly,
            jacobian: estimate.jacobian.as_ref().map(renewed),
            ..estimate.clone()
        }
    }

    /// The mean contrast that an estimate puts down to each cause, the mean field's first.
    pub fn causes(&self, estimate: &Estimate, plain: &Layout) -> Vec<(&'static str, f64)> {
        let (layout, mut causes) = (self.model.layout(), Vec::<(&str, f64)>::new());
        let Some(light) = estimate.mixed.as_ref().map(|mixed| mixed.estimate.sample_contrasts()) else { return causes };
        for (field, &cause) in layout.causes.iter().enumerate() {
            let contrast = plain.mean(of_field(&light, field, layout).copied()) / layout.fields_per_pixel() as f64;
            match causes.iter_mut().find(|(other, _)| *other == cause) {
                Some((_, sum)) => *sum += contrast,
                None => causes.push((cause, contrast)),
            }
        }
        causes
    }
}

/// The least complex heights whose field is within `noise`, a summed |error|², of `field` in all bands: conjugate
/// gradients on the normal equations, stopped by Morozov's discrepancy principle.
fn aberrations(jacobian: &Mean, field: &[Complex64], noise: f64) -> Vec<Complex64> {
    let power = |values: &[Complex64]| values.iter().map(Complex64::norm_sqr).sum::<f64>();
    let slope_of = |residual: &[Complex64]| {
        let mut sums = vec![Complex64::ZERO; jacobian.mixed.actuators()];
        for (band, residual) in residual.chunks(jacobian.pixels).enumerate() {
            sums.iter_mut().zip(jacobian.adjoint_product(residual, band)).for_each(|(sum, term)| *sum += term);
        }
        sums
    };
    let (mut residual, mut direction) = (field.to_vec(), slope_of(field));
    let (mut heights, mut size) = (vec![Complex64::ZERO; direction.len()], power(&direction));
    for _ in 0..ROUNDS {
        if power(&residual) <= noise || !size.is_normal() {
            break;
        }
        let change: Vec<_> =
            (0..field.len() / jacobian.pixels).flat_map(|band| jacobian.product(&direction, band)).collect();
        let stride = size / power(&change);
        heights.iter_mut().zip(&direction).for_each(|(height, direction)| *height += stride * direction);
        residual.iter_mut().zip(change).for_each(|(residual, change)| *residual -= stride * change);
        let (slope, last) = (slope_of(&residual), size);
        size = power(&slope);
        direction.iter_mut().zip(slope).for_each(|(direction, slope)| *direction = slope + size / last * *direction);
    }
    heights
}

/// The rows of a mixture's Jacobian that belong to its mean field.
struct Mean {
    mixed: Arc<Jacobian>,
    pixels: usize,
    fields: usize,
}

impl Mean {
    fn of(mixed: &Arc<Jacobian>, layout: &Layout) -> Self {
        Self { mixed: Arc::clone(mixed), pixels: layout.hole_pixels(), fields: layout.fields_per_pixel() }
    }
}

impl JacobianOperator for Mean {
    fn product(&self, heights_nm: &[Complex64], band: usize) -> Vec<Complex64> {
        self.mixed.product(heights_nm, band)[..self.pixels]
            .iter()
            .map(|field| field / (self.fields as f64).sqrt())
            .collect()
    }

    fn adjoint_product(&self, field: &[Complex64], band: usize) -> Vec<Complex64> {
        let mut all: Vec<_> = field.iter().map(|field| field / (self.fields as f64).sqrt()).collect();
        all.resize(self.fields * self.pixels, Complex64::ZERO);
        self.mixed.adjoint_product(&all, band)
    }
}

/// A mixture's Jacobian with an estimator's better one for the rows of its mean field.
struct WithMean {
    mean: Arc<Jacobian>,
    rest: Mean,
}

impl JacobianOperator for WithMean {
    fn product(&self, heights_nm: &[Complex64], band: usize) -> Vec<Complex64> {
        let (mut all, scale) = (self.rest.mixed.product(heights_nm, band), (self.rest.fields as f64).sqrt());
        all.iter_mut().zip(self.mean.product(heights_nm, band)).for_each(|(field, mean)| *field = scale * mean);
        all
    }

    fn adjoint_product(&self, field: &[Complex64], band: usize) -> Vec<Complex64> {
        let (mut rest, scale) = (field.to_vec(), (self.rest.fields as f64).sqrt());
        rest[..self.rest.pixels].fill(Complex64::ZERO);
        let of_mean = self.mean.adjoint_product(&field[..self.rest.pixels], band);
        self.rest
            .mixed
            .adjoint_product(&rest, band)
            .iter()
            .zip(of_mean)
            .map(|(rest, mean)| rest + scale * mean)
            .collect()
    }
}
