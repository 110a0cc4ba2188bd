//! Each parser refuses damaged bytes, or gives a value that encodes and decodes to itself.

use rangemap::RangeSet;
use uuid::Uuid;

use super::*;
use crate::config::Tier;
use crate::store::layout::address::DeviceId;
use crate::store::layout::batch::{HEADER_BYTES, LogPoint};
use crate::store::layout::extent::Extent;
use crate::store::layout::group::{self, GROUP_BLOCKS, Group, Summary};
use crate::store::layout::key;
use crate::store::layout::object::ObjectRecord;
use crate::store::layout::superblock::{MIN_LOG_BLOCKS, Member, Rejection};
use crate::store::{Format, ObjectId};

/// `parse` says whether it took the bytes. Some have to be taken, and some refused.
fn fuzz(valid: &[u8], cases: usize, parse: impl Fn(Vec<u8>) -> bool) {
    assert!(parse(valid.to_vec()));
    let mut rng = Rng::with_seed(1);
    let is_taken = |_: &usize| {
        let mut bytes = valid.to_vec();
        if rng.u32(..10) == 0 {
            bytes.truncate(rng.usize(..valid.len()));
        }
        mutate(&mut bytes, &mut rng);
        parse(bytes)
    };
    assert!((1..cases).contains(&(0..cases).filter(is_taken).count()));
}

fn padded(mut bytes: Vec<u8>, len: usize) -> Vec<u8> {
    bytes.resize(len, 0);
    bytes
}

fn superblock_bytes(format: Format) -> Vec<u8> {
    let member = |id| {
        Member {
            id: DeviceId(id),
            uuid: Uuid::from_u128(id.into()),
            blocks: 1 << 20,
            tier: Tier::Fast,
            joined: 3,
            far_place: None,
        }
        .with_far_place(format)
    };
    let members = vec![member(0), member(5)];
    let superblock = Superblock {
        format,
        log_blocks: MIN_LOG_BLOCKS,
        members,
        ..Superblock::default()
    };
    without_padding(&mut superblock.encode(Uuid::max()).to_vec()).to_vec()
}

fn decode_sealed(bytes: Vec<u8>) -> Result<(Superblock, Uuid), Rejection> {
    let mut block = padded(bytes, BLOCK_BYTES);
    seal(&mut block);
    Superblock::decode(&block)
}

#[test]
fn a_damaged_superblock_is_refused_or_consistent() {
    for format in Format::ALL {
        fuzz(&superblock_bytes(format), 5000, |bytes| {
            let again = |(superblock, device): &(Superblock, Uuid)| {
                assert_eq!(
                    Superblock::decode(&superblock.encode(*device)),
                    Ok((superblock.clone(), *device))
                );
            };
            decode_sealed(bytes).inspect(again).is_ok()
        });
    }
}

#[test]
fn a_damaged_node_is_refused_or_finds_each_of_its_keys() {
    for (level, value) in [(0, vec![7; 5]), (1, NodePointer::default().encode())] {
        let entries: Vec<Entry> = (1..6)
            .map(|key| (vec![key; 3].into(), value.clone().into()))
            .collect();
        let node = Node::encode(level, &entries);
        let len = 3 + entries
            .iter()
            .map(|(key, value)| entry_bytes(key, value))
            .sum::<usize>();
        fuzz(&node[..len], 2000, |bytes| {
            let mut whole = vec![0; node.len()];
            whole[..bytes.len()].copy_from_slice(&bytes);
            let Ok(node) = Node::decode(whole.into()) else {
                return false;
            };
            for index in 0..node.len() {
                assert_eq!(node.search(node.key(index)), Ok(index));
                assert!(node.level() == 0 || node.child(index).encode() == node.value(index));
            }
            true
        });
    }
}

