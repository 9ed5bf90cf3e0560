//! `darkhole field` and `darkhole jacobian`.

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use clap::Args;
use darkhole_core::array::{self, Image};
use darkhole_core::{Command, Error, Model, Result};
use darkhole_optics::Optics;
use serde_json::json;

use super::{RecipeArguments, Session};
use crate::folder::{self, CommandFiles};

/// What these files say in their `ORIGIN` card.
const ORIGIN: &str = "darkhole model";

/// Write the model's field as FITS of shape (band, re/im, y, x)
#[derive(Args)]
#[command(after_help = "Example:\n  darkhole field recipe.ron --command runs/tonight --out field.fits")]
pub struct Field {
    #[command(flatten)]
    request: Request,
}

/// Write the field's derivative per nm as FITS of shape (actuator, band, re/im, dark-hole pixel)
#[derive(Args)]
#[command(after_help = "Example:\n  darkhole jacobian recipe.ron --out jacobian.fits")]
pub struct Jacobian {
    #[command(flatten)]
    request: Request,
}

#[derive(Args)]
struct Request {
    #[command(flatten)]
    recipe: RecipeArguments,
    /// The mirrors' shape: an array of (mirror, y, x) in nm, or a run folder. Repeat it for a file for each mirror [default: flat]
    #[arg(long, value_name = "FILE")]
    command: Vec<PathBuf>,
    /// That shape's unit: a length such as nm, um or m, or V [default: the one that the file states, or else nm]
    #[arg(long, value_name = "UNIT", requires = "command")]
    unit: Option<String>,
    /// The FITS file to write. It may replace only an earlier field or Jacobian
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

impl Field {
    pub fn execute(self, session: &Session) -> Result<()> {
        let (optics, command) = self.request.prepare(session)?;
        let (camera, bands) = (&optics.layout().camera, optics.layout().bands.len());
        let field: Vec<_> = (0..bands).flat_map(|band| optics.camera_field(&command, band)).collect();
        self.request.write(&[bands, 2, camera.height, camera.width], &folder::split(&field, camera.pixels()), session)
    }
}

impl Jacobian {
    pub fn execute(self, session: &Session) -> Result<()> {
        let (optics, command) = self.request.prepare(session)?;
        let layout = optics.layout();
        let shape = [layout.actuators(), layout.bands.len(), 2, layout.hole.len()];
        optics.check_jacobian_values()?;
        self.request.write(&shape, optics.jacobian(&command).values(), session)
    }
}

impl Request {
    fn prepare(&self, session: &Session) -> Result<(Optics, Command)> {
        self.check_out()?;
        let optics = self.recipe.load()?.optics()?;
        let paths = self.command.iter().map(PathBuf::as_path).collect();
        let files = CommandFiles { paths, unit: self.unit.as_deref().map(|unit| (unit, "--unit")) };
        let command = files.read(optics.layout()).map_err(|error| error.within("--command"))?;
        optics.warnings().iter().for_each(|warning| session.console.warning(warning));
        Ok((optics, command))
    }

    /// A slip of the hand must not replace a recipe or a mask.
    fn check_out(&self) -> Result<()> {
        let mut header = Vec::new();
        if self.out.is_file() {
            let read = File::open(&self.out).and_then(|file| file.take(2880).read_to_end(&mut header));
            read.map_err(folder::disk::failed(&self.out))?;
        }
        if header.is_empty() || String::from_utf8_lossy(&header).contains(&format!("ORIGIN  = '{ORIGIN}'")) {
            return Ok(());
        }
        Err(Error::input(format!("{} is already there, and is not an earlier field or Jacobian", self.out.display()))
            .advise("choose another name, or remove it first")
            .within("--out"))
    }

    fn write(&self, shape: &[usize], values: &[f64], session: &Session) -> Result<()> {
        self.out.parent().map_or(Ok(()), std::fs::create_dir_all).map_err(folder::disk::failed(&self.out))?;
        array::write_fits(&self.out, &[Image::new(shape, values).card("ORIGIN", ORIGIN)])?;
        let lengths: Vec<_> = shape.iter().map(usize::to_string).collect();
        let line = format!("wrote {} values: {}", lengths.join(" x "), self.out.display());
        session.console.result(&line, &json!({"file": self.out.to_string_lossy(), "shape": shape}))
    }
}
