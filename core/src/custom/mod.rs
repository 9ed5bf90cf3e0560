//! A whole [`Model`] from only a Jacobian, or only a function for the field.

mod geometry;
mod resampling;

use std::f64::consts::{PI, TAU};
use std::fmt;
use std::sync::{Arc, OnceLock};

use crate::jacobian::once;
use crate::{
    Command, Complex64, Error, Jacobian, Layout, MirrorCorrection, MirrorLayout, Model, Result, linalg, memory,
    progress,
};
use resampling::Resampling;

/// The phase of a finite-difference poke. The truncation error is half of it. A model in single precision adds a
/// rounding error of 10⁻⁷ over it, times the ratio of the star's field to the poke's.
const POKE_RAD: f64 = 4e-3;
/// All actuators of a mirror together move the field by about 4π/λ a nanometre, at most. A Jacobian that is this many
/// times stronger, or weaker by its square, is in another unit.
const WRONG_UNIT: f64 = 60.0;

type Field = dyn Fn(&Command, usize) -> Vec<Complex64> + Send + Sync;
type Linearise = dyn Fn(&Command) -> Jacobian + Send + Sync;

/// A model of any optics, made from a Jacobian, a field or both.
///
/// It finds how each mirror lies in the pupil from the Jacobian itself, so the layout that it is given needs only the
/// right sizes. A correction scales the heights by the gains, and moves a mirror by interpolating between its actuators.
///
/// ```
/// use darkhole_core::contract::Toy;
/// use darkhole_core::{Command, CustomModel, Model};
///
/// let theirs = Toy::setup(Toy::layout(1), 1).model;
/// let (layout, flat) = (theirs.layout().clone(), Command::flat(theirs.layout().actuators()));
/// let model = CustomModel::poked(&layout, &flat, move |command, band| theirs.band_field(command, band))?;
/// assert_eq!(model.jacobian(&flat).actuators(), layout.actuators());
/// # Ok::<(), darkhole_core::Error>(())
/// ```
#[derive(Clone)]
pub struct CustomModel {
    /// With the corrections.
    layout: Layout,
    /// Without them.
    mirrors: Vec<MirrorLayout>,
    first: Arc<Jacobian>,
    field: Option<Arc<Field>>,
    linearise: Option<Arc<Linearise>>,
    gains: Vec<f64>,
    /// There is none until a mirror has been moved.
    resampling: Option<Arc<Resampling>>,
    /// `first`, resampled.
    moved: OnceLock<Arc<Jacobian>>,
    error: f64,
    warnings: Vec<String>,
}

impl CustomModel {
    /// A linear model. `jacobian` is in √contrast per nanometre, and may be a matrix or an operator.
    pub fn new(layout: &Layout, jacobian: Jacobian) -> Result<Self> {
        if !jacobian.fits(layout) {
            return Err(Error::input(format!("{jacobian:?} does not have the layout's sizes")));
        }
        let first = resampling::sized_for(layout, jacobian);
        let light = first.actuator_contrasts(layout);
        check_strength(&light, layout)?;
        let (mut layout, mut gains, mut warnings) = (layout.clone(), vec![1.0; light.len()], Vec::new());
        for number in 0..layout.mirrors.len() {
            let range = layout.mirror_range(number);
            match geometry::of_mirror(&first, &light[range.clone()], number, &layout) {
                Some(mirror) => layout.mirrors[number] = mirror,
                None => warnings.push(format!(
                    "the fields of mirror {number}'s actuators do not have the phase ramps of a regular grid; check that \
                     pixels and actuators run row by row, and that the model has this dark hole"
                )),
            }
            let MirrorLayout { dead, absent, .. } = &layout.mirrors[number];
            dead.iter().chain(absent).for_each(|actuator| gains[range.start + actuator] = 0.0);
        }
        let (mirrors, moved) = (layout.mirrors.clone(), OnceLock::new());
        Ok(Self {
            layout,
            mirrors,
            first,
            field: None,
            linearise: None,
            gains,
            resampling: None,
            moved,
            error: 0.0,
            warnings,
        })
    }

