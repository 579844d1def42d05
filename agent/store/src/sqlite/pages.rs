//! Just enough of SQLite's file format to find the rows that a damaged page has cut off.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

const HEADER_BYTES: usize = 100;
const TABLE_INTERIOR: u8 = 5;
const TABLE_LEAF: u8 = 13;

pub struct Pages {
    /// Closing it drops the process's locks on the file, so only a private copy may be read.
    file: File,
    size: usize,
}

impl Pages {
    pub fn open(path: &Path, size: usize) -> io::Result<Self> {
        Ok(Self { file: File::open(path)?, size })
    }

    /// The pages that hold rows of any table.
    pub fn all_leaves(&self) -> io::Result<BTreeSet<u32>> {
        let count =
            u32::try_from(self.file.metadata()?.len() / self.size as u64).unwrap_or(u32::MAX);
        let is_leaf = |number: &u32| self.read(*number).is_some_and(|page| page[0] == TABLE_LEAF);
        Ok((2..=count).filter(is_leaf).collect())
    }

    /// Those that can still be reached from a table's root.
    pub fn leaves_under(&self, root: u32) -> BTreeSet<u32> {
        let (mut seen, mut leaves, mut waiting) = (BTreeSet::new(), BTreeSet::new(), vec![root]);
        while let Some(number) = waiting.pop() {
            let Some(page) = self.read(number).filter(|_| seen.insert(number)) else { continue };
            let header = if number == 1 { HEADER_BYTES } else { 0 };
            match page[header] {
                TABLE_LEAF => leaves.extend([number]),
                TABLE_INTERIOR => waiting.extend(children(&page, header)),
                _ => {}
            }
        }
        leaves
    }

    fn read(&self, number: u32) -> Option<Vec<u8>> {
        let mut page = vec![0; self.size];
        let offset = u64::from(number.checked_sub(1)?) * self.size as u64;
        self.file.read_exact_at(&mut page, offset).ok().map(|()| page)
    }
}

/// Each cell starts with a child's number, and the header has the last child's.
fn children(page: &[u8], header: usize) -> Vec<u32> {
    let short = |at: usize| Some(usize::from(u16::from_be_bytes(*page.get(at..)?.first_chunk()?)));
    let long = |at: usize| Some(u32::from_be_bytes(*page.get(at..)?.first_chunk()?));
    let cells =
        (0..short(header + 3).unwrap_or(0)).filter_map(|index| short(header + 12 + 2 * index));
    cells.chain([header + 8]).filter_map(long).collect()
}
