//! Checkpoints: a [`State`] on disk.
//!
//! Two files take turns. Each is overwritten where it lies, which needs no new room on the disk and
//! little time, and ends with a checksum, so the one that a crash tore is known and the other serves.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use darkhole_core::{Error, Layout, Result, State};

use super::disk;
use super::migration::migrated;

const MAGIC: &[u8] = b"darkhole checkpoint 1\n";
/// The largest checkpoint that is read.
const MAX_BYTES: u64 = 16 << 30;
const MAX_LISTS: usize = 100_000;
/// Numbers converted at a time, to stay within the cache.
const CHUNK: usize = 1 << 14;

/// The state after an iteration.
pub struct Checkpoint {
    pub iteration: usize,
    /// As it was written.
    pub state: State,
}

impl Checkpoint {
    /// Its state in today's form, whichever release wrote it.
    pub fn into_state(self, layout: &Layout) -> Result<State> {
        migrated(self.state, layout)
    }
}

pub struct Checkpoints {
    paths: [PathBuf; 2],
    /// The file that does not hold the newest whole checkpoint.
    next: usize,
}

impl Checkpoints {
    pub fn new(folder: &Path) -> Self {
        Self { paths: ["checkpoint-a.bin", "checkpoint-b.bin"].map(|name| folder.join(name)), next: 0 }
    }

    /// The newest whole checkpoint that is not past `iteration`.
    pub fn newest(&mut self, iteration: usize) -> Option<Checkpoint> {
        let read = |slot: usize| {
            let metadata = self.paths[slot].metadata().ok()?;
            let bytes = (metadata.is_file() && metadata.len() <= MAX_BYTES).then(|| fs::read(&self.paths[slot]))?;
            Some((slot, decode(&bytes.ok()?)?))
        };
        let whole = (0..2).filter_map(read).filter(|(_, checkpoint)| checkpoint.iteration <= iteration);
        let (slot, checkpoint) = whole.max_by_key(|(_, checkpoint)| checkpoint.iteration)?;
        self.next = 1 - slot;
        Some(checkpoint)
    }

    /// Removes the file that the next checkpoint will go to, which may be from an abandoned future.
    pub fn forget_other(&self) {
        let _ = fs::remove_file(&self.paths[self.next]);
    }

    pub fn save(&mut self, iteration: usize, state: &State, sync: bool) -> Result<()> {
        let path = &self.paths[self.next];
        let write = || {
            let mut file = File::options().create(true).write(true).truncate(false).open(path)?;
            let length = encode(iteration, state, &mut file)?;
            file.set_len(length)?;
            if sync { file.sync_data() } else { Ok(()) }
        };
        write().map_err(disk::failed(path))?;
        self.next = 1 - self.next;
        Ok(())
    }

    pub fn remove(&self) -> Result<()> {
        let remove = |path: &PathBuf| match fs::remove_file(path) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(Error::storage(path, cause)),
            _ => Ok(()),
        };
        self.paths.iter().try_for_each(remove)
    }
}

/// Returns the number of bytes written.
fn encode(iteration: usize, state: &State, file: impl Write) -> io::Result<u64> {
    let (mut file, mut checksum, mut length) = (io::BufWriter::new(file), crc32fast::Hasher::new(), 4);
    let mut put = |bytes: &[u8]| {
        checksum.update(bytes);
        length += bytes.len() as u64;
        file.write_all(bytes)
    };
    let word = |count: usize| (count as u64).to_le_bytes();
    put(&[MAGIC, &word(iteration)].concat())?;
    let mut words = Vec::new();
    for (name, values) in state.iter() {
        put(&[&word(name.len()), name.as_bytes(), &word(values.len())].concat())?;
        for chunk in values.chunks(CHUNK) {
            words.clear();
            words.extend(chunk.iter().map(|value| value.to_le_bytes()));
            put(words.as_flattened())?;
        }
    }
    file.write_all(&checksum.finalize().to_le_bytes())?;
    file.flush().map(|()| length)
}

fn decode(bytes: &[u8]) -> Option<Checkpoint> {
    fn count(rest: &mut &[u8]) -> Option<usize> {
        usize::try_from(u64::from_le_bytes(rest.split_off(..8)?.try_into().ok()?)).ok()
    }
    let (body, checksum) = bytes.split_last_chunk()?;
    let mut rest = body.strip_prefix(MAGIC).filter(|_| crc32fast::hash(body) == u32::from_le_bytes(*checksum))?;
    let iteration = count(&mut rest)?;
    let mut lists = Vec::new();
    while !rest.is_empty() && lists.len() < MAX_LISTS {
        let name_bytes = count(&mut rest)?;
        let name = str::from_utf8(rest.split_off(..name_bytes)?).ok()?.to_owned();
        let value_bytes = count(&mut rest)?.checked_mul(8)?;
        let words = rest.split_off(..value_bytes)?.as_chunks().0;
        lists.push((name, words.iter().map(|&word| f64::from_le_bytes(word)).collect()));
    }
    rest.is_empty().then(|| Checkpoint { iteration, state: lists.into_iter().collect() })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn encoded(lists: &[(String, Vec<u64>)]) -> (State, Vec<u8>) {
        let numbers = |bits: &Vec<u64>| bits.iter().map(|&bits| f64::from_bits(bits)).collect();
        let state: State = lists.iter().map(|(name, bits)| (name.clone(), numbers(bits))).collect();
        let mut bytes = Vec::new();
        assert_eq!(encode(7, &state, &mut bytes).unwrap(), bytes.len() as u64);
        (state, bytes)
    }

    fn lists() -> impl Strategy<Value = Vec<(String, Vec<u64>)>> {
        prop::collection::vec((".{0,8}", prop::collection::vec(any::<u64>(), 0..6)), 0..5)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..ProptestConfig::with_cases(2000) })]

        #[test]
        fn every_bit_comes_back(lists in lists()) {
            let (state, bytes) = encoded(&lists);
            let bits = |state: &State| -> Vec<(String, Vec<u64>)> {
                state.iter().map(|(name, values)| (name.into(), values.iter().map(|value| value.to_bits()).collect())).collect()
            };
            let checkpoint = decode(&bytes).unwrap();
            prop_assert_eq!((checkpoint.iteration, bits(&checkpoint.state)), (7, bits(&state)));
        }

        #[test]
        fn a_torn_checkpoint_is_never_used(lists in lists(), place: prop::sample::Index, change in 1..=255_u8) {
            let (_, mut bytes) = encoded(&lists);
            let place = place.index(bytes.len());
            prop_assert!(decode(&bytes[..place]).is_none());
            bytes[place] ^= change;
            prop_assert!(decode(&bytes).is_none());
        }

        #[test]
        fn nonsense_with_a_right_checksum_claims_no_more_than_it_holds(
            lists in lists(), place: prop::sample::Index, nonsense in prop::collection::vec(any::<u8>(), 1..9)
        ) {
            let (_, mut bytes) = encoded(&lists);
            bytes.truncate(bytes.len() - 4);
            let place = place.index(bytes.len());
            bytes[place..].iter_mut().zip(nonsense).for_each(|(byte, nonsense)| *byte = nonsense);
            bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
            let numbers = decode(&bytes).map_or(0, |checkpoint| checkpoint.state.iter().map(|(_, values)| values.len()).sum());
            prop_assert!(8 * numbers < bytes.len());
        }
    }
}