    /// The first mirror whose actuators' fields lack the phase ramps of a grid, as happens if a Jacobian is in the
    /// wrong order.
    pub fn mirror_without_grid(layout: &Layout, jacobian: &Jacobian) -> Result<Option<usize>> {
        let light = jacobian.actuator_contrasts(layout);
        check_strength(&light, layout)?;
        let is_illuminated = |number: &usize| light[layout.mirror_range(*number)].iter().any(|&light| light > 0.0);
        let grid = |number: usize| geometry::of_mirror(jacobian, &light[layout.mirror_range(number)], number, layout);
        Ok((0..layout.mirrors.len()).filter(is_illuminated).find(|&number| grid(number).is_none()))
    }

    /// A model with this [`Model::band_field`]. Its Jacobian is found once, about `command`, by poking each actuator.
    pub fn poked(
        layout: &Layout,
        command: &Command,
        field: impl Fn(&Command, usize) -> Vec<Complex64> + Send + Sync + 'static,
    ) -> Result<Self> {
        if command.len() != layout.actuators() {
            return Err(Error::input("the command does not have one height for each actuator"));
        }
        let length = 2 * layout.samples() * layout.actuators();
        memory::check("the Jacobian as a matrix", 8.0 * length as f64)?;
        let parts_at = |command: &Command| -> Result<Vec<f64>> {
            let bands: Vec<_> = (0..layout.bands.len()).map(|band| field(command, band)).collect();
            if let Some(band) = bands.iter().find(|band| band.len() != layout.hole.len()) {
                let (found, wanted) = (band.len(), layout.hole.len());
                return Err(Error::input(format!("a band's field has {found} samples, and the hole {wanted} pixels"))
                    .advise("give the dark hole's pixels alone, row by row"));
            }
            Ok(bands.iter().flat_map(|band| linalg::split_parts(band)).collect())
        };
        let (plain, poke_nm) = (parts_at(command)?, POKE_RAD * layout.wavelength_nm / (4.0 * PI));
        let (mut values, mut poked) = (Vec::with_capacity(length), command.clone());
        for actuator in 0..command.len() {
            poked[actuator] += poke_nm;
            values.extend(parts_at(&poked)?.iter().zip(&plain).map(|(poked, plain)| (poked - plain) / poke_nm));
            poked[actuator] = command[actuator];
            progress::report("poking the model", actuator + 1, command.len());
        }
        Ok(Self::new(layout, Jacobian::new(layout, values))?.with_field(field))
    }

    /// Gives it this [`Model::band_field`], so that a nonlinear filter can follow large steps.
    #[must_use]
    pub fn with_field(self, field: impl Fn(&Command, usize) -> Vec<Complex64> + Send + Sync + 'static) -> Self {
        Self { field: Some(Arc::new(field)), ..self }
    }

    /// Gives it this [`Model::jacobian`], in place of the same Jacobian at every command.
    #[must_use]
    pub fn with_jacobian(self, jacobian: impl Fn(&Command) -> Jacobian + Send + Sync + 'static) -> Self {
        Self { linearise: Some(Arc::new(jacobian)), ..self }
    }

    /// Gives it this [`Model::jacobian_error`], from 0 to 1.
    #[must_use]
    pub fn with_jacobian_error(self, error: f64) -> Self {
        Self { error: if error > 0.0 { error.min(1.0) } else { 0.0 }, ..self }
    }

    /// The heights on the uncorrected mirrors that act as `command` does on the corrected ones.
    fn heights(&self, command: &Command) -> Command {
        assert_eq!(command.len(), self.gains.len(), "a command has one height for each actuator");
        let heights: Command = command.iter().zip(&self.gains).map(|(height, gain)| height * gain).collect();
        match &self.resampling {
            Some(resampling) => resampling.apply(&heights).into(),
            None => heights,
        }
    }

    fn resampled(&self, jacobian: Arc<Jacobian>) -> Arc<Jacobian> {
        match &self.resampling {
            Some(resampling) => Arc::new(resampling.after(jacobian, &self.layout)),
            None => jacobian,
        }
    }
}

