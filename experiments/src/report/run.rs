//! The report of one run.

use std::collections::BTreeMap;

use darkhole_core::{Layout, Record};
use rayon::prelude::*;
use serde_json::{Value, json};

use super::page::{Page, in_powers_of_ten, typeset};
use super::science::{self, PLANET_HEADER, planet_cells};
use super::snapshot::{Snapshot, Window};
use super::thinned;
use crate::folder::{figure_or_limit, read_planets};
use crate::{Planet, RunFolder, Status, Summary, figures};

const SCRIPT: &str = concat!(
    include_str!("assets/map.js"),
    include_str!("assets/limit.js"),
    include_str!("assets/live.js"),
    include_str!("assets/science.js"),
    include_str!("assets/run.js")
);
/// In the page of a run that may yet go on, which therefore looks for news.
pub const LIVE_MARK: &str = "<p id=\"live\" hidden></p>\n";
/// A long or large run shows only some of its iterations, so that its report stays quick and small.
const MAX_SNAPSHOTS: usize = 120;
const SNAPSHOT_BYTES: usize = 4_000_000;
const MAX_CURVE_POINTS: usize = 2000;
const MAX_PLANETS: usize = 100;

/// The pictures of a report, by iteration.
pub type Snapshots = BTreeMap<usize, Snapshot>;

/// The report of a run as far as it has come. What cannot be read becomes a warning in it.
pub fn run_page(folder: &RunFolder) -> String {
    page_of(folder, &mut Snapshots::new(), false)
}

/// The same, without reading again the snapshots that are `known` from the last page. `is_going_on` if the run itself
/// asks.
pub fn page_of(folder: &RunFolder, known: &mut Snapshots, is_going_on: bool) -> String {
    let (summary, layout, history) = (folder.summary(), folder.layout(), folder.history());
    let window = Window::around_the_hole(layout);
    let chosen = thinned(history.len(), MAX_SNAPSHOTS.min(SNAPSHOT_BYTES / Snapshot::most_bytes(layout, &window)));
    // The last one's image may have come with the next iteration's frames.
    known.pop_last();
    known.retain(|iteration, _| chosen.binary_search(iteration).is_ok());
    let unread = chosen.par_iter().filter(|iteration| !known.contains_key(iteration));
    let read: Vec<_> = unread.map(|&iteration| (iteration, Snapshot::read(folder, &window, iteration))).collect();

    let standing = standing(summary).filter(|_| !is_going_on);
    let mut warnings: Vec<_> = standing.into_iter().chain(summary.warnings.iter().cloned()).collect();
    if let Some(error) = read.iter().find_map(|(_, snapshot)| snapshot.as_ref().err()) {
        warnings.push(format!("iterations whose files cannot be read have no pictures: {}", error.message()));
    }
    known.extend(read.into_iter().filter_map(|(iteration, snapshot)| Some((iteration, snapshot.ok()?))));
    let (snapshots, planets) = (known.values().collect::<Vec<_>>(), read_planets(folder.path(), MAX_PLANETS));
    let findings = darkhole_folder::science::read(folder.path()).unwrap_or_else(|error| {
        warnings.push(format!("what the science frames show cannot be read: {}", error.message()));
        Vec::new()
    });

    let mut page = Page::new("run", &summary.name, &about(folder));
    if summary.status != Status::Finished {
        page.markup(LIVE_MARK);
    }
    page.tiles(&tiles(folder));
    page.warnings(&warnings);
    let science = science::sections(&mut page, &findings);
    if !snapshots.is_empty() {
        page.markup(include_str!("assets/slider.html"));
        let caption = "The camera with no probe on the mirrors, with the dark hole outlined. Pixels that noise has \
                       made negative take the darkest colour, and missing ones are grey.";
        page.section("The dark hole", caption, |page| page.figure("dark-hole"));
    }
    if let Some(last) = history.last() {
        limit_section(&mut page, summary, last);
        let caption = "Every frame counts, probed or not. Frames measure all the light, and the estimate is of its \
                       coherent part, or of the recipe's mixture. Shading marks a β-bump, with which the controller \
                       brightens the hole on purpose. Consistency is the normalised innovation squared: 1 for a \
                       consistent filter, and more for an overconfident one.";
        let first = &history[0];
        let measuring = format!(" The first {} frames measured the model, and are not drawn.", first.frames);
        let caption = caption.to_owned() + if first.probe_frames > 0 { &measuring } else { "" };
        page.section("What it cost", &caption, |page| page.figure("contrast"));
    }
    if !snapshots.is_empty() {
        page.section("The mirrors", "Each actuator's surface height, from the flat.", |page| page.figure("mirrors"));
    }
    if snapshots.iter().any(|snapshot| snapshot.has_estimate()) {
        let caption = "The star's field in the dark hole, and how well it is known. The variance of a consistent \
                       estimator is as large as its squared error.";
        page.section("The estimate", caption, |page| page.figure("estimate"));
    }
    if snapshots.iter().any(|snapshot| snapshot.has_incoherent_light()) {
        incoherent_section(&mut page, &planets);
    }
    let recipe = folder.recipe_text().unwrap_or_else(|error| error.to_string());
    page.section("The recipe", &recipe_caption(summary), |page| page.listing(&recipe));

    let data = json!({
        "name": summary.name,
        "isRunning": summary.status == Status::Running,
        "history": curves(history, chosen),
        "camera": window.describe(&layout.camera),
        "hole": layout.hole.iter().map(|pixel| pixel.index).collect::<Vec<_>>(),
        "mirrors": layout.mirrors.iter().map(|mirror| [mirror.width, mirror.height]).collect::<Vec<_>>(),
        "phaseWavelengthNm": layout.bands[layout.bands.len() / 2].wavelength_nm,
        "light": summary.light,
        "isMixture": !summary.mixture.is_empty(),
        "planets": planets.iter().map(|planet| json!([planet.position.0, planet.position.1, planet.contrast, planet.significance])).collect::<Value>(),
        "science": science,
        "snapshots": snapshots,
    });
    page.finish(&data, SCRIPT)
}

