//! A number of a device that a recipe names, as `property` or `property.member`.

use darkhole_core::{Error, Result};

use super::client::Client;

/// MagAO-X's numbers have these two members: what is asked for, and what the device has.
const TARGET: &str = "target";
const CURRENT: &str = "current";

pub(super) struct Number {
    pub(super) property: String,
    member: Option<String>,
}

impl Number {
    pub(super) fn named(name: &str) -> Self {
        let (property, member) =
            name.split_once('.').map_or((name, None), |(property, member)| (property, Some(member)));
        Self { property: property.to_owned(), member: member.map(str::to_owned) }
    }

    /// Waits until the device has defined the property.
    pub(super) fn prepare(&self, client: &mut Client) -> Result<()> {
        let advice = format!("check that the device has the property {}; indi_getprop lists them", self.property);
        client.wait(|client| client.has(&self.property)).map_err(|error| error.advise(advice))
    }

    /// The member to set, and the member to read back.
    fn members(&self, client: &Client) -> Result<(String, String)> {
        let members = client.members(&self.property);
        let wanted = match (self.member.as_deref(), &members[..]) {
            (None, &[only]) => only,
            (named, _) => named.unwrap_or(TARGET),
        };
        if client.number(&self.property, wanted).is_none() {
            return Err(Error::device(format!("its {} has no number {wanted}, but {members:?}", self.property))
                .advise("name a number as `property.member`"));
        }
        let read = if wanted == TARGET && members.contains(&CURRENT) { CURRENT } else { wanted };
        Ok((wanted.to_owned(), read.to_owned()))
    }

    /// What the device says that it has.
    pub(super) fn value(&self, client: &Client) -> Result<f64> {
        let (_, read) = self.members(client)?;
        let value = client.number(&self.property, &read);
        value.ok_or_else(|| Error::device(format!("its {}.{read} is not a number", self.property)))
    }

    /// How often that has changed.
    #[allow(dead_code, reason = "only streams ask, and only some systems have them")]
    pub(super) fn changes(&self, client: &Client) -> u64 {
        self.members(client).map_or(0, |(_, read)| client.changes(&self.property, &read))
    }

    /// The least and greatest value that may be asked for, if the device says.
    pub(super) fn range(&self, client: &Client) -> Result<Option<(f64, f64)>> {
        Ok(client.range(&self.property, &self.members(client)?.0))
    }

    /// Asks for a value without waiting for it.
    pub(super) fn ask(&self, client: &mut Client, value: f64) -> Result<()> {
        let (member, _) = self.members(client)?;
        client.ask("Number", &self.property, &[(&member, value.to_string())])
    }
}
