//! From a run's science frames to its planets and its detection limits, as `docs/observing.md` describes it.

mod sky;
mod visit;

use std::collections::BTreeMap;

use darkhole_core::{Model, Record, Result, memory};
use darkhole_folder::frame;
use darkhole_folder::science::{Cube, Findings, Method, Reduction, Writer};

use crate::planets::{FALSE_ALARM_RATE, Search};
use crate::{RunFolder, throughput};
use sky::Sky;
use visit::Visit;

/// The cube's image of a source reaches this far, in λ₀/D: past the second dark ring of Airy's pattern.
const PSF_RADIUS: f64 = 2.5;

/// Writes the folder's `science/`, and gives what its user should know. `diameter_m` is the
/// telescope's.
pub(crate) fn write_products(folder: &RunFolder, model: &dyn Model, diameter_m: Option<f64>) -> Result<Option<String>> {
    let (layout, history) = (model.layout(), folder.history());
    let frames = history.last().map_or(0, |last| last.science_frames);
    // A growing list may take twice its length.
    let has_room =
        2.0 * (frames * size_of::<f32>()) as f64 * (layout.camera.pixels() as f64) < memory::available_bytes();
    let (mut visits, mut cubes) = (Vec::<Visit>::new(), BTreeMap::<usize, Cube>::new());
    for (number, is_late) in frames_of_science_stages(history) {
        let Some(frame) = frame::read_science(folder.path(), number, layout)? else { continue };
        let image = frame.image(&layout.camera);
        let place = visits.iter().position(|visit| visit.is_of(&frame.shot)).unwrap_or(visits.len());
        if place == visits.len() {
            visits.push(Visit::new(&frame.shot, layout));
        }
        visits[place].add(&frame, &image, is_late, layout);
        let cube = cubes.entry(frame.shot.star).or_default();
        if has_room {
            cube.contrast.extend(image.iter().map(|&contrast| contrast as f32));
            cube.numbers.push(number as f64);
            cube.rolls_deg.push(frame.shot.roll_deg);
            cube.wavelengths_nm.push(layout.bands[frame.shot.band].wavelength_nm);
            cube.exposures_s.push(frame.shot.exposure_s);
        }
    }

    let (writer, (side, psf)) = (Writer::create(folder.path(), layout, diameter_m)?, psf(model));
    for (&star, cube) in &cubes {
        writer.sums(star, &visits.iter().filter(|visit| visit.star == star).map(Visit::sum).collect::<Vec<_>>())?;
        if has_room {
            writer.cube(star, cube, (side, &psf))?;
        }
    }
    // A hole of a few pixels may leave none on the sky.
    let all = cubes.keys().map(|&star| findings(star, &visits, model)).filter(|found| !found.reductions.is_empty());
    writer.findings(&all.collect::<Vec<_>>())?;
    Ok((!has_room)
        .then(|| "the science frames do not fit into memory, so they have no cube; they are in `frames/`".into()))
}

/// The numbers of the frames of each stage that has science frames, and whether each is in that stage's second half.
fn frames_of_science_stages(history: &[Record]) -> Vec<(usize, bool)> {
    let (mut frames, mut before) = (Vec::new(), &Record::default());
    for last in history.chunk_by(|a, b| a.stage == b.stage).filter_map(<[_]>::last) {
        if last.science_frames > before.science_frames {
            frames
                .extend((before.frames..last.frames).map(|number| (number, 2 * number >= before.frames + last.frames)));
        }
        before = last;
    }
    frames
}

/// The side of a square, and on it each band's image of a source in the middle of the hole. It is zero beyond the hole.
fn psf(model: &dyn Model) -> (usize, Vec<f64>) {
    let (layout, scale) = (model.layout(), model.layout().camera.pixels_per_lambda_d);
    let (middle, reach) = (throughput::middle(layout).unwrap_or_default(), (PSF_RADIUS * scale).ceil());
    let side = 2 * reach as usize + 1;
    let mut stamps = vec![0.0; layout.bands.len() * side * side];
    for (stamp, image) in stamps.chunks_mut(side * side).zip(model.point_source(middle).chunks(layout.hole.len())) {
        for (pixel, &light) in layout.hole.iter().zip(image) {
            let offset =
                [pixel.position.0 - middle.0, pixel.position.1 - middle.1].map(|along| (along * scale).round());
            if offset.iter().all(|pixels| pixels.abs() <= reach) {
                stamp[(offset[1] + reach) as usize * side + (offset[0] + reach) as usize] = light;
            }
        }
    }
    (side, stamps)
}

/// Searches a star's frames by each method that they allow. Its planets are those of the method that reaches deepest,
/// so the methods share the rate of false alarms.
fn findings(star: usize, visits: &[Visit], model: &dyn Model) -> Findings {
    let sky = Sky::new(star, visits, model.layout());
    let combinations: Vec<_> = Method::ALL.into_iter().filter_map(|method| sky.combination(method)).collect();
    let false_alarm_rate = FALSE_ALARM_RATE / combinations.len() as f64;
    let mut searched = Vec::new();
    for combination in &combinations {
        let source = |position| combination.source(model, position);
        let search = Search::of(combination.scene(&source, false_alarm_rate));
        let reduction = Reduction { method: combination.method, image: combination.image(), limits: search.limits() };
        searched.push((reduction, search.planets()));
    }
    let depth = |reduction: &Reduction| reduction.median_limit().unwrap_or(f64::INFINITY);
    searched.sort_by(|a, b| depth(&a.0).total_cmp(&depth(&b.0)));
    let planets = searched.first().map(|(_, planets)| planets.clone()).unwrap_or_default();
    Findings {
        star,
        sky: sky.grid().clone(),
        reductions: searched.into_iter().map(|(reduction, _)| reduction).collect(),
        planets,
    }
}
