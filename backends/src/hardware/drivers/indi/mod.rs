//! Cameras, filter wheels and the exposure of a stream's camera, behind an INDI server.

mod camera;
mod client;
#[cfg(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64", target_endian = "little"))]
pub(super) mod exposure;
mod message;
mod number;
mod wheel;

use std::time::Duration;

use darkhole_core::{Error, Result};

use client::{Address, Client};

/// A device that is reconnected after any fault, which also discards the old connection's unread messages.
struct Link {
    address: Address,
    timeout: Duration,
    client: Option<Client>,
}

impl Link {
    fn new(host: &str, port: u16, device: &str, property: &str) -> Result<Self> {
        for (field, name) in [("device", device), ("property", property)] {
            if name.trim().is_empty() {
                return Err(Error::input("it is empty").advise("give the name that indi_getprop shows").within(field));
            }
        }
        let address = Address { host: host.to_owned(), port, device: device.to_owned(), property: property.to_owned() };
        Ok(Self { address, timeout: Duration::ZERO, client: None })
    }

    fn name(&self) -> String {
        format!("the INDI device {:?}", self.address.device)
    }

    /// Does `work` within the time limit. A new connection goes through `prepare` first.
    fn with<T>(
        &mut self,
        prepare: impl FnOnce(&mut Client) -> Result<()>,
        work: impl FnOnce(&mut Client) -> Result<T>,
    ) -> Result<T> {
        let mut client = match self.client.take() {
            Some(client) => client,
            None => {
                let mut client = Client::connect(&self.address, self.timeout)?;
                client.allow(self.timeout);
                prepare(&mut client)?;
                client
            }
        };
        client.allow(self.timeout);
        client.catch_up()?;
        let value = work(&mut client)?;
        self.client = Some(client);
        Ok(value)
    }
}