/// Refuses a Jacobian that is not finite, is dark, or cannot be per nanometre. `light` is each actuator's contrast.
fn check_strength(light: &[f64], layout: &Layout) -> Result<()> {
    let together: f64 = light.iter().map(|light| light.sqrt()).sum();
    let strength = together * layout.wavelength_nm / (4.0 * PI * layout.mirrors.len() as f64);
    let refuse = |message: String| {
        Err(Error::input(message).advise("give the field in √contrast, per nanometre of the surface at each actuator"))
    };
    if !strength.is_finite() {
        refuse("its Jacobian is not finite".to_owned())
    } else if strength == 0.0 {
        Err(Error::input("the mirrors put no light into the dark hole").advise("check that the model has this hole"))
    } else if !(WRONG_UNIT.powi(-2)..=WRONG_UNIT).contains(&strength) {
        refuse(format!("its Jacobian is {strength:.1e} times as strong as a mirror's can be"))
    } else {
        Ok(())
    }
}

impl Model for CustomModel {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn knows_field(&self) -> bool {
        self.field.is_some()
    }

    fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }

    fn jacobian_error(&self) -> f64 {
        self.error
    }

    fn band_field(&self, command: &Command, band: usize) -> Vec<Complex64> {
        let heights = self.heights(command);
        let Some(field) = &self.field else { return self.first.apply_in_band(&heights, band) };
        let field = field(&heights, band);
        assert_eq!(field.len(), self.layout.hole.len(), "a band's field must have one sample for each pixel");
        field
    }

    fn camera_field(&self, command: &Command, band: usize) -> Vec<Complex64> {
        let mut image = vec![Complex64::new(f64::NAN, f64::NAN); self.layout.camera.pixels()];
        let samples = self.layout.hole.iter().zip(self.band_field(command, band));
        samples.for_each(|(pixel, sample)| image[pixel.index] = sample);
        image
    }

    fn jacobian(&self, command: &Command) -> Jacobian {
        let moved = match &self.linearise {
            Some(linearise) => self.resampled(resampling::sized_for(&self.layout, linearise(&self.heights(command)))),
            None => Arc::clone(once(&self.moved, || self.resampled(Arc::clone(&self.first)))),
        };
        moved.scaled(&self.gains.iter().map(Complex64::from).collect::<Vec<_>>())
    }

    /// A ripple of complex heights is a tilted beam, so its speckle has a source's shape. How much a mask dims the
    /// source is not known: the peak is taken to be 1.
    fn point_source(&self, (x, y): (f64, f64)) -> Vec<f64> {
        let layout = &self.layout;
        let in_band = |band: usize| {
            let scale = TAU * layout.wavelength_nm / layout.bands[band].wavelength_nm;
            let mut ripple = vec![Complex64::ZERO; layout.actuators()];
            for (actuator, height) in ripple[layout.mirror_range(0)].iter_mut().enumerate() {
                let place = self.mirrors[0].position(actuator);
                *height = Complex64::cis(scale * (x * place.0 + y * place.1));
            }
            let image: Vec<f64> = self.first.product(&ripple, band).iter().map(Complex64::norm_sqr).collect();
            let peak = image.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
            image.into_iter().map(move |light| light / peak)
        };
        (0..layout.bands.len()).flat_map(in_band).collect()
    }

    fn corrected(&self, corrections: &[MirrorCorrection]) -> Result<Arc<dyn Model>> {
        MirrorCorrection::check(corrections, self.mirrors.iter().map(MirrorLayout::actuators))?;
        let mut model = self.clone();
        let factors = corrections.iter().flat_map(|correction| &correction.gains);
        model.gains.iter_mut().zip(factors).for_each(|(gain, factor)| *gain *= factor);
        if corrections.iter().any(|mirror| mirror.offset_pitches != (0.0, 0.0) || mirror.rotation_deg != 0.0) {
            model.layout.mirrors.iter_mut().zip(corrections).for_each(|(mirror, by)| geometry::shift(mirror, by));
            model.resampling = Some(Arc::new(Resampling::new(&model.layout.mirrors, &self.mirrors)));
            model.moved = OnceLock::new();
        }
        Ok(Arc::new(model))
    }
}

impl fmt::Debug for CustomModel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "CustomModel({:?})", self.first)
    }
}
