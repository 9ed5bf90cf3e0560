//! Reading a Jacobian, in any of the orders that codes keep one in.

use std::path::Path;

use darkhole_core::array::{self, Array};
use darkhole_core::{CustomModel, Error, Jacobian, Layout, MirrorLayout, Response, Result, memory};

/// The file's bytes, its numbers, the Jacobian and the copy of it with the mirrors moved.
const COPIES: f64 = 4.0;

#[derive(Clone, Copy, PartialEq)]
enum Axis {
    Actuator,
    Band,
    Part,
    Pixel,
}
use Axis::{Actuator, Band, Part, Pixel};

/// darkhole's own, that of a matrix, and FALCO's. Where two fit, the first is taken.
const ORDERS: [[Axis; 4]; 3] =
    [[Actuator, Band, Part, Pixel], [Band, Part, Pixel, Actuator], [Part, Pixel, Actuator, Band]];

/// One way to lay a Jacobian out.
struct Arrangement<'a> {
    order: [Axis; 4],
    is_complex: bool,
    /// Whether it has every pixel of the camera, and not only those of the hole.
    is_whole: bool,
    /// Whether it leaves out the places of a grid that have no actuator.
    skips_absent: bool,
    layout: &'a Layout,
}

/// What a file holds for a layout.
pub enum Reading {
    /// With the error that its header gives.
    Whole(Response),
    /// The description of a band or a pixel that the file lacks.
    Lacking(String),
}

/// Where a layout's numbers lie among a file's.
struct Places {
    per_actuator: usize,
    skips_absent: bool,
    per_part: usize,
    bands: Vec<usize>,
    pixels: Vec<usize>,
}

pub fn read(path: &Path, layout: &Layout) -> Result<Reading> {
    let length = 2 * layout.samples() * layout.actuators();
    memory::check("a Jacobian from a file", COPIES * 8.0 * length as f64)?;
    let most = 2 * layout.actuators() * layout.bands.len() * layout.camera.pixels();
    let (real, imaginary) = array::with_most_values(most, || array::read_complex(path))?;
    let per_nm = |part: Array| part.in_unit("1/nm");
    let (real, imaginary) = (per_nm(real)?, imaginary.map(per_nm).transpose()?);
    let is_complex = imaginary.is_some();
    let misfit = || misshapen(real.origin(), real.shape(), is_complex, layout);
    let Places { per_actuator, skips_absent, per_part, bands, pixels } = if real.card("LABELLED").is_some() {
        let path = array::split_selector(path).0;
        let [bands_nm, positions] =
            ["WAVELENGTHS", "POSITIONS"].map(|name| array::read(format!("{}[{name}]", path.display())));
        let (bands_nm, positions) = (bands_nm?.into_values(), positions?.into_values());
        if real.shape() != [layout.actuators(), bands_nm.len(), 2, positions.len() / 2] {
            return Err(misfit());
        }
        match Places::by_labels(&bands_nm, positions.as_chunks().0, layout) {
            Ok(places) => places,
            Err(lacking) => return Ok(Reading::Lacking(lacking)),
        }
    } else {
        Places::by_shape(real.shape(), is_complex, layout).ok_or_else(misfit)?
    };

    let parts = [real.values(), imaginary.as_ref().map_or_else(|| &real.values()[per_part..], |array| array.values())];
    let mut values = Vec::with_capacity(length);
    let mut columns = (0..).step_by(per_actuator);
    let places = layout.mirrors.iter().flat_map(|mirror| (0..mirror.actuators()).map(move |place| (mirror, place)));
    for (actuator, (mirror, place)) in places.enumerate() {
        let (is_absent, done) = (mirror.absent.contains(&place), values.len());
        let column = if is_absent && skips_absent { None } else { columns.next() };
        for first in column.into_iter().flat_map(|column| bands.iter().map(move |band| column + band)) {
            values.extend(parts.iter().flat_map(|part| pixels.iter().map(move |pixel| part[first + pixel])));
        }
        if !values[done..].iter().all(|value| value.is_finite()) {
            if !is_absent && !mirror.dead.contains(&place) {
                return Err(Error::input(format!("{} is blank or not finite for actuator {actuator}", real.origin()))
                    .advise("give it 0, or say that it cannot move in the mirror's `circle_pitches` or `dead`"));
            }
            values.truncate(done);
        }
        values.resize(done + 2 * layout.samples(), 0.0);
    }
    let jacobian = Jacobian::new(layout, values);
    // A measured response says what it is. In any other file, the order of actuators and pixels is only assumed.
    if real.card("LABELLED").is_none()
        && let Some(mirror) = CustomModel::mirror_without_grid(layout, &jacobian)?
    {
        real.doubt(
            format_args!("has fields for mirror {mirror} that do not have the phase ramps of a regular grid"),
            "check that pixels and actuators run row by row, and that it has this dark hole",
        )?;
    }
    Ok(Reading::Whole(Response::new(jacobian, real.number("RELERROR").unwrap_or(0.0))))
}

impl Places {
    fn by_shape(shape: &[usize], is_complex: bool, layout: &Layout) -> Option<Self> {
        let kinds = [(false, false), (true, false), (false, true), (true, true)];
        let mut arrangements = ORDERS.into_iter().flat_map(|order| {
            kinds.map(|(is_whole, skips_absent)| Arrangement { order, is_complex, is_whole, skips_absent, layout })
        });
        let arrangement = arrangements.find(|arrangement| arrangement.fits(shape))?;
        let [per_actuator, per_band, per_part, per_pixel] =
            [Actuator, Band, Part, Pixel].map(|axis| arrangement.stride(axis));
        let place = |(number, index)| per_pixel * if arrangement.is_whole { index } else { number };
        let pixels = layout.hole.iter().map(|pixel| pixel.index).enumerate().map(place).collect();
        Some(Self {
            per_actuator,
            skips_absent: arrangement.skips_absent,
            per_part,
            bands: (0..layout.bands.len()).map(|band| band * per_band).collect(),
            pixels,
        })
    }

