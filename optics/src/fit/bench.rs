//! An instrument with its arrays in memory, and the frames that it gives.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use darkhole_core::array::{Image, write_fits};
use darkhole_core::settings::FilePath;
use darkhole_core::{Command, Complex64, HolePixel, Result};
use darkhole_linalg::Parallel;

use super::exposure::{CREEP_FRAMES, Exposure};
use crate::assembly::{add_figures, place};
use crate::mixture::Images;
use crate::propagation::{Maps, Planes, Relay, Series};
use crate::recipe::gains_file;
use crate::{AberrationMaps, Alignment, Crosstalk, Instrument, Map, Optics};

/// The (columns, rows) to the actuators that share an edge with one.
const NEIGHBOURS: [(i32, i32); 4] = [(1, 0), (-1, 0), (0, 1), (0, -1)];

/// What is new in each frame: the logarithm of its flux, its bias in counts, and its pointing's x and y in λ₀/D.
pub(super) type FrameErrors = [f64; 4];

#[derive(Clone)]
pub(super) struct Bench {
    /// Its `gains` and `aberrations` are not read: the next fields stand for them.
    pub instrument: Instrument,
    pub gains: Vec<f64>,
    pub maps: Maps,
    /// For each mirror, a factor on all its gains.
    pub strokes: Vec<f64>,
    /// For each mirror, crosstalk from each of the four neighbours, besides the instrument's.
    pub neighbour_shares: Vec<f64>,
    /// The shares of an [`Exposure`]'s recent moves that have yet to arrive. An instrument's mirrors have settled.
    pub creep: [f64; 3],
    /// The share by which the camera overstates the brightest light of all the frames.
    pub nonlinearity: f64,
    pub brightest_counts: f64,
    /// The side of the square over which a pixel collects light, over the pixels' pitch.
    pub pixel_width: f64,
    pub frames: Vec<FrameErrors>,
}

impl Bench {
    /// `optics` is that of `instrument`.
    pub fn new(instrument: &Instrument, optics: &Optics, exposures: &[Exposure]) -> Self {
        let (mut instrument, camera, mirrors) = (instrument.clone(), &optics.layout.camera, optics.mirrors.len());
        instrument.alignment.get_or_insert_default();
        instrument.camera.star_pixel = Some(camera.star_pixel);
        instrument.camera.peak_counts_per_s = Some(camera.peak_counts_per_s);
        Self {
            instrument,
            gains: optics.drive.gains.clone(),
            maps: optics.imager.planes.maps.clone(),
            strokes: vec![1.0; mirrors],
            neighbour_shares: vec![0.0; mirrors],
            creep: [0.0; 3],
            nonlinearity: 0.0,
            pixel_width: 0.0,
            brightest_counts: exposures.iter().flat_map(|frame| &frame.smoothed).copied().fold(1.0, f64::max),
            frames: vec![FrameErrors::default(); exposures.len()],
        }
    }

    /// Its optics for one field of light, with the whole camera for a hole. The grid and the files are `design`'s, and
    /// it shares what it can with `near`.
    pub fn optics(&self, design: &Optics, near: &Optics) -> Result<Optics> {
        let (instrument, mut optics) = (&self.instrument, Optics { mixtures: None, ..design.clone() });
        let Optics { layout, mirrors, drive, diameter_m, .. } = &mut optics;
        let camera = &mut layout.camera;
        camera.star_pixel = instrument.camera.star_pixel.unwrap_or(camera.star_pixel);
        camera.pixels_per_lambda_d = instrument.camera.pixels_per_lambda_d;
        layout.hole = (0..camera.pixels()).map(|pixel| HolePixel::new(camera, pixel, 1.0)).collect();
        for (number, mirror) in instrument.mirrors.iter().enumerate() {
            mirrors[number] = mirror.placement(Arc::clone(&mirrors[number].profile));
            place(&mut layout.mirrors[number], &mirrors[number], *diameter_m);
            let actuators = layout.mirror_range(number);
            for crosstalk in self.crosstalk(number) {
                drive.crosstalk.extend(crosstalk.couplings(&layout.mirrors[number], actuators.start)?);
            }
            actuators.for_each(|actuator| drive.gains[actuator] = self.gains[actuator] * self.strokes[number]);
        }
        add_figures(mirrors, &self.maps, *diameter_m);
        let (alignment, star_offset) = (instrument.alignment.unwrap_or_default(), instrument.star.offset);
        let planes = Planes { alignment, star_offset, maps: self.maps.clone(), ..design.imager.planes.clone() };
        optics.imager = Arc::new(near.imager.rebuilt(planes, &optics.layout));
        let has_stamps = optics.mirrors.iter().zip(&near.mirrors).all(|(own, near)| own.has_actuators_of(near));
        let relay = |(size, built): &(usize, OnceLock<Relay>)| {
            let stamps = built.get().filter(|_| has_stamps).map(|built| Arc::clone(&built.mirrors));
            let relay = stamps.map(|stamps| Relay::with_stamps(&optics.grid, *size, &optics.mirrors, stamps));
            (*size, relay.map_or_else(OnceLock::new, OnceLock::from))
        };
        optics.relays = if optics.mirrors == near.mirrors {
            Arc::clone(&near.relays)
        } else {
            near.relays.iter().map(relay).collect()
        };
        Ok(optics)
    }

    fn crosstalk(&self, mirror: usize) -> impl Iterator<Item = Crosstalk> {
        let share = self.neighbour_shares[mirror];
        NEIGHBOURS
            .into_iter()
            .filter(move |_| share != 0.0)
            .map(move |from| Crosstalk { from, share: Map::Uniform(share) })
    }