/// Why the run is not finished, if it is not.
fn standing(summary: &Summary) -> Option<String> {
    let what = match summary.status {
        Status::Finished => return None,
        Status::Running => "the run is unfinished: it is still going on, or it was killed",
        Status::Interrupted => "the run was interrupted, and `darkhole resume` continues it",
        _ => "the run failed",
    };
    let reason = summary.reason.as_ref().filter(|_| summary.status == Status::Failed);
    Some(reason.map_or_else(|| what.to_owned(), |reason| format!("{what}: {reason}")))
}

fn about(folder: &RunFolder) -> String {
    let Layout { bands, mirrors, hole, .. } = folder.layout();
    let is_simulated = folder.history().iter().any(|record| record.contrast_true.is_some());
    let wavelengths: Vec<_> = bands.iter().map(|band| band.wavelength_nm.to_string()).collect();
    let sizes: Vec<_> = mirrors.iter().map(|mirror| format!("{} × {}", mirror.width, mirror.height)).collect();
    format!(
        "{}{} nm · {} actuators · {} dark-hole pixels · seed {}",
        if is_simulated { "Simulated · " } else { "" },
        wavelengths.join(", "),
        sizes.join(" and "),
        hole.len(),
        folder.summary().seed
    )
}

fn tiles(folder: &RunFolder) -> Vec<[String; 3]> {
    let (summary, history) = (folder.summary(), folder.history());
    let first = history.first().and_then(|record| {
        Some(figures::measurement((record.contrast_measured?, record.measured_uncertainty), record.is_saturated))
    });
    let all_light = |name: &str, known: Option<(String, &str)>| {
        let Some((figure, kind)) = known else { return [name, "unknown", ""].map(str::to_owned) };
        let figure = typeset(&figure);
        match figure.split_once(" ± ") {
            Some((value, uncertainty)) => {
                [name.to_owned(), value.to_owned(), format!("± {uncertainty}, all light, {kind}")]
            }
            None => [name.to_owned(), figure, format!("all light, {kind}")],
        }
    };
    let ending = match (summary.status, summary.reason.as_deref()) {
        (Status::Finished, Some("contrast")) => "until it reached its contrast".to_owned(),
        (Status::Finished, Some("frames")) => "until its frames ran out".to_owned(),
        (Status::Finished, Some("seconds")) => "until its time ran out".to_owned(),
        (status, _) => format!("{status:?}").to_lowercase(),
    };
    let score = history.last().and_then(|last| scores(summary, last).next());
    let throughput = |[flat, last]: [f64; 2]| {
        let note = format!("from {:.1}% with flat mirrors, modelled", 100.0 * flat);
        ["Planet throughput".to_owned(), format!("{:.1}%", 100.0 * last), note]
    };
    let probed = format!("{} with a probe on", summary.probe_frames);
    let kind = if history.is_empty() { "before the first iteration" } else { &probed };
    let time = |seconds: f64| ["Time".to_owned(), duration(seconds), "of exposures and overheads".to_owned()];
    let tiles = [
        Some(all_light("First contrast", first)),
        Some(all_light("Last contrast", figures::all_light(summary))),
        summary.throughput.map(throughput),
        score.map(|(_, figure, kind)| ["Scoring region".to_owned(), figure, kind.to_owned()]),
        Some(["Frames".to_owned(), summary.frames.to_string(), kind.to_owned()]),
        summary.seconds.filter(|_| !history.is_empty()).map(time),
        Some(["Iterations".to_owned(), summary.iterations.to_string(), ending]),
    ];
    tiles.into_iter().flatten().collect()
}

