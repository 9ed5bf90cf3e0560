//! The derivative of the frames' counts by the arrays, and its adjoint. No matrix is formed.

use std::f64::consts::TAU;

use darkhole_core::{Command, Result};
use darkhole_linalg::{Mat, Parallel};
use faer::{c32, c64};

use super::arrays::Port;
use super::chain::{Chain, Path};
use super::exposure::Exposure;
use super::parameters::Parameters;
use super::search::Point;
use crate::Optics;
use crate::drive::Drive;
use crate::jacobian::operator::{Buffer, Footprints, Workspace};
use crate::lanes::{double, single};
use crate::mixture::Images;
use crate::propagation::{Pool, on_both_axes};

/// The grid has at least so many samples to a cycle of the maps' highest frequency, and to a pitch. The cost is that of
/// the full model, so an error of a few percent here only slows the search a little.
const SAMPLES_PER_CYCLE: f64 = 2.1;
const SAMPLES_PER_PITCH: f64 = 2.0;
/// An influence function is cut off where it has fallen to this.
const NEGLIGIBLE_HEIGHT: f32 = 1e-3;

/// The coarsest of the optics' grids that serves maps of up to so many `cycles` across the pupil.
pub(super) fn level(optics: &Optics, cycles: f64) -> usize {
    let pitches = optics.layout.mirrors.iter().map(|mirror| mirror.pitch().recip()).fold(0.0, f64::max);
    let needed =
        (SAMPLES_PER_CYCLE * cycles).max(SAMPLES_PER_PITCH * pitches) * optics.grid.period_m() / optics.diameter_m;
    (0..optics.levels()).rfind(|&level| optics.relays[level].0 as f64 >= needed).unwrap_or(0)
}

pub(super) fn footprints(optics: &Optics, level: usize) -> Vec<Footprints> {
    let relay = optics.relay(level);
    relay.mirrors.iter().map(|stamps| Footprints::new(stamps, relay.grid.size, NEGLIGIBLE_HEIGHT)).collect()
}

/// One frame at one wavelength.
struct View {
    /// Its place among the paths.
    path: usize,
    chain: Chain,
    /// Counts change by Re(slope* × the change of the field).
    slopes: Vec<c32>,
}

struct Frame<'a> {
    exposure: &'a Exposure,
    /// What the mirrors had reached, and that times their strokes.
    command: Command,
    stroked: Vec<f64>,
    /// Empty for a frame that is not used.
    views: Vec<View>,
}

/// Where a map enters.
struct Inlet {
    station: usize,
    /// The map's waves on that station's samples.
    waves: Mat<f64>,
    /// For each path, the change there for each unit of the map. An empty one is 1.
    factors: Vec<Buffer>,
}

pub(super) struct Derivative<'a> {
    parameters: &'a Parameters,
    pub optics: &'a Optics,
    pub level: usize,
    /// The light that it follows, and the contrasts of that.
    pub images: Images,
    pub contrasts: Vec<f64>,
    /// For each band, one for each part of that light.
    pub paths: Vec<Path>,
    mirrors: Vec<Footprints>,
    /// The crosstalk alone.
    crosstalk: Drive,
    inlets: Vec<Inlet>,
    frames: Vec<Frame<'a>>,
    workspaces: Pool<Workspace>,
}

