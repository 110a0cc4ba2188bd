use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::time::Duration;

use bytes::Bytes;
use nix::errno::Errno;
use tempfile::TempDir;

use super::*;
use crate::device::{Operation, create_image, open};

const SIZE: u64 = 16 << 20;
const IMPATIENT: OpenOptions = OpenOptions {
    access: Access::Write,
    busy_grace: Duration::ZERO,
    takeover: false,
};

fn new_image() -> (TempDir, String) {
    let directory = TempDir::new().unwrap();
    let path = format!("{}/disk.img", directory.path().display());
    assert!(create_image(&path, SIZE).unwrap());
    (directory, path)
}

/// Runs `test` on the queue that the device picks, io_uring where that is allowed, and on threads.
fn on_both_queues(access: Access, test: impl Fn(&(dyn Queue + 'static), &str)) {
    for force_threads in [false, true] {
        let (_directory, path) = new_image();
        let mut device = LocalDevice::open(
            &path,
            &OpenOptions {
                access,
                ..IMPATIENT
            },
        )
        .unwrap();
        device.is_direct &= !force_threads;
        test(
            &*device.queue(&Runtime::threaded(0).unwrap()).unwrap(),
            &path,
        );
    }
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

fn refusal(path: &str) -> String {
    open(path, &IMPATIENT).err().unwrap().to_string()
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
    const COUNT: usize = 600;
    on_both_queues(Access::Write, |queue, _| {
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for token in 0..COUNT {
                    queue.push(token, write((token * BLOCK_BYTES) as u64, token..token + 1));
                }
                queue.submit();
            });
        });
        let mut finished = Vec::new();
        while finished.len() < COUNT {
            queue.collect(None, &mut finished);
        }
        assert!(finished.iter().all(|one| one.result.is_ok()));
        assert!(read(queue, 0, COUNT).unwrap() == (0..COUNT).map(block_of).collect::<Vec<_>>());
    });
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

#[test]
fn a_device_in_use_is_refused_but_can_be_inspected() {
    let (_directory, path) = new_image();
    let holder = open(&path, &IMPATIENT).unwrap();
    let with = |access| {
        open(
            &path,
            &OpenOptions {
                access,
                ..IMPATIENT
            },
        )
    };
    assert!(matches!(with(Access::Write), Err(Error::Busy { .. })));
    assert!(matches!(with(Access::Read), Err(Error::Busy { .. })));
    assert_eq!(with(Access::Inspect).unwrap().size_bytes(), SIZE);
    drop(holder);
    open(&path, &OpenOptions::default()).unwrap();
}

#[test]
fn a_holder_that_is_closing_is_waited_for() {
    let (_directory, path) = new_image();
    let holder = open(&path, &IMPATIENT).unwrap();
    holder.announce_closing();
    let waiter = std::thread::spawn(move || open(&path, &IMPATIENT).is_ok());
    std::thread::sleep(Duration::from_millis(100));
    assert!(!waiter.is_finished());
    drop(holder);
    assert!(waiter.join().unwrap());
}

#[test]
fn a_wrong_path_gets_its_cause() {
    let directory = TempDir::new().unwrap();
    let path = |name| format!("{}/{name}", directory.path().display());
    nix::unistd::mkfifo(&*path("fifo"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    assert!(refusal(&path("missing")).contains("does not exist"));
    assert!(refusal(&path("")).contains("is a directory"));
    assert!(refusal(&path("fifo")).contains("special file"));
    let error = create_image(&path("no/disk.img"), SIZE).unwrap_err();
    assert!(error.to_string().contains("/no does not exist"));
}

#[test]
fn an_image_is_private_and_never_replaces_a_file() {
    let (_directory, path) = new_image();
    assert!(!create_image(&path, 2 * SIZE).unwrap());
    let metadata = std::fs::metadata(&path).unwrap();
    assert_eq!(
        (metadata.len(), metadata.permissions().mode() & 0o777),
        (SIZE, 0o600)
    );
}

#[test]
fn the_size_follows_an_image_that_grows() {
    let (_directory, path) = new_image();
    let device = open(&path, &IMPATIENT).unwrap();
    File::options()
        .write(true)
        .open(&path)
        .unwrap()
        .set_len(2 * SIZE)
        .unwrap();
    assert_eq!(device.size_bytes(), 2 * SIZE);
}
