//! Saying what limits the hole, from the ledger.

use darkhole_core::{Entry, Ledger, Loop, step_light};

use crate::figures::{self, contrast_and_uncertainty};
use crate::{RemainingLight, Summary};

/// A hole is still darkening if each of its last few steps, on average, left no more than this share.
/// Averaging noise down as 1/t is slower than that after some ten iterations.
const DARKENING: f64 = 0.87;
const LAST_STEPS: usize = 3;
/// A hole that ends with more than this share of its first light was not darkened.
const UNDARKENED: f64 = 0.8;
/// A loop that noise limits keeps up to this many times the error of one iteration's field.
const NOISY: f64 = 2.0;
/// An actuator is at its limit if it cannot go this much further.
const HEADROOM: f64 = 0.02;

/// The light at the present command.
struct Light {
    all: f64,
    uncertainty: f64,
    is_measured: bool,
    coherent: f64,
    /// With its uncertainty.
    incoherent: (f64, f64),
    noise: f64,
}

/// The light of a mixture that is not in its mean field.
fn unmodulated(mixture: &[(&str, f64)]) -> f64 {
    mixture.iter().skip(1).fold(0.0, |sum, (_, contrast)| sum + contrast)
}

/// A figure if it is twice its uncertainty, or else zero.
fn significant((figure, uncertainty): (f64, f64)) -> f64 {
    if figure > 2.0 * uncertainty { figure } else { 0.0 }
}

/// Puts in the summary what holds the hole back at present, and how its light divides.
pub fn diagnose(run: &Loop, summary: &mut Summary) {
    let light = light(run);
    let (limit, mut sentence) = limit(run, &light);
    let (first, first_noise) = run.ledger().first_light;
    let is_as_bright = light.all > UNDARKENED * first && !run.ledger().has_dug_under_a_halo();
    if run.record().iteration > 0 && first > 3.0 * first_noise && is_as_bright {
        sentence = format!("The run did not darken the hole; {sentence}");
    } else {
        sentence[..1].make_ascii_uppercase();
    }
    (summary.limit, summary.diagnosis) = (limit.map(str::to_owned), Some(sentence + "."));

    let known = run.context().causes().into_iter().filter(|(_, contrast)| contrast.is_finite());
    summary.mixture = known.map(|(cause, contrast)| (cause.to_owned(), contrast)).collect();
    let (all, incoherent) = (light.all.max(0.0), incoherent_part(run, &light));
    let noise = light.noise.max(0.0).min(all - incoherent);
    let parts = [all - incoherent - noise, incoherent, noise];
    let is_known = (all + light.uncertainty + parts[0]).is_finite() && !summary.is_saturated;
    summary.light = is_known.then(|| RemainingLight::new((all, light.uncertainty), light.is_measured, parts));
}

/// All that probes do not modulate, by the frames or by the estimator's state, whichever finds more.
fn incoherent_part(run: &Loop, light: &Light) -> f64 {
    let layout = run.model().layout();
    let estimated = run.estimate().and_then(|estimate| estimate.incoherent.as_ref()).map(|own| {
        // Its errors are speckle, which neighbouring pixels share.
        let variance = layout.mean(own.variance.iter().copied()) / (layout.coefficients() / 4.0).max(1.0);
        (layout.mean(own.contrast.iter().copied()), variance.sqrt())
    });
    let found = [light.incoherent].into_iter().chain(estimated).map(significant).fold(0.0, f64::max);
    // A measurement shows its size better than probed frames do.
    let rest = run.ledger().entries.back().map_or(0.0, |last| light.all - last.coherent());
    let found = found + unmodulated(&run.context().causes());
    (if found > 0.0 && light.is_measured { found.max(rest) } else { found }).min(light.all.max(0.0))
}

fn light(run: &Loop) -> Light {
    let ((all, uncertainty), is_measured) = run.light();
    let noise = run.ledger().entries.iter().rev().map(|entry| entry.noise).find(|noise| noise.is_finite());
    Light {
        all,
        uncertainty,
        is_measured,
        coherent: run.context().contrast,
        incoherent: run.ledger().incoherent(),
        noise: noise.unwrap_or(f64::NAN),
    }
}

