//! An INDI filter wheel.

use std::time::Duration;

use darkhole_core::{Error, Plugin, Result, Setup};

use super::Link;
use super::client::Client;
use crate::hardware::{Device, FilterDriver};

const SLOT: &str = "FILTER_SLOT";
const VALUE: &str = "FILTER_SLOT_VALUE";

darkhole_core::settings! {
    /// A filter wheel behind an INDI server.
    pub struct IndiWheelSettings {
        /// Its name on the server, such as "Filter Simulator".
        device: String,
        /// The slot of each of the instrument's bands, counted from 1.
        slots: Vec<u16> => 1..=1000,
        /// The server's computer.
        host: String = "localhost".to_owned(),
        /// The server's port.
        port: u16 = 7624 => 1..=65535,
    }
}

struct IndiWheel {
    link: Link,
    slots: Vec<u16>,
}

darkhole_core::register!(FilterDriver: IndiWheel);

impl Plugin for IndiWheel {
    type Settings = IndiWheelSettings;

    fn build(settings: &IndiWheelSettings, setup: &Setup) -> Result<Self> {
        let (slots, bands) = (settings.slots.clone(), setup.model.layout().bands.len());
        if slots.len() != bands || (1..bands).any(|band| slots[..band].contains(&slots[band])) {
            return Err(Error::input(format!("the instrument has {bands} bands"))
                .advise("give each a slot of its own")
                .within("slots"));
        }
        Ok(Self { link: Link::new(&settings.host, settings.port, &settings.device)?, slots })
    }
}

fn prepare(client: &mut Client) -> Result<()> {
    client.wait(|client| client.has(SLOT)).map_err(|error| error.advise("check that the device is a filter wheel"))
}

impl Device for IndiWheel {
    fn name(&self) -> String {
        self.link.name()
    }

    fn open(&mut self, timeout: Duration) -> Result<()> {
        self.link.timeout = timeout;
        let range = self.link.with(prepare, |client| Ok(client.range(SLOT, VALUE)))?;
        let (first, last) = range.unwrap_or((1.0, f64::INFINITY));
        match self.slots.iter().find(|&&slot| !(first..=last).contains(&slot.into())) {
            Some(slot) => {
                Err(Error::device(format!("it has slots {first} to {last}, but no slot {slot}"))
                    .advise("correct `slots`"))
            }
            None => Ok(()),
        }
    }

    fn close(&mut self) -> Result<()> {
        self.link.client = None;
        Ok(())
    }
}

impl FilterDriver for IndiWheel {
    fn select(&mut self, band: usize) -> Result<()> {
        let slot = *self.slots.get(band).ok_or_else(|| Error::device(format!("there is no band {band}")))?;
        self.link.with(prepare, |client| client.set_numbers(SLOT, &[(VALUE, slot.into())]))
    }
}
