//! Reading a FITS file whose cards and extensions are known by name.

use std::path::Path;

use darkhole_core::array::{self, Array};
use darkhole_core::{Error, Result};

/// One FITS file of a run folder.
#[derive(Debug)]
pub struct FitsFile {
    /// Its first image.
    pub primary: Array,
    extensions: Vec<Array>,
}

impl FitsFile {
    /// Reads all its images.
    pub fn read(path: &Path) -> Result<Self> {
        let mut images = array::read_all(path)?.into_iter();
        let primary = images.next().ok_or_else(|| Error::input(format!("{} holds no image", path.display())))?;
        Ok(Self { primary, extensions: images.collect() })
    }

    /// All its images, in their order.
    pub fn into_images(self) -> impl Iterator<Item = Array> {
        [self.primary].into_iter().chain(self.extensions)
    }

    /// Takes out the extension with this name, if there is one.
    pub fn extension(&mut self, name: &str) -> Option<Array> {
        let index = self.extensions.iter().position(|image| image.name() == Some(name))?;
        Some(self.extensions.remove(index))
    }

    /// Takes out an extension that must be there.
    pub fn required(&mut self, name: &str) -> Result<Array> {
        self.extension(name).ok_or_else(|| self.lacks(name))
    }

    /// A finite number in the first header.
    pub fn number(&self, keyword: &str) -> Result<f64> {
        self.primary.number(keyword).filter(|number| number.is_finite()).ok_or_else(|| self.lacks(keyword))
    }

    /// One that is above zero.
    pub fn positive(&self, keyword: &str) -> Result<f64> {
        Some(self.number(keyword)?).filter(|&number| number > 0.0).ok_or_else(|| self.lacks(keyword))
    }

    /// A count in the first header.
    pub fn count(&self, keyword: &str) -> Result<usize> {
        let number = self.number(keyword)?;
        let is_count = (0.0..1e15).contains(&number) && number.fract() == 0.0;
        if is_count { Ok(number as usize) } else { Err(self.lacks(keyword)) }
    }

    /// The error for a card or an extension that is missing or makes no sense.
    pub fn lacks(&self, name: &str) -> Error {
        Error::input(format!("{} has no valid {name}", self.primary.origin())).advise("copy the run folder again")
    }
}