impl<'a> Derivative<'a> {
    pub fn new(
        parameters: &'a Parameters,
        point: &'a Point,
        exposures: &'a [Exposure],
        is_used: &[bool],
    ) -> Result<Self> {
        let Point { bench, optics, .. } = point;
        let (images, layout) = (Images::of_main_light(&bench.instrument, optics)?, &optics.layout);
        let (level, parts) = (level(optics, parameters.harmonics.cycles()), images.parts.len());
        let path = |index: usize| Path::new(&images.parts[index % parts], index / parts, level);
        let (paths, mirrors) = darkhole_linalg::both(
            || (0..layout.bands.len() * parts).map_in_parallel(path),
            || footprints(optics, level),
        );
        let strokes = || {
            (0..layout.mirrors.len()).flat_map(|mirror| layout.mirror_range(mirror).map(move |_| bench.strokes[mirror]))
        };
        let workspaces = Pool::<Workspace>::default();
        let frame = |(number, exposure): (usize, &'a Exposure)| {
            let (command, pointing, band) = (bench.command(exposure), bench.pointing(number), exposure.band);
            let known = point.fields.as_ref().filter(|_| parts == 1).map(|fields| vec![fields[number].clone()]);
            let fields = known.unwrap_or_else(|| images.part_fields(&command, pointing, band));
            let peak_counts = bench.peak_counts(number, exposure);
            let surfaces = optics.relay(level).shape(&optics.heights_nm(&command), &[]);
            let view = |(part, field): (usize, &Vec<c64>)| View {
                path: band * parts + part,
                chain: workspaces.lend(|workspace| paths[band * parts + part].chain(&surfaces, pointing, workspace)),
                slopes: field
                    .iter()
                    .map(|field| single(field * (2.0 * peak_counts * images.weight(part, band))))
                    .collect(),
            };
            let views = fields.iter().enumerate().filter(|_| is_used[number]).map(view).collect();
            let stroked = command.iter().zip(strokes()).map(|(height, stroke)| height * stroke).collect();
            (Frame { exposure, command, stroked, views }, images.contrast(&fields, band))
        };
        let (frames, contrasts): (Vec<_>, Vec<_>) =
            exposures.iter().enumerate().map_in_parallel(frame).into_iter().unzip();
        let inlet = |port: Port| {
            let at = |path: &Path| match port {
                Port::Gains => None,
                Port::Amplitude => Some((path.first_cut().0, path.first_cut().1.clone())),
                Port::Figure(mirror) => Some((1 + mirror, Buffer::default())),
                Port::Downstream => {
                    let per_nm = single(c64::new(0.0, 1e-9 * TAU / path.wavelength_m));
                    Some((path.last_pupil(), path.transmission().times(per_nm)))
                }
            };
            let (stations, factors): (Vec<usize>, _) = paths.iter().map(at).collect::<Option<_>>()?;
            let axis = optics.relay(level).grid.axis(&paths[0].window(stations[0]), optics.diameter_m);
            let waves = axis.waves(parameters.harmonics.terms, parameters.harmonics.period_diameters);
            Some(Inlet { station: stations[0], waves, factors })
        };
        let inlets = parameters.arrays.iter().filter_map(|array| inlet(array.port)).collect();
        let crosstalk = Drive { gains: vec![1.0; layout.actuators()], crosstalk: optics.drive.crosstalk.clone() };
        let contrasts = contrasts.concat();
        Ok(Self { parameters, optics, level, images, contrasts, paths, mirrors, crosstalk, inlets, frames, workspaces })
    }

    fn pixels(&self) -> usize {
        self.optics.layout.camera.pixels()
    }

    pub fn command(&self, frame: usize) -> &Command {
        &self.frames[frame].command
    }

    /// The change of all counts. `of_frame` gives each frame's change: see [`Chain::tangent`]. That is told the path too.
    pub fn counts<C: FnMut(usize, usize, &mut Buffer) -> bool>(
        &self,
        of_frame: impl Fn(usize) -> C + Sync,
    ) -> Vec<f64> {
        let mut counts = vec![0.0; self.frames.len() * self.pixels()];
        let frames = counts.chunks_mut(self.pixels()).zip(&self.frames).enumerate();
        frames.filter(|(_, (_, frame))| !frame.views.is_empty()).map_in_parallel(|(number, (counts, frame))| {
            let mut change = of_frame(number);
            for View { path, chain, slopes } in &frame.views {
                let at_station = |station: usize, buffer: &mut Buffer| change(*path, station, buffer);
                let field = self.workspaces.lend(|workspace| chain.tangent(&self.paths[*path], workspace, at_station));
                for ((counts, slope), field) in counts.iter_mut().zip(slopes).zip(field.unwrap_or_default()) {
                    *counts += (double(*slope).conj() * field).re;
                }
            }
            frame.exposure.filter(counts);
        });
        counts
    }

