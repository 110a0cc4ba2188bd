//! What damaged blocks mean for files and their names.

use super::*;

/// Flips a bit in every block that holds `marker`, which takes both copies of a node.
fn spoil_blocks_with(volume: &TestVolume, marker: &[u8]) {
    let media = volume.device.media();
    for (block, _) in media
        .blocks()
        .filter(|(_, bytes)| bytes.windows(marker.len()).any(|window| window == marker))
    {
        volume.device.alter(|media| media.flip_bit(block, 0));
    }
}

#[test]
fn damaged_data_is_named_by_its_path_offline_and_online() {
    with_volume(0, async |volume| {
        sample(&volume).await;
        volume.unmount().await;
        spoil_blocks_with(&volume, b"contents");
        let (findings, volume) = repaired(&volume).await;
        assert_eq!(
            texts(&findings),
            ["/a/b/file: damaged data: 4096 bytes at offset 0"]
        );
        assert_eq!(
            volume.fs.scrub(&|_| true).await.unwrap().remaining,
            findings
        );
    });
}

#[test]
fn a_volume_whose_only_node_is_lost_comes_back_empty() {
    with_volume(0, async |volume| {
        sample(&volume).await;
        volume.unmount().await;
        spoil_blocks_with(&volume, b"user.note");
        let (findings, volume) = repaired(&volume).await;
        assert!(
            texts(&findings).contains(&"/: the root directory's owner and permissions are lost")
        );
        assert!(
            volume.file("/new", b"").await.id() > InodeId(5),
            "ids are not used again"
        );
        assert_eq!(volume.names_in("/").await, ["new"]);
    });
}

#[test]
fn after_the_loss_of_any_node_each_file_is_whole_or_named_in_the_findings() {
    const FILES: u64 = 150;
    let path_of = |index: u64| format!("/d{}/{index:0200}", index % 3);
    let media = with_volume(0, async |volume| {
        for directory in ["/d0", "/d1", "/d2"] {
            volume.directory(directory).await;
        }
        for index in 0..FILES {
            volume.file(&path_of(index), &noise(index, 100)).await;
        }
        volume.unmount().await;
        volume.device.media()
    });
    // Of all blocks past the log, only the two copies of each part of a node are alike.
    let blocks: Vec<_> = media
        .blocks()
        .filter(|(block, _)| *block >= 5 << 20)
        .collect();
    let twin_of = |(index, (block, bytes)): (usize, &(u64, &bytes::Bytes))| {
        Some([
            *block,
            blocks[index + 1..]
                .iter()
                .find(|(_, other)| other == bytes)?
                .0,
        ])
    };
    let twins: Vec<_> = blocks.iter().enumerate().filter_map(twin_of).collect();
    let mut lossy_rounds = 0;
    for pair in twins.iter().step_by(4) {
        with_volume(0, async |mut volume| {
            volume.unmount().await;
            volume.device = crate::device::SimulatedDevice::with(media.clone(), Default::default());
            volume
                .device
                .alter(|media| pair.iter().for_each(|block| media.flip_bit(*block, 0)));
            let (findings, volume) = repaired(&volume).await;
            let tree = tree_of(&volume).await;
            let is_whole = |index: &u64| {
                tree.values()
                    .any(|node| node.contents.starts_with(&noise(*index, 100)))
            };
            let gone: Vec<_> = (0..FILES).filter(|index| !is_whole(index)).collect();
            let is_named = |index: &u64| {
                findings
                    .iter()
                    .any(|finding| finding.text.contains(&path_of(*index)[4..]))
            };
            assert!(gone.iter().all(is_named), "{findings:#?}");
            lossy_rounds += usize::from(!gone.is_empty() && gone.len() < FILES as usize / 2);
        });
    }
    assert!(lossy_rounds >= 2);
}
