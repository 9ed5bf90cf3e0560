//! Finding the images in a FITS file and decoding one.

use fitsio_pure::hdu::{Hdu, HduInfo};
use fitsio_pure::header::{self, parse_header_blocks};
use fitsio_pure::value::Value;

use super::{BLOCK, CARD, Card, tiles, value};
use crate::element::{ByteOrder, Element};
use crate::{Array, Choice, Contents, damaged, limits, truncated};
use crate::{Error, Result};

/// The most blocks in one header, which is 36,000 cards.
const HEADER_BLOCKS: usize = 1000;

pub(crate) fn read(bytes: &[u8], choice: Choice<'_>) -> Result<Array> {
    let units = units(bytes)?;
    let images: Vec<usize> = (0..units.len()).filter(|&number| shape(&units[number]).is_some()).collect();
    let numbered = match choice {
        Choice::Obvious => Some(0),
        Choice::Named(name) if name.eq_ignore_ascii_case("PRIMARY") => Some(0),
        Choice::Named(name) => name.parse().ok(),
        Choice::First => None,
    };
    let number = match numbered.filter(|number| images.contains(number)) {
        Some(number) => number,
        None => images[choice.among(&images.iter().map(|&number| name(&units, number)).collect::<Vec<_>>())?],
    };
    decode(bytes, &units[number], &units[0])
}

pub(crate) fn contents(bytes: &[u8]) -> Result<Contents> {
    let units = units(bytes)?;
    Ok((0..units.len()).filter_map(|number| Some((name(&units, number), shape(&units[number])?))).collect())
}

fn name(units: &[Hdu], number: usize) -> String {
    match value(&units[number].cards, "EXTNAME") {
        Some(Value::String(name)) if !name.trim().is_empty() => name.trim().to_owned(),
        _ => number.to_string(),
    }
}

pub(crate) fn read_all(bytes: &[u8]) -> Result<Vec<Array>> {
    let units = units(bytes)?;
    let total = units.iter().filter_map(shape).map(|shape| limits::count(&shape)).sum::<Result<usize>>()?;
    limits::count(&[total.max(1)])?;
    units.iter().filter(|unit| shape(unit).is_some()).map(|unit| decode(bytes, unit, &units[0])).collect()
}

/// The shape of the primary image, if `start` is the start of a FITS file with one.
pub(crate) fn declared_shape(start: &[u8]) -> Option<Vec<usize>> {
    let (cards, length) = start.starts_with(b"SIMPLE").then(|| cards(start))?.ok()?;
    shape(&Hdu::from_cards(cards, 0, length).ok()?)
}

/// Every header and data unit. The library's own walk stops in silence at a damaged extension, which could make
/// another image look like the only one.
fn units(bytes: &[u8]) -> Result<Vec<Hdu>> {
    if !bytes.starts_with(b"SIMPLE") {
        return Err(Error::input("it is not a FITS file").advise("check that it is the right file"));
    }
    let (mut units, mut start, mut all_cards) = (Vec::new(), 0, 0);
    loop {
        let cards = cards(&bytes[start..])?;
        let data_start = start + cards.1;
        let unit = Hdu::from_cards(cards.0, start, data_start).map_err(damaged)?;
        if unit.data_len > bytes.len() - data_start {
            return Err(truncated());
        }
        start = data_start + unit.data_len.next_multiple_of(BLOCK);
        all_cards += unit.cards.len() + units.first().map_or(0, |primary| inherited(primary).len());
        limits::cards(all_cards)?;
        units.push(unit);
        // Some programs leave out the last padding, and others add to it.
        match bytes.get(start..).unwrap_or_default() {
            rest if rest.starts_with(b"XTENSION") => {}
            rest if rest.iter().all(|byte| *byte == 0 || byte.is_ascii_whitespace()) => return Ok(units),
            _ => return Err(damaged("what follows an image is not a FITS extension")),
        }
    }
}

