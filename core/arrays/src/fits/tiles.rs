//! Tile-compressed images. The library trusts its input: it reads missing tiles as zeros, inflates without a limit
//! and indexes by what the header says. So the table of tiles is checked before the library sees it.

use fitsio_pure::bintable::{binary_type_byte_size, parse_tform_binary};
use fitsio_pure::hdu::{Hdu, HduInfo};
use fitsio_pure::image::{apply_bscale_bzero, read_image_data};
use fitsio_pure::value::Value;
use flate2::read::{MultiGzDecoder, ZlibDecoder};

use super::value;
use crate::element::{ByteOrder, Element};
use crate::{Error, Result};
use crate::{damaged, limits};

/// The stored values of the image, before `BSCALE` and `BZERO`. Its size is known to be within the limit.
pub(super) fn decompress(bytes: &[u8], unit: &Hdu, element: Element) -> Result<Vec<f64>> {
    check(&bytes[unit.data_start..][..unit.data_len], unit, element)?;
    let data = read_image_data(bytes, unit).map_err(|cause| {
        Error::input(format!("its tiles cannot be decompressed ({cause})"))
            .advise("copy it again, or unpack it with funpack")
    })?;
    Ok(apply_bscale_bzero(&data, 1.0, 0.0))
}

struct Column {
    name: String,
    format: String,
    offset: usize,
}

fn check(data: &[u8], unit: &Hdu, element: Element) -> Result<()> {
    let HduInfo::CompressedImage { znaxes, ztile, zcmptype, blocksize, naxis1, naxis2, tfields, .. } = &unit.info
    else {
        return Ok(());
    };
    let nonsense = || damaged("its table of tiles does not match its header");
    let columns = columns(unit, *tfields, *naxis1).ok_or_else(nonsense)?;
    let (table, heap) =
        naxis1.checked_mul(*naxis2).and_then(|length| data.split_at_checked(length)).ok_or_else(nonsense)?;
    let tiles_along = |(length, tile): (&usize, &usize)| length.div_ceil(*tile);
    if *naxis1 == 0
        || ztile.contains(&0)
        || znaxes.iter().zip(ztile).map(tiles_along).product::<usize>() != *naxis2
        || value(&unit.cards, "THEAP").is_some_and(|start| *start != Value::Integer(table.len() as i64))
        || (zcmptype.starts_with("RICE") && !(1..=1 << 16).contains(blocksize))
    {
        return Err(nonsense());
    }
    let quantised = matches!(element, Element::F32 | Element::F64)
        && (value(&unit.cards, "ZSCALE").is_some() || columns.iter().any(|column| column.name == "ZSCALE"));

    for (index, row) in table.chunks_exact(*naxis1).enumerate() {
        let (mut pixels, mut rest) = (1, index);
        for (length, tile) in znaxes.iter().zip(ztile) {
            let count = tiles_along((length, tile));
            pixels *= (length - rest % count * tile).min(*tile);
            rest /= count;
        }
        for column in columns.iter().filter(|column| column.name.ends_with("COMPRESSED_DATA")) {
            let tile = column.bytes(row, heap).ok_or_else(nonsense)?;
            let main = column.name == "COMPRESSED_DATA";
            let inflated = |limit| match tile {
                [0x1f, 0x8b, ..] => limits::inflated_length(MultiGzDecoder::new(tile), limit, usize::MAX),
                _ => limits::inflated_length(ZlibDecoder::new(tile), limit, usize::MAX),
            };
            let length = match zcmptype.as_str() {
                _ if tile.is_empty() => continue,
                _ if column.name == "UNCOMPRESSED_DATA" => tile.len(),
                "NOCOMPRESS" if main => tile.len(),
                method if main && !method.starts_with("GZIP") => continue,
                _ => inflated(8 * pixels).map_err(|_| damaged("a tile does not decompress to its size"))?,
            };
            // Quantised numbers are stored in four bytes, and old writers widened short integers to four as well.
            let widened = main && (quantised || element.bytes() < 4);
            if length != pixels * element.bytes() && !(widened && length == 4 * pixels) {
                return Err(damaged("a tile does not decompress to its size"));
            }
        }
    }
    Ok(())
}

/// The columns, if they fill a row exactly and the fixed ones have the types that the library assumes.
fn columns(unit: &Hdu, count: usize, row_bytes: usize) -> Option<Vec<Column>> {
    let text = |keyword: String| match value(&unit.cards, &keyword) {
        Some(Value::String(text)) => Some(text.trim().to_owned()),
        _ => None,
    };
    let (mut columns, mut offset) = (Vec::new(), 0_usize);
    for number in 1..=count {
        let (name, format) = (text(format!("TTYPE{number}"))?, text(format!("TFORM{number}"))?);
        let format = format.strip_prefix('1').unwrap_or(&format).to_owned();
        let expected = match name.as_str() {
            "ZSCALE" | "ZZERO" => format == "D",
            "ZBLANK" => format == "J",
            _ => format.starts_with(['P', 'Q']) && format.len() > 1,
        };
        let (_, kind) = expected.then(|| parse_tform_binary(&format).ok())??;
        columns.push(Column { name, format, offset });
        offset += binary_type_byte_size(&kind);
    }
    (offset == row_bytes).then_some(columns)
}

impl Column {
    /// The part of the heap that this row's descriptor points to.
    fn bytes<'a>(&self, row: &[u8], heap: &'a [u8]) -> Option<&'a [u8]> {
        let word = if self.format.starts_with('Q') { Element::U64 } else { Element::U32 };
        let descriptor = word.decode(&row[self.offset..], 2, ByteOrder::Big).ok()?;
        let element_bytes = match self.format.as_bytes().get(1)? {
            b'B' => 1.0,
            b'I' => 2.0,
            b'J' | b'E' => 4.0,
            _ => 8.0,
        };
        heap.get(descriptor[1] as usize..)?.get(..(descriptor[0] * element_bytes) as usize)
    }
}
