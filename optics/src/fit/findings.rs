//! What a fit has found, as figures with their uncertainties, and in words.

use darkhole_core::{MirrorUncertainty, Result};
use darkhole_linalg::statistics::{median, scatter};
use darkhole_linalg::{Cholesky, Mat, dot};
use serde::Serialize;

use super::arrays::{Array, Port, illumination, usual_gain};
use super::scalars::{Law, STROKE, Scalar, Words};
use super::search::Search;
use super::uncertainty::Posterior;
use crate::propagation::{Axis, Plane, Series};

/// A change is listed from so many standard deviations on.
const SIGNIFICANCE: f64 = 3.5;
/// With this correlation, knowing one figure would more than halve the other's uncertainty.
const CONFOUNDED: f64 = 0.9;
/// The frames determine a figure if they have at least halved its prior's rms.
const DETERMINED: f64 = 0.5;
/// An actuator does not move if it clearly has less than this share of the usual gain.
const STUCK: f64 = 0.25;

/// One fitted number.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Figure {
    /// Its path in the instrument, or a phrase if it has none.
    pub name: String,
    /// What the recipe said.
    pub given: f64,
    /// What the fit found.
    pub value: f64,
    /// Its standard deviation, with all else unknown too.
    pub uncertainty: f64,
    /// Whether the frames have at least halved the uncertainty that it had before.
    pub is_determined: bool,
    /// What the frames cannot separate it from.
    pub confounded_with: Vec<String>,
}

/// One mirror's actuators, row by row.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Gains {
    /// The fitted factor on all of them. It is negative if they move against their commands.
    pub stroke: f64,
    /// Real over commanded stroke.
    pub values: Vec<f64>,
    /// Their standard deviations, apart from that of the factor.
    pub uncertainties: Vec<f64>,
    /// The (column, row) of each that was found not to move.
    pub stuck: Vec<(usize, usize)>,
}

/// An aberration over the pupil's samples.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct FittedMap {
    /// What it is.
    pub name: String,
    /// `"nm"`, or `"%"` for the amplitude.
    pub unit: &'static str,
    /// Its rms over the beam.
    pub rms: f64,
    /// The rms of its error there.
    pub uncertainty: f64,
    /// Its samples across D.
    #[serde(skip)]
    pub diameter_samples: f64,
    /// A square, row by row. It is NaN outside the beam.
    #[serde(skip)]
    pub values: Vec<f64>,
}

pub(super) struct Findings<'a> {
    pub search: &'a Search<'a>,
    pub posterior: &'a Posterior,
}

