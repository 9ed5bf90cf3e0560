//! A deformable mirror.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use darkhole_core::array::{self, Array, Image, write_fits};
use darkhole_core::settings::FilePath;
use darkhole_core::{Error, MirrorLayout, Result, choices, settings};

use super::voltages::on_actuators;
use super::{Crosstalk, MirrorVoltages, plane, read};
use crate::propagation::{Placement, Plane, Profile, centred};

/// The widest influence function, in pitches. A wider one is a mistake in its sampling.
const WIDEST_INFLUENCE: f64 = 64.0;
/// How far off centre an influence function may peak. It shifts the phase of the mirror's finest ripple by 0.03 rad.
const MOST_LEAN_PITCHES: f64 = 0.01;

settings! {
    /// A deformable mirror with a square grid of actuators. It is scaled and flipped, then turned, tilted and moved.
    #[derive(PartialEq)]
    pub struct Mirror {
        /// Actuators along each side.
        pub actuators: usize => 1..=256,
        /// The distance between actuators. A recipe with another `model` than `Optics()` may leave it out.
        pub pitch_um: f64 = 0.0 => 0.0..=1e5,
        /// How far ahead of the pupil it lies. Negative: behind it.
        pub distance_to_pupil_mm: f64 = 0.0 => -1e5..=1e5,
        /// The surface that one nanometre on one actuator raises.
        pub influence: Influence = Influence::Gaussian(Gaussian::default()),
        /// The sampling of an influence file, in place of its header's `C2CD_M` / `P2PD_M`.
        pub influence_samples_per_pitch: Option<f64> = None => 1.0..=1000.0,
        /// The (column, row) of the actuator in that file, counted from 0 at the first sample. By default its middle.
        pub influence_centre: Option<(f64, f64)> = None => 0.0..=1e5,
        /// A factor on the influence function's width.
        pub influence_scale: f64 = 1.0 => 0.25..=4.0,
        /// For actuators that fill a circle: its diameter. Places in the grid outside it are empty.
        pub circle_pitches: Option<f64> = None => 1.0..=400.0,
        /// Factors on the pitch from column to column and from row to row, influence function included.
        pub scale: (f64, f64) = (1.0, 1.0) => 0.25..=4.0,
        /// Whether columns run towards −x.
        pub flip_x: bool = false,
        /// Whether rows run towards −y.
        pub flip_y: bool = false,
        /// Its turn from x towards y, influence function included.
        pub rotation_deg: f64 = 0.0 => -720.0..=720.0,
        /// The beam's angles of incidence, whose cosines shorten the mirror along x and along y. Heights stay as they are.
        pub incidence_deg: (f64, f64) = (0.0, 0.0) => -75.0..=75.0,
        /// The (x, y) of its middle from the optical axis.
        pub offset_pitches: (f64, f64) = (0.0, 0.0) => -128.0..=128.0,
        /// An image of each actuator's real stroke over its commanded stroke.
        pub gains: Option<FilePath> = None,
        /// How its actuators move one another.
        pub crosstalk: Vec<Crosstalk> = Vec::new(),
        /// The diameter of a round stop at the mirror, centred on the optical axis.
        pub stop_diameter_mm: Option<f64> = None => 0.01..=1e4,
        /// The greatest height or depth that any actuator may be given.
        pub max_height_nm: Option<f64> = None => 0.01..=1e6,
        /// The greatest difference between actuators that touch at an edge or a corner.
        pub max_neighbour_nm: Option<f64> = None => 0.01..=1e6,
        /// The (column, row) of each actuator that stays at the flat, counted from 0.
        pub dead: Vec<(usize, usize)> = Vec::new(),
        /// Groups of actuators that move as one, each actuator as (column, row).
        pub tied: Vec<Vec<(usize, usize)>> = Vec::new(),
        /// An image that is not 0 at each further dead actuator.
        pub dead_map: Option<FilePath> = None,
        /// An image of further ties: 0 for a free actuator, −1 for a dead one, and one number from 1 up for each group.
        pub tie_map: Option<FilePath> = None,
        /// Its voltages, for limits and commands in volts. Tied actuators then share a voltage, not a height.
        pub voltages: Option<MirrorVoltages> = None,
    }
}

choices! {
    /// The surface that one actuator raises.
    #[derive(PartialEq)]
    pub enum Influence {
        /// coupling^(r²), with r in pitches.
        Gaussian(Gaussian),
        /// An image centred on the actuator, with a peak of about 1.
        File(FilePath),
    }
}

