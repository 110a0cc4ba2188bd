//! Mean times of requests, by their action, their size and how far the head must move.

use crate::qos::Action;
use crate::runtime::{MILLISECOND, Nanos};

/// Powers of two from 4 KiB to 1 MiB.
const SIZES: usize = 9;
/// The upper bounds of all but the last range of distances.
const DISTANCES_BYTES: [u64; 4] = [0, 256 << 10, 64 << 20, 1 << 30];
const CELLS_PER_ACTION: usize = SIZES * (DISTANCES_BYTES.len() + 1);
const FLUSH_CELL: usize = 3 * CELLS_PER_ACTION;
const DISCARD_CELL: usize = FLUSH_CELL + 1;
/// Before anything is known, a request is taken to be slow: that keeps the device's queue short.
const FIRST_GUESS: Nanos = 10 * MILLISECOND;
/// How many samples a mean remembers, roughly.
const MEMORY: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    cell: usize,
    len: u64,
}

impl Shape {
    /// `None` for an action that never reaches the device.
    pub fn of(action: Action, offset: u64, len: u64, head: u64) -> Option<Self> {
        let first_cell = match action {
            Action::Turn | Action::Commit => return None,
            Action::Flush => {
                return Some(Self {
                    cell: FLUSH_CELL,
                    len: 1,
                });
            }
            Action::Discard => {
                return Some(Self {
                    cell: DISCARD_CELL,
                    len: 1,
                });
            }
            Action::Read => 0,
            Action::Write => CELLS_PER_ACTION,
            Action::WriteThrough => 2 * CELLS_PER_ACTION,
        };
        let size = (len.div_ceil(4096).next_power_of_two().ilog2() as usize).min(SIZES - 1);
        // Going back, however little, costs a turn of the platter.
        let distance = match offset.checked_sub(head) {
            Some(ahead) => ahead,
            None => (head - offset).max(DISTANCES_BYTES[2]),
        };
        let range = DISTANCES_BYTES.partition_point(|bound| *bound < distance);
        Some(Self {
            cell: first_cell + range * SIZES + size,
            len: len.max(1),
        })
    }
}

#[derive(Clone, Copy, Default)]
struct Cell {
    samples: u64,
    time: Nanos,
    len: u64,
}

pub struct MeanTimes {
    cells: [Cell; DISCARD_CELL + 1],
    /// The cell that was given a sample last.
    latest: Option<usize>,
}

impl Default for MeanTimes {
    fn default() -> Self {
        Self {
            cells: [Cell::default(); DISCARD_CELL + 1],
            latest: None,
        }
    }
}

impl MeanTimes {
    /// One late completion must not pass for the device's nature. So a mean starts from the lesser
    /// of two samples, and a later sample counts for at most three times the mean.
    pub fn record(&mut self, shape: Shape, time: Nanos) {
        let cell = &mut self.cells[shape.cell];
        let blend = |mean: u64, sample: u64| (mean * (MEMORY - 1) + sample).div_ceil(MEMORY);
        if cell.samples == 0 || (cell.samples == 1 && time < cell.time) {
            (cell.time, cell.len) = (time.max(1), shape.len);
        } else if cell.samples > 1 {
            cell.time = blend(cell.time, time.min(3 * cell.time));
            cell.len = blend(cell.len, shape.len);
        }
        cell.samples += 1;
        self.latest = Some(shape.cell);
    }

    /// Errs on the low side for a request that is smaller than its cell's mean.
    pub fn known(&self, shape: Shape) -> Option<Nanos> {
        let cell = &self.cells[shape.cell];
        (cell.samples >= 2).then(|| match shape.len < cell.len {
            true => cell.time * shape.len / cell.len,
            false => cell.time,
        })
    }

    /// For a transfer: failing its own cell, the least known for its size at another distance.
    pub fn known_or_least(&self, shape: Shape) -> Option<Nanos> {
        let first = shape.cell - shape.cell % CELLS_PER_ACTION + shape.cell % SIZES;
        let cells = (0..=DISTANCES_BYTES.len()).map(|range| first + range * SIZES);
        let others = cells.filter_map(|cell| self.known(Shape { cell, ..shape }));
        self.known(shape).or_else(|| others.min())
    }

    /// A new shape is judged by the latest one. If it is larger it is taken to be slower, or the first
    /// large requests after a run of small ones would all be sent at once.
    pub fn guess(&self, shape: Shape) -> Nanos {
        let scaled = |cell: &Cell| cell.time * shape.len / cell.len;
        let cell = &self.cells[shape.cell];
        match self.latest.map(|latest| &self.cells[latest]) {
            _ if cell.samples > 0 => scaled(cell),
            Some(latest) => scaled(latest).min(FIRST_GUESS).max(latest.time),
            None => FIRST_GUESS,
        }
    }
}
