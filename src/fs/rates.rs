//! Books the rates of an open file, and takes those that are not admitted out of its passes.

use std::borrow::Cow;

use parking_lot::Mutex;

use super::{FileSystem, OpenFile, Result};
use crate::qos::Direction;
use crate::throttle::{Booking, Pass};

/// For reading, and for writing.
#[derive(Default)]
pub struct Bookings([Mutex<Option<Booking>>; 2]);

impl FileSystem {
    /// The caller's pass with the file's settings, and its rate in `direction` if that is booked.
    pub async fn booked_pass<'a>(
        &self,
        pass: &'a Pass,
        file: &OpenFile,
        direction: Direction,
    ) -> Result<Cow<'a, Pass>> {
        let mut pass = self.file_pass(pass, file).await?;
        let booking = &mut *file.bookings.0[direction as usize].lock();
        let rated = pass.rated_file(file.inode().id().0, direction);
        // The old booking goes first, to make room for the new.
        booking.take_if(|booking| rated.is_none_or(|rated| !booking.is_for(&rated)));
        if let Some(rated) = rated
            && !booking
                .get_or_insert_with(|| self.store.governor().book(rated))
                .is_admitted()
        {
            match direction {
                Direction::Read => pass.to_mut().read_rate = None,
                Direction::Write => pass.to_mut().write_rate = None,
            }
        }
        Ok(pass)
    }
}
