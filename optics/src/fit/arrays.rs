//! The arrays that a fit varies: the actuators' gains, and the aberrations' maps. Each is one entry of [`table`].

use std::f64::consts::{PI, TAU};

use darkhole_core::Layout;
use darkhole_linalg::dot;
use darkhole_linalg::statistics::median;

use super::bench::Bench;
use crate::propagation::{Axis, Maps, Plane, Series, centred, on_both_axes};
use crate::{Optics, sizing};

/// A map's period over the side of the pupil planes. The gap lets opposite edges of the beam differ freely.
const SPAN: f64 = 1.5;
/// The rms of an actuator's gain about the known one, over its mirror's usual gain.
const GAIN_DEVIATION: f64 = 0.1;
/// Misalignment gives low orders, whose power falls as a Gaussian of this rms, in cycles across the pupil.
const LOW_ORDER_CYCLES: f64 = 0.8;
/// Polishing gives power that falls as frequency to about minus this, as the simulator has it too.
const POLISH_EXPONENT: f64 = 2.5;

/// Where an array enters the optics.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Port {
    Gains,
    Amplitude,
    Figure(usize),
    Downstream,
}

#[derive(Clone)]
pub(super) struct Array {
    pub name: String,
    pub port: Port,
    /// Each value's prior rms. A map's values are its Hartley transform: the terms of cas(2π f·x), row by row.
    pub deviations: Vec<f64>,
    /// Orthonormal combinations of the values over their deviations, which are held at 0.
    fixed: Vec<Vec<f64>>,
}

/// The size that all maps share.
#[derive(Clone, Copy)]
pub(super) struct Harmonics {
    /// Along each axis. It is odd.
    pub terms: usize,
    pub period_diameters: f64,
}

impl Harmonics {
    /// Up to the highest frequency that a mirror can fold onto the camera, and at least so many `terms`.
    pub fn new(optics: &Optics, terms: usize) -> Self {
        let (layout, planes) = (&optics.layout, &optics.imager.planes);
        let known = planes.maps.amplitude.iter().chain(&planes.maps.figures_nm).chain(&planes.maps.downstream_nm);
        let period_diameters =
            known.map(|map| map.period).next().unwrap_or(SPAN * planes.samples as f64 / planes.diameter_samples);
        let corners = [0, layout.camera.pixels() - 1].map(|pixel| layout.camera.position(pixel));
        let seen = corners.iter().fold(0.0, |most, (x, y)| x.abs().max(y.abs()).max(most));
        let made = layout.mirrors.iter().map(|mirror| 0.5 / mirror.pitch()).fold(0.0, f64::max);
        let cycles =
            (seen * layout.wavelength_nm / sizing::shortest_nm(layout) + made).min(0.49 * planes.diameter_samples);
        Self { terms: terms.max(2 * (cycles * period_diameters) as usize + 1), period_diameters }
    }

    /// The highest frequency along an axis, in cycles across the pupil.
    pub fn cycles(self) -> f64 {
        (self.terms / 2) as f64 / self.period_diameters
    }

    /// Turns a Hartley transform into the terms of a [`Series`], and those back. It is its own transpose.
    pub fn exchanged(self, values: &[f64]) -> Plane<f64> {
        let (at, last) = (|x: usize, y: usize| values[y * self.terms + x], self.terms - 1);
        Plane::from_fn(self.terms, |x, y| (at(x, y) + at(last - x, y) + at(x, last - y) - at(last - x, last - y)) / 2.0)
    }

    /// Deviations for a map with these rms values of low orders and of polishing errors.
    fn spectrum(self, low_orders: f64, polish: f64) -> Vec<f64> {
        let cycles = |term: usize| centred(term, self.terms) / self.period_diameters;
        let squares = Plane::from_fn(self.terms, |x, y| cycles(x).powi(2) + cycles(y).powi(2));
        let low = squares.map(|square| (-square / (2.0 * LOW_ORDER_CYCLES.powi(2))).exp()).values;
        let tail = squares.map(|square| (1.0 + square).powf(-POLISH_EXPONENT / 2.0)).values;
        let [per_low, per_tail] =
            [(low_orders, &low), (polish, &tail)].map(|(rms, power)| rms * rms / power.iter().sum::<f64>());
        low.iter().zip(tail).map(|(low, tail)| (per_low * low + per_tail * tail).sqrt()).collect()
    }
}

/// The intensity that the pupil's aperture and mask pass, on their own samples.
pub(super) fn illumination(optics: &Optics) -> Plane<f64> {
    let planes = &optics.imager.planes;
    let cuts = || planes.aperture.first().into_iter().chain(planes.mask.first());
    Plane::from_fn(planes.samples, |x, y| cuts().map(|cut| cut.at(x, y).norm_sqr()).product())
}

