//! Reading a bench's replies.

use darkhole_core::{Command, Error, ErrorKind, Layout, Readout, Result, SensorReading};
use serde::Deserialize;
use serde_json::Value;

use super::PROTOCOL;

/// Messages quote at most this many characters of what a bench wrote.
const LONGEST_QUOTE: usize = 300;
const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";
/// What stands for +∞ while a reply is read as JSON: the greatest finite number.
const ENDLESS: &str = "1.7976931348623157e308";

/// Every key that any reply may have. Sizes are read as decimals because MATLAB has no others.
#[derive(Debug, Deserialize)]
pub(super) struct Reply {
    error: Option<Value>,
    protocol: Option<f64>,
    mirrors: Option<Vec<(f64, f64)>>,
    frame: Option<(f64, f64)>,
    heights_nm: Option<Vec<Vec<f64>>>,
    can_point: Option<Value>,
    counts: Option<Vec<Option<f64>>>,
    reads: Option<f64>,
    sensor: Option<Sensor>,
}

#[derive(Debug, Deserialize)]
struct Sensor {
    modes_nm: Vec<Option<f64>>,
    covariance_nm2: Vec<Option<f64>>,
}

impl Reply {
    /// The reply in `line`. One that reports an error is an error, of a kind that is tried again.
    pub fn parse(operation: &str, line: &[u8]) -> Result<Self> {
        let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line).trim_ascii();
        let nonsense = |reason: String| {
            let start = quote(&String::from_utf8_lossy(&line[..line.len().min(80)]));
            Error::device(format!(
                "the bench's reply to `{operation}` is not understood ({reason}); it begins `{start}`"
            ))
            .advise("write one JSON object per line to standard output, and anything else to standard error")
        };
        if !line.starts_with(b"{") {
            return Err(nonsense("it is not a JSON object".to_owned()));
        }
        let reply: Self = serde_json::from_slice(line)
            .or_else(|_| serde_json::from_str(&finite_json(&String::from_utf8_lossy(line))))
            .map_err(|error| nonsense(quote(&error.to_string())))?;
        let Some(error) = &reply.error else { return Ok(reply) };
        let text = error.as_str().map_or_else(|| error.to_string(), str::to_owned);
        let kind = if operation == "hello" { ErrorKind::Device } else { ErrorKind::Transient };
        Err(Error::new(kind, format!("the bench answered `{operation}` with an error: {}", quote(&text))))
    }

    /// Refuses a bench with another protocol or other sizes than the recipe's.
    pub fn check_hello(&self, layout: &Layout) -> Result<()> {
        let protocol = required(self.protocol, "hello", "protocol")?;
        if protocol != f64::from(PROTOCOL) {
            return Err(Error::device(format!("the bench speaks protocol {protocol}, and darkhole speaks {PROTOCOL}")));
        }
        let size = |width: usize, height: usize| (width as f64, height as f64);
        let mirrors: Vec<_> = layout.mirrors.iter().map(|mirror| size(mirror.width, mirror.height)).collect();
        same_sizes("mirrors", required(self.mirrors.as_deref(), "hello", "mirrors")?, &mirrors, "instrument.mirrors")?;
        let camera = size(layout.camera.width, layout.camera.height);
        same_sizes("a frame", &[required(self.frame, "hello", "frame")?], &[camera], "instrument.camera.size")
    }

    /// Whether a reply to `hello` offers `point`. MATLAB's `true` is often a 1.
    pub fn can_point(&self) -> bool {
        self.can_point.as_ref().is_some_and(|offer| offer == true || offer.as_f64() == Some(1.0))
    }

    /// The shape that the mirrors held, if a reply to `hello` gives it.
    pub fn found_shape(&self, layout: &Layout) -> Result<Option<Command>> {
        let Some(heights_nm) = &self.heights_nm else { return Ok(None) };
        if !heights_nm.iter().map(Vec::len).eq(layout.mirrors.iter().map(|mirror| mirror.actuators())) {
            return Err(Error::device("the bench's `heights_nm` does not have a height for each actuator")
                .advise("send one flat list for each mirror, row by row"));
        }
        Ok(Some(heights_nm.concat().into()))
    }

    /// The frame in a reply to `expose`.
    pub fn into_readout(self, layout: &Layout) -> Result<Readout> {
        let counts = required(self.counts, "expose", "counts")?;
        let camera = &layout.camera;
        if counts.len() != camera.pixels() {
            let (got, width, height) = (counts.len(), camera.width, camera.height);
            return Err(Error::device(format!("the bench sent {got} counts for a frame of {width} x {height} pixels"))
                .advise("send one flat list, row by row"));
        }
        let count =
            |count: Option<f64>| if count == Some(f64::MAX) { f64::INFINITY } else { count.unwrap_or(f64::NAN) };
        let mut readout = Readout::new(counts.into_iter().map(count).collect());
        readout.reads = self.reads.unwrap_or(1.0);
        if !(readout.reads > 0.0 && readout.reads < f64::MAX) {
            return Err(Error::device(format!("the bench's frame has {:e} `reads`", readout.reads))
                .advise("give the number of frames that were added up, or leave it out"));
        }
        // A recipe that names no sensor modes has no use for a reading.
        if let Some(sensor) = self.sensor.filter(|_| !layout.sensor_modes.is_empty()) {
            readout.sensor = sensor.into_reading(layout.sensor_modes.len())?;
        }
        Ok(readout)
    }
}

