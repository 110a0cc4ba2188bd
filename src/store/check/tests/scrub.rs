//! The check of a volume that is in use.

use super::*;

#[test]
fn a_scrub_heals_metadata_and_reports_data() {
    let (rig, files) = populated();
    let (items, space) = (nodes(&rig, Which::Items), nodes(&rig, Which::Space));
    let start = first_extent(&rig, files[0]).span().unwrap().start;
    for address in [
        Address(COPY_BLOCKS[1]),
        items[0].copies[1][0],
        items[4].copies[0][2],
        space[0].copies[1][1],
        start + 5,
    ] {
        spoil(&rig, address);
    }
    let scrubbed = rig.run(rig.store.scrub(&|_| true));
    assert_says(
        &scrubbed.healed,
        &["superblock", "item tree", "item tree", "free-space tree"],
    );
    assert_says(&scrubbed.remaining, &["4096 bytes at offset 20480"]);
    kill(&rig);
    assert_eq!(try_survey(&rig, false).unwrap(), scrubbed.remaining);
}

#[test]
fn a_scrub_goes_on_past_a_lost_node_and_stops_when_told() {
    let (rig, _) = populated();
    let (leaf, last) = (nodes(&rig, Which::Items)[3], rig.create());
    rig.write(&last, 0, &data_of(2));
    rig.sync(&last);
    let start = first_extent(&rig, last.id()).span().unwrap().start;
    let rig = rig.remounted();
    [leaf.copies[0][0], leaf.copies[1][0], start]
        .iter()
        .for_each(|address| spoil(&rig, *address));
    assert_says(
        &rig.run(rig.store.scrub(&|_| true)).remaining,
        &["both copies", "damaged data"],
    );
    assert!(matches!(
        rig.runtime.block_on(rig.store.scrub(&|_| false)),
        Err(Error::Unusable(_))
    ));
}

#[test]
fn a_scrub_that_is_overtaken_by_checkpoints_reports_real_damage_and_no_other() {
    let (mut rig, files) = populated();
    let start = first_extent(&rig, files[1]).span().unwrap().start;
    rig.run(rig.store.close());
    spoil(&rig, start);
    // Discarding spoils at once whatever a checkpoint frees.
    let options = crate::store::OpenOptions {
        discard: true,
        ..Default::default()
    };
    let slow =
        crate::config::Config::parse("[class.maintenance]\nlimit = \"1MB/s\"\nburst = \"32KiB\"")
            .unwrap();
    rig.store = rig.run(crate::store::Store::open(
        crate::governor::Governor::new(&rig.runtime, Arc::new(slow)),
        as_devices(&rig.devices),
        options,
    ));
    let (store, pass, busy) = (rig.store.clone(), rig.pass.clone(), rig.object(files[0]));
    let _churn: crate::runtime::Task<Result<()>> = rig.runtime.spawn(async move {
        for round in 0u64.. {
            store
                .write(&pass, &busy, Payload::new(0, &data_of(round)[..1 << 20]))
                .await?;
            store.order_data(&pass, &busy).await?;
            let mut transaction = store.begin(&pass, Intent::Grow).await?;
            for index in 0..75 {
                transaction.put(
                    ObjectId(files[1].0 + 1),
                    Table::Xattrs,
                    &[75 + index],
                    &[round as u8; 1000],
                );
            }
            transaction.commit().await?;
            store.checkpoint().await?;
            store
                .core
                .env
                .runtime
                .sleep(100 * crate::runtime::MILLISECOND)
                .await;
        }
        Ok(())
    });
    let started = rig.runtime.now();
    let scrubbed = rig.run(rig.store.scrub(&|_| true));
    assert_says(&scrubbed.healed, &[]);
    assert_says(&scrubbed.remaining, &["4096 bytes at offset 0"]);
    assert!(
        rig.runtime.now() - started > crate::runtime::SECOND,
        "the class's limit binds the scrub"
    );
}

#[test]
fn a_scrub_whose_writes_fail_claims_no_healing() {
    let (rig, _) = populated();
    spoil(&rig, nodes(&rig, Which::Items)[1].copies[1][0]);
    rig.devices[0].set_faults(Faults {
        write_error_chance: 1.0,
        ..Faults::default()
    });
    let scrubbed = rig.run(rig.store.scrub(&|_| true));
    assert_says(&scrubbed.healed, &[]);
    assert_says(&scrubbed.remaining, &["one copy"]);
}
