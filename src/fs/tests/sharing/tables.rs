//! A table that is updated at random, on the drive: its scans, and the neighbours of its rewriting.

use super::neighbours::LEAST_KEPT_PERCENT;
use super::rig::Rig;
use super::tally::{Figures, Tally};
use super::work::{LARGE_FILE_BYTES, PAGE, Work};
use crate::backend::{Backend, LoadedInode};
use crate::device::Model;
use crate::fs::{Inode, OpenFile};
use crate::runtime::SECOND;
use crate::store::Payload;
use crate::throttle::Pass;

/// Writes a quarter of the table's pages of 8 KiB again.
fn update(rig: &Rig, table: &Inode) {
    let mut pages: Vec<_> = (0..table.metadata().size / (2 * PAGE)).collect();
    fastrand::Rng::with_seed(0).shuffle(&mut pages);
    let (pass, file) = (Pass::default(), OpenFile::new(table.clone()));
    rig.runtime.block_on(async {
        for page in &pages[..pages.len() / 4] {
            let payload = Payload::new(page * 2 * PAGE, &[0; 2 * PAGE as usize]);
            rig.fs.write(&pass, &file, payload).await.unwrap();
        }
        rig.fs.sync(&pass, table).await.unwrap();
    });
}

/// In MB/s.
fn scan_rate(rig: &Rig, table: &Inode) -> f64 {
    let (pass, file) = (Pass::default(), OpenFile::new(table.clone()));
    let (size, started) = (table.metadata().size, rig.runtime.now());
    for offset in (0..size).step_by(1 << 20) {
        let read = rig.fs.read(&pass, &file, offset, 1 << 20);
        rig.runtime.block_on(read).unwrap();
    }
    size as f64 / 1e6 * SECOND as f64 / (rig.runtime.now() - started) as f64
}

#[test]
fn a_scan_gets_half_of_its_rate_at_once_and_most_of_it_after_a_quiet_minute() {
    let mut figures = Figures::default();
    for (seconds, least_part) in [(0, 0.5), (60, 0.9)] {
        let rig = Rig::new(Model::Drive, "cache.size = '256MiB'");
        let table = rig.file(LARGE_FILE_BYTES);
        let fresh = scan_rate(&rig, &table);
        update(&rig, &table);
        rig.wait(seconds);
        let rate = scan_rate(&rig, &table);
        let figure = format!("after {seconds} s: {rate:.0} of {fresh:.0} MB/s");
        figures.require(rate >= least_part * fresh, figure);
    }
    figures.assert_met();
}

#[test]
fn shares_hold_beside_the_rewriting_of_a_table() {
    let mut figures = Figures::default();
    for work in [Work::Commit, Work::LoneRead] {
        let rig = Rig::new(Model::Drive, "class.high.weight = 40");
        let moving_seconds = || rig.readout().classes["maintenance"].totals.device_seconds;
        let table = rig.file(2 * LARGE_FILE_BYTES);
        let contest = rig.contest(work, 1, || {
            update(&rig, &table);
            rig.wait(10);
            Tally::default()
        });
        let (during, kept) = (moving_seconds(), contest.kept_percent);
        rig.wait(2);
        let is_under_way = during > 1.0 && moving_seconds() > during + 0.1;
        let figure = format!("{work:?} keeps {kept:.0}%, and the rewriting took {during:.1} s");
        figures.require(kept >= LEAST_KEPT_PERCENT && is_under_way, figure);
    }
    figures.assert_met();
}
