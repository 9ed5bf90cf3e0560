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
        /// The stream, such as the spare channel "dm00disp03".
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
}

darkhole_core::register!(MirrorDriver: ImageStream);

impl Plugin for ImageStream {
    type Settings = StreamMirrorSettings;

    fn build(settings: &StreamMirrorSettings, _setup: &Setup) -> Result<Self> {
        if settings.range.0 >= settings.range.1 {
            return Err(Error::input("it is empty").advise("give the least value first").within("range"));
        }
        Ok(Self { stream: Stream::new(&settings.name, settings.folder.as_ref(), true)?, range: settings.range })
    }
}

impl Device for ImageStream {
    fn name(&self) -> String {
        self.stream.name()
    }

    fn open(&mut self, _timeout: Duration) -> Result<()> {
        if self.stream.open()?.header.pixel.greatest.is_finite() {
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
        shared.write(&bytes);
        Ok(())
    }
}