fn duration(seconds: f64) -> String {
    match seconds {
        ..100.0 => format!("{seconds:.1} s"),
        ..6000.0 => format!("{:.1} min", seconds / 60.0),
        _ => format!("{:.1} h", seconds / 3600.0),
    }
}

fn estimated_light(summary: &Summary) -> &'static str {
    if summary.mixture.is_empty() { "Coherent light" } else { "The mixture of starlight" }
}

/// What is known of the scoring region: which light, its contrast, and how it is known.
fn scores(summary: &Summary, record: &Record) -> impl Iterator<Item = (&'static str, String, &'static str)> {
    // The region's own noise is not recorded, and is no less than the whole hole's.
    let measured = record.score_measured.map(|score| {
        let (figure, kind) = figures::measurement((score, record.measured_uncertainty), record.is_saturated);
        ("All light", typeset(&figure), kind)
    });
    let others = [
        (estimated_light(summary), record.score_estimated, "estimated"),
        ("The star's light", record.score_true, "simulated"),
    ];
    measured
        .into_iter()
        .chain(others.into_iter().filter_map(|(light, score, kind)| Some((light, in_powers_of_ten(score?), kind))))
}

fn recipe_caption(summary: &Summary) -> String {
    let own = summary.own_parts.iter().map(|role| format!(" A program's own {role} took the place of this one's."));
    own.fold("Every setting, defaults included.".to_owned(), |caption, remark| caption + &remark)
}

/// The history by columns. A long one is thinned, but keeps the rows in `shown`.
fn curves(history: &[Record], shown: Vec<usize>) -> Value {
    let mut rows = [thinned(history.len(), MAX_CURVE_POINTS), shown].concat();
    rows.sort_unstable();
    rows.dedup();
    let column = |cell: fn(&Record) -> Value| rows.iter().map(|&row| cell(&history[row])).collect::<Value>();
    json!({
        "iteration": column(|record| record.iteration.into()),
        "stage": column(|record| record.stage.into()),
        "frames": column(|record| record.frames.into()),
        "firstFrame": history.first().filter(|first| first.probe_frames > 0).map_or(0, |first| first.frames),
        "measured": column(|record| record.contrast_measured.into()),
        "look": column(look),
        "estimated": column(|record| record.contrast_estimated.into()),
        "true": column(|record| record.contrast_true.into()),
        "scoreMeasured": column(|record| record.score_measured.into()),
        "scoreEstimated": column(|record| record.score_estimated.into()),
        "scoreTrue": column(|record| record.score_true.into()),
        "consistency": column(|record| record.consistency.into()),
        "predictedChange": column(|record| record.change_predicted.into()),
        "measuredChange": column(|record| record.change_measured.into()),
        "correlation": column(|record| record.change_correlation.into()),
        "isExcursion": column(|record| record.is_excursion.into()),
        "isReturn": column(|record| record.is_return.into()),
    })
}

