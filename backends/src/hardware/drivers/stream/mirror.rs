//! A mirror that another program drives from a stream.

use std::time::Duration;

use darkhole_core::settings::Location;
use darkhole_core::{Error, Plugin, Result, Setup};

use super::Stream;
use crate::hardware::drivers::not_open;
use crate::hardware::{Device, MirrorDriver};

darkhole_core::settings! {
    /// A mirror's ImageStreamIO stream of float or double, which must exist already. Its pixels are the channels.
    pub struct StreamMirrorSettings {
        /// The stream, such as "dm00disp08": a channel that no other program writes to.
        name: String,
        /// The least and greatest value that it may be given, in its own unit.
        range: (f64, f64) => -1e12..=1e12,
        /// Its folder. Default: MILK_SHM_DIR, /milk/shm or /tmp, whichever exists first.
        folder: Option<Location> = None,
    }
}

struct ImageStream {
    stream: Stream,
    range: (f64, f64),
    /// The stream's count of updates, unless another program has written to it.
    updates: u64,
}

darkhole_core::register!(MirrorDriver: ImageStream);

impl Plugin for ImageStream {
    type Settings = StreamMirrorSettings;

    fn build(settings: &StreamMirrorSettings, _setup: &Setup) -> Result<Self> {
        if settings.range.0 >= settings.range.1 {
            return Err(Error::input("it is empty").advise("give the least value first").within("range"));
        }
        Ok(Self {
            stream: Stream::new(&settings.name, settings.folder.as_ref(), true)?,
            range: settings.range,
            updates: 0,
        })
    }
}

impl Device for ImageStream {
    fn name(&self) -> String {
        self.stream.name()
    }

    fn open(&mut self, _timeout: Duration) -> Result<()> {
        let shared = self.stream.open()?;
        self.updates = shared.updates();
        if shared.header.pixel.greatest.is_finite() {
            return Err(Error::device("it holds integers").advise("name a mirror's stream, of float or double"));
        }
        Ok(())
    }

    fn close(&mut self) -> Result<()> {
        self.stream.shared = None;
        Ok(())
    }
}

impl MirrorDriver for ImageStream {
    fn range(&self) -> (f64, f64) {
        self.range
    }

    fn channels(&self) -> usize {
        self.stream.size().0 * self.stream.size().1
    }

    fn send(&mut self, levels: &[f64]) -> Result<()> {
        if levels.len() != self.channels() {
            return Err(not_open());
        }
        // A stream that was made again has a count of its own, and is about to get the whole shape.
        if !self.stream.is_made_again() {
            self.check_held()?;
        }
        let shared = self.stream.current()?;
        // Rounding towards zero keeps a level at the end of the range inside it.
        let single = |level: f64| match level as f32 {
            near if f64::from(near).abs() <= level.abs() => near,
            near => f32::from_bits(near.to_bits() - 1),
        };
        let bytes: Vec<u8> = match shared.header.pixel.bytes {
            4 => levels.iter().flat_map(|&level| single(level).to_le_bytes()).collect(),
            _ => levels.iter().flat_map(|level| level.to_le_bytes()).collect(),
        };
        self.updates = shared.updates().wrapping_add(1);
        shared.write(&bytes);
        Ok(())
    }

    /// Another program's write is reported only once, so that the run's last shape can still be sent.
    fn check_held(&mut self) -> Result<()> {
        if self.stream.is_made_again() {
            return Err(Error::device("it was made again, and has lost the shape").advise("resume the run"));
        }
        let updates = self.stream.current()?.updates();
        if std::mem::replace(&mut self.updates, updates) == updates {
            return Ok(());
        }
        Err(Error::device("another program writes to it")
            .advise("stop that program, or name a channel that nothing else uses"))
    }
}
