//! Which device a stripe of a file goes to, computed as CRUSH does instead of being looked up.
//!
//! A stripe hashes to a placement group. For a group, every candidate draws a straw whose length
//! follows from its key, and the longest wins (CRUSH's straw2). A candidate's straw does not depend
//! on the others, so one that joins only takes groups and one that leaves only gives them away.
//!
//! Hashing each stripe by itself loads a few devices unevenly, and the busiest then holds its classes
//! back. So in a pool a whole *row* hashes to a group: as many consecutive stripes as there are devices.
//! The row starts at the group's device, and is dealt to all of them in proportion to their weights.

/// Up to this many devices compete directly. More are first split into as many buckets, by their
/// keys, so that the cost of a choice grows only with the logarithm of the number of devices.
const BUCKET_WIDTH: usize = 32;

/// A device, as far as placement cares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    /// Unique, and the same for as long as the device exists: a part of its UUID, say.
    pub key: u64,
    /// Its capacity, in any unit. With 0, it is never chosen.
    pub weight: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Group(pub u32);

/// Devices are named by their index among the members that it was made from. The order of the
/// members has no effect on who gets what.
pub struct Placement {
    groups: u32,
    devices: Vec<Candidate>,
    root: Vec<Candidate>,
}

#[derive(Clone)]
struct Candidate {
    key: u64,
    weight: f64,
    content: Content,
}

#[derive(Clone)]
enum Content {
    Device(usize),
    Bucket(Vec<Candidate>),
}

impl Placement {
    /// More `groups` spread the load more evenly and cost nothing, but a change in their number
    /// moves nearly everything.
    pub fn new(members: &[Member], groups: u32) -> Self {
        let usable = (members.iter().enumerate()).filter(|(_, member)| member.weight > 0);
        let mut devices: Vec<_> = usable
            .map(|(index, member)| Candidate {
                key: mix(member.key),
                weight: member.weight as f64,
                content: Content::Device(index),
            })
            .collect();
        devices.sort_by_key(|device| device.key);
        Self {
            groups,
            root: arrange(&devices, 0),
            devices,
        }
    }

    pub fn group(&self, file: u64, stripe: u64) -> Group {
        let hash = mix(mix(file).wrapping_add(stripe));
        Group((((hash >> 32) * u64::from(self.groups)) >> 32) as u32)
    }

    /// `None` if no member has a weight.
    pub fn device(&self, group: Group) -> Option<usize> {
        let mut candidates = &self.root;
        loop {
            let straws = candidates.iter().map(|each| (each.straw(group), each));
            match &straws.max_by(|a, b| a.0.total_cmp(&b.0))?.1.content {
                Content::Device(index) => return Some(*index),
                Content::Bucket(inner) => candidates = inner,
            }
        }
    }

    /// Every device that has a weight, in the order in which a stripe tries them when some are full.
    /// Only a caller that goes beyond the first pays for the rest.
    pub fn preference(&self, file: u64, stripe: u64) -> impl Iterator<Item = usize> {
        let first = self.deal(file, stripe);
        // A draw of its own, so that a full device's stripes spread over the others by weight.
        let group = self.group(!file, stripe);
        let by_straw = std::iter::once_with(move || {
            let mut devices: Vec<_> = self.devices.iter().collect();
            devices.sort_by(|a, b| b.straw(group).total_cmp(&a.straw(group)));
            devices
        });
        let rest = by_straw.flatten().filter_map(Candidate::device);
        (first.into_iter()).chain(rest.filter(move |index| Some(*index) != first))
    }

    /// The devices lie on a circle, each on an arc as long as its weight. A row starts anywhere on the
    /// arc of its group's device, and goes once round in equal steps.
    fn deal(&self, file: u64, stripe: u64) -> Option<usize> {
        let width = self.devices.len() as u64;
        let group = self.group(file, stripe.checked_div(width)?);
        let winner = self.device(group);
        let mut arcs = (self.devices.iter().cycle())
            .skip_while(|each| each.device() != winner)
            .peekable();
        let step = self.devices.iter().map(|each| each.weight).sum::<f64>() / width as f64;
        let start = arcs.peek()?.weight * uniform(group.0.into());
        let mut way = start + step * (stripe % width) as f64;
        let reached = arcs.find(|arc| {
            way -= arc.weight;
            way <= 0.0
        });
        reached?.device()
    }
}

impl Candidate {
    fn device(&self) -> Option<usize> {
        match self.content {
            Content::Device(index) => Some(index),
            Content::Bucket(_) => None,
        }
    }

    /// An exponential variable with the weight as its rate, negated. Of several, each is the
    /// greatest with a probability in proportion to its weight.
    fn straw(&self, group: Group) -> f64 {
        uniform(self.key ^ mix(group.0.into())).ln() / self.weight
    }
}

