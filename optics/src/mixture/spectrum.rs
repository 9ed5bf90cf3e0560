//! The wavelengths within each filter.

use std::f64::consts::PI;
use std::path::Path;

use darkhole_core::array::{self, Array, Ordinate};
use darkhole_core::{Error, Layout, Result};

use super::quadrature::{Node, finely, gauss};
use crate::Instrument;
use crate::recipe::per_band;

const MOST_WAVELENGTHS: usize = 24;
/// A filter ends where it passes less than this share of its peak.
const CUT_OFF: f64 = 1e-3;
/// A measured curve has about a hundredth of its light in the noise beyond its ends.
const NOTICEABLE_LOSS: f64 = 0.05;
/// A band lies within its filter, not on its skirt. Optical densities read as transmissions are far lower there.
const LEAST_AT_CENTRE: f64 = 0.1;
/// The most rows of a curve: more than a model atmosphere's finest spectrum has.
const MOST_POINTS: usize = 1 << 21;
/// The least width of a filter, over its wavelength. Rounding hides the differences across a narrower one.
const NARROWEST: f64 = 1e-7;

/// The light in each band, over its wavelength, weighted by its share in the star's peak.
pub(super) struct Spectra(Vec<Vec<Node>>);

impl Spectra {
    /// `None` if every band is one wavelength.
    pub fn new(instrument: &Instrument, layout: &Layout) -> Result<Option<Self>> {
        let Instrument { bandwidth, filters, star, .. } = instrument;
        if *bandwidth > 0.0 && !filters.is_empty() {
            return Err(Error::input("`filters` gives the widths too").advise("remove one").within("bandwidth"));
        }
        if *bandwidth == 0.0 && filters.is_empty() {
            let needless = Error::input("the bands have no width").advise("give `bandwidth` or `filters` too");
            return star.spectrum.as_ref().map_or(Ok(None), |_| Err(needless.within("star.spectrum")));
        }
        if !filters.is_empty() {
            per_band(filters, layout.bands.len(), "files").map_err(|error| error.within("filters"))?;
        }
        let source = star.spectrum.as_deref().map(|path| Curve::new(&table(path)?, Ordinate::Photons)).transpose();
        let source = source.map_err(|error| error.within("star.spectrum"))?;
        // One file may hold the passbands of all the bands.
        let sharing: Vec<f64> = layout.bands.iter().filter(|_| filters.len() == 1).map(|it| it.wavelength_nm).collect();
        let of_band = |band: usize| {
            let centre_nm = layout.bands[band].wavelength_nm;
            let filter = match filters.get(band).or(filters.first()) {
                Some(path) => Curve::filter(path, centre_nm, &sharing).map_err(|error| error.within("filters"))?,
                None => Curve([-0.5, 0.5].map(|side| (centre_nm * (1.0 + side * bandwidth), 1.0)).into()),
            };
            let (low_nm, high_nm) = filter.span_nm();
            if high_nm - low_nm < NARROWEST * centre_nm {
                return Err(Error::input(format!("the band at {centre_nm} nm has next to no width"))
                    .advise("leave it out for light of one wavelength")
                    .within(if filters.is_empty() { "bandwidth" } else { "filters" }));
            }
            // The peak of a fixed number of photons falls as 1/λ², as their image spreads.
            let density = |ratio: f64| {
                let photons = source.as_ref().map_or(1.0, |source| source.at(ratio * centre_nm));
                filter.at(ratio * centre_nm) * photons / (ratio * ratio)
            };
            let points = finely((low_nm / centre_nm, high_nm / centre_nm), density);
            let is_covered = |source: &Curve| source.span_nm().0 <= low_nm && high_nm <= source.span_nm().1;
            let transmitting = points.iter().filter(|(_, weight)| *weight > 0.0).count();
            if source.as_ref().is_none_or(is_covered) && transmitting > MOST_WAVELENGTHS {
                return Ok(points);
            }
            Err(Error::input(format!("it does not light all of the band from {low_nm:.1} to {high_nm:.1} nm"))
                .advise("give it over the whole band, and its unit after the path if that is not nm: `[in um]`")
                .within(if source.is_some() { "star.spectrum" } else { "filters" }))
        };
        (0..layout.bands.len()).map(of_band).collect::<Result<_>>().map(|bands| Some(Self(bands)))
    }

