//! A connection to one device of an INDI server, and what is known of the device's properties.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use darkhole_core::{Error, Result};
use quick_xml::escape::escape;

use super::message::{self, Element};
use crate::hardware::drivers::transient;

const MAX_PROPERTIES: usize = 10_000;

/// Where a device is.
#[derive(Clone)]
pub(super) struct Address {
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) device: String,
    /// A property that it has once it is connected.
    pub(super) property: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum State {
    /// We have asked for a change, and heard nothing yet.
    #[default]
    Asked,
    Idle,
    Ok,
    Busy,
    Alert,
}

#[derive(Default)]
struct Property {
    state: State,
    is_read_only: bool,
    /// Whether it has been busy since our last request to the device.
    has_been_busy: bool,
    values: BTreeMap<String, String>,
    /// How often each of them has changed.
    changes: HashMap<String, u64>,
    /// The least and greatest value of those numbers that have them.
    ranges: HashMap<String, (f64, f64)>,
}

/// A socket whose reads end at a deadline, however slowly the bytes drip in.
struct Socket {
    stream: TcpStream,
    deadline: Instant,
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = self.deadline.checked_duration_since(Instant::now()).filter(|left| !left.is_zero());
        self.stream.set_read_timeout(Some(left.ok_or(io::ErrorKind::TimedOut)?))?;
        self.stream.read(buffer)
    }
}

/// After any error it must be dropped, since it may have stopped in the middle of a message.
pub(super) struct Client {
    socket: BufReader<Socket>,
    device: String,
    properties: HashMap<String, Property>,
    /// The last thing that the device said in words, to explain an alert.
    remark: String,
    /// The last image from the main sensor.
    pub(super) image: Option<Element>,
}

fn lost(cause: io::Error) -> Error {
    transient(format!("the connection to the INDI server failed: {cause}"))
}

impl Client {
    /// Connects to the server, and has it connect to the device. MagAO-X's devices have no `CONNECTION`.
    pub(super) fn connect(address: &Address, timeout: Duration) -> Result<Self> {
        let reach = || {
            let mut attempt = Err(io::ErrorKind::NotFound.into());
            for socket in (address.host.as_str(), address.port).to_socket_addrs()? {
                attempt = attempt.or_else(|_| TcpStream::connect_timeout(&socket, timeout));
            }
            let stream: TcpStream = attempt?;
            stream.set_nodelay(true).and(stream.set_write_timeout(Some(timeout))).map(|()| stream)
        };
        let stream = reach().map_err(|cause: io::Error| {
            transient(format!("cannot reach an INDI server at {}:{}: {cause}", address.host, address.port))
                .advise("start indiserver, or correct `host` and `port`")
        })?;
        let mut client = Self {
            socket: BufReader::with_capacity(1 << 16, Socket { stream, deadline: Instant::now() + timeout }),
            device: address.device.clone(),
            properties: HashMap::new(),
            remark: String::new(),
            image: None,
        };
        client.send(&format!("<getProperties version=\"1.7\" device=\"{}\"/>\n", escape(&address.device)))?;
        client.wait(|client| client.has("CONNECTION") || client.has(&address.property)).map_err(|error| {
            let advice = format!("check that the server has this `device`, with {}", address.property);
            error.advise(advice + "; indi_getprop lists them")
        })?;
        client.switch_on("CONNECTION", "CONNECT")?;
        Ok(client)
    }

    /// Sets one deadline for all the waits that follow.
    pub(super) fn allow(&mut self, time: Duration) {
        self.socket.get_mut().deadline = Instant::now() + time;
    }

    pub(super) fn has(&self, property: &str) -> bool {
        self.properties.contains_key(property)
    }

    pub(super) fn state(&self, property: &str) -> Option<State> {
        self.properties.get(property).map(|property| property.state)
    }

    pub(super) fn is_read_only(&self, property: &str) -> bool {
        self.properties.get(property).is_some_and(|property| property.is_read_only)
    }

    /// The names of a property's members, in alphabetical order.
    pub(super) fn members(&self, property: &str) -> Vec<&str> {
        self.properties.get(property).into_iter().flat_map(|known| known.values.keys().map(String::as_str)).collect()
    }

    pub(super) fn value(&self, property: &str, member: &str) -> Option<&str> {
        self.properties.get(property)?.values.get(member).map(String::as_str)
    }

    pub(super) fn number(&self, property: &str, member: &str) -> Option<f64> {
        message::number(self.value(property, member)?)
    }

    pub(super) fn range(&self, property: &str, member: &str) -> Option<(f64, f64)> {
        self.properties.get(property)?.ranges.get(member).copied()
    }

    pub(super) fn accept_images(&mut self) -> Result<()> {
        self.send(&format!("<enableBLOB device=\"{}\">Also</enableBLOB>\n", escape(&self.device)))
    }

    /// Asks for a change without waiting for it.
    pub(super) fn ask(&mut self, kind: &str, property: &str, members: &[(&str, String)]) -> Result<()> {
        self.remark.clear();
        self.properties.values_mut().for_each(|property| property.has_been_busy = property.state == State::Busy);
        self.properties.get_mut(property).into_iter().for_each(|property| property.state = State::Asked);
        self.send(&message::request(kind, &self.device, property, members))
    }

