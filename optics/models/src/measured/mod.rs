//! A response that is measured on the bench. `docs/models.md` has the method.

mod descent;
mod fit;
mod frugal;
mod grid;
mod samples;
mod textbook;
mod waves;

use std::f64::consts::PI;
use std::sync::Arc;

use darkhole_core::settings::FilePath;
use darkhole_core::{
    Command, CustomModel, Layout, Model, ModelSource, Plugin, Response, Result, Setup, Survey, choices, memory,
    register, settings,
};

use crate::file::{self, Reading};
use frugal::Prior;
use samples::{Bench, Samples};

/// The shapes' rms phase. The second-order term of exp(iφ) is then about this share of their field.
const PHASE_RAD: f64 = 0.06;
/// The matrices of the Jacobian's size that a fit holds at once.
const COPIES: f64 = 8.0;
/// The agreement below which a saved response is measured again. Agreement is the squared correlation of predicted and
/// measured speckles.
const STILL_FITS: f64 = 0.8;
/// A mirror that puts this many times more or less light in the hole than was measured has changed, or the source has.
const OTHER_BRIGHTNESS: f64 = 1.5;
/// The least agreement at which the recipe's optics are the prior, in place of plane waves.
const ROUGHLY_FITS: f64 = 0.4;
/// The pairs of frames that test a prior. With n speckles in the hole, the agreement errs by about 1/√(n × this).
const TEST_PAIRS: usize = 8;

choices! {
    /// Which frames measure a response.
    enum Calibration {
        /// Random heights on all actuators, so that every mode shares each frame.
        Shared,
        /// One mode at a time in eight frames, with two probes, as implicit EFC has it.
        Textbook(TextbookSettings),
    }
}

settings! {
    /// The calibration of implicit EFC.
    struct TextbookSettings {
        /// Where the probes lie, as (x, y) in diameters from the middle of the first mirror. It must be illuminated there.
        centre_diameters: (f64, f64) = (0.0, 0.0) => -0.5..=0.5,
    }
}

settings! {
    /// Measures the mirrors' effect on the bench before the first iteration, and keeps it as `response.fits`.
    struct MeasuredSettings {
        /// Which frames to take.
        calibration: Calibration = Calibration::Shared,
        /// An earlier run's `response.fits`. A few frames test it, and it is measured again only if it no longer fits.
        response: Option<FilePath> = None,
        /// Whether the recipe's optics, or a program's own model, are the fit's prior if the frames roughly agree.
        use_optics: bool = true,
        /// The shapes that `Shared` fits, each in every band. By default it goes on while its predictions improve, and
        /// takes no more than half of what `stop` allows.
        shapes: Option<usize> = None => 32..=100_000,
        /// The heights of the shapes, rms. By default they turn the light's phase by 0.06 radians.
        height_nm: Option<f64> = None => 1e-3..=1e3,
    }
}

struct Measured(MeasuredSettings);
register!(ModelSource: Measured);

impl Plugin for Measured {
    type Settings = MeasuredSettings;

    fn build(settings: &MeasuredSettings, setup: &Setup) -> Result<Self> {
        let layout = setup.model.layout();
        memory::check("a measured response", COPIES * 16.0 * layout.samples() as f64 * layout.actuators() as f64)?;
        Ok(Self(settings.clone()))
    }
}

impl Measured {
    /// The saved response, unless it lacks something, which `warn` is told.
    fn saved(&self, layout: &Layout, mut warn: impl FnMut(&str)) -> Result<Option<Response>> {
        let Some(path) = &self.0.response else { return Ok(None) };
        match file::read(path, layout).map_err(|error| error.within("response"))? {
            Reading::Whole(saved) => return Ok(Some(saved)),
            Reading::Lacking(what) => warn(&format!("the saved response lacks {what}, so it is measured again")),
        }
        Ok(None)
    }