settings! {
    /// A Gaussian influence function.
    #[derive(PartialEq)]
    pub struct Gaussian {
        /// Its height one pitch from the actuator.
        pub coupling: f64 = 0.2 => 0.001..=0.9,
    }
}

impl Mirror {
    pub(crate) fn placement(&self, profile: Arc<Profile>) -> Placement {
        let sign = |flipped| if flipped { -1.0 } else { 1.0 };
        Placement {
            actuators: self.actuators,
            pitch_m: self.pitch_um * 1e-6,
            distance_m: self.distance_to_pupil_mm * 1e-3,
            scale: (self.scale.0 * sign(self.flip_x), self.scale.1 * sign(self.flip_y)),
            foreshortening: (self.incidence_deg.0.to_radians().cos(), self.incidence_deg.1.to_radians().cos()),
            stop_radius_m: self.stop_diameter_mm.map(|diameter_mm| diameter_mm * 0.5e-3),
            rotation_rad: self.rotation_deg.to_radians(),
            offset_pitches: self.offset_pitches,
            influence_scale: self.influence_scale,
            figure_nm: None,
            profile,
        }
    }

    pub(crate) fn profile(&self) -> Result<Profile> {
        match (&self.influence, self.influence_samples_per_pitch) {
            (Influence::Gaussian(_), _) if self.influence_centre.is_some() => {
                Err(Error::input("only an influence file has a centre")
                    .advise("remove it, or name the file in `influence`")
                    .within("influence_centre"))
            }
            (Influence::Gaussian(gaussian), None) => Ok(Profile::Gaussian { coupling: gaussian.coupling }),
            (Influence::Gaussian(_), Some(_)) => Err(Error::input("only an influence file has a sampling")
                .advise("remove it, or name the file in `influence`")
                .within("influence_samples_per_pitch")),
            (Influence::File(path), sampling) => {
                read_influence(path, sampling, self.influence_centre).map_err(|error| error.within("influence"))
            }
        }
    }

    /// Each actuator's gain as the file has it, row by row. It may be blank where none can move.
    pub(super) fn read_gains(&self, layout: &MirrorLayout) -> Result<Vec<f64>> {
        let Some(path) = &self.gains else { return Ok(vec![1.0; self.actuators.pow(2)]) };
        let read = || {
            let file = read(path)?.with_shape(&[self.actuators; 2])?.in_unit("1")?;
            let gains = on_actuators(file.values().to_vec(), layout, &layout.dead)?;
            let greatest = gains.iter().fold(0.0, |most, gain| gain.abs().max(most));
            if !(0.01..=20.0).contains(&greatest) {
                return Err(Error::input(format!("the greatest gain in {} is {greatest}", file.origin()))
                    .advise("give real over commanded stroke, which is near 1"));
            }
            if are_mostly_zero(&gains, layout) {
                let advice = "name a map of ties or of dead actuators in `tie_map` or `dead_map` instead";
                file.doubt("gives most actuators a gain of 0", advice)?;
            }
            Ok(gains)
        };
        read().map_err(|error| error.within("gains"))
    }

    /// Each actuator's gain, which is 0 for one that is dead or absent.
    pub(crate) fn working_gains(&self, layout: &MirrorLayout) -> Result<Vec<f64>> {
        let mut gains = self.read_gains(layout)?;
        layout.absent.iter().chain(&layout.dead).for_each(|&actuator| gains[actuator] = 0.0);
        if gains.iter().all(|&gain| gain == 0.0) {
            return Err(Error::input("no actuator can move").advise("check `circle_pitches`, `dead` and `gains`"));
        }
        Ok(gains)
    }

