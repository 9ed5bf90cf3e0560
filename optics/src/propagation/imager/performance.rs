//! What a shape of the mirrors costs: a planet's light, the star's peak, and sensitivity to low orders.

use std::f64::consts::{FRAC_PI_4, TAU};

use darkhole_core::Command;
use faer::c64;

use crate::Optics;
use crate::propagation::projection::Projection;
use crate::propagation::{Beam, Plane, centred, of_band};

/// A planet's image is sampled this far about it, in λ/D, which holds the core behind a stop of a third of the pupil.
const REACH: f64 = 2.0;
/// And in so many steps, which place the core's edge to about 1% of its light.
const STEPS: usize = 96;

impl Optics {
    /// The share of a planet's light at the telescope that lands where its image is above half its peak. It is 0.47 for
    /// a clear circle. The planet lies at (x, y) in λ₀/D on the sky, and a field stop is left out.
    pub fn throughput(&self, command: &Command, position: (f64, f64)) -> f64 {
        let (imager, diameter) = (&self.imager, self.imager.planes.diameter_samples);
        self.over_bands(|beam, band| {
            self.send_source(beam, command, band, position);
            let train = imager.train(band, imager.size);
            apodise(beam, train.apodiser.as_ref());
            train.convolution.iter().for_each(|mask| mask.apply(beam));
            let step = 2.0 * REACH / STEPS as f64 / diameter;
            let [across, down] = [position.0, position.1].map(|angle| {
                let frequencies: Vec<_> =
                    (0..STEPS).map(|at| angle * imager.units[band] + step * centred(at, STEPS)).collect();
                Projection::new(&frequencies, train.first, 0..train.transmission.width)
            });
            let image = across.apply(&down.apply(&beam.light, Some(&train.transmission)), None).map(c64::norm_sqr);
            let peak = image.samples().iter().copied().fold(0.0, f64::max);
            let core: f64 = image.samples().iter().filter(|&&light| light >= peak / 2.0).sum();
            let collected = of_band(&imager.planes.aperture, band)
                .map_or(FRAC_PI_4 * diameter * diameter, |aperture| aperture.samples().iter().map(c64::norm_sqr).sum());
            // By Parseval's theorem, with the division by the peak undone.
            core * (step * imager.peaks[band]).powi(2) / collected
        })
    }

    /// The star's peak without the focal mask, over the peak that contrasts are divided by.
    pub fn present_peak(&self, command: &Command) -> f64 {
        self.over_bands(|beam, band| {
            self.send_source(beam, command, band, (0.0, 0.0));
            let train = self.imager.train(band, self.imager.size);
            apodise(beam, train.apodiser.as_ref());
            let light = beam.light.cropped(&train.exit);
            light
                .samples()
                .iter()
                .zip(train.transmission.samples())
                .map(|(light, share)| light * share)
                .sum::<c64>()
                .norm_sqr()
        })
    }

    /// The field in the dark hole, band after band, with this error in nm on the wavefront that enters. It is given
    /// (x, y) in pupil radii.
    pub fn field_with_error(&self, command: &Command, error_nm: impl Fn(f64, f64) -> f64) -> Vec<c64> {
        let radius = self.imager.planes.diameter_samples / 2.0;
        let in_band = |band: usize| {
            let per_nm = TAU / self.layout.bands[band].wavelength_nm;
            self.beams.lend(|beam| {
                self.send(beam, command, band, |x, y| per_nm * error_nm(x / radius, y / radius));
                self.imager.image(beam, &self.imager.hole, band)
            })
        };
        (0..self.layout.bands.len()).flat_map(in_band).collect()
    }

    fn over_bands(&self, figure: impl Fn(&mut Beam, usize) -> f64) -> f64 {
        let bands = self.layout.bands.iter().enumerate();
        let sum: f64 = bands.map(|(number, band)| band.weight * self.beams.lend(|beam| figure(beam, number))).sum();
        sum / self.layout.bands.iter().map(|band| band.weight).sum::<f64>()
    }

    fn send_source(&self, beam: &mut Beam, command: &Command, band: usize, position: (f64, f64)) {
        let (star, per_sample) = (self.imager.planes.star_offset, TAU * self.imager.units[band]);
        self.send(beam, command, band, |x, y| per_sample * ((position.0 - star.0) * x + (position.1 - star.1) * y));
    }

    /// Sends the star's light past the mirrors, with a phase that is given (x, y) in samples from the axis.
    fn send(&self, beam: &mut Beam, command: &Command, band: usize, phase_rad: impl Fn(f64, f64) -> f64) {
        let pupil = &self.imager.pupil;
        let from_axis = |at: usize| centred(at, pupil.start + pupil.end);
        let surfaces = self.relay(0).shape(&self.heights_nm(command), &[]);
        self.send_through(beam, &surfaces, band, |x, y| c64::cis(phase_rad(from_axis(x), from_axis(y))));
    }
}

fn apodise(beam: &mut Beam, apodiser: Option<&Plane>) {
    let factors = apodiser.map_or(&[][..], Plane::samples);
    beam.light.samples_mut().iter_mut().zip(factors).for_each(|(value, factor)| *value *= factor);
}