impl Sensor {
    /// The reading, unless a `null` in it says that the sensor had none this time.
    fn into_reading(self, modes: usize) -> Result<Option<SensorReading>> {
        if self.modes_nm.len() != modes {
            let got = self.modes_nm.len();
            return Err(Error::device(format!("the bench's sensor reads {got} modes, but the recipe names {modes}")));
        }
        let finite = |value: Option<f64>| value.filter(|&value| value < f64::MAX);
        let whole = |values: Vec<Option<f64>>| values.into_iter().map(finite).collect::<Option<Vec<f64>>>();
        let parts = whole(self.modes_nm).zip(whole(self.covariance_nm2));
        parts.map(|(modes_nm, covariance_nm2)| SensorReading::new(modes_nm, covariance_nm2)).transpose()
    }
}

fn required<T>(value: Option<T>, operation: &str, key: &str) -> Result<T> {
    value.ok_or_else(|| {
        Error::device(format!("the bench's reply to `{operation}` has no `{key}`"))
            .advise("answer each request with exactly one line")
    })
}

fn same_sizes(what: &str, bench: &[(f64, f64)], recipe: &[(f64, f64)], field: &str) -> Result<()> {
    if bench == recipe {
        return Ok(());
    }
    let list = |sizes: &[(f64, f64)]| {
        let sizes: Vec<_> = sizes.iter().take(16).map(|(width, height)| format!("{width} x {height}")).collect();
        if sizes.is_empty() { "no size".to_owned() } else { quote(&sizes.join(" and ")) }
    };
    Err(Error::device(format!("the bench has {what} of {}, but the recipe says {}", list(bench), list(recipe)))
        .advise(format!("make `{field}` and the bench agree; each size is width, height")))
}

/// `text`, short and without control characters.
fn quote(text: &str) -> String {
    text.chars().take(LONGEST_QUOTE).map(|letter| if letter.is_control() { ' ' } else { letter }).collect()
}

/// Turns +∞ into [`ENDLESS`], and each other number that is not finite into `null`. JSON has none, but Python writes
/// `NaN` and `Infinity`, and MATLAB `Inf`.
fn finite_json(line: &str) -> String {
    let (mut mended, mut in_string, mut escaped) = (String::with_capacity(line.len()), false, false);
    let ends_word = |letter: char| !(letter.is_ascii_alphanumeric() || "+-.".contains(letter));
    for piece in line.split_inclusive(ends_word) {
        let (word, end) = piece.split_at(piece.trim_end_matches(ends_word).len());
        let finite = match word.parse::<f64>() {
            Ok(f64::INFINITY) if !in_string => ENDLESS,
            Ok(number) if !in_string && !number.is_finite() => "null",
            _ => word,
        };
        mended.extend([finite, end]);
        let end_is_escaped = escaped && word.is_empty();
        in_string ^= end == "\"" && !end_is_escaped;
        escaped = end == "\\" && !end_is_escaped;
    }
    mended
}
