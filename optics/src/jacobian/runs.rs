//! A mirror's [`Stamps`], sorted by the line of the grid that they lie on, so that one line serves all while it is cached.

use std::collections::HashMap;

use crate::lanes::{Lanes, Unit, with_unit};
use crate::propagation::Stamps;

/// One actuator on one line.
struct Run {
    actuator: usize,
    start: usize,
    /// Of its weights. It is 0 where they are those of the run before, as for separable neighbours across the line.
    length: usize,
    factor: f32,
}

#[derive(Default)]
struct Line {
    runs: Vec<Run>,
    weights: Vec<f32>,
}

pub(super) struct Runs {
    pub actuators: usize,
    lines: Vec<Line>,
}

impl Runs {
    /// Rows and columns in which an influence function is nowhere above `negligible` are left out.
    pub fn new(stamps: &Stamps, size: usize, are_columns: bool, negligible: f32) -> Self {
        let mut lines: Vec<Line> = (0..size).map(|_| Line::default()).collect();
        // The separable actuators that have each start and weights, with their factors on each line that they cross.
        let (mut places, mut alike) = (HashMap::new(), Vec::<(usize, Vec<f32>, Vec<_>)>::new());
        for (actuator, stamp) in stamps.actuators.iter().enumerate() {
            let (columns, rows) = stamp.above(negligible);
            let (across, along) = if are_columns { (columns, rows) } else { (rows, columns) };
            // The factor of its row, and the weight of its column.
            let parts = |line: usize, at: usize| {
                let (x, y) = if are_columns { (line, at) } else { (at, line) };
                [stamp.row(y).0, stamp.row(y).1[x - stamp.columns.start]]
            };
            if !stamp.separable {
                for number in across {
                    lines[number].runs.push(Run { actuator, start: along.start, length: along.len(), factor: 1.0 });
                    lines[number].weights.extend(along.clone().map(|at| parts(number, at)[1]));
                }
            } else if !along.is_empty() {
                let weights: Vec<f32> =
                    along.clone().map(|at| parts(across.start, at)[usize::from(!are_columns)]).collect();
                let key = (along.start, weights.iter().map(|weight| weight.to_bits()).collect::<Vec<_>>());
                let place = *places.entry(key).or_insert(alike.len());
                alike.extend((place == alike.len()).then(|| (along.start, weights, Vec::new())));
                alike[place]
                    .2
                    .extend(across.map(|line| (line, actuator, parts(line, along.start)[usize::from(are_columns)])));
            }
        }
        for (start, weights, mut crossings) in alike {
            crossings.sort_by_key(|crossing| crossing.0);
            for on_line in crossings.chunk_by(|a, b| a.0 == b.0) {
                let Line { runs, weights: all } = &mut lines[on_line[0].0];
                all.extend(&weights);
                for (number, &(_, actuator, factor)) in on_line.iter().enumerate() {
                    runs.push(Run { actuator, start, length: if number == 0 { weights.len() } else { 0 }, factor });
                }
            }
        }
        Self { actuators: stamps.actuators.len(), lines }
    }

    /// Adds to each actuator's sum that of one line's `values` under its influence.
    pub fn add_overlaps(&self, line: usize, values: &[Lanes], sums: &mut [Lanes]) {
        let Line { runs, weights } = &self.lines[line];
        with_unit!(|unit| {
            let (mut overlap, mut weights) = (unit.zero(), &weights[..]);
            for &Run { actuator, start, length, factor } in runs {
                if length > 0 {
                    let own;
                    (own, weights) = weights.split_at(length);
                    overlap = unit.dot(&values[start..], own);
                }
                sums[actuator] = unit.load(&sums[actuator]).plus(overlap, factor).stored();
            }
        });
    }
}
