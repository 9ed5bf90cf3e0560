//! Response calibration with random shapes, in rounds. Each round's frames first cross-validate the fit so far.

use darkhole_core::{Jacobian, Layout, MirrorLayout, Response, Result};
use darkhole_linalg as linalg;

use super::fit::Fit;
use super::samples::{Bench, Samples};
use super::waves;

/// The shapes of the first round, which give each pixel's phase between two mirrors to about half a radian.
const FIRST_SHAPES: usize = 48;
/// The fewest shapes that a fit is made to.
pub const FEWEST_SHAPES: usize = 16;
/// The steps of descent in each round.
const STEPS: usize = 50;
/// A statistical error falls to 1/√1.5 = 0.82 with half as many shapes again. One that keeps more than this share is
/// systematic, and more shapes will not help.
const STALLED: f64 = 0.93;
/// A relative error that is small enough to stop at: actuators' gains are seldom known better.
const GOOD_ENOUGH: f64 = 0.08;
/// With a larger error, a step may do as much harm as good.
const POOR: f64 = 0.5;
/// Singular values below the largest times the fit's relative error times this factor are taken for noise. Leaving
/// their fields out keeps the filters' state small.
const WEAKEST: f64 = 0.07;

pub enum Prior {
    Jacobian(Jacobian),
    /// Plane waves from these grids.
    Waves(Vec<MirrorLayout>),
}

/// How many shapes a measurement takes, with those that came before the fit.
#[derive(Clone, Copy)]
pub enum Shapes {
    Exactly(usize),
    AtMost(usize),
}

pub fn measure(bench: &mut Bench<'_, '_>, mut samples: Samples, mut prior: Prior, shapes: Shapes) -> Result<Response> {
    let (layout, height_nm) = (bench.layout, bench.height_nm);
    let (Shapes::Exactly(most) | Shapes::AtMost(most)) = shapes;
    let first = bench.random_shapes(FIRST_SHAPES.min(most.saturating_sub(samples.count()) * 2 / 3).max(FEWEST_SHAPES));
    samples.take(bench, &first)?;

    if let Prior::Waves(mirrors) = &mut prior {
        let are_conjugate = fit_of_waves(bench, mirrors, 0, &samples)?.conjugate_mirrors(&samples.0[0]);
        for (mirror, _) in mirrors.iter_mut().zip(are_conjugate).filter(|(_, is_conjugate)| *is_conjugate) {
            [&mut mirror.column_step, &mut mirror.row_step].into_iter().for_each(|step| *step = (-step.0, -step.1));
        }
    }
    let begin = |band: usize| match &prior {
        Prior::Jacobian(jacobian) => {
            let illuminated = vec![1.0; layout.actuators()];
            let (all, rows) = (linalg::matrix(jacobian.values(), 2 * layout.samples()), 2 * layout.hole.len());
            Fit::new(
                layout,
                band,
                (all.subrows(band * rows, rows).to_owned(), &illuminated),
                height_nm,
                &samples.0[band],
            )
        }
        Prior::Waves(mirrors) => fit_of_waves(bench, mirrors, band, &samples),
    };
    let mut fits = (0..layout.bands.len()).map(begin).collect::<Result<Vec<_>>>()?;

    let mut errors: Vec<f64> = Vec::new();
    loop {
        fits.iter_mut().zip(&samples.0).for_each(|(fit, samples)| fit.improve(samples, STEPS));
        let has_settled = match errors[..] {
            [.., last] if last <= GOOD_ENOUGH => true,
            [.., before, last] => last > STALLED * before,
            _ => false,
        };
        let (fitted, left) = (samples.count(), most.saturating_sub(samples.count()));
        if !errors.is_empty() && (left == 0 || (has_settled && matches!(shapes, Shapes::AtMost(_)))) {
            break;
        }
        let more = bench.random_shapes((fitted / 2).min(left).max(1));
        samples.take(bench, &more)?;
        let squares = fits.iter().zip(&samples.0).map(|(fit, samples)| fit.error(&samples[fitted..]).powi(2));
        errors.push((squares.sum::<f64>() / fits.len() as f64).sqrt().min(1.0));
    }
    let error = errors[errors.len() - 1];
    if error > POOR {
        bench.survey.warn(&format!(
            "the measured response predicts a new shape's field with an error of {:.0}%; give it more `shapes`, or more light",
            100.0 * error
        ));
    }
    let whole = waves::jacobian(layout, &linalg::stack(fits.iter().map(Fit::jacobian).collect()));
    let strong = if Jacobian::is_held_for(layout) { strong_part(&whole, layout, WEAKEST * error)? } else { whole };
    Ok(Response::new(strong, error))
}

/// The start of a fit whose prior is plane waves from the actuators within the pupil.
fn fit_of_waves<'a>(
    bench: &Bench<'a, '_>,
    mirrors: &[MirrorLayout],
    band: usize,
    samples: &Samples,
) -> Result<Fit<'a>> {
    let illuminated: Vec<f64> = waves::places(mirrors).map(|(x, y)| f64::from(x.hypot(y) <= 0.5)).collect();
    Fit::new(
        bench.layout,
        band,
        (waves::matrix(bench.layout, mirrors, band), &illuminated),
        bench.height_nm,
        &samples.0[band],
    )
}

/// The Jacobian without the fields that are weaker than this share of their band's strongest.
fn strong_part(jacobian: &Jacobian, layout: &Layout, share: f64) -> Result<Jacobian> {
    let basis = jacobian.basis()?;
    let reduced = jacobian.low_rank()?.coefficients();
    let in_band = |band: usize| {
        let first = basis.band_range(band).start;
        let size = |field: usize| reduced.subrows(field, 2).norm_l2();
        let kept =
            2 * basis.band_range(band).step_by(2).take_while(|&field| size(field) >= share * size(first)).count();
        let fields = basis.band_matrix(band);
        linalg::product(fields.subcols(0, kept), reduced.subrows(first, kept))
    };
    Ok(waves::jacobian(layout, &linalg::stack((0..layout.bands.len()).map(in_band).collect())))
}
