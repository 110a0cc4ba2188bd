//! Has the rates of an open file booked.

use std::borrow::Cow;

use super::{FileSystem, OpenFile, Result};
pub use crate::governor::Bookings;
use crate::qos::Direction;
use crate::throttle::Pass;

impl FileSystem {
    /// The caller's pass with the file's settings, and its rate in `direction` if that is booked.
    pub async fn booked_pass<'a>(
        &self,
        pass: &'a Pass,
        file: &OpenFile,
        direction: Direction,
    ) -> Result<Cow<'a, Pass>> {
        let (pass, governor) = (self.file_pass(pass, file).await?, self.store.governor());
        Ok(governor.book_rate(pass, file.inode().id().0, direction, &file.bookings))
    }
}