    fn has_optics(&self, setup: &Setup) -> bool {
        self.0.use_optics && setup.model.knows_field() && matches!(self.0.calibration, Calibration::Shared)
    }
}

impl ModelSource for Measured {
    fn model(&self, setup: &Setup, _: &Command) -> Result<Arc<dyn Model>> {
        let layout = setup.model.layout();
        let stand_in =
            self.saved(layout, |_| ())?.map_or_else(|| waves::ideal_jacobian(layout), |saved| saved.jacobian);
        Ok(Arc::new(CustomModel::new(layout, stand_in)?))
    }

    fn measures(&self) -> bool {
        true
    }

    fn fewest_shapes(&self, setup: &Setup) -> usize {
        let (tests, grid) = (2 * TEST_PAIRS, grid::SHAPES * setup.model.layout().mirrors.len());
        match self.0.calibration {
            _ if self.0.response.is_some() => 1 + tests,
            Calibration::Textbook(_) => 1 + grid + textbook::SHAPES_PER_MODE,
            Calibration::Shared => {
                let fitted = 1 + if self.has_optics(setup) { tests } else { grid } + frugal::FEWEST_SHAPES + 1;
                fitted.max(self.0.shapes.unwrap_or(0))
            }
        }
    }

    fn measure(&self, setup: &Setup, survey: &mut Survey<'_>) -> Result<Response> {
        let (settings, layout) = (&self.0, setup.model.layout());
        let height_nm = settings.height_nm.unwrap_or(PHASE_RAD * layout.wavelength_nm / (4.0 * PI));
        let shapes =
            settings.shapes.map_or_else(|| frugal::Shapes::AtMost(survey.shapes_left() / 2), frugal::Shapes::Exactly);
        let saved = self.saved(layout, |warning| survey.warn(warning))?;
        let optics = self.has_optics(setup).then(|| setup.model.jacobian(survey.start()));
        let mut bench = Bench::new(survey, layout, height_nm, setup.seed);
        let mut samples = Samples::begin(&mut bench)?;

        let tests = if saved.is_some() || optics.is_some() { bench.random_shapes(TEST_PAIRS) } else { Vec::new() };
        let added = samples.take_pairs(&mut bench, &tests)?;
        let mut priors = Vec::new();
        if let Some(saved) = saved {
            let (agreement, brightness) = samples::agreement(&saved.jacobian, &added);
            if agreement >= STILL_FITS && brightness.max(1.0 / brightness) <= OTHER_BRIGHTNESS {
                return Ok(saved);
            }
            bench.survey.warn(&format!(
                "the saved response no longer fits the bench, so it is measured again: its speckles agree by \
                 {agreement:.2}, and the real ones are {brightness:.2} times as bright"
            ));
            priors.push((agreement, saved.jacobian));
        }
        if let Some(optics) = optics {
            let agreement = samples::agreement(&optics, &added).0;
            if agreement < ROUGHLY_FITS {
                bench.survey.warn(&format!(
                    "the recipe's optics agree with the frames by only {agreement:.2}, so the response is measured without them"
                ));
            }
            priors.push((agreement, optics));
        }
        let best = priors.into_iter().filter(|prior| prior.0 >= ROUGHLY_FITS).max_by(|a, b| a.0.total_cmp(&b.0));
        match (&settings.calibration, best) {
            (Calibration::Textbook(textbook), _) => {
                let mirrors = grid::find(&mut bench, &mut samples)?;
                Ok(Response::new(
                    textbook::measure(&mut bench, &mirrors, textbook.centre_diameters)?,
                    textbook::WEAKEST,
                ))
            }
            (_, Some((_, jacobian))) => frugal::measure(&mut bench, samples, Prior::Jacobian(jacobian), shapes),
            (_, None) => {
                let mirrors = grid::find(&mut bench, &mut samples)?;
                frugal::measure(&mut bench, samples, Prior::Waves(mirrors), shapes)
            }
        }
    }
}
