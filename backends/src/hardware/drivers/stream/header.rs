//! The layout of an ImageStreamIO 2.00 or 2.01 file (`ImageStruct.h`), checked before any of it is trusted.

use darkhole_core::{Error, Result};

use crate::hardware::drivers::library::text_in;

/// The length of `IMAGE_METADATA`, after which the pixels begin.
pub(super) const METADATA_BYTES: usize = 384;
pub(super) const SEMAPHORE_BYTES: usize = 32;
const MAX_PIXELS: usize = 1 << 27;

/// Offsets of the fields that change with each frame.
pub(super) mod live {
    pub(crate) const ACQUISITION_TIME: usize = 184;
    pub(crate) const WRITE_TIME: usize = 200;
    /// `cnt0`
    pub(crate) const UPDATES: usize = 264;
    /// `cnt1`
    pub(crate) const LAST_SLICE: usize = 272;
    pub(crate) const WRITING: usize = 288;
    pub(crate) const HISTORY_INDEX: usize = 296;
    pub(crate) const HISTORY_CYCLE: usize = 304;
}

/// A type of pixel.
#[derive(Clone, Copy, Debug)]
pub(super) struct PixelType {
    pub(super) bytes: usize,
    /// Infinite for floating point.
    pub(super) greatest: f64,
    pub(super) decode: fn(&[u8]) -> Vec<f64>,
}

impl PixelType {
    fn of(code: u8) -> Option<Self> {
        macro_rules! pixel {
            ($number:ty, $greatest:ident) => {
                Self {
                    bytes: size_of::<$number>(),
                    greatest: <$number>::$greatest as f64,
                    decode: |bytes| {
                        bytes.as_chunks().0.iter().map(|word| <$number>::from_le_bytes(*word) as f64).collect()
                    },
                }
            };
        }
        Some(match code {
            1 => pixel!(u8, MAX),
            2 => pixel!(i8, MAX),
            3 => pixel!(u16, MAX),
            4 => pixel!(i16, MAX),
            5 => pixel!(u32, MAX),
            6 => pixel!(i32, MAX),
            7 => pixel!(u64, MAX),
            8 => pixel!(i64, MAX),
            9 => pixel!(f32, INFINITY),
            10 => pixel!(f64, INFINITY),
            _ => return None,
        })
    }
}

/// The sizes of a stream and the offsets of its blocks, which all lie inside its file and are multiples of 8.
#[derive(Clone, Copy, Debug)]
pub(super) struct Header {
    pub(super) size: (usize, usize),
    /// The length of the third axis, if there is one.
    pub(super) slices: Option<usize>,
    pub(super) pixel: PixelType,
    pub(super) semaphore_count: usize,
    /// The log's semaphore follows the others.
    pub(super) semaphores: usize,
    pub(super) writer_ids: usize,
    /// Acquisition times, write times and counters of each slice, in a ring through time.
    pub(super) slice_records: Option<usize>,
    pub(super) history_length: usize,
    pub(super) history: usize,
}

impl Header {
    /// The version does not fix the layout, since build options change it. The file's exact length does.
    pub(super) fn parse(metadata: &[u8; METADATA_BYTES], file_bytes: u64) -> Result<Self> {
        let number = |offset: usize, bytes: usize| {
            metadata[offset..offset + bytes].iter().rfold(0, |sum, &byte| sum << 8 | usize::from(byte))
        };
        let version = text_in(&metadata[..32]);
        if !["2.00", "2.01"].contains(&version.as_str()) {
            return Err(Error::device(format!("its version is {version:?}, and only 2.00 and 2.01 can be used"))
                .advise("update ImageStreamIO, or connect through the `Process` backend"));
        }
        if metadata[240] != u8::MAX {
            return Err(Error::device("its pixels are on a GPU").advise("use a stream in main memory"));
        }
        let pixel = PixelType::of(metadata[136]).ok_or_else(|| {
            Error::device("its pixels are complex or of half precision").advise("use integers, float or double")
        })?;
        let unknown = || {
            Error::device("its sizes do not add up to its length").advise(
                "use a library built without DAO_COMPAT and IMAGESTRUCT_WRITEHISTORY, and make the stream again",
            )
        };

        let axes = usize::from(metadata[112]);
        let length = |axis: usize| if axis < axes { number(116 + 4 * axis, 4) } else { 1 };
        let (size, slices) = ((length(0), length(1)), length(2));
        if !(1..=3).contains(&axes) || !(1..=MAX_PIXELS).contains(&(size.0 * size.1)) || slices == 0 {
            return Err(unknown());
        }
        let data_bytes = size.0 * size.1 * pixel.bytes * slices;
        if number(128, 8) != data_bytes / pixel.bytes || number(312, 8) != data_bytes {
            return Err(unknown());
        }

        let (semaphore_count, history_length) = (number(258, 2), number(292, 4));
        // The library lets a stream without a third axis call itself a ring, and keeps no records for it.
        let is_ring = number(144, 8) & 0xF000F == 0x20001 && axes == 3;
        let mut end = METADATA_BYTES;
        let mut block = |count: usize, bytes: usize| {
            let start = end;
            end = count.checked_mul(bytes)?.checked_next_multiple_of(8)?.checked_add(start)?;
            Some(start)
        };
        let mut blocks = || {
            let (_pixels, _keywords) = (block(1, data_bytes)?, block(number(290, 2), 128)?);
            let semaphores = block(semaphore_count + 1, SEMAPHORE_BYTES)?;
            let (_reader_ids, writer_ids) = (block(semaphore_count, 4)?, block(semaphore_count, 4)?);
            let (_controls, _statuses) = (block(semaphore_count, 4)?, block(semaphore_count, 4)?);
            let _process_trace = block(number(260, 2), 64)?;
            let slice_records = if is_ring { Some(block(slices, 40)?) } else { None };
            let (_history_records, history) = (block(history_length, 48)?, block(history_length, data_bytes)?);
            let slices = (axes == 3).then_some(slices);
            Some(Self {
                size,
                slices,
                pixel,
                semaphore_count,
                semaphores,
                writer_ids,
                slice_records,
                history_length,
                history,
            })
        };
        blocks().filter(|_| end as u64 == file_bytes).ok_or_else(unknown)
    }

    pub(super) fn slice_bytes(&self) -> usize {
        self.size.0 * self.size.1 * self.pixel.bytes
    }
}
