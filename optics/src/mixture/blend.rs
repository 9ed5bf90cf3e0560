//! From the states that the light is in to a few fields whose intensities add up to theirs.
//!
//! For states Eₛ of weights wₛ, any orthogonal transform of √wₛ Eₛ has the same summed intensity. The one used here
//! gives their mean first, and then their departures from it. Where several parameters vary, each is varied with the
//! others at their nominal values, so the numbers of states add and do not multiply. This neglects products of two
//! departures.

use darkhole_linalg::dot;

use super::part::Part;

/// One way in which the light varies.
#[derive(Clone)]
pub(super) struct Spread {
    pub cause: &'static str,
    pub states: Vec<Part>,
    /// For one band, or for each.
    pub shares: Vec<Shares>,
}

/// What a spread's states are in one band.
#[derive(Clone)]
pub(super) struct Shares {
    /// Their weights in the intensity.
    pub weights: Vec<f64>,
    /// The amplitudes that they would give one speckle, over the nominal one.
    pub amplitudes: Vec<f64>,
    /// The patterns over the states that their fields follow, such as the powers of a tilt.
    pub patterns: Vec<Vec<f64>>,
}

/// A sum of the parts' fields.
#[derive(Clone)]
pub(super) struct Field {
    pub cause: &'static str,
    /// For each band, each part's place and its factor.
    pub terms: Vec<Vec<(usize, f64)>>,
}

#[derive(Clone, Default)]
pub(super) struct Blend {
    pub parts: Vec<Part>,
    pub fields: Vec<Field>,
}

impl Shares {
    /// Of states that all have the nominal amplitude.
    pub fn new(weights: Vec<f64>, patterns: Vec<Vec<f64>>) -> Self {
        Self { amplitudes: vec![1.0; weights.len()], weights, patterns }
    }

    /// The amplitude of the mean over the nominal one.
    fn amplitude(&self) -> f64 {
        self.weights.iter().zip(&self.amplitudes).map(|(weight, size)| weight * size * size).sum::<f64>().sqrt()
    }

    /// The states' factors in the mean, and then in each departure: those of the patterns, or all if `is_whole`.
    fn transform(&self, is_whole: bool) -> Vec<Vec<f64>> {
        let (count, roots) = (self.weights.len(), self.weights.iter().map(|weight| weight.sqrt()));
        let times_roots =
            |values: &[f64]| values.iter().zip(roots.clone()).map(|(value, root)| value * root).collect::<Vec<f64>>();
        let each = (0..count).map(|own| (0..count).map(|state| f64::from(state == own)).collect());
        let each = each.take(if is_whole || self.patterns.is_empty() { count } else { 0 });
        let mut rows: Vec<Vec<f64>> = Vec::new();
        for mut row in [&self.amplitudes].into_iter().chain(&self.patterns).map(|one| times_roots(one)).chain(each) {
            let before = dot(&row, &row);
            for known in rows.iter().chain(&rows) {
                let overlap = dot(known, &row);
                row.iter_mut().zip(known).for_each(|(entry, known)| *entry -= overlap * known);
            }
            let after = dot(&row, &row);
            if after > f64::EPSILON * before {
                rows.push(row.into_iter().map(|entry| entry / after.sqrt()).collect());
            }
        }
        rows.iter().map(|row| times_roots(row)).collect()
    }
}

impl Blend {
    /// Adds the light of `centre` as it varies in each of these ways, with this weight in each band. Its mean has the
    /// `cause`, and so have its departures if it is not the star's.
    pub fn add(&mut self, cause: &'static str, centre: Part, spreads: Vec<Spread>, weights: &[f64], is_whole: bool) {
        let shares = |spread: &Spread, band: usize| band % spread.shares.len();
        let scale = |band: usize| {
            let amplitudes = spreads.iter().map(|spread| spread.shares[shares(spread, band)].amplitude());
            weights[band].sqrt() * amplitudes.product::<f64>()
        };
        let (mean, bands) = (self.fields.len(), 0..weights.len());
        self.fields.push(Field { cause, terms: vec![Vec::new(); weights.len()] });
        // Each spread's mean includes the nominal field, which the sum must count only once.
        if spreads.len() != 1 {
            let factor = |band: usize| vec![(self.parts.len(), (1.0 - spreads.len() as f64) * scale(band))];
            self.fields[mean].terms = bands.clone().map(factor).collect();
            self.parts.push(centre);
        }
        for spread in &spreads {
            let (first_part, first_field) = (self.parts.len(), self.fields.len());
            let cause = if cause == super::STAR { spread.cause } else { cause };
            for band in bands.clone() {
                let own = &spread.shares[shares(spread, band)];
                let factor = scale(band) / own.amplitude();
                for (number, row) in own.transform(is_whole).into_iter().enumerate() {
                    let field = if number == 0 { mean } else { first_field + number - 1 };
                    if field == self.fields.len() {
                        self.fields.push(Field { cause, terms: vec![Vec::new(); weights.len()] });
                    }
                    let terms = (first_part..).zip(row).map(|(part, share)| (part, factor * share));
                    self.fields[field].terms[band].extend(terms);
                }
            }
            self.parts.extend_from_slice(&spread.states);
        }
    }
}
