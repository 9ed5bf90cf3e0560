//! Cameras and filter wheels behind an INDI server.

mod camera;
mod client;
mod message;
mod wheel;

use std::time::Duration;

use darkhole_core::{Error, Result};

use client::{Address, Client};

/// A device, connected to again after any fault. That also leaves behind whatever the old connection still held.
struct Link {
    address: Address,
    timeout: Duration,
    client: Option<Client>,
}

impl Link {
    fn new(host: &str, port: u16, device: &str) -> Result<Self> {
        if device.trim().is_empty() {
            return Err(Error::input("it is empty").advise("give the name that indi_getprop shows").within("device"));
        }
        let address = Address { host: host.to_owned(), port, device: device.to_owned() };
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
