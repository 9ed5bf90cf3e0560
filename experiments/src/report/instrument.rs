//! An instrument as darkhole understood it, drawn before any frame is taken.

mod assessment;

use std::ops::AddAssign;

use darkhole_core::{Command, Complex64, Layout, MirrorLayout, Model};
use darkhole_optics::Optics;
use darkhole_optics::views::View;
use serde_json::{Value, json};

use super::page::{Page, in_powers_of_ten};
use super::snapshot::Plane;

const SCRIPT: &str = concat!(include_str!("assets/map.js"), include_str!("assets/instrument.js"));
/// A larger image is averaged down to this many cells on a side.
const MOST_CELLS: usize = 400;
/// A phase is not shown where the amplitude is less than this share of its greatest.
const DARK_SHARE: f64 = 1e-3;

/// `text` is the resolved recipe, and `start` its first shape.
pub fn instrument_page(name: &str, optics: &Optics, start: &Command, warnings: &[String], text: &str) -> String {
    let layout = optics.layout();
    let band = layout.middle_band();
    let views = optics.views(band);

    let about = format!(
        "At {:.1} nm. In every picture x is the column, to the right, and y is the row, upwards.",
        layout.bands[band].wavelength_nm
    );
    let mut page = Page::new("instrument", name, &about);
    page.warnings(warnings);
    let caption = "In the order that the light meets them, with a phase where there is one. The blue circle has the \
        diameter D, so the beam's edge should lie on it.";
    page.section("Planes", caption, |page| page.figure("planes"));
    let caption = "Each actuator over the light that passes the pupil. The ring is actuator (0, 0) and the arrow runs along \
        row 0. Dead actuators are crosses, and tied ones squares.";
    page.section("Mirrors", caption, |page| page.figure("mirrors"));
    let contrast = in_powers_of_ten(layout.contrast(&optics.field(start)));
    let caption = format!(
        "The model's image with the mirrors at the recipe's start. Over all bands the hole's mean is {contrast}."
    );
    page.section("Image and dark hole", &caption, |page| page.figure("image"));
    page.section("Recipe", "With every setting resolved.", |page| page.listing(text));
    let data = json!({
        "name": name,
        "planes": views.iter().map(plane).collect::<Vec<_>>(),
        "beam": beam(&views).as_ref().map(plane),
        "mirrors": layout.mirrors.iter().map(mirror).collect::<Vec<_>>(),
        "image": image(layout, &optics.camera_field(start, band)),
    });
    page.finish(&data, SCRIPT)
}

/// The aperture times the mask.
fn beam(views: &[View]) -> Option<View> {
    views.iter().filter(|view| view.name.starts_with("pupil")).cloned().reduce(|mut beam, mask| {
        beam.values.iter_mut().zip(mask.values).for_each(|(value, factor)| *value *= factor);
        beam
    })
}

fn plane(view: &View) -> Value {
    let cells = Cells::new(view.width, view.values.len() / view.width);
    let (amplitudes, fields) =
        (cells.means(view.values.iter().map(|value| value.norm())), cells.means(view.values.iter().copied()));
    let dark = DARK_SHARE * amplitudes.iter().copied().fold(0.0, f64::max);
    let phases: Vec<f64> =
        fields.iter().map(|field| if field.norm() > dark { field.arg() } else { f64::NAN }).collect();
    let has_phase = phases.iter().any(|phase| phase.abs() > 1e-9);
    json!({
        "name": view.name,
        "isFocal": view.is_focal,
        "grid": cells.grid(view.centre, view.samples_per_unit),
        "amplitude": Plane::from_iter(amplitudes),
        "phase": has_phase.then(|| Plane::from_iter(phases)),
    })
}

fn mirror(mirror: &MirrorLayout) -> Value {
    json!({
        "size": [mirror.width, mirror.height],
        "first": mirror.position(0),
        "columnStep": mirror.column_step,
        "rowStep": mirror.row_step,
        "absent": mirror.absent,
        "dead": mirror.dead,
        "tied": mirror.tied.concat(),
    })
}

fn image(layout: &Layout, field: &[Complex64]) -> Value {
    let camera = &layout.camera;
    let cells = Cells::new(camera.width, camera.height);
    let mut hole: Vec<usize> = layout.hole.iter().map(|pixel| cells.of(pixel.index)).collect();
    hole.sort_unstable();
    hole.dedup();
    json!({
        "grid": cells.grid(camera.star_pixel, camera.pixels_per_lambda_d),
        "contrast": Plane::from_iter(cells.means(field.iter().map(Complex64::norm_sqr))),
        "hole": hole,
    })
}

/// An image's samples, gathered into squares of `bin` on a side.
pub(super) struct Cells {
    width: usize,
    bin: usize,
    size: (usize, usize),
}

impl Cells {
    pub fn new(width: usize, height: usize) -> Self {
        let bin = width.max(height).div_ceil(MOST_CELLS);
        Self { width, bin, size: (width.div_ceil(bin), height.div_ceil(bin)) }
    }

    fn of(&self, sample: usize) -> usize {
        sample / self.width / self.bin * self.size.0 + sample % self.width / self.bin
    }

    pub fn means<T: Copy + Default + AddAssign + std::ops::Div<f64, Output = T>>(
        &self,
        values: impl Iterator<Item = T>,
    ) -> Vec<T> {
        let mut sums = vec![(T::default(), 0.0); self.size.0 * self.size.1];
        for (sample, value) in values.enumerate() {
            let (sum, count) = &mut sums[self.of(sample)];
            *sum += value;
            *count += 1.0;
        }
        sums.into_iter().map(|(sum, count)| sum / count).collect()
    }

    pub fn grid(&self, centre: (f64, f64), samples_per_unit: f64) -> Value {
        let cell = |sample: f64| (sample + 0.5) / self.bin as f64 - 0.5;
        json!({"size": self.size, "centre": [cell(centre.0), cell(centre.1)], "perUnit": samples_per_unit / self.bin as f64})
    }
}
