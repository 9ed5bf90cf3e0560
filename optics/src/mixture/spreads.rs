//! The ways in which a recipe's light varies.

use std::f64::consts::PI;

use darkhole_core::{Error, Result};
use faer::c64;

use super::blend::{Shares, Spread};
use super::part::Part;
use super::quadrature::{self, Node};
use crate::propagation::Plane;
use crate::{Coronagraph, Instrument, Optics, Polarisation, Shape, Star, Vortex};

/// The terms of the field in the tilt that are left out hold no more than this share of the star's light. A hole gets
/// at most a thousandth of that in a pixel, which is what the third Airy ring has.
const LEFT_OUT: f64 = 1e-6;
const HIGHEST_DEGREE: usize = 6;
const MOST_MODES: usize = 32;
const MOST_STATES: usize = 16;

/// The wavelengths of the filters, from each band's nodes.
pub(super) fn wavelengths(nodes: &[Vec<Node>], instrument: &Instrument, optics: &Optics) -> Result<Spread> {
    let part = |node: usize| Part::at(nodes.iter().map(|band| band[node].0), instrument, optics);
    let shares = |band: &Vec<Node>| {
        let powers = (1..band.len()).map(|power| band.iter().map(|node| (node.0 - 1.0).powi(power as i32)).collect());
        Shares::new(band.iter().map(|node| node.1).collect(), powers.collect())
    };
    let states = (0..nodes[0].len()).map(part).collect::<Result<_>>()?;
    Ok(Spread { cause: "bandwidth", states, shares: nodes.iter().map(shares).collect() })
}

/// All the other ways, about one part.
pub(super) fn about(centre: &Part, instrument: &Instrument, optics: &Optics) -> Result<Vec<Spread>> {
    let in_star = |error: Error| error.within("star");
    let states = instrument.polarisation.as_ref().map(|states| polarisation(centre, states, instrument, optics));
    let spreads = [
        states.transpose().map_err(|error| error.within("polarisation"))?,
        if let Some(Coronagraph::Vortex(vortex)) = &instrument.coronagraph {
            charges(centre, vortex, optics)
        } else {
            None
        },
        pointing(centre, &instrument.star, optics).map_err(in_star)?,
        wavefronts(centre, &instrument.star).map_err(in_star)?,
    ];
    Ok(spreads.into_iter().flatten().collect())
}

fn pointing(centre: &Part, star: &Star, optics: &Optics) -> Result<Option<Spread>> {
    let variance = star.jitter.powi(2) + (star.diameter / 4.0).powi(2);
    if variance == 0.0 {
        return Ok(None);
    }
    // A tilt's phase has this variance over a disc, and the nth term of its series about that to the n, over n!.
    let phase =
        PI * PI / 2.0 * variance * (optics.layout.wavelength_nm / crate::sizing::shortest_nm(&optics.layout)).powi(2);
    let next_term = |degree: usize| (1..=degree + 1).map(|term| phase / term as f64).product::<f64>();
    let chosen = (1..HIGHEST_DEGREE).find(|&degree| next_term(degree) <= LEFT_OUT).unwrap_or(HIGHEST_DEGREE);
    let degree = star.pointing_degree.unwrap_or(chosen);
    let tilts = quadrature::tilts(star.jitter, star.diameter, degree)?;
    let powers = (1..=degree as i32).flat_map(|both| (0..=both).map(move |of_y| (both - of_y, of_y)));
    let pattern = |(of_x, of_y)| tilts.iter().map(|((x, y), _)| x.powi(of_x) * y.powi(of_y)).collect();
    let shares = Shares::new(tilts.iter().map(|(_, weight)| *weight).collect(), powers.map(pattern).collect());
    let states = tilts.iter().map(|&(tilt, _)| centre.tilted(tilt)).collect();
    Ok(Some(Spread { cause: "pointing", states, shares: vec![shares] }))
}