/// How many times brighter the hole is than at its darkest, if the mirrors have moved too little since to explain that.
fn slow_drift(run: &Loop, light: &Light) -> Option<f64> {
    let (context, (darkest, command)) = (run.context(), &run.ledger().darkest);
    let (moved, rise) = (context.command - command, light.all - 3.0 * light.uncertainty - darkest);
    let explained = context.layout.contrast(&context.jacobian.apply(&moved)) + step_light(&context, &moved);
    (rise > darkest.max(explained / Ledger::LARGE_SHARE)).then_some(light.all / darkest)
}

/// The first cause that the evidence fits, and a sentence without its capital and full stop.
fn limit(run: &Loop, light: &Light) -> (Option<&'static str>, String) {
    let ledger = run.ledger();
    let (all, noise) = (light.all, ledger.typical(|entry| entry.noise));
    let coherent = ledger.typical(Entry::coherent);
    let (incoherent, uncertainty) = light.incoherent;
    let (at_limits, mut mixture) = (actuators_at_limits(run), run.context().causes());
    // The window's typical figures decide, but those that are quoted are of the end.
    let (left, mend) =
        (if all > 3.0 * light.uncertainty { all - incoherent_part(run, light) } else { coherent }, run.model_advice());
    let promised = ledger.typical(|entry| entry.promised / entry.coherent());
    let still_darkening = |(factor, steps): (f64, usize)| {
        let sentence = format!(
            "the number of frames limits the hole: it was still getting darker, {} times in the last \
                 {steps} iteration{}; raise the limits in `stop`, or go on with `start` naming this run",
            figures::significant(factor, 2),
            if steps == 1 { "" } else { "s" }
        );
        ("frames", sentence)
    };

    let (limit, sentence) = if run.record().is_saturated || ledger.is_saturated {
        let advice = "use `exposure: Automatic()`, or shorten `camera.exposure_s`";
        return (None, format!("the frames cannot tell what limits the hole, as they are saturated: {advice}"));
    } else if let Some(agreement) = ledger.poor_agreement() {
        let sentence = format!(
            "the model limits the hole: the changes that the steps made have a correlation of only {agreement:.2} \
                 with those predicted; a mirror may be flipped or turned, or a vortex's charge have the wrong sign, \
                 so check those and {mend}"
        );
        ("model", sentence)
    } else if let Some(misfit) = ledger.misfit {
        ("model", format!("the model limits the hole: {misfit}, or {mend}"))
    } else if let Some(darkening) = darkening(run, light, LAST_STEPS) {
        still_darkening(darkening)
    } else if incoherent > coherent.max(3.0 * uncertainty) {
        let spreads: Vec<_> = mixture.iter().skip(1).map(|(cause, _)| *cause).collect();
        let suspects = if spreads.is_empty() {
            "jitter (`instrument.star.jitter`), a filter's width (`instrument.bandwidth`)".to_owned()
        } else {
            format!("more from the mixture's {} than the estimate gives it", spreads.join(" or "))
        };
        let sentence = format!(
            "incoherent light limits the hole: probes do not modulate {} of it, against \
                 {coherent:.1e} that they do; look for {suspects}, stray light or a stale dark frame",
            contrast_and_uncertainty(incoherent, uncertainty)
        );
        ("incoherent", sentence)
    } else if 2.0 * unmodulated(&mixture) > light.coherent {
        mixture[1..].sort_by(|a, b| b.1.total_cmp(&a.1));
        let parts: Vec<_> = mixture[1..].iter().map(|(cause, light)| format!("{light:.1e} to {cause}")).collect();
        let sentence = format!(
            "the mixture of light limits the hole: the estimate puts {} and {:.1e} to the mean field; narrow the \
                 spread that leaves most, or make `dark_hole` smaller",
            parts.join(", "),
            mixture[0].1
        );
        ("incoherent", sentence)
    } else if ledger.drift() > 0.0 {
        let sentence = format!(
            "drift limits the hole: about {:.0}% of its light is new in each iteration, and the steps are too small \
                 to have made that; steady the bench, or shorten `camera.exposure_s`",
            100.0 * ledger.drift()
        );
        ("drift", sentence)
    } else if let Some(factor) = slow_drift(run, light) {
        let sentence = format!(
            "drift limits the hole: it is {} times brighter than it was, and the mirrors have moved too \
                 little to have made that; steady the bench, or hold the hole with `open_loop: false`",
            figures::significant(factor, 2)
        );
        ("drift", sentence)
    } else if coherent <= NOISY * noise {
        let sentence = format!(
            "the camera's noise limits the hole: the field from one iteration's frames has an error of {noise:.1e} in \
                 contrast, and {left:.1e} is left; lengthen `camera.exposure_s`, use `exposure: Automatic()`, or \
                 brighten the source"
        );
        ("noise", sentence)
    } else if at_limits > 0 && coherent.is_finite() {
        let sentence = format!(
            "stroke limits the hole: {left:.1e} of coherent light is left, with {at_limits} of the actuators at \
                 their limits; raise `max_height_nm` or `max_neighbour_nm` if the mirrors allow it, or make \
                 `dark_hole` smaller"
        );
        ("stroke", sentence)
    } else if let Some(darkening) = darkening(run, light, Ledger::WINDOW - 1) {
        // The last steps of a stage are cautious, as they have no room for a β-bump.
        still_darkening(darkening)
    } else if promised > Ledger::LARGE_SHARE {
        let sentence = format!(
            "the model limits the hole: each step is predicted to remove about {:.0}% of the {left:.1e} of coherent \
                 light, but its errors bring that back; use `Iekf` with `Gains` in its `learn`, or {mend}",
            100.0 * promised.min(1.0)
        );
        ("model", sentence)
    } else if ledger.entries.len() > LAST_STEPS && noise.is_finite() {
        let sentence = format!(
            "the frames cannot tell what limits the hole: {left:.1e} of steady coherent light is left, which \
                 the steps hardly try to remove, so the mirrors may barely reach it; raise the limits in `stop`, \
                 lower the controller's regularisation, make `dark_hole` smaller, or list fewer `bands_nm`"
        );
        return (None, sentence);
    } else if run.is_open_loop() {
        return (None, "the loop was open at the end, and plain frames do not tell what limits the hole".to_owned());
    } else {
        return (
            None,
            "too few frames were probed to tell what limits the hole; raise the limits in `stop`".to_owned(),
        );
    };
    (Some(limit), sentence)
}