    /// The layout with a band at each end of each filter.
    pub fn ends(&self, layout: &Layout) -> Layout {
        let mut ends = layout.clone();
        ends.bands.clear();
        for (band, points) in layout.bands.iter().zip(&self.0) {
            for (ratio, _) in [points[0], points[points.len() - 1]] {
                ends.bands.push(darkhole_core::Band::new(ratio * band.wavelength_nm, band.weight));
            }
        }
        ends
    }

    /// How many wavelengths a hole needs that reaches this far from the star, in λ₀/D, to leave out no more than this
    /// share of a speckle's change across a filter.
    ///
    /// The light from a place x of the pupil turns by 2π x r δ at a wavelength δ off, where x has an rms of 1/4. For a
    /// flat filter whose edges turn it by φ, n nodes leave out (2n + 1) jₙ(φ)² of it: its nth Legendre term.
    pub fn wavelengths(&self, farthest: f64, layout: &Layout, left_out: f64) -> usize {
        let turn = |(band, points): (&darkhole_core::Band, &Vec<Node>)| {
            let moment = |power| points.iter().map(|(ratio, weight)| weight * ratio.powi(power)).sum::<f64>();
            let half_width = (3.0 * (moment(2) / moment(0) - (moment(1) / moment(0)).powi(2))).max(0.0).sqrt();
            PI / 2.0 * farthest * layout.wavelength_nm / band.wavelength_nm * half_width
        };
        let turn_rad = layout.bands.iter().zip(&self.0).map(turn).fold(0.0, f64::max);
        let bessel = |count: usize| (1..=count).map(|term| turn_rad / (2 * term + 1) as f64).product::<f64>();
        let is_enough = |&count: &usize| (2 * count + 1) as f64 * bessel(count).powi(2) <= left_out;
        (1..MOST_WAVELENGTHS).find(is_enough).unwrap_or(MOST_WAVELENGTHS)
    }

    /// For each band, so many wavelengths over its own.
    pub fn nodes(&self, count: usize) -> Result<Vec<Vec<Node>>> {
        self.0.iter().map(|points| gauss(points, count)).collect()
    }
}

fn table(path: &Path) -> Result<Array> {
    array::with_most_values(2 * MOST_POINTS, || array::read(path))?.two_dimensional()
}

/// Values at rising wavelengths in nm, joined by straight lines.
struct Curve(Vec<(f64, f64)>);

impl Curve {
    fn new(table: &Array, ordinate: Ordinate) -> Result<Self> {
        let (mut points, origin) = (table.curve(ordinate)?, table.origin());
        points.retain(|(nm, _)| table.span_nm().is_none_or(|(low_nm, high_nm)| (low_nm..=high_nm).contains(nm)));
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        // A measured curve dips below zero in its noise.
        let peak = points.iter().map(|(_, value)| *value).fold(0.0, f64::max);
        if peak <= 0.0 {
            return Err(Error::input(format!("{origin} has no value above 0")).advise("put the wavelengths first"));
        }
        Ok(Self(points.into_iter().map(|(wavelength_nm, value)| (wavelength_nm, value.max(0.0) / peak)).collect()))
    }

