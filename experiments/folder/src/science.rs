//! `science/`: what a run's science frames show, in the forms that observers and their programs take.

use std::fs;
use std::path::{Path, PathBuf};

use darkhole_core::array::{self, Image};
use darkhole_core::{CameraLayout, Layout, Result, rolled};
use darkhole_linalg::statistics::median;

use crate::disk;
use crate::fits_file::FitsFile;
use crate::results::{self, Planet};

pub const FOLDER: &str = "science";
const LIMITS: &str = "limits.csv";

/// What is subtracted from the sum of a star's frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// Nothing.
    Sum,
    /// The frames of the other stars.
    Reference,
    /// Those of its other rolls.
    Roll,
    /// The starlight that the estimate expected of each frame.
    Coherent,
}

impl Method {
    pub const ALL: [Self; 4] = [Self::Sum, Self::Reference, Self::Roll, Self::Coherent];

    /// Its name in tables. That of its extension is the same in capitals.
    pub fn name(self) -> &'static str {
        match self {
            Self::Sum => "sum",
            Self::Reference => "reference",
            Self::Roll => "roll",
            Self::Coherent => "coherent",
        }
    }
}

/// A star's frames by one method, turned back to the sky.
pub struct Reduction {
    pub method: Method,
    /// Row by row, and NaN where no roll had the dark hole.
    pub image: Vec<f64>,
    /// Separations in λ₀/D, each with the contrast that would be found half of the time.
    pub limits: Vec<(f64, f64)>,
}

impl Reduction {
    /// That over the separations, if it has any.
    pub fn median_limit(&self) -> Option<f64> {
        (!self.limits.is_empty()).then(|| median(self.limits.iter().map(|(_, contrast)| *contrast)))
    }
}

/// All that one star's frames show.
pub struct Findings {
    pub star: usize,
    /// The grid of its images.
    pub sky: CameraLayout,
    /// The one that reaches deepest first.
    pub reductions: Vec<Reduction>,
    /// What that one shows.
    pub planets: Vec<Planet>,
}

/// The mean of a star's frames at one roll, as the camera has it.
pub struct Sum {
    pub roll_deg: f64,
    pub exposure_s: f64,
    /// (band, y, x), in contrast.
    pub contrast: Vec<f64>,
}

/// A star's frames one by one.
#[derive(Default)]
pub struct Cube {
    /// (frame, y, x).
    pub contrast: Vec<f32>,
    pub numbers: Vec<f64>,
    pub rolls_deg: Vec<f64>,
    pub wavelengths_nm: Vec<f64>,
    pub exposures_s: Vec<f64>,
}

/// The folder, open for writing.
pub struct Writer<'a> {
    path: PathBuf,
    layout: &'a Layout,
    /// λ₀/D on the sky, if the instrument has a telescope.
    lambda_d_deg: Option<f64>,
}

impl<'a> Writer<'a> {
    pub fn create(run: &Path, layout: &'a Layout, diameter_m: Option<f64>) -> Result<Self> {
        let path = run.join(FOLDER);
        fs::create_dir_all(&path).map_err(disk::failed(&path))?;
        let lambda_d_deg = diameter_m.map(|diameter_m| (1e-9 * layout.wavelength_nm / diameter_m).to_degrees());
        Ok(Self { path, layout, lambda_d_deg })
    }

    /// `psf` is (band, side, side) about its middle pixel.
    pub fn cube(&self, star: usize, cube: &Cube, (side, psf): (usize, &[f64])) -> Result<()> {
        let (camera, frames) = (&self.layout.camera, cube.numbers.len());
        let primary = Image::single(&[frames, camera.height, camera.width], &cube.contrast).card("CD3_3", 1.0);
        // The angle that turns a frame counter-clockwise to have north up, as a parallactic angle does.
        let angles_deg: Vec<f64> = cube.rolls_deg.iter().map(|roll_deg| 0.0 - roll_deg).collect();
        let centres = [camera.star_pixel.0, camera.star_pixel.1].repeat(frames);
        let lists = [
            ("ANGLES", &angles_deg),
            ("WAVE_NM", &cube.wavelengths_nm),
            ("EXPTIME", &cube.exposures_s),
            ("FRAMES", &cube.numbers),
        ];
        let mut images = vec![self.placed(primary, camera, cube.rolls_deg.first().copied().unwrap_or(0.0))];
        images.extend(lists.map(|(name, values)| Image::new(&[frames], values).named(name)));
        images.push(Image::new(&[frames, 2], &centres).named("CENTRES"));
        images.push(Image::new(&[self.layout.bands.len(), side, side], psf).named("PSF"));
        array::write_fits(file(&self.path, "frames", star), &images)
    }

    pub fn sums(&self, star: usize, sums: &[Sum]) -> Result<()> {
        let camera = &self.layout.camera;
        let shape = [self.layout.bands.len(), camera.height, camera.width];
        let images = sums.iter().enumerate().map(|(number, sum)| {
            let image = Image::new(&shape, &sum.contrast).named(&format!("ROLL{number}")).card("CD3_3", 1.0);
            self.placed(image, camera, sum.roll_deg).card("EXPTIME", sum.exposure_s)
        });
        array::write_fits(file(&self.path, "sums", star), &images.collect::<Vec<_>>())
    }

