//! The frames and commands of a run folder or a plain recording, played back to an estimator.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;

use darkhole_core::settings::Location;
use darkhole_core::{
    Backend, Capabilities, Capability, Command, Cue, Error, Layout, Plugin, Purpose, Readout, Recording, Result, Setup,
    Shot, Target, register, settings,
};
use darkhole_folder::{Summary, frame, iteration, recording};

/// A pair's mean may be off by this share of its probe, through the rounding of its commands.
const PAIR_TOLERANCE: f64 = 0.01;

settings! {
    /// Feeds an earlier run's frames and commands to the estimator, so that estimators can be
    /// compared on the same data. The recipe's probes and controller are not used.
    struct ReplaySettings {
        /// The run's folder, or a plain recording. The recipe must have its camera size, mirror sizes and bands.
        run: Location,
    }
}

/// An iteration, with the readouts of its shots in order.
type Turn = (Cue, VecDeque<Readout>);

enum Source {
    /// With the frames up to the end of the start, and of each iteration.
    Folder(Location, Vec<usize>),
    Plain(Vec<Turn>),
}

struct Replay {
    source: Source,
    layout: Layout,
    capabilities: Capabilities,
    /// The readouts of the cued iteration that have yet to be asked for.
    readouts: VecDeque<Readout>,
}

register!(Backend: Replay);

impl Plugin for Replay {
    type Settings = ReplaySettings;

    fn build(settings: &ReplaySettings, setup: &Setup) -> Result<Self> {
        Self::survey(&settings.run, setup.model.layout()).map_err(|error| error.within("run"))
    }
}

impl Replay {
    /// Reads the whole run once, so that a damaged or unsuitable one is refused before it starts.
    fn survey(run: &Location, layout: &Layout) -> Result<Self> {
        let source = if run.is_dir() {
            Summary::read(run)?;
            let iterations = (0..).take_while(|&number| number == 0 || iteration::path(run, number).exists());
            let frames_until = iterations.map(|number| Ok(iteration::read_command(run, number, layout)?.1));
            Source::Folder(run.clone(), frames_until.collect::<Result<_>>()?)
        } else {
            Source::Plain(turns(recording::read(run, layout)?))
        };
        let mut replay =
            Self { source, layout: layout.clone(), capabilities: Capabilities::new(), readouts: VecDeque::new() };
        let (mut fewest_pairs, mut has_singles, mut is_fitting) = (usize::MAX, false, true);
        for iteration in 0..=replay.iterations() {
            let shots = replay.cue(iteration)?.probing;
            // The start has no probes, and nor has a last step back to a darker shape.
            if iteration == 0 || shots.is_empty() {
                continue;
            }
            // A fit begins with two or more pairs, and goes on with single frames. Other estimators can wait for its end.
            let is_single = shots.iter().any(|shot| shot.purpose == Purpose::Single);
            let pairs = pairs_in_each_band(&shots);
            is_fitting &= if iteration == 1 { pairs >= 2 } else { is_single };
            fewest_pairs = fewest_pairs.min(if is_fitting { pairs.max(1) } else { pairs });
            has_singles |= is_single && !is_fitting;
        }
        if replay.is_raw() && fewest_pairs == usize::MAX {
            (fewest_pairs, has_singles) = (0, true);
        }
        replay.readouts.clear();
        replay.capabilities = Capabilities::new()
            .giving((fewest_pairs >= 1).then_some(Capability::PAIRS))
            .giving((fewest_pairs >= 2).then_some(Capability::TWO_PAIRS))
            .needing(has_singles.then_some(Capability::SINGLE_FRAMES));
        Ok(replay)
    }
}

/// The fewest pairs in any band that has some.
fn pairs_in_each_band(shots: &[Shot]) -> usize {
    let pluses = || shots.iter().filter(|shot| matches!(shot.purpose, Purpose::Plus(_)));
    pluses().map(|shot| pluses().filter(|other| other.band == shot.band).count()).min().unwrap_or(0)
}

