//! A temporary file, with no name, for the bytes of requests that wait and do not fit in memory.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use nix::sys::statvfs::fstatvfs;
use parking_lot::Mutex;
use rangemap::RangeSet;

use crate::config::ClassId;

/// Eight times the most that one `write` takes.
const MOST_BYTES_PER_CLASS: u64 = 16 << 30;

/// Makes a file without a name, or gives `None` if there is no place for one.
pub type MakeTemporaryFile = Box<dyn Fn() -> Option<File> + Send + Sync>;

pub struct Spill {
    make_file: MakeTemporaryFile,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Exists only while it holds something.
    file: Option<Arc<File>>,
    used: RangeSet<u64>,
    bytes_by_class: HashMap<ClassId, u64>,
}

/// Its place is given back on drop.
pub struct Spilled {
    spill: Arc<Spill>,
    file: Arc<File>,
    class: ClassId,
    place: Range<u64>,
}

impl Spill {
    pub fn new(make_file: MakeTemporaryFile) -> Arc<Self> {
        let state = Mutex::default();
        Arc::new(Self { make_file, state })
    }

    pub fn put(self: &Arc<Self>, class: ClassId, bytes: &[u8]) -> io::Result<Spilled> {
        let spilled = self.make_place(class, bytes.len() as u64)?;
        // The blocks that a file system keeps for root are not for users to fill through us.
        let space = fstatvfs(&*spilled.file)?;
        if space.blocks_available() * space.fragment_size() < bytes.len() as u64 {
            return Err(ErrorKind::StorageFull.into());
        }
        spilled.file.write_all_at(bytes, spilled.place.start)?;
        Ok(spilled)
    }

    fn make_place(self: &Arc<Self>, class: ClassId, len: u64) -> io::Result<Spilled> {
        let state = &mut *self.state.lock();
        let file = state
            .file
            .clone()
            .or_else(|| (self.make_file)().map(Arc::new));
        let file = file.ok_or_else(|| io::Error::other("no temporary directory is writable"))?;
        let total = state.bytes_by_class.entry(class).or_default();
        if *total + len > MOST_BYTES_PER_CLASS {
            return Err(ErrorKind::QuotaExceeded.into());
        }
        *total += len;
        let fits = |gap: &Range<u64>| gap.end - gap.start >= len;
        let gap = state.used.gaps(&(0..u64::MAX)).find(fits);
        let start = gap.expect("the last gap has no end").start;
        state.used.insert(start..start + len);
        state.file = Some(file.clone());
        Ok(Spilled {
            spill: self.clone(),
            file,
            class,
            place: start..start + len,
        })
    }
}

impl Spilled {
    pub fn take(self) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; (self.place.end - self.place.start) as usize];
        self.file.read_exact_at(&mut bytes, self.place.start)?;
        Ok(bytes)
    }
}

impl Drop for Spilled {
    fn drop(&mut self) {
        let state = &mut *self.spill.state.lock();
        *state.bytes_by_class.entry(self.class).or_default() -= self.place.end - self.place.start;
        state.used.remove(self.place.clone());
        if state.used.is_empty() {
            *state = State::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spill() -> Arc<Spill> {
        Spill::new(Box::new(|| tempfile::tempfile().ok()))
    }

    #[test]
    fn places_are_used_again_and_the_file_goes_with_the_last() {
        let spill = spill();
        let put = |bytes: &[u8]| spill.put(ClassId::DEFAULT, bytes).unwrap();
        let (first, second) = (put(b"first"), put(b"second"));
        assert_eq!(first.take().unwrap(), b"first");
        let (longer, shorter) = (put(b"longer"), put(b"tiny"));
        assert_eq!((longer.place.start, shorter.place.start), (11, 0));
        let taken = [second, longer, shorter].map(|spilled| spilled.take().unwrap());
        assert_eq!(taken.concat(), b"secondlongertiny");
        assert!(spill.state.lock().file.is_none());
    }

    #[test]
    fn each_class_has_its_own_bound() {
        let spill = spill();
        let _all = spill.make_place(ClassId::DEFAULT, MOST_BYTES_PER_CLASS);
        assert!(spill.make_place(ClassId::DEFAULT, 1).is_err());
        assert!(spill.make_place(ClassId::MAINTENANCE, 1).is_ok());
    }
}
