//! Shows where a device is free, for measurements that write to it.

use std::ops::Range;
use std::sync::Arc;

use rangemap::RangeSet;

use crate::config::ClassId;
use crate::device::Device;
use crate::qos::{Tag, Urgency};
use crate::store::layout::BLOCK;
use crate::store::{Result, Store};

/// Each costs a read, so on a large device only this many groups are looked at, evenly spread.
const SAMPLED_GROUPS: usize = 128;

impl Store {
    /// For each device, free ranges of bytes from all over it, of `min_bytes` or more.
    /// The store must be read-only, so that they stay free.
    pub async fn sample_free_space(
        &self,
        min_bytes: u64,
    ) -> Result<Vec<(Arc<dyn Device>, Vec<Range<u64>>)>> {
        assert!(self.options.read_only, "the free space could change");
        let map = self
            .space
            .map(Tag::new(ClassId::MAINTENANCE, Urgency::Immediate));
        let mut samples = Vec::new();
        for (id, disk) in self.pool.disks().iter() {
            let groups = self
                .space
                .state
                .lock()
                .devices
                .get(id)
                .map(|space| space.groups_with_room(min_bytes / BLOCK));
            let groups = groups.unwrap_or_default();
            let mut free = RangeSet::new();
            for &group in groups
                .iter()
                .step_by(groups.len().div_ceil(SAMPLED_GROUPS).max(1))
            {
                let used = map.used_in(group).await?;
                free.extend(self.space.state.lock().devices[id].free_in(group, &used));
            }
            let ranges = free
                .into_iter()
                .map(|run| run.start.byte_offset()..run.end.byte_offset());
            let ranges = ranges.filter(|range| range.end - range.start >= min_bytes);
            samples.push((disk.dispatcher.device().clone(), ranges.collect()));
        }
        Ok(samples)
    }
}
