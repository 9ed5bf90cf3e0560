//! Which of the pupil's samples belong to which segment.

use std::collections::BTreeMap;
use std::f64::consts::TAU;

use darkhole_core::settings::FilePath;
use darkhole_core::{Error, Result, rolled, settings};

use super::disturbance::check_count;
use super::shape::{SUBSAMPLES, WHOLE_SAMPLE_DEPTH, open_share};
use super::{Hexagons, Pupil, Shape, read};
use crate::propagation::centred;

settings! {
    /// The segments of the primary mirror.
    #[derive(PartialEq)]
    pub struct Segments {
        /// An image on the pupil's samples with each segment's whole number, and 0 elsewhere. By default they are the
        /// pupil's `Hexagons`, counted from 1 ring by ring, and in a ring from x towards y.
        pub numbers: Option<FilePath> = None,
    }
}

pub(super) struct Segment {
    pub number: usize,
    samples: Vec<Sample>,
}

struct Sample {
    /// Counted row by row.
    index: usize,
    /// Its (x, y) in pupil diameters.
    position: [f64; 2],
    /// How much of it lies on the segment.
    area: f64,
    /// How much of its light does. That is less than all where two segments meet in it.
    share: f64,
}

fn position(index: usize, pupil: &Pupil) -> [f64; 2] {
    [index % pupil.samples, index / pupil.samples].map(|at| centred(at, pupil.samples) / pupil.across())
}

impl Segment {
    fn mean(&self, figure: impl Fn([f64; 2]) -> f64) -> f64 {
        let sum: f64 = self.samples.iter().map(|sample| sample.area * figure(sample.position)).sum();
        sum / self.samples.iter().map(|sample| sample.area).sum::<f64>()
    }

    pub fn centre(&self) -> (f64, f64) {
        (self.mean(|[x, _]| x), self.mean(|[_, y]| y))
    }

    pub fn piston(&self) -> Vec<(usize, f64)> {
        self.samples.iter().map(|sample| (sample.index, sample.share)).collect()
    }

    /// Along x for an `axis` of 0, and along y for 1.
    pub fn tilt(&self, axis: usize) -> Result<Vec<(usize, f64)>> {
        if self.samples.iter().all(|sample| sample.position[axis] == self.samples[0].position[axis]) {
            return Err(Error::input(format!("segment {} is one sample wide, so it has no tilt", self.number))
                .advise("raise `pupil.samples`"));
        }
        let middle = self.mean(|position| position[axis]);
        let rms = self.mean(|position| (position[axis] - middle).powi(2)).sqrt();
        Ok(self
            .samples
            .iter()
            .map(|sample| (sample.index, sample.share * (sample.position[axis] - middle) / rms))
            .collect())
    }
}

impl Segments {
    pub(super) fn sampled(&self, pupil: &Pupil) -> Result<Vec<Segment>> {
        let segments = match (&self.numbers, pupil.aperture.iter().chain(&pupil.mask).find_map(hexagons_in)) {
            (Some(path), _) => numbered(path, pupil).map_err(|error| error.within("numbers"))?,
            (None, Some(hexagons)) => hexagonal(hexagons, pupil),
            (None, None) => {
                return Err(Error::input("the pupil has no segments")
                    .advise("make its aperture `Hexagons(…)`, or give an image of the segments' `numbers`"));
            }
        };
        check_count(segments.len()).map(|()| segments)
    }
}

fn hexagons_in(shape: &Shape) -> Option<&Hexagons> {
    match shape {
        Shape::Hexagons(hexagons) => Some(hexagons),
        Shape::Product(shapes) | Shape::PerBand(shapes) => shapes.iter().find_map(hexagons_in),
        _ => None,
    }
}

fn numbered(path: &FilePath, pupil: &Pupil) -> Result<Vec<Segment>> {
    let image = read(path)?.with_shape(&[pupil.samples; 2])?;
    let mut segments = BTreeMap::<usize, Vec<Sample>>::new();
    for (index, &number) in image.values().iter().enumerate().filter(|(_, number)| **number != 0.0 && !number.is_nan())
    {
        if number < 0.0 || number.fract() != 0.0 {
            return Err(Error::input(format!("{} has the value {number}", image.origin()))
                .advise("give each segment a whole number from 1, with no grey edges"));
        }
        let sample = Sample { index, position: position(index, pupil), area: 1.0, share: 1.0 };
        segments.entry(number as usize).or_default().push(sample);
    }
    Ok(segments.into_iter().map(|(number, samples)| Segment { number, samples }).collect())
}

fn hexagonal(hexagons: &Hexagons, pupil: &Pupil) -> Vec<Segment> {
    let across = pupil.across();
    // The segment whose centre is nearest, and how many samples inside its edge the point lies.
    let nearest = |[x, y]: [f64; 2]| {
        let (x, y) = rolled((x, y), -hexagons.rotation_deg);
        let cells = hexagons.cells(x, y).into_iter().filter(|cell| cell.is_present);
        cells
            .max_by(|a, b| a.depth.total_cmp(&b.depth))
            .map(|cell| (cell.place, (cell.depth - hexagons.gap / 2.0) * across))
    };
    let mut segments = BTreeMap::<(i32, i32), Vec<Sample>>::new();
    for index in 0..pupil.samples.pow(2) {
        let (position, mut areas) = (position(index, pupil), BTreeMap::new());
        match nearest(position) {
            Some((place, depth)) if depth > WHOLE_SAMPLE_DEPTH => areas.extend([(place, 1.0)]),
            Some((_, depth)) if depth > -WHOLE_SAMPLE_DEPTH => {
                let step = |at: usize| centred(at, SUBSAMPLES) / SUBSAMPLES as f64 / across;
                let point = |at: usize| [position[0] + step(at % SUBSAMPLES), position[1] + step(at / SUBSAMPLES)];
                for (place, depth) in (0..SUBSAMPLES.pow(2)).map(point).filter_map(nearest) {
                    *areas.entry(place).or_default() += open_share(depth) / SUBSAMPLES.pow(2) as f64;
                }
            }
            _ => {}
        }
        let open: f64 = areas.values().sum();
        for (place, area) in areas.into_iter().filter(|(_, area)| *area > 0.0) {
            segments.entry(place).or_default().push(Sample { index, position, area, share: area / open });
        }
    }
    let turn = |&(column, row): &(i32, i32)| {
        (f64::from(row) * 0.75_f64.sqrt()).atan2(f64::from(column) + f64::from(row) / 2.0).rem_euclid(TAU)
    };
    let mut segments = Vec::from_iter(segments);
    segments.sort_by(|(a, _), (b, _)| Hexagons::ring(*a).cmp(&Hexagons::ring(*b)).then(turn(a).total_cmp(&turn(b))));
    segments.into_iter().zip(1..).map(|((_, samples), number)| Segment { number, samples }).collect()
}
