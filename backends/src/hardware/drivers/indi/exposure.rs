//! The exposure of a camera that runs freely, set and read through an INDI property.

use std::time::Duration;

use darkhole_core::Result;

use super::Link;
use super::client::State;
use super::number::Number;
use crate::hardware::drivers::poll;

/// How long a camera gets to report a new exposure, beyond the frame under way. MagAO-X reports once a second, and
/// reports nothing new if the request rounds to the exposure that it has.
const PATIENCE: Duration = Duration::from_secs(3);
/// The relative error of an exposure that has passed through single precision and decimal text.
const PRECISION: f64 = 1e-5;
/// Requested in place of an exposure of 0, where the camera states no least exposure.
const SHORTEST_S: f64 = 1e-6;

darkhole_core::settings! {
    /// The INDI property that holds a camera's exposure, in seconds.
    pub(in crate::hardware::drivers) struct IndiExposure {
        /// The camera's name on the server, such as "camsci1".
        device: String,
        /// The property, or `property.member`. Of one with `target` and `current`, the first is set and the second read.
        property: String = "exptime".to_owned(),
        /// The server's computer.
        host: String = "localhost".to_owned(),
        /// The server's port.
        port: u16 = 7624 => 1..=65535,
    }
}

pub(in crate::hardware::drivers) struct Exposure {
    link: Link,
    number: Number,
    /// The last request, and the exposure that the camera then reported.
    last: Option<(f64, f64)>,
}

impl Exposure {
    pub fn new(settings: &IndiExposure) -> Result<Self> {
        let number = Number::named(&settings.property);
        let link = Link::new(&settings.host, settings.port, &settings.device, &number.property)?;
        Ok(Self { link, number, last: None })
    }

    /// Connects, and gives the exposure.
    pub fn open(&mut self, timeout: Duration) -> Result<f64> {
        (self.link.timeout, self.last) = (timeout, None);
        self.seconds()
    }

    pub fn close(&mut self) {
        self.link.client = None;
    }

    /// The longest that [`Self::set`] waits for a camera whose frames now last `frame_s`.
    pub fn patience(&self, frame_s: f64) -> Duration {
        PATIENCE.min(self.link.timeout) + Duration::from_secs_f64(frame_s.clamp(0.0, 1e6))
    }

    /// The exposure that the camera last reported.
    pub fn seconds(&mut self) -> Result<f64> {
        let number = &self.number;
        let seconds = self.link.with(|client| number.prepare(client), |client| number.value(client))?;
        self.last = self.last.map(|(asked, _)| (asked, seconds));
        Ok(seconds)
    }

    /// How often the camera has reported another exposure. It may have come back to the same one.
    pub fn changes(&self) -> u64 {
        self.link.client.as_ref().map_or(0, |client| self.number.changes(client))
    }

    /// Asks for the nearest exposure within the camera's range, and gives the one that it then has.
    pub fn set(&mut self, seconds: f64) -> Result<f64> {
        let (number, timeout) = (&self.number, self.link.timeout);
        let before = self.link.with(|client| number.prepare(client), |client| number.value(client))?;
        if self.last == Some((seconds, before)) {
            return Ok(before);
        }
        let patience = self.patience(before);
        let after = self.link.with(
            |client| number.prepare(client),
            |client| {
                let (least, greatest) = number.range(client)?.unwrap_or((0.0, f64::INFINITY));
                let wanted = seconds.max(SHORTEST_S).clamp(least, greatest);
                if (wanted - before).abs() <= PRECISION * wanted {
                    return Ok(before);
                }
                client.allow(patience + timeout);
                number.ask(client, wanted)?;
                // The property's state does not show the change: MagAO-X calls the property idle while it still has the
                // old exposure.
                poll(patience, || {
                    client.catch_up()?;
                    let has_failed = matches!(client.state(&number.property), Some(State::Alert) | None);
                    Ok((has_failed || number.value(client)? != before).then_some(()))
                })?;
                client.settle(&number.property, |_| true)?;
                number.value(client)
            },
        )?;
        self.last = Some((seconds, after));
        Ok(after)
    }
}
