//! INDI's wire format: a run of XML elements, each with at most one level of children.

use std::io::BufRead;

use darkhole_core::{Error, Result};
use quick_xml::Reader;
use quick_xml::escape::{escape, resolve_predefined_entity};
use quick_xml::events::{BytesStart, Event};

use crate::hardware::drivers::{overdue, transient};

/// Room for a frame of 150 million 16-bit pixels in base64.
const MAX_MESSAGE_BYTES: u64 = 512 << 20;
const MAX_MEMBERS: usize = 10_000;
const MAX_ATTRIBUTES: usize = 64;

#[derive(Debug, Default)]
pub(super) struct Element {
    pub(super) tag: String,
    attributes: Vec<(String, String)>,
    pub(super) text: String,
    pub(super) members: Vec<Element>,
}

impl Element {
    /// An attribute, or nothing if it is absent.
    pub(super) fn attribute(&self, name: &str) -> &str {
        self.attributes.iter().find(|(key, _)| key == name).map_or("", |(_, value)| value)
    }

    fn start(tag: &BytesStart<'_>) -> Result<Self> {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let mut attributes = Vec::new();
        for attribute in tag.attributes().take(MAX_ATTRIBUTES) {
            let attribute = attribute.map_err(garbled)?;
            // Drivers put bare ampersands and other code pages into their labels and messages.
            let value = attribute.unescape_value().map_or_else(|_| text(&attribute.value), Into::into);
            attributes.push((text(attribute.key.as_ref()), value));
        }
        Ok(Self { tag: text(tag.name().as_ref()), attributes, ..Self::default() })
    }

    /// The next whole message.
    pub(super) fn read(source: impl BufRead) -> Result<Self> {
        let mut reader = Reader::from_reader(source.take(MAX_MESSAGE_BYTES));
        reader.config_mut().allow_dangling_amp = true;
        let (mut open, mut buffer) = (Vec::<Self>::new(), Vec::new());
        loop {
            buffer.clear();
            let mut append = |text: &str| open.last_mut().into_iter().for_each(|element| element.text.push_str(text));
            let finished = match reader.read_event_into(&mut buffer).map_err(broken)? {
                Event::Text(text) => {
                    append(&String::from_utf8_lossy(&text));
                    None
                }
                Event::GeneralRef(name) => {
                    append(resolve_predefined_entity(&String::from_utf8_lossy(&name)).unwrap_or("?"));
                    None
                }
                Event::Start(_) | Event::Empty(_) if open.len() == 2 => {
                    return Err(garbled("elements nest too deeply"));
                }
                Event::Start(tag) => {
                    open.push(Self::start(&tag)?);
                    None
                }
                Event::Empty(tag) => Some(Self::start(&tag)?),
                Event::End(_) => open.pop(),
                Event::Eof if reader.get_ref().limit() == 0 => return Err(garbled("a message is longer than 512 MiB")),
                Event::Eof => return Err(transient("the INDI server closed the connection")),
                _ => None,
            };
            match (finished, open.last_mut()) {
                (None, _) => {}
                (Some(message), None) => return Ok(message),
                (Some(member), Some(parent)) if parent.members.len() < MAX_MEMBERS => parent.members.push(member),
                _ => return Err(garbled("a property has too many members")),
            }
        }
    }
}

/// A request to change a property whose kind is `Number` or `Switch`.
pub(super) fn request(kind: &str, device: &str, property: &str, members: &[(&str, String)]) -> String {
    let member = |(name, value): &(&str, String)| format!("<one{kind} name=\"{}\">{value}</one{kind}>", escape(*name));
    let (device, property, members) =
        (escape(device), escape(property), members.iter().map(member).collect::<String>());
    format!("<new{kind}Vector device=\"{device}\" name=\"{property}\">{members}</new{kind}Vector>\n")
}

/// A decimal, or a sexagesimal number such as `-12:30:00`.
pub(super) fn number(text: &str) -> Option<f64> {
    let parts: Vec<f64> =
        text.trim().splitn(3, [':', ';', ' ']).map(|part| part.parse().ok()).collect::<Option<_>>()?;
    Some(parts.iter().rfold(0.0, |rest, part| part.abs() + rest / 60.0).copysign(parts[0]))
        .filter(|number| number.is_finite())
}

fn garbled(cause: impl std::fmt::Display) -> Error {
    Error::device(format!("the server's reply is not INDI ({cause})")).advise("check `host` and `port`")
}

fn broken(error: quick_xml::Error) -> Error {
    use std::io::ErrorKind::{TimedOut, WouldBlock};
    match error {
        quick_xml::Error::Io(cause) if matches!(cause.kind(), TimedOut | WouldBlock) => overdue("the INDI server"),
        quick_xml::Error::Io(cause) => transient(format!("the connection to the INDI server failed: {cause}")),
        // Every error of syntax means that the stream ended inside a tag.
        quick_xml::Error::Syntax(_) => transient("the INDI server broke off in the middle of a message"),
        other => garbled(other),
    }
}