    /// The command that the mirrors had reached in a frame.
    pub fn command(&self, exposure: &Exposure) -> Command {
        let late = exposure.recent_moves.iter().zip(self.creep);
        late.fold(exposure.command.clone(), |command, (moves, share)| &command - &(moves * share))
    }

    /// What the moves so far will still lack in the frame after these.
    pub fn next_lag(&self, exposures: &[Exposure]) -> Command {
        let late = exposures.last().into_iter().flat_map(|last| &last.recent_moves).zip(self.creep).zip(CREEP_FRAMES);
        late.fold(Command::flat(self.gains.len()), |lag, ((moves, share), frames)| {
            &lag + &(moves * (share * (-frames.recip()).exp()))
        })
    }

    pub fn pointing(&self, frame: usize) -> (f64, f64) {
        (self.frames[frame][2], self.frames[frame][3])
    }

    /// The counts of a contrast of 1 in a frame.
    pub fn peak_counts(&self, frame: usize, exposure: &Exposure) -> f64 {
        let rate = self.instrument.camera.peak_counts_per_s.unwrap_or_default() * exposure.brightness;
        rate * exposure.seconds * self.frames[frame][0].exp()
    }

    /// The contrast at each pixel, frame after frame; and each frame's field, if the light has only one.
    pub fn light(&self, images: &Images, exposures: &[Exposure]) -> (Vec<f64>, Option<Vec<Vec<Complex64>>>) {
        let of_frame = |(frame, exposure): (usize, &Exposure)| {
            let mut parts = images.part_fields(&self.command(exposure), self.pointing(frame), exposure.band);
            (images.contrast(&parts, exposure.band), parts.pop().filter(|_| parts.is_empty()))
        };
        let (contrasts, fields): (Vec<_>, Vec<_>) =
            exposures.iter().enumerate().map_in_parallel(of_frame).into_iter().unzip();
        (contrasts.concat(), fields.into_iter().collect())
    }

    /// What the camera makes of those.
    pub fn counts(&self, contrasts: &[f64], exposures: &[Exposure]) -> Vec<f64> {
        let (curvature, mut counts) = (self.nonlinearity / self.brightest_counts, contrasts.to_vec());
        for (frame, counts) in counts.chunks_mut(contrasts.len() / exposures.len()).enumerate() {
            let (peak, bias) = (self.peak_counts(frame, &exposures[frame]), self.frames[frame][1]);
            collect(counts, self.instrument.camera.size.0, self.pixel_width);
            let read = |light: f64| light * (1.0 + curvature * light.min(self.brightest_counts)) + bias;
            counts.iter_mut().for_each(|counts| *counts = read(peak * *counts));
            exposures[frame].filter(counts);
        }
        counts
    }

    /// Writes its arrays to files whose names begin with `stem`, and gives the instrument that names them.
    pub fn save(&self, optics: &Optics, stem: &Path) -> Result<Instrument> {
        let mut instrument = self.instrument.clone();
        instrument.alignment.take_if(|alignment| *alignment == Alignment::default());
        for (number, mirror) in instrument.mirrors.iter_mut().enumerate() {
            let gains = &optics.drive.gains[optics.layout.mirror_range(number)];
            mirror.gains = Some(gains_file(stem, number, gains, &optics.layout.mirrors[number])?);
            for more in self.crosstalk(number) {
                let alike = |own: &&mut Crosstalk| own.from == more.from && matches!(own.share, Map::Uniform(_));
                match mirror.crosstalk.iter_mut().find(alike) {
                    Some(Crosstalk { share: Map::Uniform(share), .. }) => *share += self.neighbour_shares[number],
                    _ => mirror.crosstalk.push(more),
                }
            }
        }
        let write = |name: &str, unit: &str, map: &Series| {
            let (path, image) = (beside(stem, name), map.image());
            let image = Image::new(&[image.height, image.width], &image.values).card("BUNIT", unit);
            write_fits(&path, &[image]).map(|()| path)
        };
        let Maps { amplitude, figures_nm, downstream_nm } = &self.maps;
        let figure = |(mirror, map)| write(&format!("figure-{mirror}"), "nm", map);
        instrument.aberrations = Some(AberrationMaps {
            span_diameters: figures_nm[0].period,
            amplitude: amplitude.as_ref().map(|map| write("amplitude", "1", map)).transpose()?,
            figures_nm: figures_nm.iter().enumerate().map(figure).collect::<Result<_>>()?,
            downstream_nm: downstream_nm.as_ref().map(|map| write("downstream", "nm", map)).transpose()?,
        });
        Ok(instrument)
    }
}

/// Averages an image with `columns` over squares of this `width`, to second order: it adds width² / 24 times its Laplacian.
fn collect(image: &mut [f64], columns: usize, width: f64) {
    let (points, share) = (image.to_vec(), width * width / 24.0);
    for (stride, length) in [(1, columns), (columns, image.len() / columns)] {
        for at in (0..image.len()).filter(|at| share > 0.0 && (1..length - 1).contains(&(at / stride % length))) {
            image[at] += share * (points[at - stride] - 2.0 * points[at] + points[at + stride]);
        }
    }
}

/// `<stem>-<name>.fits`.
pub(super) fn beside(stem: &Path, name: &str) -> FilePath {
    let mut path = stem.as_os_str().to_owned();
    path.push(format!("-{name}.fits"));
    FilePath::new(path)
}
