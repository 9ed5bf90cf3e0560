//! Times a fit's cost and gradient, for `cargo xtask bench --fit`: `fit_timings INSTRUMENT RUN OUT`. Each line is a name
//! and a number, and the derivative by the gains goes to the FITS file `OUT`.

use std::path::Path;
use std::sync::Arc;

use darkhole_core::array::{self, Image};
use darkhole_core::{Purpose, Readout, Result, Shot, settings};
use darkhole_optics::Instrument;
use darkhole_optics::fit::Problem;

fn main() -> Result<()> {
    let [instrument, run, out] = [1, 2, 3].map(|place| std::env::args().nth(place).unwrap_or_default());
    let instrument: &Instrument = &settings::parse(&instrument)?;
    let paths =
        (0..).map(|number| format!("{run}/frames/{number:06}.fits")).take_while(|path| Path::new(path).exists());
    let frame = |path: String| {
        let command = Arc::new(array::read(format!("{path}[COMMAND]"))?.into_values().into());
        Ok((
            Shot::new(0, Purpose::Single, command, instrument.camera.exposure_s),
            Readout::new(array::read(path)?.into_values()),
        ))
    };
    let frames: &[_] = &paths.map(frame).collect::<Result<Vec<_>>>()?;
    let problem = Problem {
        instrument,
        dark_hole: &settings::parse("Annulus(radius: (4, 8))")?,
        frames,
        doubts_half_turns: false,
    };
    let mut gradients = (0..9).map(|_| problem.gradient()).collect::<Result<Vec<_>>>()?;
    gradients.sort_by_key(|gradient| gradient.from_scratch);
    let (middle, gains) = (&gradients[gradients.len() / 2], frames[0].0.command.len());
    println!(
        "cost {}\ngradient_s {}\nproduct_s {}",
        middle.cost,
        middle.from_scratch.as_secs_f64(),
        middle.each_product.as_secs_f64()
    );
    array::write_fits(out, &[Image::new(&[gains], &middle.slopes[..gains])])
}
