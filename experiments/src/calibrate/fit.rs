//! Fitting the optical model to the frames of the known shapes.

use darkhole_core::{Command, Complex64, Error, Layout, Model, Result, settings};
use darkhole_linalg::statistics::median;
use darkhole_linalg::{self as linalg, Cholesky, Mat};
use darkhole_optics::{Coronagraph, Instrument, Optics};
use rayon::prelude::*;

use super::exposures::{Exposures, Image};
use super::geometry::{Geometry, Reach, Window};
use super::residuals::Comparison;

const MOST_ROUNDS: usize = 20;
/// A fit has converged when no unknown moves by more than this many of its finite-difference steps.
pub(super) const FIRST_TOLERANCE: f64 = 15.0;
pub(super) const LAST_TOLERANCE: f64 = 3.0;
/// One alternative beats another only if it costs less than this share of it.
const CLEARLY_BETTER: f64 = 0.8;

type Fields = Vec<Vec<Complex64>>;

pub(super) struct Fit {
    /// All that is not fitted.
    instrument: Instrument,
    layout: Layout,
    window: Window,
    seconds: f64,
    /// What a pixel reads without light.
    offset_counts: f64,
    /// The window's part of each frame. The first is unprobed.
    images: Vec<Image>,
}

impl Fit {
    pub fn new(
        instrument: Instrument,
        window: Window,
        exposures: &Exposures<'_>,
        offset_counts: f64,
        unprobed: Image,
    ) -> Self {
        let (layout, seconds) = (exposures.layout().clone(), exposures.seconds());
        let offset_counts = offset_counts + layout.camera.dark_counts_per_s * seconds;
        let mut fit = Self { instrument, layout, window, seconds, offset_counts, images: Vec::new() };
        fit.add(vec![unprobed]);
        fit
    }

    pub fn frames(&self) -> usize {
        self.images.len()
    }

    pub fn add(&mut self, images: Vec<Image>) {
        for image in images {
            let counts = self
                .window
                .cut(&image.counts, self.layout.camera.width)
                .iter()
                .map(|counts| counts - self.offset_counts)
                .collect();
            self.images.push(Image { counts, ..image });
        }
    }

    pub fn instrument(&self, geometry: &Geometry) -> Instrument {
        geometry.applied_to(&self.instrument)
    }

    /// Where the mirrors lie.
    pub fn layout(&self, geometry: &Geometry) -> Result<Layout> {
        Ok(self.optics(geometry)?.layout().clone())
    }

    /// Resolves a mirror's 180° ambiguity with the frames from `first` on, and sets the peak rate from them. It fails
    /// if neither choice is clearly better.
    pub fn choose_half_turn(&self, geometry: &mut Geometry, mirror: usize, first: usize) -> Result<()> {
        let images: Vec<&Image> = self.images[..1].iter().chain(&self.images[first..]).collect();
        let mut turned = geometry.clone();
        turned.mirrors[mirror].rotation_deg += 180.0;
        let (kept_fields, turned_fields) = (self.fields(geometry, &images)?, self.fields(&turned, &images)?);
        let peak_counts = initial_peak_counts(&images, &kept_fields)?;
        // Each orientation is scored with the weights from its own model.
        let cost = |fields: &Fields| self.comparison(&images, fields, peak_counts).cost(fields, peak_counts);
        let ratio = cost(&turned_fields) / cost(&kept_fields);
        if ratio < 1.0 {
            *geometry = turned;
        }
        geometry.log_peak_rate = (peak_counts / self.seconds).ln();
        if ratio.min(ratio.recip()) > CLEARLY_BETTER {
            return Err(Error::numerical(format!(
                "the frames cannot tell mirror {mirror} from one turned half a turn"
            ))
            .advise("raise --height-nm, as far as the mirror's limits allow, or `exposure_s`"));
        }
        Ok(())
    }

