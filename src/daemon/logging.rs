//! Logs to standard error, and to syslog once a daemon has left its terminal.
//!
//! Whoever takes the messages may be stuck, even on this very mount. So a daemon only queues them
//! for a thread of their own, and drops the oldest if that falls behind.

use std::collections::{HashMap, VecDeque};
use std::ffi::CString;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use log::{Level, LevelFilter, Log, Metadata, Record};
use parking_lot::{Condvar, Mutex, MutexGuard};

const QUEUE_BYTES: usize = 1 << 20;
const MESSAGE_BYTES: usize = 64 << 10;
/// Each statement may log this many messages at once, and then one in each period. So a user who
/// provokes one of them can neither fill the log nor keep another out of it.
const BURST: u32 = 100;
const PERIOD: Duration = Duration::from_secs(1);
/// How long the end of the process waits for a reader that takes nothing.
const FLUSH_PATIENCE: Duration = Duration::from_secs(2);

static LOGGER: OnceLock<Logger> = OnceLock::new();
static TO_SYSLOG: AtomicBool = AtomicBool::new(false);
static IS_QUEUED: AtomicBool = AtomicBool::new(false);

struct Logger {
    stderr: env_logger::Logger,
    backlog: Mutex<Unwritten>,
    changed: Condvar,
}

#[derive(Default)]
struct Unwritten {
    messages: VecDeque<(Level, String)>,
    bytes: usize,
    dropped: u64,
    is_writing: bool,
    rations: HashMap<Statement, Ration>,
}