    /// Its limits and faults. The model fills in where it lies.
    pub(crate) fn layout(&self) -> Result<MirrorLayout> {
        let side = self.actuators;
        let mut layout = MirrorLayout::new(side, side, 0.0);
        layout.max_height_nm = self.max_height_nm.unwrap_or(f64::INFINITY);
        layout.max_neighbour_nm = self.max_neighbour_nm.unwrap_or(f64::INFINITY);
        let radius = self.circle_pitches.map_or(f64::INFINITY, |diameter| diameter / 2.0 + 1e-9);
        let is_absent =
            |actuator: &usize| centred(actuator % side, side).hypot(centred(actuator / side, side)) > radius;
        layout.absent = (0..side * side).filter(is_absent).collect();

        let numbered = |places: &[(usize, usize)], seen: &mut BTreeSet<usize>| -> Result<Vec<usize>> {
            let number = |&(column, row): &(usize, usize)| {
                if column >= side || row >= side || is_absent(&(row * side + column)) {
                    Err(Error::input(format!("this mirror has no actuator at ({column}, {row})"))
                        .advise(format!("give (column, row), each from 0 to {}", side - 1)))
                } else if seen.insert(row * side + column) {
                    Ok(row * side + column)
                } else {
                    Err(Error::input(format!("({column}, {row}) is listed twice")).advise("list it once"))
                }
            };
            places.iter().map(number).collect()
        };
        layout.dead = numbered(&self.dead, &mut BTreeSet::new()).map_err(|error| error.within("dead"))?;
        let mut in_a_group = BTreeSet::new();
        for group in &self.tied {
            if group.len() < 2 {
                return Err(Error::input("a group has fewer than two actuators").advise("remove it").within("tied"));
            }
            layout.tied.push(numbered(group, &mut in_a_group).map_err(|error| error.within("tied"))?);
        }
        self.add_maps(&mut layout, &in_a_group)?;
        if let Some(voltages) = &self.voltages {
            layout.voltages = Some(voltages.read(&layout).map_err(|error| error.within("voltages"))?);
        }
        Ok(layout)
    }

    /// Adds the dead and tied actuators of the maps to those of the lists, of which these are `in_a_group`.
    fn add_maps(&self, layout: &mut MirrorLayout, in_a_group: &BTreeSet<usize>) -> Result<()> {
        let present = layout.actuators() - layout.absent.len();
        // `together` is the most actuators that the marks treat alike.
        let marks = |path: &Option<FilePath>, together: fn(&[(usize, f64)]) -> usize| -> Result<Vec<(usize, f64)>> {
            let Some(path) = path else { return Ok(Vec::new()) };
            let map = read(path)?.with_shape(&[self.actuators; 2])?.in_unit("1")?;
            let marks = on_actuators(map.values().to_vec(), layout, &[])?.into_iter().enumerate();
            let marks: Vec<_> = marks.filter(|(_, mark)| *mark != 0.0).collect();
            if 2 * together(&marks) > present {
                let advice = "a map of those that exist or work is the opposite: name it in `gains`";
                map.doubt(format_args!("marks {} of the {present} actuators", together(&marks)), advice)?;
            }
            Ok(marks)
        };
        let alike = |marks: &[(usize, f64)]| {
            let mut sorted: Vec<f64> = marks.iter().map(|(_, mark)| *mark).collect();
            sorted.sort_by(f64::total_cmp);
            sorted.chunk_by(|a, b| a == b).map(<[f64]>::len).max().unwrap_or(0)
        };
        let dead = marks(&self.dead_map, <[_]>::len).map_err(|error| error.within("dead_map"))?;
        let ties = marks(&self.tie_map, alike).map_err(|error| error.within("tie_map"))?;
        let mut groups = BTreeMap::<i64, Vec<usize>>::new();
        for (actuator, mark) in ties {
            let place = (actuator % self.actuators, actuator / self.actuators);
            let refuse = |what: &str, advice: &str| {
                Err(Error::input(format!("{place:?} {what}")).advise(advice).within("tie_map"))
            };
            if mark.fract() != 0.0 || mark < -1.0 {
                return refuse(
                    &format!("is marked {mark}"),
                    "mark it 0 if free, −1 if dead, or with its group's number",
                );
            }
            if mark > 0.0 && in_a_group.contains(&actuator) {
                return refuse("is also listed in `tied`", "give it once");
            }
            groups.entry(mark as i64).or_default().push(actuator);
        }
        let dead = dead.into_iter().map(|(actuator, _)| actuator).chain(groups.remove(&-1).unwrap_or_default());
        let dead: BTreeSet<usize> = dead.filter(|actuator| !layout.dead.contains(actuator)).collect();
        layout.dead.extend(dead);
        layout.tied.extend(groups.into_values().filter(|group| group.len() > 1));
        Ok(())
    }
}

/// Whether more than half of the actuators that could move have a gain of 0, as in a map of something else.
fn are_mostly_zero(gains: &[f64], layout: &MirrorLayout) -> bool {
    2 * gains.iter().filter(|&&gain| gain == 0.0).count() > gains.len() + layout.absent.len() + layout.dead.len()
}

