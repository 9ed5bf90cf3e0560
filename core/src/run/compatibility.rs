//! Whether the stages of a run can work, decided before any device is touched.

use super::Stage;
use crate::measurement::plain;
use crate::registry::{self, Role};
use crate::{
    Capabilities, Capability, Choice, Controller, Error, Estimator, Layout, ProbeStrategy, Result, Setup, array,
    settings,
};

/// The recipe's fields for the three parts, in the order of every array below.
const FIELDS: [&str; 3] = ["probes", "estimator", "controller"];
/// Frames that see only one of the field's two quadratures show half of its light, and those that see both all of it.
const LEAST_SHARE_SEEN: f64 = 0.75;

/// Refuses a run in which some stage's parts cannot work together, or whose settings do not suit
/// the instrument. A recording stands in for the probes, and leaves the controller unused.
pub(super) fn check_stages(stages: &[Stage], setup: &Setup, recorded: Option<&Capabilities>) -> Result<()> {
    let mut parts: [Capabilities; 3] = Default::default();
    for (number, stage) in stages.iter().enumerate() {
        let named = [
            recorded.cloned().or_else(|| stage.probes.as_ref().map(|part| part.capabilities())),
            stage.estimator.as_ref().map(|part| part.capabilities()),
            stage.controller.as_ref().filter(|_| recorded.is_none()).map(|part| part.capabilities()),
        ];
        let is_unprobed = |probes: &Capabilities| probes.needs.contains(&Capability::PLAIN_FRAMES);
        let is_newly_unprobed = named[0].as_ref().is_some_and(is_unprobed) && !is_unprobed(&parts[0]);
        for (part, new) in parts.iter_mut().zip(named) {
            *part = new.unwrap_or_else(|| part.clone());
        }
        check_parts(&parts, setup, recorded.is_some())
            .and_then(|()| if is_newly_unprobed { check_plain_frames(setup, number > 0) } else { Ok(()) })
            .and_then(|()| check_settings(stage, setup.model.layout()))
            .map_err(|error| if number == 0 { error } else { error.within(format!("then.{}", number - 1)) })?;
    }
    Ok(())
}

fn check_parts(parts: &[Capabilities; 3], setup: &Setup, is_recorded: bool) -> Result<()> {
    let Some((part, need)) = unmet_need(parts) else { return Ok(()) };
    let need = need.description();
    let error = match (is_recorded, FIELDS[part]) {
        (false, field) => Error::input(format!("it needs {need}, which the other parts do not give")).within(field),
        (true, "probes") => Error::input(format!("the recording needs {need}")).within("estimator"),
        (true, field) => Error::input(format!("it needs {need}, which the recording does not have")).within(field),
    };
    Err(error.advise(working_combinations(parts, setup, is_recorded)))
}

/// Refuses frames with no probe where they cannot tell the field.
fn check_plain_frames(setup: &Setup, is_dug: bool) -> Result<()> {
    let share = plain::share_seen(&*setup.model, is_dug).map_err(|error| error.within("probes"))?;
    if share >= LEAST_SHARE_SEEN {
        return Ok(());
    }
    let advice = if is_dug {
        "they need bright pixels opposite or around the hole; make it one-sided or narrower, or use `probes: Dither()`"
    } else {
        "dig with probes in an earlier stage, or put a pinhole beside the Lyot stop and give the camera 4 pixels per λ/D"
    };
    let percent = 100.0 * share.max(0.0);
    let error =
        Error::input(format!("frames with no probe cannot tell the field: they show {percent:.0}% of its light"));
    array::doubt(error.advise(advice).within("probes"))
}

fn check_settings(stage: &Stage, layout: &Layout) -> Result<()> {
    stage.exposure.iter().try_for_each(|exposure| exposure.check().map_err(|error| error.within("exposure")))?;
    stage.safety.iter().try_for_each(|safety| safety.check(layout).map_err(|error| error.within("safety")))
}

fn unmet_need(parts: &[Capabilities; 3]) -> Option<(usize, Capability)> {
    let is_given = |need: &Capability| parts.iter().any(|part| part.meets(*need));
    let unmet =
        |(number, part): (usize, &Capabilities)| Some((number, *part.needs.iter().find(|need| !is_given(need))?));
    parts.iter().enumerate().find_map(unmet)
}

/// Asks the registry which plugins, at their defaults, would mend `parts` in place of one of them.
fn working_combinations(parts: &[Capabilities; 3], setup: &Setup, is_recorded: bool) -> String {
    fn candidates<R: Role + ?Sized>(setup: &Setup, ask: fn(&R) -> Capabilities) -> Vec<(&'static str, Capabilities)> {
        let at_defaults = |name: &'static str| {
            let plugin = settings::parse::<Choice<R>>(&format!("{name}()")).ok()?.build(setup).ok()?;
            Some((name, ask(&plugin)))
        };
        let plugins = registry::plugins().into_iter().filter(|plugin| plugin.role() == R::NAME);
        plugins.filter_map(|plugin| at_defaults(plugin.name())).collect()
    }
    let all = [
        candidates::<dyn ProbeStrategy>(setup, |part| part.capabilities()),
        candidates::<dyn Estimator>(setup, |part| part.capabilities()),
        candidates::<dyn Controller>(setup, |part| part.capabilities()),
    ];
    let mut repairs = Vec::new();
    for (number, candidates) in all.into_iter().enumerate() {
        if is_recorded && FIELDS[number] != "estimator" {
            continue;
        }
        for (name, capabilities) in candidates {
            let mut trial = parts.clone();
            trial[number] = capabilities;
            if unmet_need(&trial).is_none() {
                repairs.push(format!("`{}: {name}()`", FIELDS[number]));
            }
        }
    }
    if repairs.is_empty() {
        "change more than one part; `darkhole list` shows them all".to_owned()
    } else {
        format!("it would work with {}", repairs.join(" or "))
    }
}