/// A file and a line.
type Statement = (Option<&'static str>, Option<u32>);

struct Ration {
    /// When it will be whole again.
    full_at: Instant,
    left_out: u64,
}

/// `QOSFS_LOG` overrides the `level`, in the syntax of `env_logger`.
pub fn start(level: LevelFilter) {
    let logger = LOGGER.get_or_init(|| Logger {
        stderr: env_logger::Builder::new()
            .filter_level(level)
            // It warns of each kind of request that is left to the kernel's fallback.
            .filter_module("fuser", LevelFilter::Error)
            .parse_env("QOSFS_LOG")
            .format_target(false)
            .build(),
        backlog: Mutex::default(),
        changed: Condvar::new(),
    });
    log::set_max_level(logger.stderr.filter());
    log::set_logger(logger).expect("logging starts once");
}

/// From here on, logging never waits. Flush the logger before the process ends.
pub(super) fn start_queueing() -> std::io::Result<()> {
    if let Some(logger) = LOGGER.get() {
        let thread = std::thread::Builder::new().name("log".to_owned());
        thread.spawn(|| logger.write_backlog())?;
        IS_QUEUED.store(true, Ordering::Relaxed);
    }
    Ok(())
}

pub(super) fn switch_to_syslog() {
    // SAFETY: the C library keeps the pointer, which is to a constant.
    unsafe { libc::openlog(c"qosfs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON) };
    TO_SYSLOG.store(true, Ordering::Relaxed);
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        self.stderr.enabled(metadata)
    }

    fn log(&self, record: &Record) {
        if !IS_QUEUED.load(Ordering::Relaxed) {
            self.stderr.log(record);
        } else if self.stderr.matches(record) {
            let statement = (record.file_static(), record.line());
            let (level, text) = (record.level(), record.args().to_string());
            if record.target().starts_with("fuser") && is_late_reply(&text) {
                return;
            }
            (self.backlog.lock()).add(Instant::now(), statement, level, text);
            self.changed.notify_all();
        }
    }

    fn flush(&self) {
        let is_busy = |it: &mut Unwritten| it.is_writing || !it.messages.is_empty();
        (self.changed).wait_while_for(&mut self.backlog.lock(), is_busy, FLUSH_PATIENCE);
    }
}

/// An unmount ends the requests that are still under way, and fuser takes that for an error.
fn is_late_reply(text: &str) -> bool {
    let gone = std::io::Error::from_raw_os_error(libc::ENOENT);
    text.strip_prefix("Failed to send FUSE reply: ") == Some(&gone.to_string())
}

impl Logger {
    fn write_backlog(&self) {
        // It has no filter, since the messages have passed one and lost their module.
        let mut stderr = env_logger::Builder::new();
        let stderr = stderr
            .filter_level(LevelFilter::Trace)
            .format_target(false)
            .build();
        let mut backlog = self.backlog.lock();
        loop {
            let next = backlog.take();
            backlog.is_writing = next.is_some();
            let Some((level, text)) = next else {
                self.changed.notify_all();
                self.changed.wait(&mut backlog);
                continue;
            };
            MutexGuard::unlocked(&mut backlog, || match TO_SYSLOG.load(Ordering::Relaxed) {
                true => send_to_syslog(level, &text),
                false => stderr.log(
                    &Record::builder()
                        .level(level)
                        .args(format_args!("{text}"))
                        .build(),
                ),
            });
        }
    }
}

impl Unwritten {
    fn add(&mut self, now: Instant, statement: Statement, level: Level, mut text: String) {
        text.truncate(text.floor_char_boundary(MESSAGE_BYTES));
        // Whoever asks for debugging messages wants them all.
        if level <= Level::Info {
            let ration = self.rations.entry(statement).or_insert(Ration {
                full_at: now,
                left_out: 0,
            });
            if ration.full_at >= now + PERIOD * BURST {
                ration.left_out += 1;
                return;
            }
            ration.full_at = ration.full_at.max(now) + PERIOD;
            if let left_out @ 1.. = std::mem::take(&mut ration.left_out) {
                text += &format!(" (after {left_out} messages like it that were left out)");
            }
        }
        text.shrink_to_fit();
        self.bytes += cost(&text);
        self.messages.push_back((level, text));
        while self.bytes > QUEUE_BYTES {
            self.pop();
            self.dropped += 1;
        }
    }

    fn take(&mut self) -> Option<(Level, String)> {
        match std::mem::take(&mut self.dropped) {
            0 => self.pop(),
            lost => Some((
                Level::Warn,
                format!("{lost} messages were lost, since the log was not read"),
            )),
        }
    }

    fn pop(&mut self) -> Option<(Level, String)> {
        let (level, text) = self.messages.pop_front()?;
        self.bytes -= cost(&text);
        Some((level, text))
    }
}

fn cost(text: &str) -> usize {
    text.len() + size_of::<(Level, String)>()
}

fn send_to_syslog(level: Level, text: &str) {
    let priority = match level {
        Level::Error => libc::LOG_ERR,
        Level::Warn => libc::LOG_WARNING,
        Level::Info => libc::LOG_INFO,
        Level::Debug | Level::Trace => libc::LOG_DEBUG,
    };
    for line in text.lines() {
        let line = CString::new(line.replace('\0', "\\0")).unwrap_or_default();
        // SAFETY: the format takes one C string, and gets one.
        unsafe { libc::syslog(priority, c"%s".as_ptr(), line.as_ptr()) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drained(backlog: &mut Unwritten) -> Vec<String> {
        std::iter::from_fn(|| Some(backlog.take()?.1)).collect()
    }

    #[test]
    fn a_flood_from_one_statement_is_counted_and_keeps_no_other_out() {
        let (mut backlog, start) = (Unwritten::default(), Instant::now());
        let mut log = |now, line, text: &str| {
            backlog.add(now, (None, Some(line)), Level::Error, text.to_owned())
        };
        (0..10_000).for_each(|_| log(start, 1, "flood"));
        log(start, 2, "news");
        log(start + PERIOD, 1, "later");
        let messages = drained(&mut backlog);
        let later = "later (after 9900 messages like it that were left out)";
        assert_eq!(messages[BURST as usize - 1..], ["flood", "news", later]);
    }

    #[test]
    fn a_log_that_is_not_read_keeps_the_last_words_in_bounded_memory() {
        let (mut backlog, now) = (Unwritten::default(), Instant::now());
        for _ in 0..100 {
            backlog.add(now, (None, None), Level::Debug, "é".repeat(QUEUE_BYTES));
        }
        backlog.add(now, (None, None), Level::Error, "last words".to_owned());
        let messages = drained(&mut backlog);
        assert!(messages[0].starts_with("85 messages were lost"));
        assert_eq!(messages.last().unwrap(), "last words");
        assert!(messages.concat().len() <= QUEUE_BYTES);
    }
}
