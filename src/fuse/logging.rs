//! Logs to standard error, and to syslog once a daemon has left its terminal.

use std::ffi::CString;
use std::sync::atomic::{AtomicBool, Ordering};

use log::{Level, LevelFilter, Log, Metadata, Record};

static TO_SYSLOG: AtomicBool = AtomicBool::new(false);

struct Logger(env_logger::Logger);

/// `QOSFS_LOG` overrides the `level`, in the syntax of `env_logger`.
pub fn start(level: LevelFilter) {
    let logger = env_logger::Builder::new()
        .filter_level(level)
        // It warns of each kind of request that is left to the kernel's fallback.
        .filter_module("fuser", LevelFilter::Error)
        .parse_env("QOSFS_LOG")
        .format_target(false)
        .build();
    log::set_max_level(logger.filter());
    log::set_logger(Box::leak(Box::new(Logger(logger)))).expect("logging starts once");
}

pub(super) fn switch_to_syslog() {
    // SAFETY: the C library keeps the pointer, which is to a constant.
    unsafe { libc::openlog(c"qosfs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON) };
    TO_SYSLOG.store(true, Ordering::Relaxed);
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        self.0.enabled(metadata)
    }

    fn log(&self, record: &Record) {
        if !TO_SYSLOG.load(Ordering::Relaxed) {
            self.0.log(record);
        } else if self.0.matches(record) {
            send_to_syslog(record);
        }
    }

    fn flush(&self) {}
}

fn send_to_syslog(record: &Record) {
    let priority = match record.level() {
        Level::Error => libc::LOG_ERR,
        Level::Warn => libc::LOG_WARNING,
        Level::Info => libc::LOG_INFO,
        Level::Debug | Level::Trace => libc::LOG_DEBUG,
    };
    for line in record.args().to_string().lines() {
        let line = CString::new(line.replace('\0', "\\0")).unwrap_or_default();
        // SAFETY: the format takes one C string, and gets one.
        unsafe { libc::syslog(priority, c"%s".as_ptr(), line.as_ptr()) };
    }
}