impl Findings<'_> {
    pub fn figures(&self) -> Vec<Figure> {
        let (scalars, covariance) = (&self.search.parameters.scalars, &self.posterior.covariance);
        let (mut origin, mut bench) = (self.search.parameters.origin.clone(), self.search.point.bench.clone());
        let figure = |(own, scalar): (usize, &Scalar)| {
            let (value, rms) = (scalar.value(&mut bench), covariance[(own, own)].sqrt());
            let is_tied = |&other: &usize| {
                other != own && covariance[(own, other)].abs() > CONFOUNDED * rms * covariance[(other, other)].sqrt()
            };
            let mut confounded_with: Vec<String> =
                (0..scalars.len()).filter(is_tied).map(|other| scalars[other].name.clone()).collect();
            let is_determined = rms < DETERMINED * scalar.deviation;
            if !is_determined && self.posterior.variances_alone[own].sqrt() < DETERMINED * rms {
                confounded_with.push("the aberrations and the gains".into());
            }
            let uncertainty = match scalar.law {
                Law::Plain => rms,
                Law::Logarithm => rms * value.abs(),
                Law::Square(_) => (value * value + rms).sqrt() - value,
            };
            Figure {
                name: scalar.name.clone(),
                given: scalar.value(&mut origin),
                value,
                uncertainty,
                is_determined,
                confounded_with,
            }
        };
        scalars.iter().enumerate().map(figure).collect()
    }

    pub fn gains(&self) -> Vec<Gains> {
        let (optics, given) = (&self.search.point.optics, &self.search.parameters.origin.gains);
        let of_mirror = |(mirror, &stroke): (usize, &f64)| {
            let (actuators, width) = (optics.layout.mirror_range(mirror), optics.layout.mirrors[mirror].width);
            let (values, given) = (optics.drive.gains[actuators.clone()].to_vec(), &given[actuators.clone()]);
            let uncertainties: Vec<f64> =
                actuators.map(|at| stroke * self.posterior.rms(|draw| draw[at].powi(2))).collect();
            let least = STUCK * usual_gain(&values);
            let is_stuck = |&at: &usize| {
                values[at].abs() + SIGNIFICANCE * uncertainties[at] < least
                    && (stroke * given[at] - values[at]).abs() > least
            };
            let stuck = (0..values.len()).filter(is_stuck).map(|at| (at % width, at / width)).collect();
            Gains { stroke, values, uncertainties, stuck }
        };
        self.search.point.bench.strokes.iter().enumerate().map(of_mirror).collect()
    }

    /// The map that the arrays at these ports add up to, from a vector of all the arrays.
    fn sampled(&self, ports: &[Port], arrays: &[f64]) -> Plane<f64> {
        let (parameters, planes) = (&self.search.parameters, &self.search.point.optics.imager.planes);
        let none = Series { coefficients: Plane::filled(1, 0.0).into(), period: parameters.harmonics.period_diameters };
        let parts = parameters.parts().filter(|(array, _)| ports.contains(&array.port));
        let sum = parts.fold(none, |sum, (_, part)| sum.plus(&parameters.harmonics.exchanged(&arrays[part])));
        sum.sampled(Axis::centred(planes.samples, planes.diameter_samples.recip()))
    }

    /// Each kind of map, with its name, its unit, the factor for that, and its ports. The mirrors' figures are one kind
    /// together, since the frames show their sum far better than its parts.
    fn kinds(&self) -> Vec<(&'static str, &'static str, f64, Vec<Port>)> {
        let (arrays, has_mask) =
            (&self.search.parameters.arrays, self.search.point.optics.imager.planes.focal_mask.is_some());
        let figures = arrays.iter().map(|array| array.port).filter(|port| matches!(port, Port::Figure(_))).collect();
        let mut kinds = vec![
            (if has_mask { "the wavefront ahead of the focal mask" } else { "the wavefront" }, "nm", 2.0, figures),
            ("the pupil's amplitude", "%", 100.0, vec![Port::Amplitude]),
        ];
        kinds.extend(has_mask.then(|| ("the wavefront behind the focal mask", "nm", 1.0, vec![Port::Downstream])));
        kinds
    }

    /// Of all that the fit and any earlier ones have added to the instrument.
    pub fn maps(&self) -> Vec<FittedMap> {
        let (point, parameters) = (&self.search.point, &self.search.parameters);
        let light = illumination(&point.optics);
        let map = |(name, unit, factor, ports): (&str, _, f64, Vec<Port>)| {
            let values = self.sampled(&ports, &point.offsets[parameters.first_of_arrays()..]);
            let shown = values
                .values
                .iter()
                .zip(&light.values)
                .map(|(value, light)| if *light > 0.01 { factor * value } else { f64::NAN });
            FittedMap {
                name: name.to_owned(),
                unit,
                rms: factor * mean_square(&values, &light).sqrt(),
                uncertainty: factor * self.posterior.rms(|draw| mean_square(&self.sampled(&ports, draw), &light)),
                diameter_samples: point.optics.imager.planes.diameter_samples,
                values: shown.collect(),
            }
        };
        self.kinds().into_iter().map(map).collect()
    }

    /// What clearly differs from the instrument that was given, with what shows most in the frames first.
    pub fn differences(&self, figures: &[Figure], gains: &[Gains]) -> Result<Vec<String>> {
        let (parameters, effects) = (&self.search.parameters, &self.posterior.effects);
        let changes: Vec<f64> =
            self.search.point.offsets.iter().zip(&parameters.start).map(|(now, start)| now - start).collect();
        let (mut found, mut first) = (Vec::<(f64, String)>::new(), 0);
        for group in parameters.scalars.chunk_by(|one, next| one.words == next.words) {
            let own = first..first + group.len();
            let block = Mat::from_fn(own.len(), own.len(), |row, column| {
                self.posterior.covariance[(first + row, first + column)]
            });
            let scores = Cholesky::new(block.as_ref())?.whitened(&changes[own.clone()]);
            if dot(&scores, &scores).sqrt() > SIGNIFICANCE + (group.len() - 1) as f64 / 2.0 {
                found.push((effects[own.clone()].iter().sum(), group[0].words.about(&figures[own.clone()])));
            }
            first = own.end;
        }

        let (changes, light) = (&changes[parameters.first_of_arrays()..], illumination(&self.search.point.optics));
        let effect_at = |ports: &[Port]| {
            let own = |(array, _): &(&Array, &f64)| ports.contains(&array.port);
            parameters.arrays.iter().zip(&effects[first..]).filter(own).map(|(_, effect)| effect).sum::<f64>()
        };
        for (name, unit, factor, ports) in self.kinds() {
            let square = |arrays: &[f64]| mean_square(&self.sampled(&ports, arrays), &light);
            if square(changes).sqrt() > self.posterior.rms(square) {
                let space = if unit == "%" { "" } else { " " };
                found.push((
                    effect_at(&ports),
                    format!("{name} is {}{space}{unit} rms off", two_digits(factor * square(changes).sqrt())),
                ));
            }
        }
        for (mirror, Gains { values, uncertainties, stuck, stroke }) in gains.iter().enumerate() {
            let changes = &changes[self.search.point.optics.layout.mirror_range(mirror)];
            let (usual, typical) = (usual_gain(values), median(uncertainties.iter().copied()));
            let known = || changes.iter().zip(uncertainties).filter(|(_, rms)| **rms <= typical && **rms > 0.0);
            let spread = scatter(known().map(|(change, _)| stroke * change));
            if spread > 2.0 * median(known().map(|(_, rms)| *rms)) {
                found.push((
                    effect_at(&[Port::Gains]),
                    format!("mirror {mirror}'s gains scatter by {}%", two_digits(100.0 * spread / usual)),
                ));
            }
            match stuck.len() {
                0 => {}
                1 => found.push((effect_at(&[Port::Gains]), format!("1 actuator of mirror {mirror} does not move"))),
                count => {
                    found.push((effect_at(&[Port::Gains]), format!("{count} actuators of mirror {mirror} do not move")))
                }
            }
        }
        found.sort_by(|a, b| b.0.total_cmp(&a.0));
        Ok(found.into_iter().map(|(_, words)| words).collect())
    }
}

