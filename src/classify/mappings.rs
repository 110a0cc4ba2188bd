//! What a caller has mapped.

use std::io::{BufRead, BufReader};
use std::ops::Range;

use super::{Caller, Classifier, proc_root};

impl Classifier {
    /// Whether the caller has a shared, writable mapping of some of these `bytes` of a file.
    /// `device` is the major and minor number. False if `/proc` does not tell in time.
    pub async fn maps_for_writing(
        &self,
        caller: Caller,
        device: (u32, u32),
        inode: u64,
        bytes: Range<u64>,
    ) -> bool {
        let look = move || {
            let maps = BufReader::new(proc_root::open(&format!("{}/maps", caller.tid))?);
            let lines = maps.split(b'\n').map_while(Result::ok);
            lines
                .filter_map(|line| writable_part(&String::from_utf8_lossy(&line), device, inode))
                .find(|mapped| mapped.start < bytes.end && bytes.start < mapped.end)
        };
        self.slow_reader.run(look).await.flatten().is_some()
    }
}

/// A line has the addresses, the permissions, the offset, the device and the inode.
fn writable_part(line: &str, device: (u32, u32), inode: u64) -> Option<Range<u64>> {
    let hex = |digits| u64::from_str_radix(digits, 16).ok();
    let mut fields = line.split(' ');
    let (start, end) = fields.next()?.split_once('-')?;
    let is_writable = matches!(fields.next()?.as_bytes(), [_, b'w', _, b's']);
    let offset = hex(fields.next()?)?;
    let (major, minor) = fields.next()?.split_once(':')?;
    let file = (hex(major)?, hex(minor)?, fields.next()?.parse().ok()?);
    (is_writable && file == (device.0.into(), device.1.into(), inode))
        .then_some(offset..offset + (hex(end)? - hex(start)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_shared_writable_mapping_of_that_file_counts() {
        let part = |permissions, inode| {
            let line = format!("7f0000-7f3000 {permissions} 00002000 00:2a 17    /mnt/a b");
            writable_part(&line, (0, 42), inode)
        };
        assert_eq!(part("rw-s", 17), Some(0x2000..0x5000));
        assert_eq!(
            [part("rw-p", 17), part("r--s", 17), part("rw-s", 7)],
            [None, None, None]
        );
    }
}
