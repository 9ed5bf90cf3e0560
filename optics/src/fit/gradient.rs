//! A plain cost and its gradient, which other programs can work out too, for comparing answers and times.

use std::time::{Duration, Instant};

use darkhole_core::Result;
use darkhole_linalg::{self as linalg, dot};

use super::Problem;
use super::derivative::Derivative;
use super::search::Search;
use crate::Optics;

/// Half the sum of the squared residuals, at the instrument as it was given.
#[non_exhaustive]
pub struct Gradient {
    /// In counts².
    pub cost: f64,
    /// Its derivative by each actuator's gain, and then by each term of each map.
    pub slopes: Vec<f64>,
    /// What those took, from new gains and maps on.
    pub from_scratch: Duration,
    /// What a further propagation there and back took. A fit's steps are made of those.
    pub each_product: Duration,
}

impl Problem<'_> {
    /// Works out a [`Gradient`].
    pub fn gradient(&self) -> Result<Gradient> {
        const PRODUCTS: u32 = 20;
        linalg::in_pool(|| {
            let optics = Optics::new(self.instrument, self.dark_hole)?;
            let exposures = self.exposures(&optics)?;
            let search = Search::new(self.instrument, optics, &exposures, &vec![true; exposures.len()])?;
            // A step finds the last one's coarse grid built.
            Derivative::new(&search.parameters, &search.point, &exposures, &search.is_used)?;
            // The gains and the maps move, as in a step along this gradient, but by too little to change the answer.
            let mut offsets = search.point.offsets.clone();
            offsets[search.parameters.first_of_arrays()..].iter_mut().for_each(|offset| *offset += 1e-12);
            let began = Instant::now();
            let point = search.point_at(offsets)?;
            let derivative = Derivative::new(&search.parameters, &point, &exposures, &search.is_used)?;
            let excess: Vec<f64> = point.beside(&exposures).residuals().into_iter().map(|residual| -residual).collect();
            let (cost, slopes) = (dot(&excess, &excess) / 2.0, derivative.adjoint_product(&excess));
            let (from_scratch, step) = (began.elapsed(), vec![1e-3; slopes.len()]);
            (0..PRODUCTS).for_each(|_| drop(derivative.adjoint_product(&derivative.product(&step))));
            Ok(Gradient { cost, slopes, from_scratch, each_product: (began.elapsed() - from_scratch) / PRODUCTS })
        })
    }
}