/// The cards of the header at the start of `bytes`, and its length.
fn cards(bytes: &[u8]) -> Result<(Vec<header::Card>, usize)> {
    let searched = &bytes[..bytes.len().min(HEADER_BLOCKS * BLOCK)];
    let Some(end) = searched.chunks_exact(CARD).position(|card| card.starts_with(b"END     ")) else {
        return Err(if searched.len() < bytes.len() { damaged("a header has no end") } else { truncated() });
    };
    let length = ((end + 1) * CARD).next_multiple_of(BLOCK);
    // Cameras write degree signs and accents into comments, which the standard forbids.
    let printable = |&byte: &u8| if (b' '..=b'~').contains(&byte) { byte } else { b'?' };
    let text: Vec<u8> = bytes.get(..length).ok_or_else(truncated)?.iter().map(printable).collect();
    let cards = parse_header_blocks(&text).map_err(damaged)?;
    // The library reserves memory by these counts before it checks them.
    for card in cards.iter().filter(|card| ["NAXIS", "ZNAXIS", "TFIELDS"].contains(&card.keyword_str())) {
        if !matches!(card.value, Some(Value::Integer(0..=999))) {
            return Err(damaged(format_args!("{} is out of range", card.keyword_str())));
        }
    }
    Ok((cards, length))
}

/// The shape in NumPy's order, if the unit is an image with pixels.
fn shape(unit: &Hdu) -> Option<Vec<usize>> {
    match &unit.info {
        HduInfo::Primary { naxes, .. }
        | HduInfo::Image { naxes, .. }
        | HduInfo::CompressedImage { znaxes: naxes, .. }
            if !naxes.is_empty() && !naxes.contains(&0) =>
        {
            Some(naxes.iter().rev().copied().collect())
        }
        _ => None,
    }
}

fn decode(bytes: &[u8], unit: &Hdu, primary: &Hdu) -> Result<Array> {
    let shape = shape(unit).unwrap_or_default();
    let count = limits::count(&shape)?;
    let (bitpix, mut values) = match unit.info {
        HduInfo::Primary { bitpix, .. } | HduInfo::Image { bitpix, .. } => {
            let data = &bytes[unit.data_start..][..unit.data_len];
            (bitpix, element(bitpix)?.decode(data, count, ByteOrder::Big)?)
        }
        HduInfo::CompressedImage { zbitpix, .. } => (zbitpix, tiles::decompress(bytes, unit, element(zbitpix)?)?),
        _ => return Err(damaged("it is not an image")),
    };

    let number = |keyword: &str| match value(&unit.cards, keyword) {
        Some(Value::Integer(number)) => Ok(Some(*number as f64)),
        Some(Value::Float(number)) => Ok(Some(*number)),
        None if unit.cards.iter().all(|card| card.keyword_str() != keyword) => Ok(None),
        _ => Err(damaged(format_args!("{keyword} is not a number"))),
    };
    let (scale, zero) = (number("BSCALE")?.unwrap_or(1.0), number("BZERO")?.unwrap_or(0.0));
    let blank = if bitpix > 0 { number("BLANK")?.or(number("ZBLANK")?) } else { None };
    if bitpix == 64
        && scale == 1.0
        && zero == 2_f64.powi(63)
        && matches!(unit.info, HduInfo::Primary { .. } | HduInfo::Image { .. })
    {
        // Unsigned 64-bit integers: adding the offset in floating point would round small values to nothing.
        for (value, word) in values.iter_mut().zip(bytes[unit.data_start..].as_chunks().0) {
            *value = if Some(*value) == blank { f64::NAN } else { (u64::from_be_bytes(*word) ^ (1 << 63)) as f64 };
        }
    } else if blank.is_some() || scale != 1.0 || zero != 0.0 {
        for value in &mut values {
            *value = if Some(*value) == blank { f64::NAN } else { zero + scale * *value };
        }
    }

    let cards = unit.cards.iter().chain(inherited(primary)).filter_map(|card| {
        let value = match card.value.as_ref()? {
            Value::Logical(value) => Card::Logical(*value),
            Value::Integer(value) => Card::Integer(*value),
            Value::Float(value) => Card::Real(*value),
            Value::String(text) => Card::Text(text.trim_end().to_owned()),
            _ => return None,
        };
        Some((card.keyword_str().to_owned(), value))
    });
    Ok(Array { cards: cards.collect(), ..Array::new(shape, values) })
}

/// The cards that extensions take from the first header.
fn inherited(primary: &Hdu) -> &[header::Card] {
    if primary.data_len == 0 { &primary.cards } else { &[] }
}

fn element(bitpix: i64) -> Result<Element> {
    Ok(match bitpix {
        8 => Element::U8,
        16 => Element::I16,
        32 => Element::I32,
        64 => Element::I64,
        -32 => Element::F32,
        -64 => Element::F64,
        _ => return Err(damaged(format_args!("BITPIX is {bitpix}"))),
    })
}