/// A row's measurement as a picture's title gives it: the words before a figure, and that figure.
fn look(record: &Record) -> Value {
    let Some(contrast) = record.contrast_measured else { return Value::Null };
    match figure_or_limit((contrast, record.measured_uncertainty)) {
        (figure, _) if record.is_saturated => json!(["measured >", figure]),
        (figure, true) => json!(["measured <", figure]),
        (figure, false) => json!(["measured", figure]),
    }
}

fn limit_section(page: &mut Page, summary: &Summary, last: &Record) {
    let (light, truth) = (figures::all_light(summary), "The star's light");
    let uncertain =
        summary.estimated_uncertainty.map(|part| format!(", with {} of uncertainty", in_powers_of_ten(part)));
    let figures = [
        light.map(|(figure, kind)| ["All light".to_owned(), typeset(&figure), kind.to_owned()]),
        summary.contrast_estimated.map(|contrast| {
            [
                estimated_light(summary).to_owned(),
                in_powers_of_ten(contrast),
                format!("estimated{}", uncertain.unwrap_or_default()),
            ]
        }),
        summary.contrast_true.map(|contrast| [truth.to_owned(), in_powers_of_ten(contrast), "simulated".to_owned()]),
    ];
    let is_running = summary.status == Status::Running;
    let header =
        [if is_running { "So far" } else { "At the end" }, "Mean contrast", "How it is known"].map(str::to_owned);
    let scored = scores(summary, last)
        .map(|(light, figure, kind)| [format!("{light} in the scoring region"), figure, kind.to_owned()]);
    let part = |(cause, contrast): (&String, &f64)| {
        let name = if cause == "mean" { "Its mean field".to_owned() } else { format!("Its spread from {cause}") };
        [name, in_powers_of_ten(*contrast), "estimated".to_owned()]
    };
    let [all, estimated, simulated] = figures;
    let mut parts: Vec<_> = summary.mixture.iter().collect();
    parts.sort_by_key(|(cause, _)| *cause != "mean");
    let figures = all.into_iter().chain(estimated).chain(parts.into_iter().map(part)).chain(simulated);
    let rows: Vec<_> = [header].into_iter().chain(figures).chain(scored).map(Vec::from).collect();
    let unknown = if is_running { "That is not known yet." } else { "This run has not recorded what limits its hole." };
    let sentence = summary.diagnosis.as_deref().unwrap_or(unknown);
    page.section("What limits the hole", sentence, |page| {
        page.figure("limit");
        page.table("light", &rows);
    });
}

fn incoherent_section(page: &mut Page, planets: &[Planet]) {
    let found = if planets.is_empty() { "No candidate planet is listed." } else { "Rings mark the last candidates." };
    let header = ["Candidate"].into_iter().chain(PLANET_HEADER).map(str::to_owned).collect();
    let row =
        |(number, planet): (usize, _)| [(number + 1).to_string()].into_iter().chain(planet_cells(planet)).collect();
    let rows: Vec<Vec<String>> = [header].into_iter().chain(planets.iter().enumerate().map(row)).collect();
    let caption = format!("Light that does not interfere with the star's. {found}");
    page.section("Incoherent light and planets", &caption, |page| {
        page.figure("incoherent");
        if !planets.is_empty() {
            page.table("planets", &rows);
        }
    });
}
