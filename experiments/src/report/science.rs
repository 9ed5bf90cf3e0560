//! The part of a run's report that shows its science frames.

use darkhole_folder::science::{Findings, Method, Reduction};
use serde_json::{Value, json};

use super::page::{Page, in_powers_of_ten};
use super::snapshot::Plane;
use crate::Planet;
use crate::planets::FALSE_ALARM_RATE;

/// A sequence with more stars than this shows only the last ones, so that its report stays small.
const MAX_STARS: usize = 8;

/// Adds its sections, if there are `findings`, and gives the data of their figures.
pub fn sections(page: &mut Page, findings: &[Findings]) -> Value {
    if findings.is_empty() {
        return json!([]);
    }
    let header = ["Star", "Frames"].map(str::to_owned).into_iter().chain(PLANET_HEADER.map(str::to_owned)).collect();
    let mut rows: Vec<Vec<String>> = vec![header];
    for found in findings {
        let about = [found.star.to_string(), found.reductions.first().map_or("", |best| words(best.method)).to_owned()];
        rows.extend(found.planets.iter().map(|planet| about.iter().cloned().chain(planet_cells(planet)).collect()));
    }
    let listed = if rows.len() == 1 { "No planet is listed." } else { "Rings mark the planets that it shows." };
    let caption = format!(
        "The mean of each star's science frames, turned back to the sky, and what is left when its light is \
         subtracted. The image that reaches deepest comes first. {listed} The files are in `science/`."
    );
    page.section("The observation", &caption, |page| {
        page.figure("science");
        if rows.len() > 1 {
            page.table("science-planets", &rows);
        }
    });
    let caption = format!(
        "The contrast of a planet that would be found half of the time. Noise and speckles give a star a false one in \
         at most {FALSE_ALARM_RATE} of all runs, as far as they are like those at the same separation."
    );
    page.section("Detection limit", &caption, |page| page.figure("detection-limit"));
    findings[findings.len().saturating_sub(MAX_STARS)..].iter().map(data).collect()
}

/// The columns of [`planet_cells`].
pub const PLANET_HEADER: [&str; 4] = ["x (λ/D)", "y (λ/D)", "Contrast", "Significance"];

pub fn planet_cells(&Planet { position: (x, y), contrast, significance }: &Planet) -> [String; 4] {
    [format!("{x:.2}"), format!("{y:.2}"), in_powers_of_ten(contrast), format!("{significance:.1} σ")]
}

fn words(method: Method) -> &'static str {
    match method {
        Method::Sum => "summed",
        Method::Reference => "less the other stars",
        Method::Roll => "less the other rolls",
        Method::Coherent => "less the coherent light",
    }
}

fn data(Findings { star, sky, reductions, planets }: &Findings) -> Value {
    let reduction = |Reduction { method, image, limits }: &Reduction| json!({"name": method.name(), "words": words(*method), "image": image.iter().copied().collect::<Plane>(), "limits": limits});
    json!({
        "star": star,
        "grid": {"size": [sky.width, sky.height], "centre": sky.star_pixel, "perUnit": sky.pixels_per_lambda_d},
        "reductions": reductions.iter().map(reduction).collect::<Value>(),
        "planets": planets.iter().map(|planet| json!([planet.position.0, planet.position.1, planet.contrast])).collect::<Value>(),
    })
}
