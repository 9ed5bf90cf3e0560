//! A mixture of light, as the loop keeps it: see [`Model::mixture`].
//!
//! Every field runs over (band, mode, pixel), and its modes add in intensity. The first mode is the mean field, which
//! is all that most plugins see. The loop keeps the estimate of every mode here, and takes from the model those that an
//! estimator leaves out.

use std::sync::Arc;

use crate::{Command, Complex64, Estimate, Jacobian, JacobianOperator, Layout, Model};

/// The search for the aberrations takes at most this many rounds, and so finds them to about one over its square.
const ROUNDS: usize = 60;

/// The model of all the modes, its Jacobian about the run's first command, and their estimate.
pub(crate) struct Mixture {
    pub model: Arc<dyn Model>,
    pub first_jacobian: Arc<Jacobian>,
    pub estimate: Option<Estimate>,
    /// Whether the estimator gave the other modes at the present command, and not the model.
    pub is_estimated: bool,
}

/// One mode, band after band, from a value for each sample of `layout`.
fn of_mode<'a, T>(values: &'a [T], mode: usize, layout: &Layout) -> impl Iterator<Item = &'a T> + use<'a, T> {
    values.chunks(layout.hole_pixels()).skip(mode).step_by(layout.fields_per_pixel()).flatten()
}

impl Mixture {
    pub fn of(model: &dyn Model, jacobian: impl Fn(&dyn Model) -> Arc<Jacobian>) -> Option<Self> {
        let model = model.mixture()?;
        Some(Self { first_jacobian: jacobian(&*model), model, estimate: None, is_estimated: false })
    }

    /// Keeps an estimate of all the modes, and gives that of the first. The `last` such lends its Jacobian if that is
    /// unchanged.
    pub fn first_mode(&mut self, all: Estimate, last: Option<&Estimate>, plain: &Layout) -> Estimate {
        let (layout, count) = (self.model.layout(), self.model.layout().fields_per_pixel() as f64);
        let before = self.estimate.as_ref().and_then(|estimate| estimate.jacobian.as_ref());
        let rows = |jacobian: &Arc<Jacobian>| {
            let kept = last.filter(|_| before.is_some_and(|before| before.serial() == jacobian.serial()));
            let kept = kept.and_then(|last| last.jacobian.clone());
            kept.unwrap_or_else(|| Arc::new(Jacobian::from_operator(plain, Mean::of(jacobian, layout))))
        };
        let mean = Estimate {
            field: of_mode(&all.field, 0, layout).map(|field| field / count.sqrt()).collect(),
            variance: of_mode(&all.variance, 0, layout).map(|variance| variance / count).collect(),
            covariance: None,
            fits_jointly: all.is_joint(),
            jacobian: all.jacobian.as_ref().map(rows),
            ..all.clone()
        };
        (self.estimate, self.is_estimated) = (Some(all), true);
        mean
    }

    /// Tells the `mean` estimate at `command` how much light the other modes add.
    ///
    /// Unless the estimator gave those, they are the model's, with the aberrations that best explain how the mean differs
    /// from the model's.
    pub fn complete(&mut self, mean: &mut Estimate, command: &Command) {
        let given = self.estimate.take().filter(|_| self.is_estimated);
        let (all, layout) = (given.unwrap_or_else(|| self.modelled(mean, command)), self.model.layout());
        let (light, count) = (all.sample_contrasts(), layout.fields_per_pixel());
        mean.other_modes = vec![0.0; mean.field.len()];
        for mode in 1..count {
            let samples = mean.other_modes.iter_mut().zip(of_mode(&light, mode, layout));
            samples.for_each(|(sum, light)| *sum += light / count as f64);
        }
        self.estimate = Some(all);
    }

    fn modelled(&self, mean: &Estimate, command: &Command) -> Estimate {
        let (layout, jacobian) = (self.model.layout(), &self.first_jacobian);
        let (mut field, count) = (self.model.field(command), layout.fields_per_pixel() as f64);
        let first = mean.field.iter().zip(of_mode(&field, 0, layout));
        let unexplained: Vec<_> = first.map(|(real, model)| real - model / count.sqrt()).collect();
        let noise = mean.variance.iter().filter(|variance| variance.is_finite()).sum();
        let aberrations = aberrations(&Mean::of(jacobian, layout), &unexplained, noise);
        for (band, field) in field.chunks_mut(layout.hole.len()).enumerate() {
            field.iter_mut().zip(jacobian.product(&aberrations, band)).for_each(|(field, more)| *field += more);
        }
        let (mut variance, pixels) = (vec![0.0; field.len()], layout.hole_pixels());
        for sample in 0..mean.field.len() {
            let place = layout.band_range(sample / pixels).start + sample % pixels;
            (field[place], variance[place]) = (mean.field[sample] * count.sqrt(), mean.variance[sample] * count);
        }
        let renewed = |mean: &Arc<Jacobian>| {
            let renewed = WithMean { mean: Arc::clone(mean), rest: Mean::of(jacobian, layout) };
            Arc::new(Jacobian::from_operator(layout, renewed))
        };
        Estimate {
            field,
            variance,
            covariance: None,
            fits_jointly: mean.is_joint(),
            jacobian: mean.jacobian.as_ref().map(renewed),
            other_modes: Vec::new(),
            ..mean.clone()
        }
    }

    /// The mean contrast that the estimate puts down to each cause, the mean field's first.
    pub fn causes(&self, plain: &Layout) -> Vec<(&'static str, f64)> {
        let (layout, mut causes) = (self.model.layout(), Vec::<(&str, f64)>::new());
        let Some(light) = self.estimate.as_ref().map(Estimate::sample_contrasts) else { return causes };
        for (mode, &cause) in layout.causes.iter().enumerate() {
            let contrast = plain.mean(of_mode(&light, mode, layout).copied()) / layout.fields_per_pixel() as f64;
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
