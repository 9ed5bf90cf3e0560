//! Taking the calibration's frames, through the gate.

use std::sync::Arc;

use darkhole_core::{Command, ErrorKind, Frame, Layout, Purpose, Readout, Result, Rig, Shot};
use darkhole_linalg as linalg;
use darkhole_linalg::statistics::median;

use super::Progress;

const DARKS: usize = 8;
/// The lengths to try for a dark, as shares of an ordinary frame's. 0 asks for the camera's shortest.
const DARK_LENGTHS: [f64; 4] = [0.0, 1e-3, 0.03, 1.0];
/// A saturated exposure is cut by this factor, at most this many times; and more often for an EMCCD, which may be
/// full at a hundred counts where another camera is at a hundred thousand.
const SHORTER: f64 = 4.0;
const MOST_CUTS: [i32; 2] = [7, 12];
/// Below this many pixels to λ/D, a spot is as sharp as a cosmic ray.
const RESOLVED_PIXELS: f64 = 1.8;

pub(super) struct Exposures<'a> {
    rig: Rig,
    layout: &'a Layout,
    start: Command,
    /// The band nearest λ₀.
    band: usize,
    seconds: f64,
    taken: usize,
    step: String,
    progress: Progress<'a>,
}

impl<'a> Exposures<'a> {
    pub fn new(mut rig: Rig, layout: &'a Layout, start: &Command, progress: Progress<'a>) -> Result<Self> {
        rig.set_mirrors(start)?;
        let band = layout.middle_band();
        let (start, seconds) = (rig.limits().realise(start)?, layout.camera.exposure_s);
        Ok(Self { rig, layout, start, band, seconds, taken: 0, step: String::new(), progress })
    }