    /// Reverses a vortex, or replaces mirrors by their [twins](super::geometry::Placement::twin), where that clearly
    /// fits better. Either can mimic the other, so the one that changes less is tried first and has to be clearly beaten.
    pub fn choose_signs(&self, geometry: &mut Geometry) -> Result<()> {
        let (images, peak_counts): (Vec<&Image>, f64) = (self.images.iter().collect(), self.peak_counts(geometry));
        let cost = |geometry: &Geometry| {
            let fields = self.fields(geometry, &images)?;
            Ok::<_, Error>(self.comparison(&images, &fields, peak_counts).cost(&fields, peak_counts))
        };
        let (original, count) = (geometry.clone(), geometry.mirrors.len());
        let has_vortex = matches!(self.instrument.coronagraph, Some(Coronagraph::Vortex(_)));
        let mut least = cost(geometry)?;
        // No mirror, each alone, and then all of them.
        let twins = std::iter::once(0..0)
            .chain((0..count).map(|mirror| mirror..mirror + 1))
            .chain((count > 1).then_some(0..count));
        let candidates = twins.flat_map(|twins| [false, true].map(|reverses| (twins.clone(), reverses))).skip(1);
        for (twins, reverses_vortex) in candidates.filter(|&(_, reverses)| has_vortex || !reverses) {
            let mut other = Geometry { reverses_vortex, ..original.clone() };
            other.mirrors[twins].iter_mut().for_each(|mirror| *mirror = mirror.twin());
            let cost = cost(&other)?;
            if cost < CLEARLY_BETTER * least {
                (*geometry, least) = (other, cost);
            }
        }
        Ok(())
    }

    /// Gauss-Newton rounds, with the weights renewed in each. Gives the share of the frames' change left unexplained.
    pub fn refine(&self, geometry: &mut Geometry, tolerance: f64, each_round: &dyn Fn() -> Result<()>) -> Result<f64> {
        let images: Vec<&Image> = self.images.iter().collect();
        let mut fields = self.fields(geometry, &images)?;
        for _ in 0..MOST_ROUNDS {
            each_round()?;
            let comparison = self.comparison(&images, &fields, self.peak_counts(geometry));
            let all_residuals = |geometry: &mut Geometry, fields: &Fields| {
                let mut residuals = comparison.residuals(fields, self.peak_counts(geometry));
                let priors =
                    geometry.unknowns().into_iter().filter_map(|unknown| Some((*unknown.value, unknown.prior?)));
                residuals.extend(priors.map(|(value, (expected, spread))| (value - expected) / spread));
                residuals
            };
            let residuals = all_residuals(geometry, &fields);
            let steps = self.newton_steps(geometry, &fields, &residuals, &all_residuals)?;

            // A step that makes things worse, or makes an impossible instrument, is halved.
            let attempt = |share: f64| {
                let mut moved = geometry.clone();
                moved
                    .unknowns()
                    .into_iter()
                    .zip(&steps)
                    .for_each(|(unknown, steps)| *unknown.value += share * steps * unknown.step);
                let fields = self.fields(&moved, &images).ok()?;
                let after = all_residuals(&mut moved, &fields);
                (linalg::dot(&after, &after) < linalg::dot(&residuals, &residuals)).then_some((moved, fields))
            };
            let Some(better) = [1.0, 0.5, 0.25, 0.1].into_iter().find_map(attempt) else { break };
            (*geometry, fields) = better;
            if steps.iter().all(|steps| steps.abs() < tolerance) {
                break;
            }
        }
        let comparison = self.comparison(&images, &fields, self.peak_counts(geometry));
        Ok(comparison.cost(&fields, self.peak_counts(geometry)) / comparison.cost(&fields, 0.0))
    }

    /// The Gauss-Newton change of each unknown, in its own steps.
    fn newton_steps(
        &self,
        geometry: &Geometry,
        fields: &Fields,
        residuals: &[f64],
        all_residuals: &(dyn Fn(&mut Geometry, &Fields) -> Vec<f64> + Sync),
    ) -> Result<Vec<f64>> {
        let slope = |index: usize| {
            let mut moved = geometry.clone();
            let unknown = moved.unknowns().swap_remove(index);
            *unknown.value += unknown.step;
            let reach = unknown.reach;
            let optics = self.optics(&moved)?;
            let field = |(image, old): (&Image, &Vec<Complex64>)| match reach {
                Reach::None => old.clone(),
                Reach::Mirror(mirror)
                    if image.command[self.layout.mirror_range(mirror)].iter().all(|&height| height == 0.0) =>
                {
                    old.clone()
                }
                _ => self.field(&optics, &moved, image),
            };
            let fields = self.images.iter().zip(fields).map(field).collect();
            Ok(residuals.iter().zip(all_residuals(&mut moved, &fields)).map(|(before, after)| before - after).collect())
        };
        let count = geometry.clone().unknowns().len();
        let slopes: Vec<Vec<f64>> = (0..count).into_par_iter().map(slope).collect::<Result<_>>()?;
        let normal = Mat::from_fn(count, count, |row, column| linalg::dot(&slopes[row], &slopes[column]));
        let pull: Vec<f64> = slopes.iter().map(|slope| linalg::dot(slope, residuals)).collect();
        Ok(Cholesky::new(normal.as_ref())?.solve(&pull))
    }

