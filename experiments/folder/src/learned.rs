//! What a run learned about the bench. It lies beside each command, for a run that starts from that.

use std::path::Path;

use darkhole_core::array::{self, Image};
use darkhole_core::{Layout, Learned, Loop, Result, State};

const CORRECTIONS: &str = "LEARNED";
const UNCERTAINTIES: &str = "LEARNED_RMS";
const MIRRORS: &str = "LEARNED_FOR";
/// The start of the name of each of a fitted model's parameters.
const FIT: &str = "FIT ";
/// The numbers that describe one mirror: its two steps, its centre, and a checksum of its gains.
const DESCRIPTION: usize = 7;
/// A step that differs by more is that of a mirror turned by a degree.
const FOUND_STEP_PITCHES: f64 = 0.02;

/// The mirrors as a recipe describes them. Corrections hold only for the description that they were learned with.
pub struct Mirrors(Vec<f64>);

impl Mirrors {
    /// `gain_files` has each mirror's file of gains, if it names one.
    pub fn new<'a>(layout: &Layout, gain_files: impl Iterator<Item = Option<&'a Path>>) -> Self {
        let mut numbers = Vec::new();
        for (placed, gain_file) in layout.mirrors.iter().zip(gain_files) {
            let gains = gain_file.and_then(|path| std::fs::read(array::split_selector(path).0).ok());
            numbers.extend([placed.column_step, placed.row_step, placed.centre].into_iter().flat_map(<[f64; 2]>::from));
            numbers.push(crc32fast::hash(&gains.unwrap_or_default()).into());
        }
        Self(numbers)
    }

    /// Whether `earlier` describes the same mirrors. Unless `is_exact`, their grids were found from a Jacobian, and
    /// differ a little with the shape that it is about.
    fn are(&self, earlier: &[f64], is_exact: bool) -> bool {
        let is_same = |(then, now): (&[f64; DESCRIPTION], &[f64; DESCRIPTION])| {
            let step = FOUND_STEP_PITCHES * now[0].hypot(now[1]);
            let allowed = if is_exact { [1e-9; DESCRIPTION] } else { [step, step, step, step, 1.0, 1.0, 0.5] };
            (0..DESCRIPTION).all(|place| (then[place] - now[place]).abs() < allowed[place])
        };
        earlier.len() == self.0.len() && earlier.as_chunks().0.iter().zip(self.0.as_chunks().0).all(is_same)
    }

    /// What the command file `start` says of these mirrors, which `is_exact` if they are the recipe's optics. If it
    /// speaks of others, there is a warning instead.
    pub fn read(
        &self,
        start: Option<&Path>,
        layout: &Layout,
        is_exact: bool,
        warnings: &mut Vec<String>,
    ) -> Result<Learned> {
        let images = start.and_then(|path| array::read_all(path).ok()).unwrap_or_default();
        let named = |name| images.iter().find(|image| image.name() == Some(name)).map(|image| image.values());
        let Some(mirrors) = named(MIRRORS) else { return Ok(Learned::default()) };
        let parameter =
            |image: &array::Array| Some((image.name()?.strip_prefix(FIT)?.to_owned(), image.values().to_vec()));
        let fit: State = images.iter().filter_map(parameter).collect();
        // Corrections to a fitted model say nothing of a model that cannot be fitted.
        if self.are(mirrors, is_exact) && (is_exact || fit.is_empty()) {
            let mut learned = Learned::from_numbers(named(CORRECTIONS).unwrap_or_default(), layout)?
                .with_uncertainties(named(UNCERTAINTIES).unwrap_or_default());
            learned.fit = fit;
            return Ok(learned);
        }
        warnings.push(
            "this model places the mirrors or gives their gains differently from the run that `start` names, so it \
             is believed, and what that run learned about them is not added"
                .to_owned(),
        );
        Ok(Learned::default())
    }
}

/// The extensions for a command's file.
pub struct Extensions<'a> {
    corrections: Vec<f64>,
    uncertainties: Vec<f64>,
    fit: State,
    mirrors: &'a Mirrors,
}

impl<'a> Extensions<'a> {
    pub fn new(run: &Loop, mirrors: &'a Mirrors) -> Self {
        let learned = run.learned();
        Self { corrections: learned.to_numbers(), uncertainties: learned.uncertainties(), fit: learned.fit, mirrors }
    }

    /// Whether they have a fitted model, which is many times the size of a command.
    pub fn are_large(&self) -> bool {
        !self.fit.is_empty()
    }

    /// There are none while nothing is learned.
    pub fn images(&self) -> Vec<Image<'_>> {
        let Mirrors(mirrors) = self.mirrors;
        let lists = [(CORRECTIONS, &self.corrections), (UNCERTAINTIES, &self.uncertainties)];
        let lists = lists.into_iter().map(|(name, values)| (name.to_owned(), &values[..]));
        let lists = lists.chain(self.fit.iter().map(|(name, values)| (format!("{FIT}{name}"), values)));
        let mut images: Vec<_> = lists
            .filter(|(_, values)| !values.is_empty())
            .map(|(name, values)| Image::new(&[values.len()], values).named(&name))
            .collect();
        if !images.is_empty() {
            images.insert(1, Image::new(&[mirrors.len() / DESCRIPTION, DESCRIPTION], mirrors).named(MIRRORS));
        }
        images
    }
}
