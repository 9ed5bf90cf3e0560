//! A model's mirror as a recipe's.

use std::collections::BTreeMap;

use darkhole_core::{Error, Result, array};

use super::files::{Files, misread, yaml_limits};
use super::model::{Diagonal, Mirror, Registration, Start};
use super::{Frame, pair};

/// The settings of mirror `index`, whose files are written as it goes.
pub fn settings(mirror: &Mirror, start: &Start, index: usize, frame: &Frame, files: &Files<'_>) -> Result<String> {
    let (Registration { nact, ppact_d, ppact_cx, ppact_cy, flipx, thact, dx, dy, .. }, rules) =
        (&mirror.registration, &mirror.voltages);
    let shape = [*nact; 2];
    let map = |name: &str, key: &str, units: &[&str]| {
        files
            .image(name, units)
            .and_then(|map| map.with_shape(&shape))
            .map(array::Array::into_values)
            .map_err(|error| error.within(key))
    };
    let write = |name: &str, values: &[f64]| files.write(&format!("mirror-{index}-{name}"), &shape, values);
    let (flat, ties) = (map(&start.dminit, "dminit", &["V"])?, map(&rules.tiefn, "voltages.tiefn", &["1"])?);
    if flat.iter().zip(&ties).any(|(voltage, &tie)| tie < 0.0 && voltage.abs() > rules.vquant) {
        return Err(Error::input("a dead actuator is not at 0 V")
            .advise("set it to 0, where the driver holds it")
            .within("dminit"));
    }
    let flat: Vec<f64> = flat.iter().zip(&ties).map(|(&voltage, &tie)| if tie < 0.0 { 0.0 } else { voltage }).collect();
    let gains_nm: Vec<f64> =
        map(&rules.gainfn, "voltages.gainfn", &["m/V", "m"])?.iter().map(|gain_m| gain_m * 1e9).collect();
    let unstrained = map(&rules.flatfn, "voltages.flatfn", &["V"])?;
    let influence =
        files.image(&mirror.registration.inffn, &["1"]).map_err(|error| error.within("registration.inffn"))?;
    let centre = pair((influence.shape()[1] - 1) as f64 / 2.0, (influence.shape()[0] - 1) as f64 / 2.0);
    let influence = files.write(&format!("mirror-{index}-influence"), influence.shape(), influence.values())?;

    let shares = rules.crosstalkfn.as_ref().map(|name| crosstalk(name, *nact, files)).transpose();
    let mut couplings = Vec::new();
    for (from, shares) in shares.map_err(|error| error.within("voltages.crosstalkfn"))?.unwrap_or_default() {
        couplings.push(format!(
            "(from: {from:?}, share: File({}))",
            write(&format!("crosstalk-{}", couplings.len()), &shares)?
        ));
    }
    let pitches = |samples: f64| samples * frame.spacing_m / mirror.pitch;
    Ok(format!(
        "(actuators: {nact}, pitch_um: {}, distance_to_pupil_mm: {}, influence: File({influence}),
        influence_samples_per_pitch: {ppact_d}, influence_centre: {centre},
        scale: {}, flip_x: {flipx}, rotation_deg: {}, offset_pitches: {},
        crosstalk: [{}], tie_map: {},
        voltages: (flat_voltage: File({}), gain_nm: File({}), voltage_range: {}, max_neighbour_voltage: {},
            max_corner_voltage: {}, step_voltage: {}, unstrained_voltage: File({})))",
        super::number(mirror.pitch * 1e6),
        super::number(0.0 - mirror.z * 1e3),
        pair(pitches(*ppact_cx), pitches(*ppact_cy)),
        super::number((thact + if frame.sign < 0.0 { 180.0 } else { 0.0 }).rem_euclid(360.0)),
        pair(frame.sign * pitches(*dx), frame.sign * pitches(*dy)),
        couplings.join(", "),
        write("ties", &ties)?,
        write("flat-volts", &flat)?,
        write("nm-per-volt", &gains_nm)?,
        pair(rules.vmin, rules.vmax),
        rules.vneighbor,
        rules.vcorner,
        rules.vquant,
        write("unstrained-volts", &unstrained)?,
    ))
}

/// For each step in (columns, rows), the share that each actuator takes of the one that lies that far from it.
fn crosstalk(name: &str, side: usize, files: &Files<'_>) -> Result<BTreeMap<(isize, isize), Vec<f64>>> {
    let path = files.path(name)?;
    let diagonals: Vec<Diagonal> =
        serde_saphyr::from_multiple_with_options(&array::read_text(&path)?, yaml_limits()).map_err(misread(&path))?;
    let (mut shares, actuators) = (BTreeMap::new(), side * side);
    for Diagonal { k_diag, crosstalk } in diagonals {
        if crosstalk.len() != actuators {
            return Err(Error::input(format!(
                "{} lists {} shares for {actuators} actuators",
                path.display(),
                crosstalk.len()
            ))
            .advise("check that it is this mirror's file"));
        }
        for (to, share) in crosstalk.into_iter().enumerate().filter(|&(_, share)| share != 0.0) {
            // A diagonal runs on from the end of one row to the start of the next.
            let Some(from) = to.checked_add_signed(k_diag).filter(|&from| from < actuators) else { continue };
            let step = ((from % side) as isize - (to % side) as isize, (from / side) as isize - (to / side) as isize);
            shares.entry(step).or_insert_with(|| vec![0.0; actuators])[to] += share;
        }
    }
    Ok(shares)
}