/// `devices` are sorted by key, and agree in their first `shared_bits`.
fn arrange(devices: &[Candidate], shared_bits: u32) -> Vec<Candidate> {
    let bits = shared_bits + BUCKET_WIDTH.ilog2();
    if devices.len() <= BUCKET_WIDTH || bits > u64::BITS {
        return devices.to_vec();
    }
    let prefix = |device: &Candidate| device.key >> (u64::BITS - bits);
    let bucket = |inner: &[Candidate]| Candidate {
        key: mix(mix(prefix(&inner[0])) ^ u64::from(bits)),
        weight: inner.iter().map(|device| device.weight).sum(),
        content: Content::Bucket(arrange(inner, bits)),
    };
    let buckets = devices.chunk_by(|a, b| prefix(a) == prefix(b));
    buckets.map(bucket).collect()
}

/// A number above 0 and up to 1 that follows from `seed`.
fn uniform(seed: u64) -> f64 {
    ((mix(seed) >> 11) + 1) as f64 / (1u64 << 53) as f64
}

/// One step of SplitMix64, in which every bit of the result depends on every bit of `value`.
fn mix(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

#[cfg(test)]
mod tests {
    use super::*;

    const GROUPS: u32 = 10_000;

    fn members(weights: &[u64]) -> Vec<Member> {
        let member = |(&weight, key)| Member { key, weight };
        weights.iter().zip(0..).map(member).collect()
    }

    fn layout(members: &[Member]) -> Vec<usize> {
        let placement = Placement::new(members, GROUPS);
        let device = |group| placement.device(Group(group)).unwrap();
        (0..GROUPS).map(device).collect()
    }

    fn first_choices(
        placement: &Placement,
        stripes: impl Iterator<Item = (u64, u64)>,
    ) -> Vec<usize> {
        let first = |(file, stripe)| placement.preference(file, stripe).next().unwrap();
        stripes.map(first).collect()
    }

    fn assert_shares(chosen: &[usize], expected: &[f64]) {
        for (device, expected) in expected.iter().enumerate() {
            let count = chosen.iter().filter(|&&each| each == device).count();
            let share = count as f64 / chosen.len() as f64;
            assert!((share - expected).abs() < 0.025, "{device} has {share}");
        }
    }

    #[test]
    fn the_stripes_of_one_file_spread_by_capacity() {
        let placement = Placement::new(&members(&[1, 0, 3, 4]), 1 << 16);
        let chosen = first_choices(&placement, (0..10_000).map(|stripe| (7, stripe)));
        assert_shares(&chosen, &[0.125, 0.0, 0.375, 0.5]);
        assert!(!chosen.contains(&1));
    }

    #[test]
    fn each_place_in_a_row_spreads_by_capacity_over_many_files() {
        let placement = Placement::new(&members(&[1, 3, 4]), 1 << 16);
        for stripe in 0..3 {
            let chosen = first_choices(&placement, (0..10_000).map(|file| (file, stripe)));
            assert_shares(&chosen, &[0.125, 0.375, 0.5]);
        }
    }

    #[test]
    fn a_row_has_one_stripe_on_each_of_equal_devices() {
        let placement = Placement::new(&members(&[9; 5]), GROUPS);
        for row in first_choices(&placement, (0..1000).map(|stripe| (7, stripe))).chunks_mut(5) {
            row.sort();
            assert_eq!(row, [0, 1, 2, 3, 4]);
        }
    }

    #[test]
    fn capacity_counts_through_buckets_too() {
        let kinds = layout(&members(&[1, 3].repeat(100))).into_iter();
        assert_shares(
            &kinds.map(|device| device % 2).collect::<Vec<_>>(),
            &[0.25, 0.75],
        );
    }

    #[test]
    fn the_order_of_the_members_does_not_matter() {
        let mut members = members(&[5; 40]);
        let forwards = layout(&members);
        members.reverse();
        assert!(layout(&members).iter().map(|index| 39 - index).eq(forwards));
    }

    #[test]
    fn a_device_that_joins_a_pool_takes_groups_and_nothing_else_moves() {
        let (before, after) = (layout(&members(&[1; 4])), layout(&members(&[1; 5])));
        assert!(
            before
                .iter()
                .zip(&after)
                .all(|(old, &new)| new == *old || new == 4)
        );
        assert_shares(&after, &[0.2; 5]);
    }

    #[test]
    fn a_device_that_joins_a_large_cluster_moves_under_thrice_its_share() {
        let (before, after) = (layout(&members(&[1; 99])), layout(&members(&[1; 100])));
        let moved = before.iter().zip(&after).filter(|(old, new)| old != new);
        assert!((50..300).contains(&moved.count()));
    }

    #[test]
    fn a_full_device_spills_over_to_all_the_others_by_capacity() {
        let placement = Placement::new(&members(&[12, 1, 3, 0]), GROUPS);
        let orders = (0..10_000).map(|stripe| placement.preference(7, stripe).collect::<Vec<_>>());
        let spilled = orders.inspect(|order| assert_eq!(order.len(), 3));
        let spilled: Vec<_> = spilled
            .filter(|order| order[0] == 0)
            .map(|order| order[1])
            .collect();
        assert_shares(&spilled, &[0.0, 0.25, 0.75]);
    }

    #[test]
    fn with_no_capacity_there_is_no_device() {
        let placement = Placement::new(&members(&[0]), GROUPS);
        assert_eq!(placement.preference(7, 0).next(), None);
    }
}
