//! The instrument's values before calibration, which keep a simulated bench the same after it.
//!
//! Its truth is the recipe's instrument plus errors that the seed chooses. Once the instrument has been measured, it
//! holds those errors already, and they must not be added to it again.

use darkhole_core::settings::FilePath;
use darkhole_core::{Error, Result, settings};

use super::{AberrationMaps, Alignment, Coronagraph, Crosstalk, Instrument};

settings! {
    /// The values that were replaced by calibrating or learning the simulator. The simulator goes on adding its
    /// errors to these, so that it remains the same bench. Nothing else uses them.
    #[derive(PartialEq)]
    pub struct Uncalibrated {
        /// The camera's plate scale.
        pixels_per_lambda_d: f64 => 0.5..=100.0,
        /// The star's place on it.
        star_pixel: Option<(f64, f64)> = None => -20000.0..=20000.0,
        /// Its peak count rate.
        peak_counts_per_s: Option<f64> = None => 1.0..=1e20,
        /// Its read noise.
        read_noise_counts: Option<f64> = None => 0.0..=1e6,
        /// The charge of a vortex.
        charge: Option<i32> = None => -32..=32,
        /// One for each mirror.
        mirrors: Vec<UncalibratedMirror>,
        /// What else a fit replaced.
        fitted: Option<BeforeFit> = None,
    }
}

settings! {
    /// The rest of an instrument's values before its first fit.
    #[derive(PartialEq)]
    struct BeforeFit {
        /// The filters' width.
        bandwidth: f64 => 0.0..=0.6,
        /// The star's offset.
        star_offset: (f64, f64) => -2000.0..=2000.0,
        /// Its jitter.
        jitter: f64 => 0.0..=0.5,
        /// Where the masks lay.
        alignment: Option<Alignment> = None,
        /// The aberrations.
        aberrations: Option<AberrationMaps> = None,
        /// Each mirror's distance.
        distances_to_pupil_mm: Vec<f64> => -1e5..=1e5,
        /// Each mirror's factor on its influence function's width.
        influence_scales: Vec<f64> => 0.25..=4.0,
        /// Each mirror's crosstalk.
        crosstalk: Vec<Vec<Crosstalk>>,
    }
}

settings! {
    /// A mirror's place and gains before calibration.
    #[derive(PartialEq)]
    struct UncalibratedMirror {
        /// Whether columns ran towards −x.
        flip_x: bool = false,
        /// Whether rows ran towards −y.
        flip_y: bool = false,
        /// Its turn.
        rotation_deg: f64 = 0.0 => -720.0..=720.0,
        /// Its scales.
        scale: (f64, f64) = (1.0, 1.0) => 0.25..=4.0,
        /// Its offset.
        offset_pitches: (f64, f64) = (0.0, 0.0) => -128.0..=128.0,
        /// Its file of gains.
        gains: Option<FilePath> = None,
    }
}

impl Instrument {
    /// What a calibration of the simulator must keep of this instrument.
    pub fn before_calibration(&self) -> Uncalibrated {
        let mirror = |mirror: &super::Mirror| UncalibratedMirror {
            flip_x: mirror.flip_x,
            flip_y: mirror.flip_y,
            rotation_deg: mirror.rotation_deg,
            offset_pitches: mirror.offset_pitches,
            scale: mirror.scale,
            gains: mirror.gains.clone(),
        };
        self.simulated.clone().unwrap_or_else(|| Uncalibrated {
            pixels_per_lambda_d: self.camera.pixels_per_lambda_d,
            star_pixel: self.camera.star_pixel,
            peak_counts_per_s: self.camera.peak_counts_per_s,
            read_noise_counts: self.camera.read_noise_counts,
            charge: if let Some(Coronagraph::Vortex(vortex)) = &self.coronagraph { Some(vortex.charge) } else { None },
            mirrors: self.mirrors.iter().map(mirror).collect(),
            fitted: None,
        })
    }

    /// What a fit to the simulator's frames must keep of it.
    pub fn before_fit(&self) -> Uncalibrated {
        let (mut before, mirrors) = (self.before_calibration(), || self.mirrors.iter());
        before.fitted.get_or_insert_with(|| BeforeFit {
            bandwidth: self.bandwidth,
            star_offset: self.star.offset,
            jitter: self.star.jitter,
            alignment: self.alignment,
            aberrations: self.aberrations.clone(),
            distances_to_pupil_mm: mirrors().map(|mirror| mirror.distance_to_pupil_mm).collect(),
            influence_scales: mirrors().map(|mirror| mirror.influence_scale).collect(),
            crosstalk: mirrors().map(|mirror| mirror.crosstalk.clone()).collect(),
        });
        before
    }

    /// The instrument that the simulator adds its errors to, unless that is this one.
    pub(crate) fn uncalibrated(&self) -> Result<Option<Self>> {
        let mut instrument = self.clone();
        let Some(old) = instrument.simulated.take() else { return Ok(None) };
        if old.mirrors.len() != self.mirrors.len() {
            return Err(Error::input("it was written for another number of mirrors")
                .advise("remove it")
                .within("simulated"));
        }
        let camera = &mut instrument.camera;
        (camera.pixels_per_lambda_d, camera.star_pixel) = (old.pixels_per_lambda_d, old.star_pixel);
        (camera.peak_counts_per_s, camera.read_noise_counts) = (old.peak_counts_per_s, old.read_noise_counts);
        if let Some(Coronagraph::Vortex(vortex)) = &mut instrument.coronagraph {
            vortex.charge = old.charge.unwrap_or(vortex.charge);
        }
        for (mirror, old) in instrument.mirrors.iter_mut().zip(old.mirrors) {
            (mirror.flip_x, mirror.flip_y, mirror.rotation_deg) = (old.flip_x, old.flip_y, old.rotation_deg);
            (mirror.offset_pitches, mirror.scale, mirror.gains) = (old.offset_pitches, old.scale, old.gains);
        }
        if let Some(old) = old.fitted {
            (instrument.bandwidth, instrument.star.offset, instrument.star.jitter) =
                (old.bandwidth, old.star_offset, old.jitter);
            (instrument.alignment, instrument.aberrations, instrument.fit) = (old.alignment, old.aberrations, None);
            let values = old.distances_to_pupil_mm.into_iter().zip(old.influence_scales).zip(old.crosstalk);
            for (mirror, values) in instrument.mirrors.iter_mut().zip(values) {
                ((mirror.distance_to_pupil_mm, mirror.influence_scale), mirror.crosstalk) = values;
            }
        }
        Ok(Some(instrument))
    }
}
