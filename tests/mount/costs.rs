//! The round trips and the daemon's system calls for one step of each job of `qosfs bench speed`.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use crate::harness::*;

const STEPS: usize = 200;

struct Job {
    name: &'static str,
    /// It gets the mount, a file of 8 MiB that is open with `flags`, and the number of the step.
    step: fn(&Mount, &File, u64),
    flags: i32,
    /// The most for a step. The fractions are for what not every step does.
    round_trips: f64,
    system_calls: f64,
}

const JOBS: [Job; 5] = [
    Job {
        name: "write",
        step: |_, file, index| file.write_all_at(&[1; MIB], (index % 8) << 20).unwrap(),
        flags: 0,
        round_trips: 1.5,
        system_calls: 4.5,
    },
    Job {
        name: "random-read",
        step: |_, file, index| {
            let offset = index * 1009 % 2048 * 4096;
            file.read_exact_at(&mut aligned(4096), offset).unwrap();
        },
        flags: libc::O_DIRECT,
        round_trips: 1.1,
        system_calls: 4.5,
    },
    Job {
        name: "commit",
        step: |_, file, index| {
            file.write_all_at(&[1; 4096], index * 4096).unwrap();
            file.sync_all().unwrap();
        },
        flags: 0,
        round_trips: 2.1,
        system_calls: 8.9,
    },
    Job {
        name: "append",
        step: |_, mut file, _| file.write_all(&[1; 100]).unwrap(),
        flags: libc::O_APPEND,
        round_trips: 1.1,
        system_calls: 2.2,
    },
    Job {
        name: "files",
        step: |mount, _, index| {
            let path = mount.path(&index.to_string());
            fs::write(&path, [1; 4096]).unwrap();
            fs::metadata(&path).unwrap();
            fs::remove_file(&path).unwrap();
        },
        flags: 0,
        round_trips: 10.1,
        system_calls: 19.5,
    },
];

impl Job {
    /// Gives the steps, ready to run.
    fn prepare(&self, mount: &Mount) -> impl FnOnce() {
        fs::write(mount.path("data"), pattern(8 * MIB)).unwrap();
        let mut options = File::options();
        options.read(true).write(true).custom_flags(self.flags);
        let file = options.open(mount.path("data")).unwrap();
        file.sync_all().unwrap();
        move || (0..STEPS as u64).for_each(|index| (self.step)(mount, &file, index))
    }

    #[track_caller]
    fn assert_at_most(&self, most: f64, seen: &[String]) {
        let mut counts = std::collections::BTreeMap::<_, usize>::new();
        (seen.iter()).for_each(|kind| *counts.entry(kind).or_default() += 1);
        let for_a_step = seen.len() as f64 / STEPS as f64;
        println!("{}: {for_a_step} {counts:?}", self.name);
        assert!(
            (1.0..=most).contains(&for_a_step),
            "{}: {counts:?}",
            self.name
        );
    }
}

#[test]
fn no_job_takes_more_round_trips_than_it_needs() {
    for job in JOBS {
        let volume = Volume::new();
        let mount = traced(&volume);
        let seen = all_requests(&mount, job.prepare(&mount));
        job.assert_at_most(job.round_trips, &seen);
    }
}

mod as_root {
    use std::process::{Command, Stdio};

    use nix::sys::signal::{Signal, kill};
    use nix::unistd::Pid;

    use super::*;

    /// How often a thread polls, sleeps, takes memory, is interrupted or looks at a caller in /proc
    /// depends on the timing, and not on the job.
    const ALL_BUT_WAITING: &str = "trace=!poll,ppoll,sched_yield,futex,restart_syscall,%memory";
    const OF_PROC: &str = "/proc/";

    fn system_calls(volume: &Volume, mount: &Mount, work: impl FnOnce()) -> Vec<String> {
        let [trace, said] = ["trace", "said"].map(|name| volume.beside(name));
        let mut strace = Command::new("strace");
        strace.args([
            "-zyfe",
            ALL_BUT_WAITING,
            "-p",
            &mount.pid().to_string(),
            "-o",
        ]);
        strace.arg(&trace).stdin(Stdio::null());
        let mut strace = strace.stderr(File::create(&said).unwrap()).spawn().unwrap();
        wait_until("strace has attached", || {
            fs::read_to_string(&said).unwrap().contains("attached")
        });
        work();
        kill(Pid::from_raw(strace.id() as i32), Signal::SIGINT).unwrap();
        strace.wait().unwrap();
        let name = |line: &str| {
            let name = line.split_whitespace().nth(1)?.split_once('(')?.0;
            Some(name.to_owned())
        };
        let trace = fs::read_to_string(trace).unwrap();
        let lines = trace.lines().filter(|line| !line.contains(OF_PROC));
        lines.filter_map(name).collect()
    }

    #[test]
    #[ignore = "needs root and the package strace"]
    fn no_job_takes_more_system_calls_than_it_needs() {
        for job in JOBS {
            let volume = Volume::new();
            let mount = volume.mount();
            let seen = system_calls(&volume, &mount, job.prepare(&mount));
            job.assert_at_most(job.system_calls, &seen);
        }
    }
}