pub(super) fn table(optics: &Optics, harmonics: Harmonics) -> Vec<Array> {
    let (layout, light) = (&optics.layout, illumination(optics));
    let waves = Axis::centred(light.width, optics.imager.planes.diameter_samples.recip())
        .waves(harmonics.terms, harmonics.period_diameters);
    // A map has no mean and no tilt over the beam. The flux and the star's place stand for those.
    let planes: [fn(f64, f64) -> f64; 3] = [|_, _| 1.0, |x, _| x, |_, y| y];
    let moments = planes.map(|plane| {
        let weighted = |x, y| light.at(x, y) * plane(centred(x, light.width), centred(y, light.width));
        harmonics.exchanged(&on_both_axes(waves.transpose(), &Plane::from_fn(light.width, weighted)).values).values
    });
    let map = |name: String, port: Port, low_orders: f64, polish: f64| {
        let deviations = harmonics.spectrum(low_orders, polish);
        let mut array = Array { name, port, deviations, fixed: Vec::new() };
        for moment in &moments[..if port == Port::Amplitude { 1 } else { 3 }] {
            let mut row: Vec<f64> = moment.iter().zip(&array.deviations).map(|(term, rms)| term * rms).collect();
            array.constrain(&mut row);
            let length = dot(&row, &row).sqrt();
            array.fixed.push(row.into_iter().map(|entry| entry / length).collect());
        }
        array
    };

    // The wavefront has a radian of low orders, and a fifth of one from polishing. Behind the focal mask it has less.
    // The mirror nearest the pupil takes all the low orders, since the frames hardly tell the mirrors' apart.
    let (mirrors, nm_per_rad) = (layout.mirrors.len(), layout.wavelength_nm / TAU);
    let surface_nm = layout.wavelength_nm / (4.0 * PI);
    let distance = |mirror: &usize| optics.mirrors[*mirror].distance_m.abs();
    let nearest = (0..mirrors).min_by(|a, b| distance(a).total_cmp(&distance(b))).unwrap_or(0);
    let gains = Array {
        name: "gains".into(),
        port: Port::Gains,
        deviations: gain_deviations(layout, &optics.drive.gains),
        fixed: Vec::new(),
    };
    let mut table = vec![gains, map("amplitude".into(), Port::Amplitude, 0.05, 0.05)];
    table.extend((0..mirrors).map(|mirror| {
        map(
            format!("figure {mirror}"),
            Port::Figure(mirror),
            surface_nm * f64::from(mirror == nearest),
            0.2 * surface_nm / (mirrors as f64).sqrt(),
        )
    }));
    if optics.imager.planes.focal_mask.is_some() {
        table.push(map("downstream".into(), Port::Downstream, 0.3 * nm_per_rad, 0.05 * nm_per_rad));
    }
    table
}

/// The size of a working actuator's gain on one mirror.
pub(super) fn usual_gain(gains: &[f64]) -> f64 {
    median(gains.iter().map(|gain| gain.abs()).filter(|&size| size > 0.0))
}

fn gain_deviations(layout: &Layout, gains: &[f64]) -> Vec<f64> {
    let of_mirror = |number: usize| {
        let mirror = &layout.mirrors[number];
        let mut deviations = vec![GAIN_DEVIATION * usual_gain(&gains[layout.mirror_range(number)]); mirror.actuators()];
        mirror.absent.iter().chain(&mirror.dead).for_each(|&actuator| deviations[actuator] = 0.0);
        deviations
    };
    (0..layout.mirrors.len()).flat_map(of_mirror).collect()
}

impl Array {
    /// Takes from values over their deviations the combinations that are held at 0.
    pub fn constrain(&self, whitened: &mut [f64]) {
        for row in &self.fixed {
            let overlap = dot(row, whitened);
            whitened.iter_mut().zip(row).for_each(|(value, entry)| *value -= overlap * entry);
        }
    }

    pub fn shift(&self, bench: &mut Bench, change: &[f64], harmonics: Harmonics) {
        let none = Series { coefficients: Plane::filled(1, 0.0).into(), period: harmonics.period_diameters };
        let Maps { amplitude, figures_nm, downstream_nm } = &mut bench.maps;
        figures_nm.resize(bench.strokes.len(), none.clone());
        let map = match self.port {
            Port::Gains => return bench.gains.iter_mut().zip(change).for_each(|(gain, change)| *gain += change),
            Port::Amplitude => amplitude.get_or_insert(none),
            Port::Figure(mirror) => &mut figures_nm[mirror],
            Port::Downstream => downstream_nm.get_or_insert(none),
        };
        *map = map.plus(&harmonics.exchanged(change));
    }
}