    /// Each star's images, and the tables of them all.
    pub fn findings(&self, all: &[Findings]) -> Result<()> {
        let mut planets = format!("{},star,method\n", results::PLANET_COLUMNS);
        let mut limits = "separation_lambda_d,contrast,star,method\n".to_owned();
        for Findings { star, sky, reductions, planets: found } in all {
            let mut images = Vec::new();
            for (rank, reduction) in reductions.iter().enumerate() {
                let name = reduction.method.name();
                let image = Image::new(&[sky.height, sky.width], &reduction.image).named(&name.to_uppercase());
                images.push(self.placed(image, sky, 0.0));
                let limit =
                    |(separation, contrast): &(f64, f64)| format!("{separation:.3},{contrast:.4e},{star},{name}\n");
                limits.extend(reduction.limits.iter().map(limit));
                let planet = |planet: &Planet| format!("{},{star},{name}\n", results::planet_cells(planet));
                planets.extend(found.iter().filter(|_| rank == 0).map(planet));
            }
            array::write_fits(file(&self.path, "sky", *star), &images)?;
        }
        disk::replace(&self.path.join(results::PLANETS), planets)?;
        disk::replace(&self.path.join(LIMITS), limits)
    }

    /// Adds the cards that put an image on the sky, with the star at (0, 0). At a roll of 0, north is along y and east
    /// against x. Without a telescope the axes are the sky's x and y in λ₀/D.
    fn placed<'b>(&self, image: Image<'b>, grid: &CameraLayout, roll_deg: f64) -> Image<'b> {
        let step = self.lambda_d_deg.unwrap_or(1.0) / grid.pixels_per_lambda_d;
        let (column, row) = (rolled((step, 0.0), -roll_deg), rolled((0.0, step), -roll_deg));
        let (image, sign) = match self.lambda_d_deg {
            Some(_) => (
                image.card("CTYPE1", "RA---TAN").card("CTYPE2", "DEC--TAN").card("CUNIT1", "deg").card("CUNIT2", "deg"),
                -1.0,
            ),
            None => (image.card("CTYPE1", "X_LOD").card("CTYPE2", "Y_LOD"), 1.0),
        };
        let cards = [
            ("CRPIX1", grid.star_pixel.0 + 1.0),
            ("CRPIX2", grid.star_pixel.1 + 1.0),
            ("CRVAL1", 0.0),
            ("CRVAL2", 0.0),
            ("CD1_1", sign * column.0),
            ("CD1_2", sign * row.0),
            ("CD2_1", column.1),
            ("CD2_2", row.1),
            ("STAR_X", grid.star_pixel.0),
            ("STAR_Y", grid.star_pixel.1),
            ("PIX_LOD", grid.pixels_per_lambda_d),
            ("ROLL_DEG", roll_deg),
        ];
        cards.into_iter().fold(image, |image, (keyword, value)| image.card(keyword, value))
    }
}

fn file(folder: &Path, kind: &str, star: usize) -> PathBuf {
    folder.join(format!("{kind}-{star}.fits"))
}

/// The findings of each star, if the run has any.
pub fn read(run: &Path) -> Result<Vec<Findings>> {
    let folder = run.join(FOLDER);
    let star = |name: &str| name.strip_prefix("sky-")?.strip_suffix(".fits")?.parse().ok();
    let entries = fs::read_dir(&folder).into_iter().flatten().flatten();
    let mut stars: Vec<usize> = entries.filter_map(|entry| star(entry.file_name().to_str()?)).collect();
    stars.sort_unstable();
    stars.into_iter().map(|star| read_star(&folder, star)).collect()
}

fn read_star(folder: &Path, star: usize) -> Result<Findings> {
    let file = FitsFile::read(&file(folder, "sky", star))?;
    let &[height, width] = file.primary.shape() else { return Err(file.lacks("image")) };
    let mut sky = CameraLayout::new(width, height, file.positive("PIX_LOD")?);
    sky.star_pixel = (file.number("STAR_X")?, file.number("STAR_Y")?);
    let (limits, planets) = (array::read_text(folder.join(LIMITS))?, array::read_text(folder.join(results::PLANETS))?);
    let mut reductions = Vec::new();
    for image in file.into_images() {
        let is_named = |method: &Method| image.name().is_some_and(|name| name.eq_ignore_ascii_case(method.name()));
        let Some(method) = Method::ALL.into_iter().find(is_named) else { continue };
        let limits = rows(&limits, star, method).into_iter().map(<(f64, f64)>::from).collect();
        reductions.push(Reduction { method, image: image.with_shape(&[height, width])?.into_values(), limits });
    }
    let planets = reductions
        .iter()
        .flat_map(|reduction| rows(&planets, star, reduction.method))
        .map(results::planet_of_cells)
        .collect();
    Ok(Findings { star, sky, reductions, planets })
}

/// The numbers that begin a table's rows of one star and method.
fn rows<const N: usize>(table: &str, star: usize, method: Method) -> Vec<[f64; N]> {
    let end = format!(",{star},{}", method.name());
    table.lines().filter(|line| line.trim_end().ends_with(&end)).filter_map(results::first_numbers).collect()
}