/// A plain recording's iterations. Frames in a row that lie about one command are one iteration's. Two are a pair about
/// their mean if that is the command of the frame before or after them, or the mean of the two there.
fn turns(frames: Vec<(Shot, Readout)>) -> Vec<Turn> {
    let commands: Vec<Arc<Command>> = frames.iter().map(|(shot, _)| Arc::clone(&shot.command)).collect();
    let mean = |first: usize| Some(&(&**commands.get(first)? + &**commands.get(first + 1)?) * 0.5);
    let centre_of_pair = |first: usize| {
        let (centre, (plus, minus)) = (mean(first)?, (&frames[first].0, &frames[first + 1].0));
        let allowed_nm = PAIR_TOLERANCE * (&*plus.command - &centre).rms_nm();
        let singles =
            [first.wrapping_sub(1), first + 2].map(|at| commands.get(at).map(|command| Command::clone(command)));
        let mut near = singles.into_iter().chain([first.wrapping_sub(2), first + 2].map(mean)).flatten();
        let is_alike = (plus.band, plus.exposure_s) == (minus.band, minus.exposure_s);
        near.find(|other| is_alike && (other - &centre).rms_nm() < allowed_nm)
    };
    let (mut groups, mut next) = (Vec::<(Command, Vec<(Shot, Readout)>)>::new(), 0);
    while let Some(command) = commands.get(next) {
        let pair = centre_of_pair(next);
        let centre = pair.clone().unwrap_or_else(|| Command::clone(command));
        let allowed_nm = PAIR_TOLERANCE * (&**command - &centre).rms_nm();
        if groups.last().is_none_or(|(last, _)| (last - &centre).rms_nm() > allowed_nm) {
            groups.push((centre, Vec::new()));
        }
        let last = groups.len() - 1;
        let number = groups[last].1.iter().filter(|(shot, _)| matches!(shot.purpose, Purpose::Plus(_))).count();
        let purposes =
            if pair.is_some() { vec![Purpose::Plus(number), Purpose::Minus(number)] } else { vec![Purpose::Unprobed] };
        for purpose in purposes {
            let (mut shot, readout) = frames[next].clone();
            (shot.purpose, next) = (purpose, next + 1);
            groups[last].1.push((shot, readout));
        }
    }

    // A turn ends with the unprobed frames that open the next group, and any pairs that are left get one with no step.
    let closing = groups.last().filter(|(_, frames)| frames.iter().any(|(shot, _)| shot.purpose != Purpose::Unprobed));
    let closing = closing.map(|(centre, _)| (centre.clone(), Vec::new()));
    let mut probing = Vec::new();
    let turn = |(centre, mut looks): (Command, Vec<(Shot, Readout)>)| {
        let later = looks.split_off(looks.iter().take_while(|(shot, _)| shot.purpose == Purpose::Unprobed).count());
        let (shots, mut readouts): (Vec<_>, VecDeque<_>) = std::mem::replace(&mut probing, later).into_iter().unzip();
        let (looks, more): (Vec<_>, Vec<_>) = looks.into_iter().unzip();
        readouts.extend(more);
        (Cue::new(shots, centre, looks), readouts)
    };
    groups.into_iter().chain(closing).map(turn).collect()
}

fn turn_in(folder: &Path, frames_until: &[usize], iteration: usize, layout: &Layout) -> Result<Turn> {
    let (command, end) = iteration::read_command(folder, iteration, layout)?;
    let start = frames_until.iter().take(iteration).next_back().copied().unwrap_or(0);
    if end < start {
        let file = iteration::path(folder, iteration);
        return Err(Error::input(format!("{} counts fewer frames than the iteration before", file.display()))
            .advise("copy the run folder again"));
    }
    let (mut shots, readouts): (Vec<Shot>, _) =
        (start..end).map(|number| frame::read(folder, number, layout)).collect::<Result<_>>()?;
    let is_monitor = |shot: &&Shot| shot.purpose == Purpose::Unprobed && *shot.command == command;
    let monitoring = shots.split_off(shots.len() - shots.iter().rev().take_while(is_monitor).count());
    Ok((Cue::new(shots, command, monitoring), readouts))
}

impl Recording for Replay {
    fn iterations(&self) -> usize {
        match &self.source {
            Source::Folder(_, frames_until) => frames_until.len() - 1,
            Source::Plain(turns) => turns.len() - 1,
        }
    }

    fn capabilities(&self) -> Capabilities {
        self.capabilities.clone()
    }

    fn is_raw(&self) -> bool {
        matches!(self.source, Source::Plain(_))
    }

    fn cue(&mut self, iteration: usize) -> Result<Cue> {
        let cue;
        (cue, self.readouts) = match &self.source {
            Source::Folder(folder, frames_until) => turn_in(folder, frames_until, iteration, &self.layout)?,
            Source::Plain(turns) => turns[iteration.min(turns.len() - 1)].clone(),
        };
        Ok(cue)
    }
}

impl Backend for Replay {
    fn set_mirrors(&mut self, _command: &Command) -> Result<()> {
        Ok(())
    }

    fn expose(&mut self, _shot: &Shot) -> Result<Readout> {
        // Only the loop cues a recording. Anything else wants frames of its own choosing.
        self.readouts.pop_front().ok_or_else(|| {
            Error::input("a replay has only the frames that were recorded")
                .advise("use the run's own backend to take new ones")
        })
    }

    /// The frames were taken wherever the recipe's targets say.
    fn check_target(&self, _target: &Target) -> Result<()> {
        Ok(())
    }

    fn recording(&mut self) -> Option<&mut dyn Recording> {
        Some(self)
    }
}
