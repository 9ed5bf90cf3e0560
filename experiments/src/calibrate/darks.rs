//! The read noise and the dark level, from frames that may still hold some light.

use darkhole_core::{CameraLayout, Emccd, Error, Result};
use darkhole_linalg::statistics::median;

/// Gaussian noise almost never gives a pixel this many times the usual variance, and a cosmic ray does.
const OUTLIER_RATIO: f64 = 8.0;
/// A dark level of fewer standard errors than this may be noise.
const SIGNIFICANCE: f64 = 3.0;

pub(super) struct Darks {
    pub read_noise_counts: f64,
    /// What a pixel reads without light.
    pub offset_counts: f64,
    /// Whether that is clearly not zero.
    pub has_offset: bool,
}

struct Pixel {
    illuminated: f64,
    mean: f64,
    variance: f64,
}

/// `illuminated` is an ordinary frame. The share of its pattern in the darks gives their photon noise, which is
/// subtracted.
pub(super) fn measure(darks: &[Vec<f64>], illuminated: &[f64], camera: &CameraLayout) -> Result<Darks> {
    let pixel = |index: usize| {
        let counts: Vec<f64> = darks.iter().map(|dark| dark[index]).filter(|counts| counts.is_finite()).collect();
        let mean = counts.iter().sum::<f64>() / counts.len() as f64;
        let variance = counts.iter().map(|counts| (counts - mean).powi(2)).sum::<f64>() / (counts.len() as f64 - 1.0);
        (2 * counts.len() > darks.len() && illuminated[index].is_finite()).then_some(Pixel {
            illuminated: illuminated[index],
            mean,
            variance,
        })
    };
    let mut pixels: Vec<Pixel> = (0..illuminated.len()).filter_map(pixel).collect();
    if pixels.len() < 16 {
        return Err(Error::numerical("the frames have almost no usable pixels")
            .advise("check the camera and `saturation_counts`, or shorten `exposure_s`"));
    }
    pixels.sort_by(|a, b| a.illuminated.total_cmp(&b.illuminated));
    let (faint, bright) = (&pixels[..pixels.len() / 4], &pixels[pixels.len() * 3 / 4..]);
    let rise = |of: fn(&Pixel) -> f64| median(bright.iter().map(of)) - median(faint.iter().map(of));
    let leak = (rise(|pixel| pixel.mean) / rise(|pixel| pixel.illuminated).max(1.0)).clamp(0.0, 1.0);

    let limit = OUTLIER_RATIO * median(faint.iter().map(|pixel| pixel.variance)) + 1.0;
    let quiet: Vec<&Pixel> = faint.iter().filter(|pixel| pixel.variance <= limit).collect();
    let mean = |of: fn(&Pixel) -> f64| quiet.iter().map(|pixel| of(pixel)).sum::<f64>() / quiet.len() as f64;
    // dark = bias + leak × light and illuminated = bias + light. Frames of much the same length cannot show a bias.
    let (illuminated, dark) = (mean(|pixel| pixel.illuminated), mean(|pixel| pixel.mean));
    let light = (leak * if leak < 0.5 { (illuminated - dark) / (1.0 - leak) } else { illuminated }).min(dark).max(0.0);
    let is_counting = matches!(camera.emccd, Some(Emccd::PhotonCounting(_)));
    let read_variance = if is_counting { 0.0 } else { mean(|pixel| pixel.variance) - camera.shot_variance(light) };
    let offset_counts = dark - light;
    let error = (mean(|pixel| pixel.variance) / (quiet.len() * darks.len()) as f64).sqrt();
    let has_offset = offset_counts.abs() > SIGNIFICANCE * error;
    Ok(Darks { read_noise_counts: read_variance.max(0.0).sqrt(), offset_counts, has_offset })
}