    /// Turns a switch on, if the device has it and it is off.
    pub(super) fn switch_on(&mut self, property: &str, member: &str) -> Result<()> {
        if self.value(property, member) != Some("Off") {
            return Ok(());
        }
        self.ask("Switch", property, &[(member, "On".to_owned())])?;
        self.settle(property, |client| client.value(property, member) == Some("On"))
    }

    /// Sets numbers, and waits until the device has them.
    pub(super) fn set_numbers(&mut self, property: &str, members: &[(&str, f64)]) -> Result<()> {
        let texts: Vec<_> = members.iter().map(|&(name, value)| (name, value.to_string())).collect();
        self.ask("Number", property, &texts)?;
        let near = |found: f64, wanted: f64| (found - wanted).abs() <= 1e-6 * wanted.abs();
        self.settle(property, |client| {
            members.iter().all(|&(name, wanted)| client.number(property, name).is_some_and(|found| near(found, wanted)))
        })
    }

    /// Waits until the device has answered about a property, is no longer busy with it, and `done` holds.
    pub(super) fn settle(&mut self, property: &str, done: impl Fn(&Self) -> bool) -> Result<()> {
        self.wait(|client| match client.state(property) {
            Some(State::Asked | State::Busy) => false,
            Some(State::Idle | State::Ok) => done(client),
            Some(State::Alert) | None => true,
        })?;
        match self.state(property) {
            Some(State::Alert) => Err(transient(format!("{property} failed{}", self.remark))),
            None => Err(transient(format!("it has no {property}, or was disconnected{}", self.remark))),
            _ => Ok(()),
        }
    }

    /// Waits for work that a momentary switch has started, which only the device's other properties show.
    pub(super) fn settle_beside(&mut self, switch: &str) -> Result<()> {
        let others = |client: &Self| -> Vec<State> {
            let busy = client.properties.iter().filter(|(name, property)| *name != switch && property.has_been_busy);
            busy.map(|(_, property)| property.state).collect()
        };
        self.wait(|client| !others(client).is_empty() && !others(client).contains(&State::Busy)).map_err(|error| {
            error.advise(format!("{switch} is momentary, so another property must be busy until the move ends"))
        })?;
        if others(self).contains(&State::Alert) {
            return Err(transient(format!("the move that {switch} began failed{}", self.remark)));
        }
        Ok(())
    }

    pub(super) fn wait(&mut self, done: impl Fn(&Self) -> bool) -> Result<()> {
        while !done(self) {
            self.receive()?;
        }
        Ok(())
    }

    pub(super) fn changes(&self, property: &str, member: &str) -> u64 {
        self.properties.get(property).and_then(|property| property.changes.get(member)).map_or(0, |&count| count)
    }

    /// Reads all that the server has sent already, so that none of it is mistaken for an answer.
    pub(super) fn catch_up(&mut self) -> Result<()> {
        loop {
            self.socket.get_ref().stream.set_nonblocking(true).map_err(lost)?;
            let waiting = self.socket.fill_buf().map(|bytes| (bytes.len(), bytes.trim_ascii_start().is_empty()));
            self.socket.get_ref().stream.set_nonblocking(false).map_err(lost)?;
            match waiting {
                Ok((length @ 1.., true)) => self.socket.consume(length),
                Ok(_) => self.receive()?,
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => return Ok(()),
                Err(cause) => return Err(lost(cause)),
            }
        }
    }

    fn send(&mut self, text: &str) -> Result<()> {
        self.socket.get_mut().stream.write_all(text.as_bytes()).map_err(lost)
    }

    fn receive(&mut self) -> Result<()> {
        let message = Element::read(&mut self.socket)?;
        if message.attribute("device") != self.device {
            return Ok(());
        }
        if !message.attribute("message").is_empty() {
            self.remark = format!(": {:?}", message.attribute("message").chars().take(300).collect::<String>());
        }
        let name = message.attribute("name").to_owned();
        match message.tag.as_str() {
            "delProperty" if name.is_empty() => self.properties.clear(),
            "delProperty" => drop(self.properties.remove(&name)),
            "setBLOBVector" if name == "CCD1" => self.image = message.members.into_iter().next(),
            "setBLOBVector" => {}
            // Definitions come again whenever any client asks for them, and answer no request.
            tag if tag.starts_with("def") && self.state(&name) == Some(State::Asked) => {}
            tag if tag.starts_with("def") && self.properties.len() < MAX_PROPERTIES => {
                self.properties.entry(name).or_default().update(&message);
            }
            tag if tag.starts_with("set") => {
                self.properties.get_mut(&name).into_iter().for_each(|known| known.update(&message))
            }
            _ => {}
        }
        Ok(())
    }
}

impl Property {
    fn update(&mut self, message: &Element) {
        self.state = match message.attribute("state") {
            "Idle" => State::Idle,
            "Ok" => State::Ok,
            "Busy" => State::Busy,
            "Alert" => State::Alert,
            _ => self.state,
        };
        self.has_been_busy |= self.state == State::Busy;
        if message.tag.starts_with("def") {
            self.is_read_only = message.attribute("perm") == "ro";
        }
        for member in &message.members {
            let name = member.attribute("name");
            let value = member.text.trim();
            if self.values.insert(name.to_owned(), value.to_owned()).is_some_and(|old| old != value) {
                *self.changes.entry(name.to_owned()).or_default() += 1;
            }
            let range = message::number(member.attribute("min")).zip(message::number(member.attribute("max")));
            self.ranges.extend(range.filter(|(low, high)| low < high).map(|range| (name.to_owned(), range)));
        }
    }
}
