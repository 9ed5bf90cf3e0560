//! Light that does not interfere: a frame is the sum of the intensities of several fields.
//!
//! The recipe's [`spreads`] give the coherent [`part`]s, a [`blend`] makes fields of them, and the [`model`] lays
//! those side by side.

mod blend;
mod images;
mod model;
mod part;
mod quadrature;
mod spectrum;
mod spreads;

use std::sync::Arc;

use darkhole_core::{Command, Complex64, Error, Layout, Model, Result};
use darkhole_linalg::Parallel;

use crate::aberration::Aberrations;
use crate::propagation::Imager;
use crate::{Instrument, Optics, sizing};
use blend::{Blend, Spread};
pub(crate) use images::Images;
use model::Mixed;
use part::Part;
use spectrum::Spectra;

/// The causes of the star's mean field, and of all the light of its neighbours.
const STAR: &str = "mean";
const NEIGHBOURS: &str = "neighbours";
const MOST_NEIGHBOURS: usize = 8;
/// The model's wavelengths leave out no more than this share of the change of a speckle across a filter.
const LEFT_OUT: f64 = 1e-4;

/// An instrument's light, as the model has it and as the simulator does.
pub(crate) struct Mixtures {
    /// The model's, in the fewest fields that are accurate enough.
    model: Blend,
    /// The simulator's, which is finer so that the model's truncation shows: one more wavelength, and all other spreads
    /// at each.
    truth: Blend,
    /// The indices in `truth` of the star's mean field at each wavelength, and their weights in each band.
    means: Vec<(usize, Vec<f64>)>,
}

/// The layout with a band at each end of each filter, which the grid has to serve.
pub(crate) fn with_all_wavelengths(instrument: &Instrument, layout: &Layout) -> Result<Layout> {
    Ok(Spectra::new(instrument, layout)?.map_or_else(|| layout.clone(), |spectra| spectra.ends(layout)))
}

/// All that makes an instrument's light more than one field.
struct Sources<'a> {
    instrument: &'a Instrument,
    optics: &'a Optics,
    spectra: Option<Spectra>,
    /// The spreads besides that of wavelength, about the nominal light.
    others: Vec<Spread>,
}

impl<'a> Sources<'a> {
    fn new(instrument: &'a Instrument, optics: &'a Optics) -> Result<Self> {
        let spectra = Spectra::new(instrument, &optics.layout)?;
        let others = spreads::about(&Part::nominal(optics), instrument, optics)?;
        check_neighbours(instrument, &optics.layout).map(|()| Self { instrument, optics, spectra, others })
    }

    /// With so many `more` wavelengths than the model needs.
    fn across_filters(&self, more: usize) -> Result<Option<Spread>> {
        let (instrument, layout) = (self.instrument, &self.optics.layout);
        let spread = |spectra: &Spectra| {
            let needed = || spectra.wavelengths(farthest(instrument, layout), layout, LEFT_OUT).max(2);
            let count = instrument.wavelengths_per_band.unwrap_or_else(needed);
            spreads::wavelengths(&spectra.nodes(count + more)?, instrument, self.optics)
        };
        self.spectra.as_ref().map(spread).transpose()
    }

    fn model(&self) -> Result<Blend> {
        let (filters, mut blend) = (self.across_filters(0)?, Blend::default());
        let all = filters.iter().chain(&self.others).cloned().collect();
        blend.add(STAR, Part::nominal(self.optics), all, &vec![1.0; self.optics.layout.bands.len()], false);
        Ok(self.with_neighbours(blend, filters.as_ref()))
    }

    /// A star off the mask hardly feels a small change of its tilt or its wavefront, so only the `filters` spread it.
    fn with_neighbours(&self, mut blend: Blend, filters: Option<&Spread>) -> Blend {
        for star in &self.instrument.star.neighbours {
            let moved = |spread: &Spread| Spread {
                states: spread.states.iter().map(|part| part.tilted(star.offset).alone()).collect(),
                ..spread.clone()
            };
            let centre = Part::nominal(self.optics).tilted(star.offset).alone();
            let weights = vec![star.flux_ratio; self.optics.layout.bands.len()];
            blend.add(NEIGHBOURS, centre, filters.into_iter().map(moved).collect(), &weights, true);
        }
        blend
    }
}

/// The greatest distance of a pixel of the hole from any star, in λ₀/D.
fn farthest(instrument: &Instrument, layout: &Layout) -> f64 {
    let stars = instrument.star.neighbours.iter().map(|star| star.offset).chain([(0.0, 0.0)]);
    let distances =
        stars.flat_map(|(x, y)| layout.hole.iter().map(move |at| (at.position.0 - x).hypot(at.position.1 - y)));
    distances.fold(0.0, f64::max)
}