    /// For a file in darkhole's own order that says which bands and pixels it has.
    fn by_labels(bands_nm: &[f64], positions: &[[f64; 2]], layout: &Layout) -> Result<Self, String> {
        let band = |wavelength_nm: f64| {
            let found = bands_nm.iter().position(|own| (own / wavelength_nm - 1.0).abs() < 1e-6);
            found.map(|band| band * 2 * positions.len()).ok_or_else(|| format!("the band at {wavelength_nm} nm"))
        };
        // A calibration of the camera moves the pixels a little.
        let near = 0.5 / layout.camera.pixels_per_lambda_d;
        let pixel = |(x, y): (f64, f64)| {
            let found = positions.iter().position(|own| (own[0] - x).abs().max((own[1] - y).abs()) < near);
            found.ok_or_else(|| format!("the pixel at ({x:.1}, {y:.1}) λ/D"))
        };
        Ok(Self {
            per_actuator: 2 * positions.len() * bands_nm.len(),
            skips_absent: false,
            per_part: positions.len(),
            bands: layout.bands.iter().map(|own| band(own.wavelength_nm)).collect::<Result<_, _>>()?,
            pixels: layout.hole.iter().map(|own| pixel(own.position)).collect::<Result<_, _>>()?,
        })
    }
}

impl Arrangement<'_> {
    fn columns(&self, mirror: &MirrorLayout) -> usize {
        mirror.actuators() - if self.skips_absent { mirror.absent.len() } else { 0 }
    }

    fn length(&self, axis: Axis) -> usize {
        match axis {
            Actuator => self.layout.mirrors.iter().map(|mirror| self.columns(mirror)).sum(),
            Band => self.layout.bands.len(),
            Part => 2 - usize::from(self.is_complex),
            Pixel if self.is_whole => self.layout.camera.pixels(),
            Pixel => self.layout.hole.len(),
        }
    }

    fn stride(&self, axis: Axis) -> usize {
        self.order.iter().rev().take_while(|other| **other != axis).map(|&faster| self.length(faster)).product()
    }

    /// The ways in which one axis may appear: whole, or as the grids that it runs over.
    fn forms(&self, axis: Axis) -> Vec<Vec<usize>> {
        let (mirrors, camera) = (&self.layout.mirrors, &self.layout.camera);
        let (first, mut forms) = (&mirrors[0], vec![vec![self.length(axis)]]);
        let size = |mirror: &MirrorLayout| (mirror.width, mirror.height, self.columns(mirror));
        if axis == Actuator && mirrors.iter().all(|mirror| size(mirror) == size(first)) {
            forms.push(vec![mirrors.len(), self.columns(first)]);
            forms.extend((!self.skips_absent).then(|| vec![mirrors.len(), first.height, first.width]));
        } else if axis == Pixel && self.is_whole {
            forms.push(vec![camera.height, camera.width]);
        }
        forms
    }

    /// Axes of length one do not count. A real matrix never fits, since it does not say where its imaginary parts lie.
    fn fits(&self, shape: &[usize]) -> bool {
        let long = |shape: &[usize]| shape.iter().copied().filter(|&length| length != 1).collect::<Vec<_>>();
        let mut shapes = vec![Vec::new()];
        for axis in self.order {
            let forms = self.forms(axis);
            shapes = shapes.iter().flat_map(|start| forms.iter().map(|form| [&start[..], form].concat())).collect();
        }
        let (actuators, samples) = (self.length(Actuator), self.length(Band) * self.length(Pixel));
        match self.order {
            [Actuator, ..] if self.is_complex => shapes.push(vec![actuators, samples]),
            [.., Actuator] if self.is_complex => shapes.push(vec![samples, actuators]),
            _ => {}
        }
        shapes.iter().any(|wanted| long(wanted) == long(shape))
    }
}

/// Says what is needed, and guesses what went wrong.
fn misshapen(origin: &str, shape: &[usize], is_complex: bool, layout: &Layout) -> Error {
    let (actuators, bands, pixels) = (layout.actuators(), layout.bands.len(), layout.hole.len());
    let found = shape.iter().map(usize::to_string).collect::<Vec<_>>().join(" x ");
    let (kind, parts) = if is_complex { ("complex", "") } else { ("real", " x 2 (re/im)") };
    let message = format!(
        "{origin} holds {found} {kind} values, where {actuators} actuators x {bands} bands{parts} x {pixels} dark-hole \
         pixels are needed"
    );
    let (count, needed) = (shape.iter().product::<usize>(), actuators * bands * pixels);
    let advice = if !is_complex && count == needed {
        "it has no imaginary parts: save it as complex numbers in .npy, .npz or .mat, or add the axis of re/im"
    } else if count == needed * (2 - usize::from(is_complex)) {
        "it has the right number of values: reshape it to those axes, in FITS, .npy, .npz or .mat"
    } else if count % actuators != 0 {
        "check `instrument.mirrors`: it needs every place of each grid, or all within the mirror's `circle_pitches`"
    } else {
        "check `dark_hole`, `camera` and `bands_nm`; a file with every pixel of the camera suits any hole"
    };
    Error::input(message).advise(advice)
}