    /// The change of all counts, for a `change` of all the arrays.
    pub fn product(&self, change: &[f64]) -> Vec<f64> {
        let parts: Vec<&[f64]> = self.parameters.parts().map(|(_, part)| &change[part]).collect();
        let (gains, maps) = (parts[0], &parts[1..]);
        let on_paths = |(inlet, map): (&Inlet, &&[f64])| {
            let map = on_both_axes(inlet.waves.as_ref(), &self.parameters.harmonics.exchanged(map));
            let map = Buffer::from_fn(map.width, |x, y| map.at(x, y).into());
            let mut changes = vec![map; inlet.factors.len()];
            changes.iter_mut().zip(&inlet.factors).for_each(|(change, factor)| change.weigh(factor, false));
            changes
        };
        let maps: Vec<Vec<Buffer>> = self.inlets.iter().zip(maps).map_in_parallel(on_paths);
        self.counts(|frame| {
            let raised: Vec<f64> =
                self.frames[frame].stroked.iter().zip(gains).map(|(height, gain)| height * gain).collect();
            let heights: Vec<c32> = self.crosstalk.heights(&raised).into_iter().map(|nm| single(nm.into())).collect();
            let maps = &maps;
            move |path: usize, station: usize, buffer: &mut Buffer| {
                let Some(inlet) = self.inlets.iter().position(|inlet| inlet.station == station) else { return false };
                match self.mirror_at(station) {
                    Some(mirror) => {
                        self.mirrors[mirror].raise(&heights[self.optics.layout.mirror_range(mirror)], buffer);
                        buffer.add(&maps[inlet][path]);
                    }
                    None => buffer.copy(&maps[inlet][path]),
                }
                true
            }
        })
    }

    pub fn mirror_at(&self, station: usize) -> Option<usize> {
        station.checked_sub(1).filter(|&mirror| mirror < self.mirrors.len())
    }

    /// The transpose of [`Self::product`].
    pub fn adjoint_product(&self, counts: &[f64]) -> Vec<f64> {
        let used: Vec<(&Frame<'_>, &[f64])> =
            self.frames.iter().zip(counts.chunks(self.pixels())).filter(|(frame, _)| !frame.views.is_empty()).collect();
        let shares = used.chunks(used.len().div_ceil(darkhole_linalg::threads()));
        let mut sums: Vec<_> =
            shares.map_in_parallel(|frames| self.workspaces.lend(|workspace| self.send_back(frames, workspace)));
        let (mut gains, mut maps) = sums.swap_remove(0);
        for (more_gains, more_maps) in sums {
            gains.iter_mut().zip(more_gains).for_each(|(sum, more)| *sum += more);
            maps.iter_mut().zip(more_maps).for_each(|(sum, more)| sum.add(&more));
        }
        let terms = |(inlet, map): (&Inlet, &Buffer)| {
            self.parameters.harmonics.exchanged(&on_both_axes(inlet.waves.transpose(), &map.real_part()).values).values
        };
        [vec![gains], self.inlets.iter().zip(&maps).map_in_parallel(terms)].concat().concat()
    }

    /// The adjoint for some frames: for the gains, and for each map on its station's samples.
    fn send_back(&self, frames: &[(&Frame<'_>, &[f64])], workspace: &mut Workspace) -> (Vec<f64>, Vec<Buffer>) {
        let layout = &self.optics.layout;
        let (mut gains, mut overlaps) = (vec![0.0; layout.actuators()], vec![c32::ZERO; layout.actuators()]);
        let mut maps: Vec<Buffer> = self.inlets.iter().map(|inlet| Buffer::zeros(inlet.waves.nrows())).collect();
        for (frame, counts) in frames {
            let mut counts = counts.to_vec();
            frame.exposure.filter(&mut counts);
            for View { path, chain, slopes } in &frame.views {
                let field: Vec<c64> =
                    slopes.iter().zip(&counts).map(|(slope, counts)| double(*slope) * counts).collect();
                chain.adjoint(&self.paths[*path], &field, workspace, |station, buffer| {
                    if let Some(mirror) = self.mirror_at(station) {
                        self.mirrors[mirror].overlaps(buffer, &mut overlaps[layout.mirror_range(mirror)]);
                    }
                    if let Some(inlet) = self.inlets.iter().position(|inlet| inlet.station == station) {
                        buffer.weigh(&self.inlets[inlet].factors[*path], true);
                        maps[inlet].add(buffer);
                    }
                });
                let by_heights =
                    self.crosstalk.transposed(&overlaps.iter().map(|sum| f64::from(sum.re)).collect::<Vec<_>>());
                gains
                    .iter_mut()
                    .zip(by_heights)
                    .zip(&frame.stroked)
                    .for_each(|((sum, by), height)| *sum += by * height);
            }
        }
        (gains, maps)
    }
}
