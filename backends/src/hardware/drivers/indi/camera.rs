//! An INDI camera.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use darkhole_core::{Error, Plugin, Result, Setup, array};

use super::Link;
use super::client::{Client, State};
use super::message::Element;
use crate::hardware::drivers::{not_open, transient};
use crate::hardware::{CameraDriver, Device, RawFrame, Region};

const EXPOSURE: &str = "CCD_EXPOSURE";
const SECONDS: &str = "CCD_EXPOSURE_VALUE";

/// The properties to wait for. INDI does not mark the end of its definitions, and an undefined switch cannot be set.
const NEEDED: [&str; 5] = [EXPOSURE, "CCD_FRAME", "CCD1", "CCD_FRAME_TYPE", "UPLOAD_MODE"];

/// Plain FITS of the open shutter, sent to us. Older drivers call the lack of compression `CCD_RAW`.
const SWITCHES: [(&str, &str); 6] = [
    ("CCD_COMPRESSION", "INDI_DISABLED"),
    ("CCD_COMPRESSION", "CCD_RAW"),
    ("CCD_TRANSFER_FORMAT", "FORMAT_FITS"),
    ("UPLOAD_MODE", "UPLOAD_CLIENT"),
    ("CCD_FRAME_TYPE", "FRAME_LIGHT"),
    ("CCD_FAST_TOGGLE", "INDI_DISABLED"),
];

darkhole_core::settings! {
    /// A camera behind an INDI server. Its gain and cooling stay as they are.
    pub struct IndiSettings {
        /// Its name on the server, such as "CCD Simulator".
        device: String,
        /// The server's computer.
        host: String = "localhost".to_owned(),
        /// The server's port.
        port: u16 = 7624 => 1..=65535,
    }
}

struct Indi {
    link: Link,
    sensor: (usize, usize),
    region: Option<Region>,
}

darkhole_core::register!(CameraDriver: Indi);

impl Plugin for Indi {
    type Settings = IndiSettings;

    fn build(settings: &IndiSettings, _setup: &Setup) -> Result<Self> {
        let link = Link::new(&settings.host, settings.port, &settings.device, EXPOSURE)?;
        Ok(Self { link, sensor: (0, 0), region: None })
    }
}

/// The sensor's size is defined as zero, and filled in later.
fn sensor_size(client: &Client) -> Option<(usize, usize)> {
    let length = |member| client.number("CCD_INFO", member).filter(|length| (1.0..1e6).contains(length));
    Some((length("CCD_MAX_X")? as usize, length("CCD_MAX_Y")? as usize))
}

fn prepare(client: &mut Client) -> Result<()> {
    let defined = |client: &Client| NEEDED.iter().all(|property| client.has(property));
    client
        .wait(|client| defined(client) && sensor_size(client).is_some())
        .map_err(|error| error.advise("check that the device is a camera"))?;
    client.accept_images()
}

/// Undoes whatever other programs, or a failed attempt, have left.
fn make_ready(client: &mut Client, region: Region) -> Result<()> {
    if client.state(EXPOSURE) == Some(State::Busy) {
        client.ask("Switch", "CCD_ABORT_EXPOSURE", &[("ABORT", "On".to_owned())])?;
        client.wait(|client| client.state(EXPOSURE) != Some(State::Busy))?;
    }
    SWITCHES.iter().try_for_each(|(property, member)| client.switch_on(property, member))?;
    let frame = [("X", region.corner.0), ("Y", region.corner.1), ("WIDTH", region.size.0), ("HEIGHT", region.size.1)];
    let frame = frame.map(|(member, value)| (member, value as f64));
    for (property, members) in [("CCD_BINNING", &[("HOR_BIN", 1.0), ("VER_BIN", 1.0)][..]), ("CCD_FRAME", &frame)] {
        if members.iter().any(|&(member, wanted)| client.number(property, member).is_some_and(|found| found != wanted))
        {
            client.set_numbers(property, members)?;
        }
    }
    Ok(())
}

impl Device for Indi {
    fn name(&self) -> String {
        self.link.name()
    }

    fn open(&mut self, timeout: Duration) -> Result<()> {
        self.link.timeout = timeout;
        self.sensor = self.link.with(prepare, |client| Ok(sensor_size(client).unwrap_or_default()))?;
        Ok(())
    }

    /// The device stays connected to its server, so that a cooler goes on running.
    fn close(&mut self) -> Result<()> {
        self.link.client = None;
        Ok(())
    }
}

impl CameraDriver for Indi {
    fn sensor_size(&self) -> (usize, usize) {
        self.sensor
    }

    /// The region is kept within the sensor, since some drivers accept a larger one and then crash. A camera without
    /// subframes has a read-only frame.
    fn set_region(&mut self, wanted: Region) -> Result<Region> {
        let is_fixed = self.link.with(prepare, |client| Ok(client.is_read_only("CCD_FRAME")))?;
        let region = if is_fixed { Region::new((0, 0), self.sensor) } else { wanted.padded(self.sensor) };
        self.region = Some(region);
        self.link.with(prepare, |client| make_ready(client, region)).map(|()| region)
    }

    fn expose(&mut self, seconds: f64) -> Result<RawFrame> {
        let (region, timeout) = (self.region.ok_or_else(not_open)?, self.link.timeout);
        self.link.with(prepare, |client| {
            make_ready(client, region)?;
            let exposure_s =
                client.range(EXPOSURE, SECONDS).map_or(seconds, |(least, greatest)| seconds.clamp(least, greatest));
            client.allow(Duration::from_secs_f64(exposure_s.clamp(0.0, 1e6)) + timeout);
            client.ask("Number", EXPOSURE, &[(SECONDS, exposure_s.to_string())])?;
            // An image that comes before the driver has taken up our request is an older one.
            client.wait(|client| matches!(client.state(EXPOSURE), Some(State::Busy | State::Alert) | None))?;
            client.image = None;
            client.settle(EXPOSURE, |client| client.image.is_some() || client.state(EXPOSURE) == Some(State::Idle))?;
            let image = client.image.take().ok_or_else(|| transient("the exposure was aborted"))?;
            let bits = client.number("CCD_INFO", "CCD_BITSPERPIXEL").filter(|bits| (8.0..=32.0).contains(bits));
            let full_scale_counts = bits.map_or(f64::INFINITY, |bits| bits.exp2() - 1.0);
            Ok(RawFrame { full_scale_counts, ..RawFrame::new(decode(&image, region)?, exposure_s) })
        })
    }
}

fn decode(image: &Element, region: Region) -> Result<Vec<f64>> {
    let format = image.attribute("format");
    if ![".fits", ".fits.fz"].contains(&format) {
        return Err(
            Error::device(format!("it sends images as {format:?}")).advise("set it to send FITS, without compression")
        );
    }
    let digits: Vec<u8> = image.text.bytes().filter(|byte| !byte.is_ascii_whitespace() && *byte != b'=').collect();
    let mut bytes =
        STANDARD_NO_PAD.decode(digits).map_err(|cause| transient(format!("its image is garbled: {cause}")))?;
    // A compressed image can be followed by the rest of the driver's buffer.
    bytes.truncate(image.attribute("len").parse().unwrap_or(usize::MAX));
    let (width, height) = region.size;
    let image = array::read_fits_bytes(&bytes, "its image").and_then(|image| image.with_shape(&[height, width]));
    let image = image.map_err(|error| transient(error.message()))?;
    Ok(match image.text("ROWORDER") {
        Some("BOTTOM-UP") => image.values().chunks(width).rev().flatten().copied().collect(),
        _ => image.into_values(),
    })
}