impl Mixtures {
    /// `None` if the light is one field.
    pub fn new(instrument: &Instrument, optics: &Optics) -> Result<Option<Self>> {
        let (layout, sources) = (&optics.layout, Sources::new(instrument, optics)?);
        if sources.spectra.is_none() && sources.others.is_empty() && instrument.star.neighbours.is_empty() {
            return Ok(None);
        }
        let (model, filters, nominal) = (sources.model()?, sources.across_filters(1)?, Part::nominal(optics));
        let (mut truth, mut means) = (Blend::default(), Vec::new());
        let centres = filters.as_ref().map_or(std::slice::from_ref(&nominal), |spread| &spread.states);
        for (node, centre) in centres.iter().enumerate() {
            let weight = |band: usize| filters.as_ref().map_or(1.0, |spread| spread.shares[band].weights[node]);
            let weights: Vec<f64> = (0..layout.bands.len()).map(weight).collect();
            means.push((truth.fields.len(), weights.clone()));
            truth.add(STAR, centre.clone(), spreads::about(centre, instrument, optics)?, &weights, true);
        }
        sizing::check_mixture(layout, model.fields.len(), sizing::available_bytes())?;
        Ok(Some(Self { model, truth: sources.with_neighbours(truth, filters.as_ref()), means }))
    }

    /// The same, with empty Jacobian caches.
    pub fn with_empty_cache(&self) -> Self {
        let model =
            Blend { parts: self.model.parts.iter().map(Part::with_empty_cache).collect(), ..self.model.clone() };
        Self { model, truth: self.truth.clone(), means: self.means.clone() }
    }

    /// The same, with another `imager` for each part of a simulation, given its own and its layout.
    pub fn simulated_with(&self, imager: impl Fn(&Imager, &Layout) -> Imager, layout: &Layout) -> Self {
        let mut truth = self.truth.clone();
        for part in &mut truth.parts {
            let mut layout = layout.clone();
            layout.bands.clone_from(&part.bands);
            part.imager = Arc::new(imager(&part.imager, &layout));
        }
        Self { model: self.model.clone(), truth, means: self.means.clone() }
    }

    pub fn model(&self, nominal: &Optics) -> Arc<dyn Model> {
        Arc::new(Mixed::new(&self.model, nominal))
    }
}

fn check_neighbours(instrument: &Instrument, layout: &Layout) -> Result<()> {
    let (star, nyquist) =
        (&instrument.star, sizing::nyquist_lambda_d(&with_all_wavelengths(instrument, layout)?, &instrument.pupil));
    if star.neighbours.len() > MOST_NEIGHBOURS {
        let message = format!("{} stars pass the limit of {MOST_NEIGHBOURS}", star.neighbours.len());
        return Err(Error::input(message).advise("list the brightest").within("star.neighbours"));
    }
    let is_far = |(x, y): (f64, f64)| (x + star.offset.0).abs().max((y + star.offset.1).abs()) > nyquist;
    star.neighbours.iter().position(|other| is_far(other.offset)).map_or(Ok(()), |number| {
        Err(Error::input(format!("it lies beyond the {nyquist:.1} λ/D that the pupil's samples hold"))
            .advise("give it in λ/D, or raise `pupil.samples`")
            .within(format!("star.neighbours.{number}.offset")))
    })
}

/// The starlight at every pixel of the camera in one band, row by row.
#[derive(Clone, Debug)]
pub struct Starlight {
    /// Its mean field, which probes modulate.
    pub field: Vec<Complex64>,
    /// The contrast of all of it.
    pub contrast: Vec<f64>,
}

impl Optics {
    /// All the parts of the starlight together, through imperfect optics.
    pub fn starlight(&self, command: &Command, aberrations: &Aberrations, band: usize) -> Starlight {
        let Some(Mixtures { truth, means, .. }) = self.mixtures.as_deref() else {
            let field = self.aberrated_field(command, aberrations, band);
            return Starlight { contrast: field.iter().map(Complex64::norm_sqr).collect(), field };
        };
        let of_part = |part: &Part| part.optics(self).aberrated_field(command, aberrations, band);
        let parts: Vec<_> = truth.parts.iter().map_in_parallel(of_part);
        let fields: Vec<_> = truth.fields.iter().map(|field| model::sum(&field.terms[band], 1.0, &parts)).collect();
        let means: Vec<_> = means.iter().map(|(field, weights)| (*field, weights[band].sqrt())).collect();
        let contrast = (0..parts[0].len()).map(|pixel| fields.iter().map(|field| field[pixel].norm_sqr()).sum());
        Starlight { field: model::sum(&means, 1.0, &fields), contrast: contrast.collect() }
    }
}