/// What is known of each mirror, in the terms of the filters that learn it. `covariance` is that of the `scalars`.
pub(super) fn for_filters(gains: &[Gains], scalars: &[Scalar], covariance: &Mat<f64>) -> Vec<MirrorUncertainty> {
    let names = (0..gains.len()).flat_map(|mirror| {
        let [x, y, rotation] =
            ["offset_pitches.0", "offset_pitches.1", "rotation_deg"].map(|field| format!("mirrors.{mirror}.{field}"));
        [x, y, rotation, format!("mirror {mirror}{STROKE}")]
    });
    let places: Vec<usize> = names.filter_map(|name| scalars.iter().position(|scalar| scalar.name == name)).collect();
    let of_mirror = |(gains, places): (&Gains, &[usize; MirrorUncertainty::SHARED])| {
        let (mut known, [x, y, rotation_deg, stroke]) =
            (MirrorUncertainty::unknown(0), places.map(|at| covariance[(at, at)].sqrt()));
        (known.offset_pitches, known.rotation_deg, known.shared_gain) = ((x, y), rotation_deg, stroke);
        let usual = usual_gain(&gains.values);
        known.gains = gains.uncertainties.iter().map(|rms| rms / usual).collect();
        known
    };
    let mut known: Vec<_> = gains.iter().zip(places.as_chunks().0).map(of_mirror).collect();
    MirrorUncertainty::correlate(&mut known, |row, column| covariance[(places[row], places[column])]);
    known
}

impl Words {
    fn about(&self, figures: &[Figure]) -> String {
        let changes = || figures.iter().map(|figure| figure.value - figure.given);
        match self {
            Self::Off(it, factor, unit) => {
                format!("{it} is {}{unit} off", two_digits(factor * changes().fold(0.0, f64::hypot)))
            }
            Self::Turned(it) => format!("{it} is turned by {}°", two_digits(changes().sum())),
            Self::Scaled(it, [more, less]) => match figures[0].value / figures[0].given {
                ratio @ 3.0.. => format!("{it} is {} times {more}", two_digits(ratio)),
                ratio @ ..0.3 => format!("{it} is {} times {less}", two_digits(ratio.recip())),
                ratio => format!(
                    "{it} is {}% {}",
                    two_digits(100.0 * (ratio - 1.0).abs()),
                    if ratio > 1.0 { more } else { less }
                ),
            },
            Self::Has(it, factor, unit) => format!(
                "{it} has {}{unit}",
                two_digits(factor * figures.iter().map(|figure| figure.value).sum::<f64>())
            ),
        }
    }
}

fn mean_square(map: &Plane<f64>, light: &Plane<f64>) -> f64 {
    map.values.iter().zip(&light.values).map(|(value, light)| light * value * value).sum::<f64>()
        / light.values.iter().sum::<f64>()
}

fn two_digits(value: f64) -> String {
    darkhole_core::digits::significant(value, 2)
}
