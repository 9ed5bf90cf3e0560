//! The files that a model names, and those that its recipe will.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use darkhole_core::array::{self, Array, Image};
use darkhole_core::{Complex64, Error, Result};

use super::model::Plane;

/// How a file begins that Git has not fetched from its large-file storage.
const POINTER: &[u8] = b"version https://git-lfs";

/// A complex image, row by row.
#[derive(Clone, PartialEq)]
pub struct Field {
    pub width: usize,
    pub height: usize,
    pub values: Vec<Complex64>,
}

impl Field {
    /// The (column, row) of the optical axis.
    pub fn centre(&self) -> (usize, usize) {
        (self.width / 2, self.height / 2)
    }

    /// The (x, y) of a sample from the axis.
    pub fn position(&self, index: usize) -> (f64, f64) {
        let (column, row) = self.centre();
        ((index % self.width) as f64 - column as f64, (index / self.width) as f64 - row as f64)
    }

    /// The same image in the middle of a square with an odd `side`, which is no smaller.
    pub fn padded(&self, side: usize, outside: Complex64) -> Self {
        let ((column, row), mut values) = (self.centre(), vec![outside; side * side]);
        for (y, line) in self.values.chunks(self.width).enumerate() {
            values[(side / 2 - row + y) * side + side / 2 - column..][..self.width].copy_from_slice(line);
        }
        Self { width: side, height: side, values }
    }
}

pub struct Files<'a> {
    /// Where the model's paths start.
    pub source: &'a Path,
    pub target: &'a Path,
}

impl Files<'_> {
    /// A file that the model names.
    pub fn path(&self, name: &str) -> Result<PathBuf> {
        let path = self.source.join(expanded(name)?);
        refuse_pointer(&path).map(|()| path)
    }

    /// An image in the first of `units` that fits the one that it states.
    pub fn image(&self, name: &str, units: &[&str]) -> Result<Array> {
        array::read_first(self.path(name)?)?.two_dimensional()?.in_one_of(units)?.0.finite()
    }

    pub fn field(&self, plane: &Plane) -> Result<Field> {
        let (first, second, join): (_, _, fn(f64, f64) -> Complex64) = match plane {
            Plane { afn: Some(size), pfn: Some(phase), rfn: None, ifn: None, .. } => {
                (size, phase, Complex64::from_polar)
            }
            Plane { afn: None, pfn: None, rfn: Some(real), ifn: Some(imaginary), .. } => {
                (real, imaginary, Complex64::new)
            }
            _ => {
                return Err(Error::input("it does not name one pair of files")
                    .advise("give `afn` and `pfn`, or `rfn` and `ifn`"));
            }
        };
        let first = self.image(first, &["1"])?;
        let second = self.image(second, &[if plane.pfn.is_some() { "rad" } else { "1" }])?.with_shape(first.shape())?;
        let values = first.values().iter().zip(second.values()).map(|(&first, &second)| join(first, second)).collect();
        Ok(Field { height: first.shape()[0], width: first.shape()[1], values })
    }

    /// Writes `NAME.fits`, and gives that name as a recipe writes it.
    pub fn write(&self, name: &str, shape: &[usize], values: &[f64]) -> Result<String> {
        array::write_fits(self.target.join(format!("{name}.fits")), &[Image::new(shape, values)])?;
        Ok(format!("\"{name}.fits\""))
    }

    /// Writes a field for each band, or one if they are all alike.
    pub fn write_fields(&self, name: &str, fields: &[Field]) -> Result<Vec<String>> {
        let write = |name: &str, Field { width, height, values }: &Field| {
            let parts: Vec<f64> =
                values.iter().map(|value| value.re).chain(values.iter().map(|value| value.im)).collect();
            self.write(name, &[2, *height, *width], &parts)
        };
        if fields.iter().all(|field| *field == fields[0]) {
            return Ok(vec![write(name, &fields[0])?]);
        }
        fields.iter().enumerate().map(|(band, field)| write(&format!("{name}-{band}"), field)).collect()
    }
}

pub fn refuse_pointer(path: &Path) -> Result<()> {
    let mut start = [0; POINTER.len()];
    // A file that cannot be read is reported by whatever reads it next. Opening a pipe could wait for ever.
    if path.is_file() && File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok() && start == POINTER {
        return Err(Error::input(format!("{} is a Git LFS pointer, not the data", path.display()))
            .advise("run `git lfs pull` in its repository"));
    }
    Ok(())
}

/// A path with each `$NAME` or `${NAME}` taken from the environment.
fn expanded(path: &str) -> Result<String> {
    let mut parts = path.split('$');
    let mut whole = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let plain = || part.split_at(part.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(part.len()));
        let (name, rest) = part.strip_prefix('{').and_then(|part| part.split_once('}')).unwrap_or_else(plain);
        let unset = |_| Error::input(format!("{path} needs ${name}, which is not set")).advise("export it first");
        whole += &(std::env::var(name).map_err(unset)? + rest);
    }
    Ok(whole)
}

/// The limits that `docs/files.md` states. Repeats through aliases count towards the values.
pub fn yaml_limits() -> serde_saphyr::Options {
    serde_saphyr::options! { budget: serde_saphyr::budget! { max_nodes: 250_000, max_depth: 64, max_documents: 1024 } }
}

/// What is wrong with a YAML file, and where.
pub fn misread(path: &Path) -> impl Fn(serde_saphyr::Error) -> Error {
    move |error| {
        Error::input(format!("{}: {}", path.display(), error.without_snippet()))
            .advise("darkhole reads the optical models of cgi-howfsc 2")
    }
}