    pub fn layout(&self) -> &'a Layout {
        self.layout
    }

    /// The band's wavelength over λ₀.
    pub fn stretch(&self) -> f64 {
        self.layout.bands[self.band].wavelength_nm / self.layout.wavelength_nm
    }

    pub fn begin(&mut self, step: &str) {
        step.clone_into(&mut self.step);
    }

    /// Leaves the mirrors at the start, and gives the number of frames taken.
    pub fn close(self) -> Result<usize> {
        self.rig.close().map(|()| self.taken)
    }

    /// The electrons of a frame with `shape` added to the start. NaN marks a pixel that is bad, saturated or hit by a
    /// cosmic ray.
    pub fn take(&mut self, shape: &Command) -> Result<Vec<f64>> {
        self.expose(shape, self.seconds).map(|counts| self.cleaned(counts))
    }

    /// The same frame as the camera gave it, but with those pixels marked.
    pub fn take_for_fit(&mut self, shape: &Command) -> Result<(Shot, Readout)> {
        let Frame { shot, mut readout, .. } = self.frame(shape, self.seconds)?;
        let cleaned = self.cleaned(self.electrons(&readout));
        readout
            .counts
            .iter_mut()
            .zip(cleaned)
            .filter(|(_, kept)| kept.is_nan())
            .for_each(|(counts, _)| *counts = f64::NAN);
        Ok((shot, readout))
    }

    /// No backend has a shutter, so a dark is as short a frame as it will give, and as its own dark frame suits.
    pub fn darks(&mut self) -> Result<Vec<Vec<f64>>> {
        let flat = Command::flat(self.start.len());
        let mut darks = Ok(Vec::new());
        for seconds in DARK_LENGTHS.map(|share| share * self.seconds) {
            darks = (0..DARKS).map(|_| self.expose(&flat, seconds)).collect::<Result<_>>();
            if !darks.as_ref().is_err_and(|refusal| matches!(refusal.kind(), ErrorKind::Device | ErrorKind::Input)) {
                break;
            }
        }
        darks
    }

    /// The rms share of `shape` that the limits take away when it is added to the start. Faulty actuators do not count.
    pub fn bent_share(&self, shape: &Command) -> f64 {
        let (gate, mut shape) = (self.rig.gate(), shape.clone());
        gate.follow_ties(&mut shape);
        let wanted = &self.start + &shape;
        let lost = gate.admit(&wanted).map_or_else(|_| shape.clone(), |safe| &safe - &wanted);
        (linalg::dot(&lost, &lost) / linalg::dot(&shape, &shape)).sqrt()
    }

    /// Shortens the exposure until none of `shapes` saturates the camera. If that does not help, as when the camera
    /// fixes its own exposure, the recipe's stays and saturated pixels are left out.
    pub fn avoid_saturation(&mut self, shapes: &[Command]) -> Result<()> {
        let (mut cuts, mut next, most) = (0, 0, MOST_CUTS[usize::from(self.layout.camera.emccd.is_some())]);
        // Half of the shapes are enough to try every direction.
        while next < shapes.len() && cuts <= most {
            let counts = self.expose(&shapes[next], self.seconds / SHORTER.powi(cuts))?;
            if self.is_saturated(&counts) {
                cuts += 1;
            } else {
                next += 2;
            }
        }
        if cuts <= most {
            self.seconds /= SHORTER.powi(cuts);
        }
        Ok(())
    }

    /// The electrons of a frame of `seconds`, with cosmic rays left in.
    pub fn expose(&mut self, shape: &Command, seconds: f64) -> Result<Vec<f64>> {
        self.frame(shape, seconds).map(|frame| self.electrons(&frame.readout))
    }

    fn frame(&mut self, shape: &Command, seconds: f64) -> Result<Frame> {
        (self.progress)(&self.step)?;
        let command = Arc::new(self.rig.limits().realise(&(&self.start + shape))?);
        let purpose = if *command == self.start { Purpose::Unprobed } else { Purpose::Single };
        self.rig.take(self.layout, &Shot::new(self.band, purpose, command, seconds)).inspect(|_| self.taken += 1)
    }

    fn electrons(&self, readout: &Readout) -> Vec<f64> {
        let camera = &self.layout.camera;
        let is_usable = |counts: f64| counts.is_finite() && counts < camera.saturation_counts;
        readout
            .counts
            .iter()
            .map(|&counts| if is_usable(counts) { camera.electrons(counts) } else { f64::NAN })
            .collect()
    }

    fn neighbours(&self, pixel: usize) -> impl Iterator<Item = usize> + use<> {
        let (width, height) = (self.layout.camera.width, self.layout.camera.height);
        let around = |middle: usize, length: usize| middle.saturating_sub(1)..(middle + 2).min(length);
        let places = around(pixel / width, height)
            .flat_map(move |row| around(pixel % width, width).map(move |column| row * width + column));
        places.filter(move |&place| place != pixel)
    }

    /// Whether the brightest light borders on missing pixels, or has a flat top because the recipe does not know where
    /// the camera saturates.
    fn is_saturated(&self, counts: &[f64]) -> bool {
        let counts = self.without_spikes(counts);
        let top = greatest(counts.iter().copied());
        let is_full = |&pixel: &usize| counts[pixel].is_nan() || counts[pixel] == top;
        let mut tops = (0..counts.len()).filter(|&pixel| counts[pixel] == top);
        tops.any(|pixel| self.neighbours(pixel).filter(is_full).count() >= 2)
    }

    fn cleaned(&self, counts: Vec<f64>) -> Vec<f64> {
        let mut counts = self.without_spikes(&counts);
        let top = greatest(counts.iter().copied());
        if counts.iter().filter(|&&counts| counts == top).count() > 2 {
            counts.iter_mut().filter(|counts| **counts == top).for_each(|counts| *counts = f64::NAN);
        }
        counts
    }

    /// Light from the star cannot make one pixel far brighter than all its neighbours.
    fn without_spikes(&self, counts: &[f64]) -> Vec<f64> {
        let camera = &self.layout.camera;
        let noise = median(counts.windows(2).map(|pair| (pair[0] - pair[1]).abs())).max(1.0);
        let is_spike = |pixel: usize| {
            counts[pixel] > 3.0 * greatest(self.neighbours(pixel).map(|place| counts[place].abs())) + 10.0 * noise
        };
        let kept = |pixel| {
            if camera.pixels_per_lambda_d >= RESOLVED_PIXELS && is_spike(pixel) { f64::NAN } else { counts[pixel] }
        };
        (0..counts.len()).map(kept).collect()
    }
}

/// NaN only if all are.
fn greatest(values: impl Iterator<Item = f64>) -> f64 {
    values.fold(f64::NAN, f64::max)
}
