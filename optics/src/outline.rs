//! An instrument without optics.

use std::sync::Arc;

use darkhole_core::{
    Command, Complex64, Error, Jacobian, JacobianOperator, Layout, MirrorCorrection, Model, Result, memory,
};

use crate::assembly::{add_scoring_region, check_ranges, overhang_warning, without_mirrors};
use crate::{DarkHole, Instrument, Optics, photometry};

/// The mirrors' sizes and limits, the camera and the hole, from which another model is made. As a [`Model`] it is
/// dark, and each mirror is upright and as wide as the pupil.
#[derive(Clone, Debug)]
pub struct Outline {
    layout: Layout,
    dark_hole: DarkHole,
    warnings: Vec<String>,
}

impl Outline {
    /// An error's field is a path from the top of a recipe.
    pub fn new(instrument: &Instrument, dark_hole: &DarkHole, scoring_region: Option<&DarkHole>) -> Result<Self> {
        let mut layout = without_hole(instrument).map_err(|error| error.within("instrument"))?;
        layout.hole = check_ranges(dark_hole)
            .and_then(|()| dark_hole.pixels(&layout.camera))
            .map_err(|error| error.within("dark_hole"))?;
        scoring_region.into_iter().try_for_each(|region| add_scoring_region(&mut layout, region))?;
        if let Some(sensor) = &instrument.sensor {
            layout.sensor_modes = sensor.modes(&layout).map_err(|error| error.within("instrument.sensor"))?;
        }
        let unused = "instrument.disturbances: without the optics, their fields are not known, so they are left out";
        let unused = (!instrument.disturbances.is_empty()).then(|| unused.to_owned());
        let warnings = overhang_warning(&layout, dark_hole)?.into_iter().chain(unused).collect();
        Ok(Self { layout, dark_hole: dark_hole.clone(), warnings })
    }

    /// The optics of an instrument that has this one's sizes and dark hole.
    pub fn with_optics_of(&self, instrument: &Instrument) -> Result<Optics> {
        let optics = Optics::new(instrument, &self.dark_hole)?;
        if !optics.layout.has_sizes_of(&self.layout) {
            return Err(Error::input("its sizes or its hole's pixels are not those of the recipe's instrument")
                .advise("give both the same mirrors, bands and camera")
                .within("instrument"));
        }
        Ok(optics)
    }
}

fn without_hole(instrument: &Instrument) -> Result<Layout> {
    let mut layout = check_ranges(instrument).and_then(|()| without_mirrors(instrument))?;
    photometry::set_rates(&mut layout, instrument, None)?;
    let frames_bytes = 16.0 * layout.camera.pixels() as f64 * (4 + 2 * layout.bands.len()) as f64;
    memory::check("an iteration's frames", frames_bytes).map_err(|error| error.within("camera.size"))?;
    for (index, mirror) in instrument.mirrors.iter().enumerate() {
        let mut grid = mirror.layout().map_err(|error| error.within(format!("mirrors.{index}")))?;
        let pitch = 1.0 / grid.width as f64;
        (grid.column_step, grid.row_step) = ((pitch, 0.0), (0.0, pitch));
        layout.mirrors.push(grid);
    }
    Ok(layout)
}

impl Model for Outline {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn knows_field(&self) -> bool {
        false
    }

    fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }

    fn band_field(&self, _: &Command, _: usize) -> Vec<Complex64> {
        vec![Complex64::ZERO; self.layout.hole.len()]
    }

    fn camera_field(&self, _: &Command, _: usize) -> Vec<Complex64> {
        vec![Complex64::new(f64::NAN, f64::NAN); self.layout.camera.pixels()]
    }

    fn jacobian(&self, _: &Command) -> Jacobian {
        Jacobian::from_operator(&self.layout, self.clone())
    }

    fn point_source(&self, _: (f64, f64)) -> Vec<f64> {
        vec![0.0; self.layout.samples()]
    }

    fn corrected(&self, _: &[MirrorCorrection]) -> Result<Arc<dyn Model>> {
        Ok(Arc::new(self.clone()))
    }
}

impl JacobianOperator for Outline {
    fn product(&self, _: &[Complex64], _: usize) -> Vec<Complex64> {
        vec![Complex64::ZERO; self.layout.hole.len()]
    }

    fn adjoint_product(&self, _: &[Complex64], _: usize) -> Vec<Complex64> {
        vec![Complex64::ZERO; self.layout.actuators()]
    }
}
