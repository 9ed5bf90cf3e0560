//! A stream mapped into memory, read and written as `ImageStreamIO.c` does.
#![allow(unsafe_code)]

use std::fs::{File, Metadata};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, fence};

use darkhole_core::{Error, Result};
use memmap2::{MmapOptions, MmapRaw};

use super::header::{Header, METADATA_BYTES, SEMAPHORE_BYTES, live};

/// A semaphore is not posted above this, so that a slow reader never has far to catch up.
const MAX_POSTS: i32 = 10;

pub(super) struct Shared {
    pub(super) header: Header,
    memory: MmapRaw,
    identity: (u64, u64, u64),
}

fn identity(file: &Metadata) -> (u64, u64, u64) {
    (file.dev(), file.ino(), file.len())
}

impl Shared {
    /// Maps a stream that exists. Only one that is `writable` may be [written](Self::write).
    pub(super) fn open(path: &Path, writable: bool) -> Result<Self> {
        let failed = |cause: std::io::Error| {
            Error::device(format!("cannot open {}: {cause}", path.display()))
                .advise("start the program that makes the stream, and check `folder` or MILK_SHM_DIR")
        };
        let file = File::options().read(true).write(writable).open(path).map_err(failed)?;
        let (mut metadata, facts) = ([0; METADATA_BYTES], file.metadata().map_err(failed)?);
        file.read_exact_at(&mut metadata, 0).map_err(failed)?;
        let header = Header::parse(&metadata, facts.len())?;
        let mut options = MmapOptions::new();
        options.len(facts.len() as usize);
        let memory =
            if writable { options.map_raw(&file) } else { options.map_raw_read_only(&file) }.map_err(failed)?;
        Ok(Self { header, memory, identity: identity(&facts) })
    }

    /// Whether `path` is still this file. A program that restarts makes its streams anew.
    pub(super) fn is_at(&self, path: &Path) -> bool {
        path.metadata().is_ok_and(|file| identity(&file) == self.identity)
    }

    /// The place of `count` values at `offset`.
    fn at<T>(&self, offset: usize, count: usize) -> *mut T {
        assert!(offset + count * size_of::<T>() <= self.memory.len() && offset.is_multiple_of(align_of::<T>()));
        self.memory.as_mut_ptr().wrapping_add(offset).cast()
    }

    /// A field of a writable stream.
    fn field<A>(&self, offset: usize) -> &A {
        // SAFETY: the place is mapped and aligned, and `A` is always an atomic integer, which others may change.
        unsafe { &*self.at(offset, 1) }
    }

    /// A field of any stream. Rust allows only relaxed loads on memory that is mapped for reading alone.
    fn load(&self, offset: usize) -> u64 {
        let value = self.field::<AtomicU64>(offset).load(std::sync::atomic::Ordering::Relaxed);
        fence(Acquire);
        value
    }

    /// How many frames have been written.
    pub(super) fn updates(&self) -> u64 {
        self.load(live::UPDATES)
    }

    fn is_being_written(&self) -> bool {
        self.load(live::WRITING) & 0xff != 0
    }

    /// The newest frame and its number, unless a writer got in the way.
    pub(super) fn read(&self) -> Option<(u64, Vec<f64>)> {
        let (updates, length) = (self.updates(), self.header.slice_bytes());
        if self.is_being_written() {
            return None;
        }
        let slice = self.header.slices.map_or(0, |slices| self.load(live::LAST_SLICE) as usize % slices);
        let mut bytes = vec![0; length];
        // SAFETY: both ranges are whole. A copy that a writer tore is thrown away below.
        unsafe {
            self.at::<u8>(METADATA_BYTES + slice * length, length).copy_to_nonoverlapping(bytes.as_mut_ptr(), length)
        };
        fence(SeqCst);
        (!self.is_being_written() && self.updates() == updates).then(|| (updates, (self.header.pixel.decode)(&bytes)))
    }

    /// Writes the bytes of one frame, and wakes the readers.
    pub(super) fn write(&self, bytes: &[u8]) {
        let header = &self.header;
        assert_eq!(bytes.len(), header.slice_bytes());
        self.field::<AtomicU8>(live::WRITING).store(1, SeqCst);
        fence(SeqCst);
        let slices = header.slices.unwrap_or(1);
        let slice = self.load(live::LAST_SLICE).wrapping_add(1) as usize % slices;
        // SAFETY: both ranges are whole.
        unsafe {
            self.at::<u8>(METADATA_BYTES + slice * bytes.len(), bytes.len())
                .copy_from_nonoverlapping(bytes.as_ptr(), bytes.len())
        };
        if header.slices.is_some() {
            self.field::<AtomicU64>(live::LAST_SLICE).store(slice as u64, Release);
        }
        if header.history_length > 0 {
            self.remember(slices * bytes.len());
        }

        let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the clock writes one timespec.
        unsafe { libc::clock_gettime(libc::CLOCK_TAI, &raw mut now) };
        let updates = self.updates().wrapping_add(1);
        let mut stamps = vec![live::ACQUISITION_TIME, live::WRITE_TIME];
        if let Some(records) = header.slice_records {
            stamps.extend([records + 16 * slice, records + 16 * (slices + slice)]);
            self.field::<AtomicU64>(records + 32 * slices + 8 * slice).store(updates, Release);
        }
        for offset in stamps {
            self.field::<AtomicU64>(offset).store(now.tv_sec as u64, Release);
            self.field::<AtomicU64>(offset + 8).store(now.tv_nsec as u64, Release);
        }
        self.field::<AtomicU64>(live::UPDATES).store(updates, Release);
        self.field::<AtomicU8>(live::WRITING).store(0, Release);
        self.post();
    }

    /// Copies all the pixels to the next place in the history.
    fn remember(&self, data_bytes: usize) {
        let index = self.field::<AtomicU32>(live::HISTORY_INDEX);
        let next = (index.load(Acquire) as usize + 1).min(self.header.history_length) % self.header.history_length;
        let copy = self.at::<u8>(self.header.history + next * data_bytes, data_bytes);
        // SAFETY: the two are separate blocks of the file.
        unsafe { copy.copy_from_nonoverlapping(self.at(METADATA_BYTES, data_bytes), data_bytes) };
        self.field::<AtomicU64>(live::HISTORY_CYCLE).fetch_add(u64::from(next == 0), Release);
        index.store(next as u32, Release);
    }

    /// Posts each reader's semaphore, and the log's.
    fn post(&self) {
        for index in 0..=self.header.semaphore_count {
            let semaphore = self.at::<libc::sem_t>(self.header.semaphores + index * SEMAPHORE_BYTES, 1);
            let mut posts = 0;
            // SAFETY: the stream's maker put a process-shared semaphore here, or zeros, which glibc accepts as one.
            let posted = unsafe {
                libc::sem_getvalue(semaphore, &raw mut posts) == 0
                    && posts < MAX_POSTS
                    && libc::sem_post(semaphore) == 0
            };
            if posted && index < self.header.semaphore_count {
                self.field::<AtomicU32>(self.header.writer_ids + 4 * index).store(std::process::id(), Release);
            }
        }
    }
}
