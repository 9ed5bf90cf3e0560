//! A fit: its verdict, what differs from the recipe, the frames beside the model, and the maps.

use darkhole_core::Layout;
use darkhole_optics::fit::{Figure, Fitted, FrameFit, Summary, Verdict};
use serde_json::{Value, json};

use super::instrument::Cells;
use super::page::Page;
use super::snapshot::Plane;
use crate::figures::with_uncertainty;

const SCRIPT: &str = concat!(include_str!("assets/map.js"), include_str!("assets/fit.js"));
/// The most frames that are shown.
const MOST_FRAMES: usize = 4;

/// The verdict as a sentence, with the figures that it rests on.
pub fn verdict_words(summary: &Summary) -> String {
    let verdict = match summary.verdict {
        Verdict::Good => "The fit is good",
        Verdict::Rough => "The fit is rough",
        Verdict::Failed => "The fit has failed",
    };
    let [change, light] = [summary.misfit.of_change, summary.misfit.of_light].map(percent);
    let (held, frames) = (summary.held_back.len(), summary.frames);
    format!(
        "{verdict}. In the {held} of {frames} frames that were held back, it leaves {change} of the change unexplained, and misses the light by {light} rms."
    )
}

fn percent(share: f64) -> String {
    format!("{:.*}%", usize::from(share < 0.1), 100.0 * share)
}

fn row(figure: &Figure) -> Vec<String> {
    let ([value, uncertainty], [given, _]) =
        (with_uncertainty(figure.value, figure.uncertainty), with_uncertainty(figure.given, figure.uncertainty));
    let remark = match (&figure.confounded_with[..], figure.is_determined) {
        ([], true) => String::new(),
        ([], false) => "these frames hardly show it".to_owned(),
        (others, _) => format!("cannot be separated from {}", others.join(", or ")),
    };
    vec![figure.name.clone(), given, value, uncertainty, remark]
}

/// `name` is that of the frames' file or folder.
pub fn fit_page(name: &str, fitted: &Fitted, layout: &Layout, is_simulated: bool) -> String {
    let summary = &fitted.summary;
    let about = format!("{}{}", verdict_words(summary), if is_simulated { " The frames are simulated." } else { "" });
    let mut page = Page::new("fit", name, &about);
    if let Err(failure) = fitted.check() {
        page.warnings(&[format!("No instrument was written: {}.", failure.advice().unwrap_or_default())]);
    } else {
        let rows = ["Worst first".to_owned()].into_iter().chain(summary.differences.iter().cloned());
        let caption = if summary.differences.is_empty() {
            "Nothing clearly does."
        } else {
            "Each is well beyond its uncertainty."
        };
        page.section("What differs from the recipe", caption, |page| {
            page.table("differences", &rows.map(|row| vec![row]).collect::<Vec<_>>())
        });
    }
    let caption = "The model is as it was before it had the frames that were held back. A residual is over the frame's mean light \
        around it, so noise fills the faint parts.";
    page.section("Frames beside the model", caption, |page| page.figure("frames"));
    if summary.verdict != Verdict::Failed {
        let sizes = summary.maps.iter().map(|map| {
            let [rms, uncertainty] = with_uncertainty(map.rms, map.uncertainty);
            format!("{}: {rms} {} rms, known to {uncertainty}", map.name, map.unit)
        });
        page.section("Aberrations", &format!("Over the beam, {}.", sizes.collect::<Vec<_>>().join("; ")), |page| {
            page.figure("maps")
        });
        let caption = "Real over commanded stroke. An actuator that the light does not reach keeps the recipe's.";
        page.section("Gains", caption, |page| page.figure("gains"));
        let header = ["Setting", "Recipe", "Fitted", "±", ""].map(str::to_owned).to_vec();
        let rows: Vec<Vec<String>> = [header].into_iter().chain(summary.figures.iter().map(row)).collect();
        page.section("Figures", "Each uncertainty is one standard deviation, with all else unknown too.", |page| {
            page.table("figures", &rows)
        });
    }

    let mut frames: Vec<&FrameFit> = fitted.frames.iter().collect();
    frames.sort_by_key(|frame| !frame.is_held_back);
    let maps = summary.maps.iter().map(|map| {
        let (side, cells) = (map.values.len().isqrt(), Cells::new(map.values.len().isqrt(), map.values.len().isqrt()));
        let middle = (side as f64 - 1.0) / 2.0;
        json!({
            "name": map.name.trim_start_matches("the "), "unit": map.unit, "grid": cells.grid((middle, middle), map.diameter_samples),
            "values": Plane::from_iter(cells.means(map.values.iter().copied())),
        })
    });
    let gains = summary.gains.iter().zip(&layout.mirrors).map(|(gains, mirror)| {
        json!({"grid": Cells::new(mirror.width, mirror.height).grid((0.0, 0.0), 1.0), "values": Plane::from_iter(gains.values.iter().copied())})
    });
    let data = json!({
        "name": name,
        "frames": frames.iter().take(MOST_FRAMES).map(|frame| beside_model(frame, layout)).collect::<Vec<_>>(),
        "maps": maps.collect::<Vec<_>>(),
        "gains": gains.collect::<Vec<_>>(),
    });
    page.finish(&data, SCRIPT)
}

fn beside_model(frame: &FrameFit, layout: &Layout) -> Value {
    let (camera, cells) = (&layout.camera, Cells::new(layout.camera.width, layout.camera.height));
    let plane = |values: &[f64]| Plane::from_iter(cells.means(values.iter().copied()));
    json!({
        "number": frame.number, "isHeldBack": frame.is_held_back, "grid": cells.grid(camera.star_pixel, camera.pixels_per_lambda_d),
        "counts": plane(&frame.counts), "model": plane(&frame.model), "residual": plane(&frame.relative_residuals),
    })
}
