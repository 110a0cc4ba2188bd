use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use bytes::Bytes;
use nix::errno::Errno;

use super::sandbox::refusing;
use super::{SIZE, impatient, new_image};
use crate::device::local::{LocalDevice, RingQueue, ThreadQueue, blocking};
use crate::device::{Access, AlignedBuffer, BLOCK_BYTES, Device, Operation, Queue};
use crate::runtime::Runtime;

fn on_both_queues(access: Access, test: impl Fn(&(dyn Queue + 'static), &str)) {
    let (_directory, path) = new_image();
    let device = LocalDevice::open(&path, &impatient(access)).unwrap();
    test(&ThreadQueue::new(device.handle), &path);
    on_io_uring(access, |queue, path| test(&*queue, path));
}

/// Where the machine forbids io_uring, it says so past the harness, which hides what tests print.
fn on_io_uring(access: Access, test: impl FnOnce(Arc<dyn Queue>, &str)) {
    if let Err(error) = io_uring::IoUring::new(1) {
        let thread = std::thread::current();
        let name = thread.name().unwrap_or_default();
        return writeln!(io::stderr(), "NOT TESTED on io_uring, {error}: {name}").unwrap();
    }
    let (_directory, path) = new_image();
    let device = LocalDevice::open(&path, &impatient(access)).unwrap();
    test(Arc::new(RingQueue::new(device.handle).unwrap()), &path);
}

fn block_of(number: usize) -> Bytes {
    AlignedBuffer::copy_of(&(number as u32).to_le_bytes().repeat(BLOCK_BYTES / 4)).freeze()
}

fn write(offset: u64, numbers: std::ops::Range<usize>) -> Operation {
    let pieces = numbers.map(block_of).collect();
    Operation::Write {
        offset,
        pieces,
        through: false,
    }
}

fn read(queue: &(dyn Queue + 'static), offset: u64, blocks: usize) -> io::Result<Vec<Bytes>> {
    let buffers = (0..blocks)
        .map(|_| AlignedBuffer::recycled(BLOCK_BYTES))
        .collect();
    match queue.run(Operation::Read { offset, buffers })? {
        Operation::Read { buffers, .. } => {
            Ok(buffers.into_iter().map(AlignedBuffer::freeze).collect())
        }
        _ => unreachable!(),
    }
}

fn push_writes(queue: &dyn Queue, count: usize) {
    for token in 0..count {
        queue.push(token, write((token * BLOCK_BYTES) as u64, token..token + 1));
    }
    queue.submit();
}

fn assert_writes_finish(queue: &(dyn Queue + 'static), count: usize) {
    assert_writes_finish_waiting(queue, count, None);
}

fn assert_writes_finish_waiting(queue: &(dyn Queue + 'static), count: usize, timeout: Option<u64>) {
    let mut finished = Vec::new();
    while finished.len() < count {
        queue.collect(timeout, &mut finished);
    }
    assert!(finished.iter().all(|one| one.result.is_ok()));
    assert!(read(queue, 0, count).unwrap() == (0..count).map(block_of).collect::<Vec<_>>());
}

#[test]
fn what_is_written_reads_back_even_with_more_pieces_than_one_call_takes() {
    on_both_queues(Access::Write, |queue, _| {
        for count in [1, 3, blocking::MAX_VECTORS + 5] {
            queue.run(write(8192, count..2 * count)).unwrap();
            queue.run(Operation::Flush).unwrap();
            let expected: Vec<_> = (count..2 * count).map(block_of).collect();
            assert!(read(queue, 8192, count).unwrap() == expected);
        }
    });
}

#[test]
fn a_batch_larger_than_the_ring_finishes_although_its_thread_has_ended() {
    on_both_queues(Access::Write, |queue, _| {
        std::thread::scope(|scope| _ = scope.spawn(|| push_writes(queue, 1500)));
        assert_writes_finish(queue, 1500);
    });
}

#[test]
fn a_ring_that_is_busy_holds_up_neither_the_submitter_nor_the_collector() {
    on_io_uring(Access::Write, |queue, _| {
        let submitter = queue.clone();
        refusing(libc::SYS_io_uring_enter, None, Errno::EBUSY, move || {
            push_writes(&*submitter, 600);
            (0..600).for_each(|_| submitter.wake());
        });
        // The kernel says EBUSY only while it has completions, which end the collector's wait. Here
        // the workers get it for good, so a timeout has to stand in for those.
        assert_writes_finish_waiting(&*queue, 600, Some(crate::runtime::MILLISECOND));
    });
}

#[test]
fn where_io_uring_is_forbidden_threads_do_the_work() {
    for call in [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter] {
        let (_directory, path) = new_image();
        refusing(call, None, Errno::EPERM, move || {
            let device = LocalDevice::open(&path, &impatient(Access::Write)).unwrap();
            let queue = device.queue(&Runtime::threaded(0).unwrap()).unwrap();
            push_writes(&*queue, 3);
            assert_writes_finish(&*queue, 3);
        });
    }
}

#[test]
fn a_read_past_the_end_is_an_error_and_not_a_short_success() {
    on_both_queues(Access::Write, |queue, _| {
        let error = read(queue, SIZE - BLOCK_BYTES as u64, 2).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::UnexpectedEof);
    });
}

#[test]
fn short_and_interrupted_transfers_go_on_where_they_stopped() {
    let mut results = [Ok(10), Err(Errno::EINTR), Ok(30), Ok(60)].into_iter();
    let mut offsets = Vec::new();
    let step = |at| {
        offsets.push(at);
        results.next().unwrap()
    };
    blocking::transfer_all(1000, 100, step).unwrap();
    assert_eq!(offsets, [1000, 1010, 1010, 1040]);
}

#[test]
fn a_wait_ends_at_its_timeout_or_by_an_earlier_wake() {
    on_both_queues(Access::Write, |queue, _| {
        let mut finished = Vec::new();
        queue.collect(Some(1000), &mut finished);
        queue.wake();
        queue.collect(None, &mut finished);
        assert!(finished.is_empty());
    });
}

#[test]
fn discarding_makes_an_image_sparse_again() {
    on_both_queues(Access::Write, |queue, path| {
        let used_bytes = || std::fs::metadata(path).unwrap().blocks() * 512;
        queue.run(write(0, 1..257)).unwrap();
        queue.run(Operation::Flush).unwrap();
        let before = used_bytes();
        queue
            .run(Operation::Discard {
                offset: 0,
                len: 1 << 20,
            })
            .unwrap();
        assert!(used_bytes() < before / 2);
    });
}

#[test]
fn a_device_opened_for_reading_cannot_be_written() {
    on_both_queues(Access::Read, |queue, _| {
        assert!(queue.run(write(0, 1..2)).is_err());
        assert!(read(queue, 0, 1).unwrap() == [block_of(0)]);
    });
}
