//! Shapes, and the light that each made in the hole.

use darkhole_core::{Command, Error, Frame, Jacobian, Layout, Result, Survey};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// The attempts at the reference frame, with which all others are compared, if it has no good pixel.
const FIRST_FRAME_TRIES: usize = 3;

/// The bench, and the shapes that are tried on it.
pub struct Bench<'a, 'b> {
    pub survey: &'a mut Survey<'b>,
    pub layout: &'a Layout,
    pub height_nm: f64,
    random: ChaCha8Rng,
}

/// One frame, over the dark hole.
#[derive(Clone)]
pub struct Sample {
    /// What the mirrors really added to the start.
    pub shape: Command,
    pub contrast: Vec<f64>,
    pub variance: Vec<f64>,
}

/// For each band, all samples so far. The first has no shape on it.
pub struct Samples(pub Vec<Vec<Sample>>);

impl<'a, 'b> Bench<'a, 'b> {
    pub fn new(survey: &'a mut Survey<'b>, layout: &'a Layout, height_nm: f64, seed: u64) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        // A stream of its own, so that the shapes have nothing in common with a simulator's errors.
        random.set_stream(u64::from_le_bytes(*b"measured"));
        Self { survey, layout, height_nm, random }
    }

    /// Each actuator goes up or down by the same height. Its square is then a piston, which makes no speckles.
    pub fn random_shapes(&mut self, count: usize) -> Vec<Command> {
        let mut height = || if self.random.random() { self.height_nm } else { -self.height_nm };
        (0..count).map(|_| (0..self.layout.actuators()).map(|_| height()).collect()).collect()
    }

    /// For each shape, its sample in each band.
    pub fn expose(&mut self, shapes: &[Command]) -> Result<Vec<Vec<Sample>>> {
        let frames = self.survey.expose(shapes)?;
        let sample = |Frame { shot, contrast, variance, .. }| Sample {
            shape: &*shot.command - self.survey.start(),
            contrast,
            variance,
        };
        Ok(frames.into_iter().map(|bands| bands.into_iter().map(sample).collect()).collect())
    }
}

impl Samples {
    pub fn begin(bench: &mut Bench<'_, '_>) -> Result<Self> {
        for _ in 0..FIRST_FRAME_TRIES {
            let bands = bench.expose(&[Command::flat(bench.layout.actuators())])?.concat();
            if bands.iter().all(|sample| sample.contrast.iter().any(|contrast| contrast.is_finite())) {
                return Ok(Self(bands.into_iter().map(|sample| vec![sample]).collect()));
            }
        }
        Err(Error::device("the frames have no good pixel in the dark hole").advise("check the camera"))
    }

    pub fn count(&self) -> usize {
        self.0[0].len()
    }

    pub fn take(&mut self, bench: &mut Bench<'_, '_>, shapes: &[Command]) -> Result<()> {
        for bands in bench.expose(shapes)? {
            self.0.iter_mut().zip(bands).for_each(|(samples, sample)| samples.push(sample));
        }
        Ok(())
    }

    /// Takes both signs of each shape. For each band and shape, gives the light that the shape makes by itself,
    /// (I₊ + I₋)/2 − I₀.
    pub fn take_pairs(&mut self, bench: &mut Bench<'_, '_>, shapes: &[Command]) -> Result<Vec<Vec<Sample>>> {
        let first = self.count();
        self.take(bench, &shapes.iter().flat_map(|shape| [shape.clone(), shape * -1.0]).collect::<Vec<_>>())?;
        let in_band = |samples: &Vec<Sample>| {
            let added = |[plus, minus]: &[Sample; 2]| {
                let both = plus.contrast.iter().zip(&minus.contrast).zip(&samples[0].contrast);
                let contrast = both.map(|((plus, minus), plain)| (plus + minus) / 2.0 - plain).collect();
                Sample { shape: &(&plus.shape - &minus.shape) * 0.5, contrast, variance: Vec::new() }
            };
            samples[first..].as_chunks().0.iter().map(added).collect()
        };
        Ok(self.0.iter().map(in_band).collect())
    }
}

/// The correlation of the speckles that `jacobian` predicts with those that were `added`, and the ratio of their light,
/// real over predicted. Each pixel's mean is taken out, since a wrong model may well have that right.
pub fn agreement(jacobian: &Jacobian, added: &[Vec<Sample>]) -> (f64, f64) {
    let ([mut both, mut real_spread, mut model_spread], [mut real_light, mut model_light]) = ([0.0; 3], [0.0; 2]);
    for (band, samples) in added.iter().enumerate() {
        let fields: Vec<_> = samples.iter().map(|sample| jacobian.apply_in_band(&sample.shape, band)).collect();
        for pixel in 0..fields[0].len() {
            let lights =
                samples.iter().zip(&fields).map(|(real, field)| (real.contrast[pixel], field[pixel].norm_sqr()));
            let lights: Vec<_> = lights.filter(|(real, _)| real.is_finite()).collect();
            let sums = lights.iter().fold((0.0, 0.0), |sums, (real, model)| (sums.0 + real, sums.1 + model));
            (real_light, model_light) = (real_light + sums.0, model_light + sums.1);
            for (real, model) in &lights {
                let (real, model) = (real - sums.0 / lights.len() as f64, model - sums.1 / lights.len() as f64);
                both += real * model;
                real_spread += real * real;
                model_spread += model * model;
            }
        }
    }
    // With no light on either side, this is 0 and not NaN.
    ((both / (real_spread * model_spread).sqrt()).max(0.0), (real_light / model_light).max(0.0))
}