    fn peak_counts(&self, geometry: &Geometry) -> f64 {
        geometry.log_peak_rate.exp() * self.seconds
    }

    fn comparison<'a>(&self, images: &[&'a Image], fields: &Fields, peak_counts: f64) -> Comparison<'a> {
        let counts = images.iter().map(|image| &image.counts[..]).collect();
        Comparison::new(counts, fields, peak_counts, self.instrument.camera.read_noise_counts.unwrap_or_default())
    }

    /// The model with the window for its camera. The recipe's hole may have left the camera, so a ring through the
    /// spots stands in for it.
    fn optics(&self, geometry: &Geometry) -> Result<Optics> {
        let (mut instrument, Window { corner, size, radius, .. }) = (self.instrument(geometry), &self.window);
        instrument.camera.size = *size;
        instrument.camera.star_pixel =
            Some((geometry.star_pixel.0 - corner.0 as f64, geometry.star_pixel.1 - corner.1 as f64));
        instrument.sensor = None;
        let ring = settings::parse(&format!("Annulus(radius: ({}, {radius}))", (radius - 1.0).max(0.0)))?;
        // The plausibility checks are off, since the user did not write the ring or the trial geometry.
        darkhole_core::array::on_trust(|| Optics::new(&instrument, &ring))
            .0
            .map_err(|error| Error::numerical(format!("the fit led to an impossible instrument: {error}")))
    }

    fn fields(&self, geometry: &Geometry, images: &[&Image]) -> Result<Fields> {
        let optics = self.optics(geometry)?;
        Ok(images.iter().map(|image| self.field(&optics, geometry, image)).collect())
    }

    fn field(&self, optics: &Optics, geometry: &Geometry, image: &Image) -> Vec<Complex64> {
        let heights = |(index, gain): (usize, f64)| {
            image.command[self.layout.mirror_range(index)].iter().map(move |height_nm| height_nm * gain)
        };
        optics.camera_field(
            &geometry.mirrors.iter().map(|mirror| mirror.gain).enumerate().flat_map(heights).collect::<Command>(),
            self.window.band,
        )
    }
}

/// The counts at a contrast of 1, from the last two frames: plain gratings of opposite sign, whose spots do not depend
/// on a half turn.
fn initial_peak_counts(images: &[&Image], fields: &Fields) -> Result<f64> {
    let last = images.len() - 1;
    let added = |of: &dyn Fn(usize, usize) -> f64, pixel| (of(last, pixel) + of(last - 1, pixel)) / 2.0 - of(0, pixel);
    let real = |pixel| added(&|frame, pixel| images[frame].counts[pixel], pixel);
    let model = |pixel| added(&|frame, pixel| fields[frame][pixel].norm_sqr(), pixel);
    let bright = |of: &dyn Fn(usize) -> f64, pixels: Vec<usize>| {
        let top = pixels.iter().map(|&pixel| of(pixel)).fold(0.0, f64::max);
        pixels.into_iter().filter(|&pixel| of(pixel) > 0.3 * top).collect::<Vec<_>>()
    };
    // One spot of the pair may be hidden.
    let spots = bright(&real, bright(&model, (0..fields[0].len()).collect()));
    match median(spots.into_iter().map(|pixel| real(pixel) / model(pixel))) {
        counts if counts > 0.0 => Ok(counts),
        _ => Err(Error::numerical("the model has no light where the spots are")
            .advise("check the pupil and the coronagraph")),
    }
}