/// How many times darker the hole has become, and in how many of its `last_steps`, if it is still darkening.
fn darkening(run: &Loop, light: &Light, last_steps: usize) -> Option<(f64, usize)> {
    let floor = significant(light.incoherent);
    let is_clear = |contrast: f64, uncertainty: f64| uncertainty < (1.0 - DARKENING) * contrast;
    let entries = &run.ledger().entries;
    // Frames and estimates have different biases, so all the figures are of one kind.
    let is_measured = light.is_measured
        && is_clear(light.all, light.uncertainty)
        && entries.iter().all(|entry| is_clear(entry.light, entry.light_uncertainty()));
    let level = |entry: &Entry| if is_measured { entry.light } else { entry.estimated + floor };
    let mut levels: Vec<f64> = entries.iter().map(level).collect();
    if is_measured || levels.len() == 1 {
        levels.push(if is_measured { light.all } else { light.coherent + floor });
    }
    let steps = last_steps.min(levels.len().checked_sub(1).filter(|&steps| steps > 0)?);
    let (earlier, later) = levels.split_at(levels.len() - steps);
    // A recovery from a β-bump is no progress, so the hole must be darker than at any time before.
    let factor = earlier.iter().copied().fold(run.ledger().earlier_light, f64::min) / later[steps - 1];
    (!run.record().is_return && factor * DARKENING.powi(steps as i32) > 1.0).then_some((factor, steps))
}

fn actuators_at_limits(run: &Loop) -> usize {
    let further = run.command() * (1.0 + HEADROOM);
    let Ok(allowed) = run.context().gate.admit(&further) else { return 0 };
    let is_held = |(wanted, allowed): &(&f64, &f64)| (*wanted - *allowed).abs() > 1e-3 * HEADROOM * wanted.abs();
    further.iter().zip(allowed.iter()).filter(is_held).count()
}
