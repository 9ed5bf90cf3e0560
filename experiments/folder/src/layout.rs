//! `layout.fits`: the sizes and positions that the other files refer to. With it a folder can be
//! read without its recipe, which may name plugins that the reader lacks.

use std::path::Path;

use darkhole_core::array::{self, Image};
use darkhole_core::{Band, CameraLayout, Emccd, HolePixel, Layout, MirrorLayout, Result, settings};

use crate::fits_file::FitsFile;

pub const FILE: &str = "layout.fits";
const MIRROR_COLUMNS: usize = 10;
/// The most bands, mirrors, and actuators along a side, that a file may claim.
const MAX_BANDS: usize = 256;
const MAX_MIRRORS: usize = 64;
const MAX_SIDE: f64 = 1024.0;

pub fn write(folder: &Path, layout: &Layout) -> Result<()> {
    let camera = &layout.camera;
    let mut weights = vec![0.0; camera.pixels()];
    layout.hole.iter().for_each(|pixel| weights[pixel.index] = pixel.weight);
    let bands: Vec<f64> = layout.bands.iter().flat_map(|band| [band.wavelength_nm, band.weight]).collect();
    let mirror_row = |mirror: &MirrorLayout| {
        let size = (mirror.width as f64, mirror.height as f64);
        let limits = (mirror.max_height_nm, mirror.max_neighbour_nm);
        [size, mirror.column_step, mirror.row_step, mirror.centre, limits].map(<[f64; 2]>::from)
    };
    let mirrors: Vec<f64> = layout.mirrors.iter().flat_map(mirror_row).flatten().collect();
    let mut hole = Image::new(&[camera.height, camera.width], &weights)
        .card("WAVE_NM", layout.wavelength_nm)
        .card("PIX_LOD", camera.pixels_per_lambda_d)
        .card("STAR_X", camera.star_pixel.0)
        .card("STAR_Y", camera.star_pixel.1)
        .card("PEAKRATE", camera.peak_counts_per_s)
        .card("DARKRATE", camera.dark_counts_per_s)
        .card("RDNOISE", camera.read_noise_counts)
        .card("SATURATE", camera.saturation_counts)
        .card("EXPTIME", camera.exposure_s);
    match &camera.emccd {
        Some(Emccd::Analogue(gain)) => hole = hole.card("EM_CIC", gain.clock_charge_counts),
        Some(Emccd::PhotonCounting(counting)) => {
            hole = hole.card("EM_CIC", counting.clock_charge_counts);
            hole = hole.card("EM_READS", counting.reads).card("EM_EFFIC", counting.efficiency);
        }
        _ => {}
    }
    let bands = Image::new(&[layout.bands.len(), 2], &bands).named("BANDS");
    let mirrors = Image::new(&[layout.mirrors.len(), MIRROR_COLUMNS], &mirrors).named("MIRRORS");
    array::write_fits(folder.join(FILE), &[hole, bands, mirrors])
}

pub fn read(folder: &Path) -> Result<Layout> {
    let mut file = FitsFile::read(&folder.join(FILE))?;
    let &[height, width] = file.primary.shape() else { return Err(file.lacks("image")) };
    let mut camera = CameraLayout::new(width, height, file.positive("PIX_LOD")?);
    camera.star_pixel = (file.number("STAR_X")?, file.number("STAR_Y")?);
    camera.peak_counts_per_s = file.positive("PEAKRATE")?;
    camera.dark_counts_per_s = file.number("DARKRATE")?;
    camera.read_noise_counts = file.number("RDNOISE")?;
    camera.saturation_counts = file.number("SATURATE").unwrap_or(f64::INFINITY);
    camera.exposure_s = file.positive("EXPTIME")?;
    camera.emccd = read_emccd(&file)?;
    let wavelength_nm = file.positive("WAVE_NM")?;
    let weights = file.primary.values().iter().enumerate().filter(|(_, weight)| **weight > 0.0);
    let hole: Vec<_> = weights.map(|(index, &weight)| HolePixel::new(&camera, index, weight)).collect();

    let mirror = |row: &[f64; MIRROR_COLUMNS]| {
        let side = |length: f64| (1.0..=MAX_SIDE).contains(&length).then_some(length as usize);
        let mut mirror = MirrorLayout::new(side(row[0])?, side(row[1])?, 0.0);
        (mirror.column_step, mirror.row_step, mirror.centre) = ((row[2], row[3]), (row[4], row[5]), (row[6], row[7]));
        (mirror.max_height_nm, mirror.max_neighbour_nm) = (row[8], row[9]);
        Some(mirror)
    };
    let mirrors: Option<Vec<_>> = file.required("MIRRORS")?.values().as_chunks().0.iter().map(mirror).collect();
    let mirrors =
        mirrors.filter(|mirrors| (1..=MAX_MIRRORS).contains(&mirrors.len())).ok_or_else(|| file.lacks("MIRRORS"))?;
    let mut layout = Layout::new(wavelength_nm, mirrors, camera, hole);
    let bands = file.required("BANDS")?.finite()?;
    layout.bands =
        bands.values().as_chunks().0.iter().map(|&[wavelength_nm, weight]| Band::new(wavelength_nm, weight)).collect();
    if layout.samples() == 0 || layout.bands.len() > MAX_BANDS {
        Err(file.lacks("dark hole or band"))
    } else {
        Ok(layout)
    }
}

/// It is parsed as a recipe's is, which checks the ranges.
fn read_emccd(file: &FitsFile) -> Result<Option<Emccd>> {
    let Ok(charge) = file.number("EM_CIC") else { return Ok(None) };
    let text = match file.count("EM_READS") {
        Ok(reads) => {
            let efficiency = file.number("EM_EFFIC")?;
            format!("PhotonCounting(reads: {reads}, efficiency: {efficiency:e}, clock_charge_counts: {charge:e})")
        }
        Err(_) => format!("Analogue(clock_charge_counts: {charge:e})"),
    };
    settings::parse(&text).map(Some).map_err(|_| file.lacks("EMCCD"))
}
