//! Eight waves sent back from the camera, to the pupil and then to each mirror.
//!
//! Every step of the instrument is a product or a convolution, so its transpose is the same product, or the
//! convolution with the kernel turned half a turn. A mode's response to an actuator is then
//! (4πi/λ) Σ (wave sent back) × (field leaving the mirror) × (influence function).

use std::f64::consts::PI;

use faer::{c32, c64};

use super::lanes::{Lanes, Unit, single, with_unit};
use super::transform::Transform;
use crate::propagation::{Beam, Imager, Plane, Relay, Stamps, reflect};

/// One thread's buffers.
#[derive(Default)]
pub(super) struct Workspace {
    /// The waves in the pupil, over the imager's entry.
    pupil: Plane<Lanes>,
    light: Plane<Lanes>,
    spare: Plane<Lanes>,
    lines: [Vec<Lanes>; 2],
}

/// Makes `line` `size` zeros with column `x` of `plane` in it from `start` on.
fn gather(line: &mut Vec<Lanes>, size: usize, start: usize, plane: &Plane<Lanes>, x: usize) {
    line.resize(size, Lanes::default());
    with_unit!(|unit| {
        let (before, rest) = line.split_at_mut(start);
        let (column, after) = rest.split_at_mut(plane.height);
        before.fill(Lanes::default());
        after.fill(Lanes::default());
        for (value, row) in column.iter_mut().zip(plane.values.chunks_exact(plane.width)) {
            *value = unit.load(&row[x]).stored();
        }
    });
}

/// Sets each value of `output` to the value of `input` in its slot, times its gain.
fn pick(output: &mut [Lanes], input: &[Lanes], slots: &[usize], gains: &[c32]) {
    with_unit!(|unit| for ((value, &slot), &gain) in output.iter_mut().zip(slots).zip(gains) {
        *value = (unit.load(&input[slot]) * gain).stored();
    });
}

/// The way back from the camera to the pupil in one band.
pub(super) struct ToPupil<'a> {
    imager: &'a Imager,
    /// The focal mask's transform, the slot of minus each slot's frequency, and its gain in the scrambled order.
    focal: Option<(Transform, Vec<usize>, Plane<c32>)>,
}

impl<'a> ToPupil<'a> {
    pub fn new(imager: &'a Imager, band: usize) -> Self {
        let focal = imager.convolution(band).map(|convolution| {
            let size = convolution.fourier.size();
            let transform = Transform::new(size);
            let opposite = transform.frequencies.iter().map(|&frequency| transform.slot(-frequency)).collect();
            let bins: Vec<usize> =
                transform.frequencies.iter().map(|at| at.rem_euclid(size as isize) as usize).collect();
            // The middle pass runs along y, so rows are frequencies in x.
            let gain = Plane::from_fn(size, |y, x| single(convolution.gain.at(bins[x], bins[y])));
            (transform, opposite, gain)
        });
        Self { imager, focal }
    }

    /// Leaves in the workspace the pupil's waves for modes with these factors along x and y.
    pub fn run(&self, [across, down]: &[Vec<Lanes>; 2], workspace: &mut Workspace) {
        let Workspace { pupil, light, spare, lines: [line, other] } = workspace;
        let Imager { entry, exit, transmission, .. } = self.imager;
        let entry = entry.len();
        pupil.reshape(entry, entry);
        let fill = |row: &mut [Lanes], y: usize| {
            with_unit!(|unit| for ((value, wave), &open) in row.iter_mut().zip(across).zip(transmission.row(y)) {
                *value = (unit.load(wave) * unit.load(&down[y]) * open as f32).stored();
            });
        };
        let Some((transform, opposite, gain)) = &self.focal else {
            return (0..entry).for_each(|y| fill(pupil.row_mut(y), y));
        };
        let size = transform.size();
        light.reshape(size, exit.len());
        for y in 0..exit.len() {
            let row = light.row_mut(y);
            row.fill(Lanes::default());
            fill(&mut row[exit.clone()], y);
            transform.scramble(row);
        }
        spare.reshape(entry, size);
        other.resize(size, Lanes::default());
        for slot in 0..size {
            gather(line, size, exit.start, light, opposite[slot]);
            transform.scramble(line);
            pick(other, line, opposite, gain.row(slot));
            transform.unscramble(other);
            spare.row_mut(slot).copy_from_slice(&other[..entry]);
        }
        let apodiser = self.imager.focal.as_ref().and_then(|focal| focal.apodiser.as_ref());
        for y in 0..entry {
            gather(line, size, 0, spare, y);
            transform.unscramble(line);
            if let Some(apodiser) = apodiser {
                with_unit!(|unit| for (value, &open) in line.iter_mut().zip(apodiser.row(y)) {
                    *value = (unit.load(value) * open as f32).stored();
                });
            }
            pupil.row_mut(y).copy_from_slice(&line[..entry]);
        }
    }
}

