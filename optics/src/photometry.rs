//! From magnitudes to counts.

use std::f64::consts::PI;

use darkhole_core::{Complex64, Error, Layout, Result, flux_of_magnitude};

use crate::propagation::Planes;
use crate::{Instrument, Optics, Telescope};

/// In J s, exact in the SI.
const PLANCK: f64 = 6.626_070_15e-34;
/// An AB magnitude is −2.5 log₁₀ f_ν − 48.60, with f_ν in erg/s/cm²/Hz (Oke and Gunn 1983).
const AB_OFFSET: f64 = 48.60;
const SI_PER_CGS_FLUX_DENSITY: f64 = 1e-3;
const ARCSEC_PER_RAD: f64 = 180.0 * 3600.0 / PI;
/// The range of `camera.peak_counts_per_s`, where a fit or a calibration writes the rate.
const PEAK_COUNTS_PER_S: std::ops::RangeInclusive<f64> = 1.0..=1e20;

/// Gives the layout its zero point, if the star has a magnitude, and its peak rate, unless that is measured.
pub(crate) fn set_rates(layout: &mut Layout, instrument: &Instrument, planes: Option<&Planes>) -> Result<()> {
    let Some(flux) = instrument.star.magnitude.map(flux_of_magnitude) else { return Ok(()) };
    if instrument.camera.peak_counts_per_s.is_none() {
        let Some((telescope, planes)) = instrument.telescope.zip(planes) else {
            return Err(Error::input("it gives counts only with a `telescope` and a `pupil`")
                .advise("add `telescope: (diameter_m: …, throughput: …)`, or give `camera.peak_counts_per_s`")
                .within("star.magnitude"));
        };
        // The image's peak is (open area / λ)² for each steradian, and a pixel spans (λ/D / pixels_per_lambda_d)².
        let open_share = planes.peak(layout.middle_band()) / planes.diameter_samples.powi(2);
        let area_m2 = (telescope.diameter_m * open_share / layout.camera.pixels_per_lambda_d).powi(2);
        let rate = flux * telescope.counts_per_m2_s(instrument)? * area_m2;
        if !PEAK_COUNTS_PER_S.contains(&rate) {
            return Err(Error::input(format!(
                "it gives {rate:.1e} counts a second at the peak, which is out of range"
            ))
            .advise("check it and the `telescope`")
            .within("star.magnitude"));
        }
        layout.camera.peak_counts_per_s = rate;
    }
    layout.zero_point_counts_per_s = Some(layout.camera.peak_counts_per_s / flux);
    Ok(())
}

impl Telescope {
    /// Of a star of magnitude 0: the throughput times ∫ f_ν / hν dν across the band.
    fn counts_per_m2_s(&self, instrument: &Instrument) -> Result<f64> {
        let width = self.bandwidth.unwrap_or(instrument.bandwidth);
        if width == 0.0 {
            return Err(Error::input("missing, and a magnitude needs the band's width")
                .advise("give it over the wavelength, such as 0.1, here or as the instrument's `bandwidth`")
                .within("telescope.bandwidth"));
        }
        let flux_density = flux_of_magnitude(AB_OFFSET) * SI_PER_CGS_FLUX_DENSITY;
        Ok(self.throughput * flux_density / PLANCK * ((2.0 + width) / (2.0 - width)).ln())
    }
}

impl Optics {
    /// The contrast, beside the instrument's own star, of an even sky of this many magnitudes in each square arcsecond.
    /// It holds away from the focal mask. `None` unless there is a telescope, and the star has a magnitude.
    pub fn sky_contrast(&self, mag_per_arcsec2: f64) -> Option<f64> {
        let (telescope, star) = self.instrument.telescope.zip(self.instrument.star.magnitude)?;
        let (planes, band) = (&self.imager.planes, self.layout.middle_band());
        let lambda_d_arcsec = self.layout.wavelength_nm * 1e-9 / telescope.diameter_m * ARCSEC_PER_RAD;
        // A star's image, summed over the sky and divided by its peak, by Parseval's theorem.
        let power: f64 = planes.transmission(band).iter().map(Complex64::norm_sqr).sum();
        let image_arcsec2 = power * (lambda_d_arcsec * planes.diameter_samples / planes.peak(band)).powi(2);
        Some(flux_of_magnitude(mag_per_arcsec2 - star) * image_arcsec2)
    }
}
