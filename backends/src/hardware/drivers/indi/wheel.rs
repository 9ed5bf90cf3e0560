//! An INDI filter wheel.

use std::time::Duration;

use darkhole_core::{Error, Plugin, Result, Setup};

use super::Link;
use super::client::{Client, State};
use super::number::Number;
use crate::hardware::{Device, FilterDriver};

/// MagAO-X works a wheel's slot out from its encoder, so it is not a whole number.
const SLOT_TOLERANCE: f64 = 0.05;

darkhole_core::settings! {
    /// A filter wheel behind an INDI server. Give either `slots` or `names`.
    pub struct IndiWheelSettings {
        /// Its name on the server, such as "Filter Simulator".
        device: String,
        /// The slot of each of the instrument's bands, counted from 1.
        slots: Vec<u16> = Vec::new() => 1..=1000,
        /// The filter of each band, where `property` has a switch for each filter.
        names: Vec<String> = Vec::new(),
        /// The property that turns it, or `property.member`. MagAO-X has "filter" for slots and "filterName" for names,
        /// and SCoOB "stageGoto" for names.
        property: String = "FILTER_SLOT".to_owned(),
        /// The server's computer.
        host: String = "localhost".to_owned(),
        /// The server's port.
        port: u16 = 7624 => 1..=65535,
    }
}

struct IndiWheel {
    link: Link,
    number: Number,
    /// One for each band.
    filters: Vec<Filter>,
}

#[derive(PartialEq)]
enum Filter {
    Slot(f64),
    Name(String),
}

darkhole_core::register!(FilterDriver: IndiWheel);

impl Plugin for IndiWheel {
    type Settings = IndiWheelSettings;

    fn build(settings: &IndiWheelSettings, setup: &Setup) -> Result<Self> {
        let IndiWheelSettings { slots, names, .. } = settings;
        if !slots.is_empty() && !names.is_empty() {
            return Err(Error::input("`slots` chooses the filters too")
                .advise("give only one of them")
                .within("names"));
        }
        let slots = slots.iter().map(|&slot| Filter::Slot(slot.into()));
        let filters: Vec<_> = slots.chain(names.iter().cloned().map(Filter::Name)).collect();
        let bands = setup.model.layout().bands.len();
        if filters.len() != bands || (1..bands).any(|band| filters[..band].contains(&filters[band])) {
            return Err(Error::input(format!("the instrument has {bands} bands"))
                .advise("give each a slot of its own")
                .within(if names.is_empty() { "slots" } else { "names" }));
        }
        let number = Number::named(&settings.property);
        let link = Link::new(&settings.host, settings.port, &settings.device, &number.property)?;
        Ok(Self { link, number, filters })
    }
}

impl Filter {
    fn check_exists(&self, number: &Number, client: &Client) -> Result<()> {
        match self {
            Self::Slot(slot) => match number.range(client)? {
                Some((first, last)) if !(first..=last).contains(slot) => {
                    Err(Error::device(format!("it has slots {first} to {last}, but no slot {slot}"))
                        .advise("correct `slots`"))
                }
                _ => Ok(()),
            },
            Self::Name(name) if matches!(client.value(&number.property, name), Some("On" | "Off")) => Ok(()),
            Self::Name(name) => {
                let (property, members) = (&number.property, client.members(&number.property));
                Err(Error::device(format!("its {property} has no switch {name:?}, but {members:?}"))
                    .advise("correct `names` or `property`"))
            }
        }
    }

    fn is_in_place(&self, number: &Number, client: &Client) -> bool {
        match self {
            Self::Slot(slot) => number.value(client).is_ok_and(|found| (found - slot).abs() <= SLOT_TOLERANCE),
            Self::Name(name) => client.value(&number.property, name) == Some("On"),
        }
    }
}

impl Device for IndiWheel {
    fn name(&self) -> String {
        self.link.name()
    }

    fn open(&mut self, timeout: Duration) -> Result<()> {
        self.link.timeout = timeout;
        let (number, filters) = (&self.number, &self.filters);
        self.link.with(
            |client| number.prepare(client),
            |client| filters.iter().try_for_each(|filter| filter.check_exists(number, client)),
        )
    }

    fn close(&mut self) -> Result<()> {
        self.link.client = None;
        Ok(())
    }
}

impl FilterDriver for IndiWheel {
    fn select(&mut self, band: usize) -> Result<()> {
        let filter = self.filters.get(band).ok_or_else(|| Error::device(format!("there is no band {band}")))?;
        let (number, property) = (&self.number, &self.number.property);
        let turn = |client: &mut Client| {
            // MagAO-X may not answer a request that changes nothing.
            if matches!(client.state(property), Some(State::Idle | State::Ok)) && filter.is_in_place(number, client) {
                return Ok(());
            }
            match filter {
                Filter::Slot(slot) => {
                    number.ask(client, *slot)?;
                    client.settle(property, |client| filter.is_in_place(number, client))
                }
                Filter::Name(name) => press(client, property, name),
            }
        };
        self.link.with(|client| number.prepare(client), turn)
    }
}

/// Turns a filter's switch on, and waits for the wheel. Most switches stay on. A momentary one, as SCoOB's is, goes off
/// again while the wheel still turns.
fn press(client: &mut Client, property: &str, name: &str) -> Result<()> {
    let changes = client.changes(property, name);
    let is_on = |client: &Client, name: &str| client.value(property, name) == Some("On");
    let is_released = |client: &Client| {
        client.changes(property, name) > changes && !client.members(property).iter().any(|name| is_on(client, name))
    };
    client.ask("Switch", property, &[(name, "On".to_owned())])?;
    client.settle(property, |client| is_on(client, name) || is_released(client))?;
    if is_on(client, name) { Ok(()) } else { client.settle_beside(property) }
}