/// Writes the gains of the mirror with this `number` to `<stem>-gains-<number>.fits`, and gives what names them.
pub(crate) fn gains_file(stem: &Path, number: usize, gains: &[f64], layout: &MirrorLayout) -> Result<FilePath> {
    let mut path = stem.as_os_str().to_owned();
    path.push(format!("-gains-{number}.fits"));
    write_fits(&path, &[Image::new(&[layout.height, layout.width], gains)])?;
    path.push(if are_mostly_zero(gains, layout) { "[as is]" } else { "" });
    Ok(FilePath::new(path))
}

fn read_influence(path: &FilePath, sampling: Option<f64>, centre: Option<(f64, f64)>) -> Result<Profile> {
    let image = read(path)?.two_dimensional()?.in_unit("1").and_then(Array::finite)?;
    let origin = image.origin().to_owned();
    let ratio = |axis: &str| Some(image.number(&format!("C2CD{axis}_M"))? / image.number(&format!("P2PD{axis}_M"))?);
    if sampling.is_none() && ratio("X").zip(ratio("Y")).is_some_and(|(x, y)| (x / y - 1.0).abs() > 1e-6) {
        return Err(Error::input(format!("{origin} has different samplings along x and y"))
            .advise("resample it to square samples"));
    }
    let in_header = || ratio("").or_else(|| ratio("X"));
    let Some(samples_per_pitch) = sampling.or_else(in_header) else {
        return Err(Error::input(format!(
            "{origin} does not give its sampling in `P2PD_M` and `C2CD_M`, or `P2PDX_M` and `C2CDX_M`"
        ))
        .advise("add `influence_samples_per_pitch` to the mirror"));
    };
    let image = plane(image);
    let (least, most) = (image.width.min(image.height) as f64, image.width.max(image.height) as f64);
    if !(samples_per_pitch >= 1.0 && least > samples_per_pitch && most <= WIDEST_INFLUENCE * samples_per_pitch) {
        let shape = format!("{} x {}", image.height, image.width);
        return Err(Error::input(format!("{origin} has {shape} samples at {samples_per_pitch} to a pitch")).advise(
            format!(
                "set `influence_samples_per_pitch` to 1 or more, so that it spans from 1 to {WIDEST_INFLUENCE} pitches"
            ),
        ));
    }
    let peak = image.samples().iter().fold(0.0, |most, height| height.abs().max(most));
    if !(0.1..=10.0).contains(&peak) {
        return Err(Error::input(format!("{origin} peaks at {peak}"))
            .advise("scale it to the surface's height per unit of command, which peaks near 1"));
    }
    let (column, row) = centre.unwrap_or((-centred(0, image.width), -centred(0, image.height)));
    let (top_column, top_row) = top_of(&image, peak);
    let line = format!("`influence_centre: ({top_column:.2}, {top_row:.2})`");
    let (x, y) = (column.round() as usize, row.round() as usize);
    if x >= image.width || y >= image.height || image.at(x, y).abs() < 0.3 * peak {
        let place = if centre.is_some() { "at `influence_centre`" } else { "in its middle" };
        return Err(Error::input(format!("{origin} does not peak {place}")).advise(format!("give the mirror {line}")));
    }
    let lean_pitches = (top_column - column).hypot(top_row - row) / samples_per_pitch;
    if centre.is_none() && lean_pitches > MOST_LEAN_PITCHES {
        let middle = format!("`influence_centre: ({column}, {row})`");
        array::doubt(
            Error::input(format!("{origin} peaks {lean_pitches:.3} pitches from its middle"))
                .advise(format!("give the mirror {line} if the actuator is there, or else {middle}")),
        )?;
    }
    Ok(Profile::Measured { image, samples_per_pitch, centre: (column, row) })
}

/// The (column, row) of the centroid of what stands above half of the `peak`, which noise and wings do not move.
fn top_of(image: &Plane<f64>, peak: f64) -> (f64, f64) {
    let above = || image.values.iter().map(|height| (height.abs() - peak / 2.0).max(0.0)).enumerate();
    let mean = |place: &dyn Fn(usize) -> usize| {
        above().map(|(at, weight)| weight * place(at) as f64).sum::<f64>() / above().map(|it| it.1).sum::<f64>()
    };
    (mean(&|at| at % image.width), mean(&|at| at / image.width))
}