#[test]
fn a_damaged_log_record_is_refused_or_consistent() {
    let (mut record, key) = (Record::default(), key::record(ObjectId::ROOT));
    record.put(&key, b"value");
    record.delete(&key);
    record.mark_used(&Address(2000).span(3));
    record.mark_free(&Address(3000).span(1));
    record.count(1, -1);
    fuzz(&record.into_bytes(), 20_000, |bytes| {
        let again = |changes: &Vec<Change>| {
            let bytes: Vec<_> = changes.iter().map(encoded).collect();
            assert_eq!(record::decode(bytes.concat().into()).unwrap(), *changes);
        };
        record::decode(bytes.into()).inspect(again).is_ok()
    });
}

#[test]
fn a_damaged_batch_header_is_refused_or_gives_the_body_that_was_written() {
    let (salt, at) = (
        7,
        LogPoint {
            position: 9,
            chain: 11,
        },
    );
    let (batch, _) = batch::encode(salt, at, 8, 13, &["records".into()]);
    let checked_bytes = HEADER_BYTES - 8;
    fuzz(&batch[..checked_bytes], 20_000, |bytes| {
        let header = padded(bytes, checked_bytes);
        let checksum = twox_hash::XxHash3_64::oneshot_with_seed(salt, &header);
        let batch = [&header[..], &checksum.to_le_bytes(), &batch[HEADER_BYTES..]].concat();
        let header = Header::decode(salt, at.position, &batch);
        header
            .inspect(|header| assert!((1..=256).contains(&(header.end().position - at.position))));
        let body = header.and_then(|header| header.body(at.chain, &batch));
        body.inspect(|body| assert_eq!(*body, b"records")).is_some()
    });
}

#[test]
fn a_damaged_extent_is_refused_or_consistent() {
    let key_bytes = key::extent(ObjectId::ROOT, 0).len();
    let content = [vec![1; 3 * BLOCK_BYTES].into()];
    let data = Format::ALL.map(|format| Extent::holding(format, 5, Address(2000), &content));
    for extent in data.into_iter().chain([Extent::promising(2..8)]) {
        fuzz(
            &[key::extent(ObjectId::ROOT, 8), extent.encode()].concat(),
            10_000,
            |bytes| {
                let (key, value) = bytes.split_at(key_bytes.min(bytes.len()));
                let Ok(extent) = Extent::decode(key, value.to_vec().into()) else {
                    return false;
                };
                assert_eq!(Extent::decode(key, extent.encode().into()).unwrap(), extent);
                let last = extent.blocks.end - 1;
                assert_eq!(extent.clipped(&(last..u64::MAX)).unwrap().len(), 1);
                true
            },
        );
    }
}

#[test]
fn a_damaged_object_record_is_refused_or_consistent() {
    fuzz(&ObjectRecord::default().encode(), 10_000, |bytes| {
        let Ok(record) = ObjectRecord::decode(&bytes) else {
            return false;
        };
        assert_eq!(ObjectRecord::decode(&record.encode()).unwrap(), record);
        let time = record.attributes.modified;
        assert_eq!(time, std::time::SystemTime::from(time).into());
        true
    });
}

#[test]
fn a_damaged_group_map_or_summary_is_refused_or_consistent() {
    let (group, base) = (Group(3), Group(3).span().start);
    for (runs, cases) in [(5, 5000), (1100, 20)] {
        let used: RangeSet<_> = (0..runs).map(|run| (base + 9 * run).span(4)).collect();
        fuzz(&group.encode(&used), cases, |bytes| {
            let Ok(used) = group.decode(&bytes) else {
                return false;
            };
            assert_eq!(group.decode(&group.encode(&used)).unwrap(), used);
            let summary = Summary::of(group, &used);
            assert!(
                u64::from(summary.used_blocks) + u64::from(summary.longest_free_run)
                    <= GROUP_BLOCKS
            );
            true
        });
    }
    let summaries = [Summary {
        used_blocks: 5,
        longest_free_run: 9,
    }; 4];
    fuzz(&group::encode_page(&summaries), 500, |bytes| {
        let whole = |page: &Vec<Summary>| assert_eq!(page.len() as u64, group::GROUPS_PER_PAGE);
        group::decode_page(&bytes).inspect(whole).is_ok()
    });
}