    /// The filter of the band at `centre_nm`, from a file that also serves the bands at `sharing_nm`.
    fn filter(path: &Path, centre_nm: f64, sharing_nm: &[f64]) -> Result<Self> {
        let table = table(path)?;
        let (curve, origin) = (Self::new(&table, Ordinate::Transmission)?, table.origin());
        let (low_nm, high_nm) = curve.span_nm();
        let is_chosen = table.span_nm().is_some() && (low_nm..=high_nm).contains(&centre_nm);
        let Some(filter) = is_chosen.then(|| Self(curve.0.clone())).or_else(|| curve.passband(centre_nm)) else {
            let found = format!("{origin} runs from {low_nm} to {high_nm} nm");
            return Err(Error::input(format!("{found}, and passes no light at the band's {centre_nm} nm")).advise(
                format!(
                    "list the files in the order of `bands_nm`, and give a unit or a span as in {} or {}",
                    table.path_with("in um"),
                    table.path_with("… to …")
                ),
            ));
        };
        if !is_chosen {
            curve.check_plausible(&filter, &table, centre_nm, sharing_nm)?;
        }
        match filter.span_nm() {
            (low_nm, high_nm) if low_nm >= centre_nm / 2.0 && high_nm <= 2.0 * centre_nm => Ok(filter),
            (low_nm, high_nm) => {
                Err(Error::input(format!("{origin} passes {low_nm} to {high_nm} nm")).advise(format!(
                    "cut it to within a factor of 2 of the band's {centre_nm} nm, as in {}",
                    table.path_with(&format!("{} to {}", low_nm.max(centre_nm / 2.0), high_nm.min(2.0 * centre_nm)))
                )))
            }
        }
    }

    /// The part that passes light without a gap on either side of a wavelength.
    fn passband(&self, centre_nm: f64) -> Option<Self> {
        if self.at(centre_nm) < CUT_OFF {
            return None;
        }
        let (below, above) = self.0.split_at(self.0.partition_point(|point| point.0 < centre_nm));
        let first = below.iter().rposition(|point| point.1 < CUT_OFF).unwrap_or(0);
        let last = below.len() + above.iter().position(|point| point.1 < CUT_OFF).unwrap_or(above.len() - 1);
        Some(Self(self.0[first..=last].to_vec()))
    }

    /// Refuses a `passband` that hardly passes its band's wavelength, or that leaves out light which no band takes.
    fn check_plausible(&self, passband: &Self, table: &Array, centre_nm: f64, sharing_nm: &[f64]) -> Result<()> {
        let share = passband.at(centre_nm) / passband.0.iter().fold(0.0, |peak, point| point.1.max(peak));
        if share < LEAST_AT_CENTRE {
            let problem = format!("passes {:.1}% of its peak at the band's {centre_nm} nm", 100.0 * share);
            table.doubt(problem, format!("for optical densities, write {}", table.path_with("in OD")))?;
        }
        let mut taken: Vec<Self> = sharing_nm.iter().chain([&centre_nm]).filter_map(|&nm| self.passband(nm)).collect();
        taken.sort_by(|a, b| a.0[0].0.total_cmp(&b.0[0].0));
        taken.dedup_by_key(|passband| passband.span_nm());
        let lost = 1.0 - taken.iter().map(Self::area).sum::<f64>() / self.area();
        if lost > NOTICEABLE_LOSS {
            let mut transmitting = self.0.windows(2).filter(|pair| pair[0].1.max(pair[1].1) >= CUT_OFF);
            let whole = transmitting
                .clone()
                .next()
                .zip(transmitting.next_back())
                .map_or(self.span_nm(), |(a, b)| (a[0].0, b[1].0));
            let [whole, part] = [whole, passband.span_nm()].map(|(a, b)| table.path_with(&format!("{a} to {b}")));
            array::doubt(
                Error::input(format!("{} has {:.0}% of its light beyond a gap", table.origin(), 100.0 * lost))
                    .advise(format!("write {whole} if the camera sees that too, or else {part}")),
            )?;
        }
        Ok(())
    }

    fn area(&self) -> f64 {
        self.0.windows(2).map(|pair| (pair[1].0 - pair[0].0) * (pair[0].1 + pair[1].1) / 2.0).sum()
    }

    fn span_nm(&self) -> (f64, f64) {
        (self.0[0].0, self.0[self.0.len() - 1].0)
    }

    /// It is 0 beyond its ends.
    fn at(&self, wavelength_nm: f64) -> f64 {
        let after = self.0.partition_point(|point| point.0 < wavelength_nm);
        match (after.checked_sub(1).map(|before| self.0[before]), self.0.get(after)) {
            (Some(low), Some(high)) => low.1 + (high.1 - low.1) * (wavelength_nm - low.0) / (high.0 - low.0),
            (None, Some(first)) if first.0 == wavelength_nm => first.1,
            _ => 0.0,
        }
    }
}