/// Each of n modes in turn at ±√n times its rms, which gives their means up to the third degree.
fn wavefronts(centre: &Part, star: &Star) -> Result<Option<Spread>> {
    let modes: Vec<_> = star.modes.iter().filter(|mode| mode.jitter_nm > 0.0).collect();
    if modes.len() > MOST_MODES {
        let message = format!("{} modes pass the limit of {MOST_MODES}", modes.len());
        return Err(Error::input(message).advise("list the largest").within("modes"));
    }
    let (count, reach) = (2 * modes.len(), (modes.len() as f64).sqrt());
    let states =
        modes.iter().flat_map(|mode| [reach, -reach].map(|by| centre.aberrated(mode.noll, by * mode.jitter_nm)));
    let pattern = |mode: usize| (0..count).map(|state| f64::from(state / 2 == mode) * [1.0, -1.0][state % 2]).collect();
    let shares = Shares::new(vec![1.0 / count as f64; count], (0..modes.len()).map(pattern).collect());
    Ok((count > 0).then(|| Spread { cause: "modes", states: states.collect(), shares: vec![shares] }))
}

fn polarisation(centre: &Part, states: &Polarisation, instrument: &Instrument, optics: &Optics) -> Result<Spread> {
    // Half of unpolarised light enters along x, and half along y.
    let (shapes, weight): (Vec<(String, &Shape)>, _) = match states {
        Polarisation::Jones(jones) => {
            let named = [
                ("xx", Some(&jones.xx)),
                ("xy", jones.xy.as_ref()),
                ("yx", jones.yx.as_ref()),
                ("yy", Some(&jones.yy)),
            ];
            (named.into_iter().filter_map(|(name, shape)| Some((name.to_owned(), shape?))).collect(), 0.5)
        }
        Polarisation::States(shapes) if (1..=MOST_STATES).contains(&shapes.len()) => (
            shapes.iter().enumerate().map(|(number, shape)| (number.to_string(), shape)).collect(),
            1.0 / shapes.len() as f64,
        ),
        Polarisation::States(shapes) => {
            return Err(Error::input(format!("there are {} states", shapes.len()))
                .advise(format!("list from 1 to {MOST_STATES}")));
        }
    };
    let mut layout = optics.layout.clone();
    layout.bands.clone_from(&centre.bands);
    let sampled =
        |(name, shape): &(String, &Shape)| instrument.factor(shape, &layout).map_err(|error| error.within(name));
    let factors = shapes.iter().map(sampled).collect::<Result<Vec<_>>>()?;
    let means: Vec<_> = factors.iter().map(|planes| centre.mean_of(&planes[0])).collect();
    // Contrast is over the peak of all the states together.
    let peak = (weight * means.iter().map(|mean| mean.norm_sqr()).sum::<f64>()).sqrt();
    if !peak.is_normal() {
        return Err(Error::input("its states make no image of the star").advise("check their files' values"));
    }
    // A state's piston changes no intensity, and would count as a departure from the mean.
    let state = |(planes, mean): (&Vec<Plane>, &c64)| {
        let factor = c64::from_polar(peak.recip(), -mean.arg());
        centre.entering_through(&planes.iter().map(|plane| plane.map(|value| value * factor)).collect::<Vec<_>>())
    };
    let amplitudes = means.iter().map(|mean| mean.norm() / peak).collect();
    let shares = Shares { weights: vec![weight; means.len()], amplitudes, patterns: Vec::new() };
    Ok(Spread { cause: "polarisation", states: factors.iter().zip(&means).map(state).collect(), shares: vec![shares] })
}

/// A vector vortex gives the two circular states opposite charges, and leaves its leak as it is.
fn charges(centre: &Part, vortex: &Vortex, optics: &Optics) -> Option<Spread> {
    let (charge, kept) = (vortex.charge, 1.0 - vortex.leak);
    let states =
        [(charge, kept * (1.0 - vortex.opposite_share)), (-charge, kept * vortex.opposite_share), (0, vortex.leak)];
    let (charges, weights): (Vec<i32>, Vec<f64>) = states.into_iter().filter(|(_, weight)| *weight > 0.0).unzip();
    let part =
        |&other: &i32| if other == charge { centre.clone() } else { centre.with_charge(other, charge, &optics.layout) };
    let shares = vec![Shares::new(weights, Vec::new())];
    (charges != [charge]).then(|| Spread { cause: "vortex", states: charges.iter().map(part).collect(), shares })
}