/// Free space from one grid to another over the same square, which may be coarser.
struct Leg {
    from: Transform,
    to: Transform,
    /// For each slot of `to`, the slot of `from` that feeds it.
    slots: Vec<usize>,
    gains: Vec<c32>,
}

impl Leg {
    fn new(from: usize, relay: &Relay, wavelength_m: f64, distance_m: f64) -> Self {
        let size = relay.grid.size;
        let (from, to) = (Transform::new(from), Transform::new(size));
        let tap = |&frequency: &isize| {
            // On a coarser grid the last frequency stands for two of the finer one's.
            let is_held = size == from.size() || 2 * frequency.unsigned_abs() < size;
            let gain = relay.grid.free_space(frequency, wavelength_m, distance_m) * f64::from(is_held) / size as f64;
            (from.slot(-frequency), single(gain))
        };
        let (slots, gains) = to.frequencies.iter().map(tap).unzip();
        Self { from, to, slots, gains }
    }

    /// Row j of `output` becomes the filtered column j of `input`, which begins at sample `start` of its grid.
    fn pass(&self, input: &Plane<Lanes>, start: usize, output: &mut Plane<Lanes>, line: &mut Vec<Lanes>) {
        output.reshape(self.to.size(), input.width);
        for x in 0..input.width {
            gather(line, self.from.size(), start, input, x);
            self.from.scramble(line);
            pick(output.row_mut(x), line, &self.slots, &self.gains);
            self.to.unscramble(output.row_mut(x));
        }
    }
}

/// One mirror on the way back.
struct Stop<'a> {
    /// The free space after it. `None` where there is none, and no change of grid.
    leg: Option<Leg>,
    stamps: &'a Stamps,
    /// 4πi/λ times the field that leaves it.
    source: Plane<c32>,
    reflection: Plane<c32>,
}

/// The way back from the pupil to each mirror, in one band, about one command and on one grid.
pub(super) struct ToMirrors<'a> {
    entry_start: usize,
    stops: Vec<Stop<'a>>,
}

impl<'a> ToMirrors<'a> {
    /// `beam` holds the surfaces on the relay's grid. The pupil's waves are on one of `full_size`.
    pub fn new(relay: &'a Relay, beam: &mut Beam, wavelength_m: f64, full_size: usize, entry_start: usize) -> Self {
        let (mut stops, size) = (Vec::new(), relay.grid.size);
        let per_nm = c64::new(0.0, 4e-9 * PI / wavelength_m);
        relay.meet_mirrors(beam, wavelength_m, |surface, light| {
            let mirror = stops.len();
            let (distance_m, is_last) = (relay.legs_m[mirror + 1], mirror + 1 == relay.mirrors.len());
            let leg = || Leg::new(if is_last { full_size } else { size }, relay, wavelength_m, distance_m);
            // Nothing goes back beyond the first mirror.
            let mut reflection = Plane::filled(if mirror == 0 { 0 } else { size }, c64::ONE);
            reflect(&mut reflection, surface, wavelength_m);
            stops.push(Stop {
                leg: (is_last || distance_m != 0.0).then(leg),
                stamps: &relay.mirrors[mirror],
                source: light.map(|value| single(value * per_nm)),
                reflection: reflection.map(|&value| single(value)),
            });
        });
        Self { entry_start, stops }
    }

    /// The response of the workspace's eight waves to each actuator.
    pub fn run(&self, workspace: &mut Workspace) -> Vec<Lanes> {
        let Workspace { pupil, light, spare, lines: [line, _] } = workspace;
        let mut end = self.stops.iter().map(|stop| stop.stamps.actuators.len()).sum();
        let mut responses = vec![Lanes::default(); end];
        for (order, stop) in self.stops.iter().rev().enumerate() {
            if let Some(leg) = &stop.leg {
                let (input, start) = if order == 0 { (&*pupil, self.entry_start) } else { (&*light, 0) };
                leg.pass(input, start, spare, line);
                leg.pass(spare, start, light, line);
            }
            let first = end - stop.stamps.actuators.len();
            spare.reshape(light.width, light.height);
            with_unit!(|unit| {
                for ((product, wave), &source) in spare.values.iter_mut().zip(&light.values).zip(stop.source.samples())
                {
                    *product = (unit.load(wave) * source).stored();
                }
                for (wave, &reflection) in light.values.iter_mut().zip(stop.reflection.samples()) {
                    *wave = (unit.load(wave) * reflection).stored();
                }
                for (response, stamp) in responses[first..end].iter_mut().zip(&stop.stamps.actuators) {
                    let mut sum = unit.zero();
                    for y in stamp.rows.clone() {
                        let (factor, weights) = stamp.row(y);
                        sum = sum.plus(unit.dot(&spare.row(y)[stamp.columns.start..], weights), factor);
                    }
                    *response = sum.stored();
                }
            });
            end = first;
        }
        responses
    }
}
