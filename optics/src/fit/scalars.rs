//! The numbers that a fit varies one by one. Each is one entry of [`table`].
//!
//! An entry's `place` is its line in the instrument, from which the optics are built. Its derivative follows from what
//! that changes, along its [`Route`].

use std::sync::Arc;

use super::bench::Bench;
use super::exposure::CREEP_FRAMES;
use crate::{Alignment, Coronagraph, Instrument, Shape};

/// What a number changes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Route {
    /// The mirrors' surfaces.
    Surfaces,
    /// What the pupil planes transmit.
    Pupils,
    /// The way from those to the pixels.
    Fields,
    /// The light's spread over fields.
    Mixture,
    /// Only what the camera makes of the contrast.
    Counts,
}

/// What the prior is normal in, and the frames nearly linear.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Law {
    Plain,
    Logarithm,
    /// For the rms of a spread, from 0 up to this.
    Square(f64),
}

/// How a change is put in words. Each has the subject, such as "the Lyot stop".
#[derive(Clone, PartialEq)]
pub(super) enum Words {
    /// The (x, y) of a place, with the factor on it and the unit that then follows.
    Off(String, f64, &'static str),
    Turned(String),
    /// With the words for more and for less.
    Scaled(String, [&'static str; 2]),
    /// The value itself, with a factor and what follows it.
    Has(String, f64, &'static str),
}

type Place = Arc<dyn Fn(&mut Bench) -> &mut f64 + Send + Sync>;

#[derive(Clone)]
pub(super) struct Scalar {
    /// Its path in the instrument. One that an instrument cannot hold is a phrase.
    pub name: String,
    /// Its prior's rms, under its law.
    pub deviation: f64,
    pub law: Law,
    pub route: Route,
    pub words: Words,
    /// Whether it says how the frames were taken, and is left out of the instrument.
    pub is_of_the_frames: bool,
    /// How it changes when the star's rate is e times greater and the frames behind a phase mask stay the same.
    pub with_star: f64,
    place: Place,
}

/// An rms spread below this is none. Rounding would hide the differences across it.
const LEAST_SPREAD: f64 = 1e-4;

impl Scalar {
    pub fn value(&self, bench: &mut Bench) -> f64 {
        *(self.place)(bench)
    }

    /// Drops the digits that no fit can know.
    pub fn round(&self, bench: &mut Bench) {
        let value = (self.place)(bench);
        *value = format!("{value:.5e}").parse().unwrap_or(*value);
    }

    /// Adds `change` under its law.
    pub fn shift(&self, bench: &mut Bench, change: f64) {
        let value = (self.place)(bench);
        *value = self.law.shifted(*value, change);
    }
}

impl Law {
    pub fn shifted(self, value: f64, change: f64) -> f64 {
        match self {
            _ if change == 0.0 => value,
            Self::Plain => value + change,
            Self::Logarithm => value * change.exp(),
            Self::Square(most) => Some((value * value + change).sqrt())
                .filter(|&rms| rms >= LEAST_SPREAD)
                .map_or(0.0, |rms| rms.min(most)),
        }
    }

    /// The changes that [`Self::shifted`] follows.
    pub fn range(self, value: f64) -> (f64, f64) {
        match self {
            Self::Square(most) => (-value * value, most * most - value * value),
            _ => (f64::NEG_INFINITY, f64::INFINITY),
        }
    }
}

#[derive(Default)]
struct Table(Vec<Scalar>);

impl Table {
    fn add(
        &mut self,
        name: impl Into<String>,
        (law, deviation): (Law, f64),
        (route, words): (Route, Words),
        place: impl Fn(&mut Bench) -> &mut f64 + Send + Sync + 'static,
    ) -> &mut Scalar {
        let number = self.0.len();
        self.0.push(Scalar {
            name: name.into(),
            deviation,
            law,
            route,
            words,
            is_of_the_frames: false,
            with_star: 0.0,
            place: Arc::new(place),
        });
        &mut self.0[number]
    }

    fn add_place(
        &mut self,
        name: &str,
        deviation: f64,
        (route, words): (Route, Words),
        place: impl Fn(&mut Bench) -> &mut (f64, f64) + Copy + Send + Sync + 'static,
    ) {
        self.add(format!("{name}.0"), (Law::Plain, deviation), (route, words.clone()), move |bench| {
            &mut place(bench).0
        });
        self.add(format!("{name}.1"), (Law::Plain, deviation), (route, words), move |bench| &mut place(bench).1);
    }
}

fn alignment(bench: &mut Bench) -> &mut Alignment {
    bench.instrument.alignment.get_or_insert_default()
}

/// The priors are what a bench that was aligned with care may still be off by. Their tails are heavy, so the frames
/// overrule them where they can.
#[rustfmt::skip]
pub(super) fn table(instrument: &Instrument) -> Vec<Scalar> {
    use Law::{Logarithm, Plain, Square};
    use Route::{Counts, Fields, Mixture, Pupils, Surfaces};
    use Words::{Has, Off, Scaled, Turned};
    const SIZE: [&str; 2] = ["larger", "smaller"];
    let (mut table, pixels) = (Table::default(), instrument.camera.pixels_per_lambda_d);

    table.add("camera.peak_counts_per_s", (Logarithm, 1.0), (Counts, Scaled("the star".into(), ["brighter", "fainter"])),
        |bench| bench.instrument.camera.peak_counts_per_s.get_or_insert_default()).with_star = 1.0;
    table.add("camera.pixels_per_lambda_d", (Logarithm, 0.03), (Fields, Scaled("the image".into(), SIZE)),
        |bench| &mut bench.instrument.camera.pixels_per_lambda_d);
    table.add_place("camera.star_pixel", 0.5 * pixels, (Fields, Off("the image".into(), 1.0, " pixels")),
        |bench| bench.instrument.camera.star_pixel.get_or_insert_default());
    if instrument.filters.is_empty() && instrument.star.spectrum.is_none() {
        table.add("bandwidth", (Square(0.6), 0.05 * 0.05), (Mixture, Has("the filter".into(), 100.0, "% of width")),
            |bench| &mut bench.instrument.bandwidth);
    }
    // Only light that is darkened tells jitter from other blurs. A plain image's blur is left to the pupil's amplitude.
    let is_darkened = instrument.coronagraph.is_some() || instrument.pupil.mask.as_ref().is_some_and(|mask| !is_round(mask));
    if is_darkened {
        table.add("star.jitter", (Square(0.5), 0.03 * 0.03), (Mixture, Has("the star".into(), 1.0, " λ/D of jitter")),
            |bench| &mut bench.instrument.star.jitter);
    }

    if [&instrument.pupil.aperture, &instrument.pupil.mask].into_iter().flatten().any(|shape| !is_round(shape)) {
        table.add("alignment.pupil_rotation_deg", (Plain, 1.0), (Pupils, Turned("the pupil".into())),
            |bench| &mut alignment(bench).pupil_rotation_deg);
    }
    if instrument.has_movable_mask() {
        table.add_place("alignment.mask_offset_diameters", 0.01, (Pupils, Off("the pupil's mask".into(), 100.0, "% of D")),
            |bench| &mut alignment(bench).mask_offset_diameters);
    }
    if let Some(coronagraph) = &instrument.coronagraph {
        table.add_place("star.offset", 0.2, (Pupils, Off("the focal mask".into(), 1.0, " λ/D")),
            |bench| &mut bench.instrument.star.offset);
        // A phase mask piles light up at the pupil's rim, which the derivative's coarse grid blurs into the stop's edge.
        let by_stop = if has_phase_mask(instrument) { Fields } else { Pupils };
        table.add_place("alignment.stop_offset_diameters", 0.01, (by_stop, Off("the Lyot stop".into(), 100.0, "% of D")),
            |bench| &mut alignment(bench).stop_offset_diameters);
        table.add("alignment.stop_scale", (Logarithm, 0.01), (by_stop, Scaled("the Lyot stop".into(), SIZE)),
            |bench| &mut alignment(bench).stop_scale);
        if !is_round(coronagraph.stop()) {
            table.add("alignment.stop_rotation_deg", (Plain, 1.0), (by_stop, Turned("the Lyot stop".into())),
                |bench| &mut alignment(bench).stop_rotation_deg);
        }
    }

    for (number, mirror) in instrument.mirrors.iter().enumerate() {
        let (name, it) = (|field: &str| format!("mirrors.{number}.{field}"), format!("mirror {number}"));
        table.add(format!("{it}{STROKE}"), (Logarithm, 0.2), (Surfaces, Scaled(format!("{it}'s stroke"), SIZE)),
            move |bench| &mut bench.strokes[number]).with_star = -0.5;
        table.add_place(&name("offset_pitches"), 0.4, (Surfaces, Off(it.clone(), 1.0, " pitches")),
            move |bench| &mut bench.instrument.mirrors[number].offset_pitches);
        table.add(name("rotation_deg"), (Plain, 1.0), (Surfaces, Turned(it.clone())),
            move |bench| &mut bench.instrument.mirrors[number].rotation_deg);
        table.add(name("scale.0"), (Logarithm, 0.02), (Surfaces, Scaled(it.clone(), ["wider", "narrower"])),
            move |bench| &mut bench.instrument.mirrors[number].scale.0);
        table.add(name("scale.1"), (Logarithm, 0.02), (Surfaces, Scaled(it.clone(), ["taller", "shorter"])),
            move |bench| &mut bench.instrument.mirrors[number].scale.1);
        table.add(name("influence_scale"), (Logarithm, 0.1), (Surfaces, Scaled(format!("{it}'s influence function"), ["wider", "narrower"])),
            move |bench| &mut bench.instrument.mirrors[number].influence_scale);
        table.add(format!("{it}'s added crosstalk"), (Plain, 0.01), (Surfaces, Has(it.clone(), 100.0, "% more crosstalk between neighbours")),
            move |bench| &mut bench.neighbour_shares[number]);
        if mirror.distance_to_pupil_mm != 0.0 {
            table.add(name("distance_to_pupil_mm"), (Logarithm, 0.03), (Fields, Scaled(format!("{it}'s distance"), SIZE)),
                move |bench| &mut bench.instrument.mirrors[number].distance_to_pupil_mm);
        }
    }

    let of_the_instrument = table.0.len();
    table.add("the camera's nonlinearity", (Plain, 0.02), (Counts, Has("the camera".into(), 100.0, "% of nonlinearity at the brightest")),
        |bench| &mut bench.nonlinearity);
    if is_darkened {
        table.add("the pixels' width", (Square(1.5), 1.0), (Counts, Has("a pixel".into(), 100.0, "% of its pitch for its width")),
            |bench| &mut bench.pixel_width);
    }
    for (term, frames) in CREEP_FRAMES.into_iter().enumerate() {
        table.add(format!("the creep over {frames} frames"), (Plain, 0.02), (Surfaces, Has("a move".into(), 100.0, "% of creep")),
            move |bench| &mut bench.creep[term]);
    }
    table.0[of_the_instrument..].iter_mut().for_each(|scalar| scalar.is_of_the_frames = true);
    table.0
}

/// The star's rate is the table's first entry.
pub(super) const STAR: usize = 0;

/// The routes of a frame's own errors.
pub(super) const FRAME_ROUTES: [Route; 4] = [Route::Counts, Route::Counts, Route::Fields, Route::Fields];

/// The end of the name of the factor on all of a mirror's gains.
pub(super) const STROKE: &str = "'s stroke";

pub(super) fn has_phase_mask(instrument: &Instrument) -> bool {
    matches!(instrument.coronagraph, Some(Coronagraph::Vortex(_) | Coronagraph::FourQuadrant(_)))
}

fn is_round(shape: &Shape) -> bool {
    matches!(shape, Shape::Circle(circle) if circle.struts == 0)
}
