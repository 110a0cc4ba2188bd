//! The benchmarks count what happened, and leave nothing behind.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::harness::{QOSFS, Run, qosfs, wait_until};

fn assert_nothing_is_left_in(dir: &Path) {
    let mounts = fs::read_to_string("/proc/self/mounts").unwrap();
    assert!(!mounts.contains(dir.to_str().unwrap()), "{mounts}");
    assert_eq!(fs::read_dir(dir).unwrap().count(), 0);
}

/// The phase of a run of `seconds` and its chart, unless the machine was too busy to let each
/// load finish a call in that time.
fn run_three_loads(seconds: u32) -> Option<(serde_json::Value, String)> {
    let [scratch, results] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let options = format!(
        "writes --weights 10,30,60 --processes 1 --warm-up 0 --seconds {seconds} \
         --json out.json --svg out.svg"
    );
    let mut bench = qosfs("bench");
    bench.args(options.split(' ')).env("TMPDIR", scratch.path());
    bench.current_dir(&results).succeeds();
    assert_nothing_is_left_in(scratch.path());

    let read = |name| fs::read_to_string(results.path().join(name)).unwrap();
    let json: serde_json::Value = serde_json::from_str(&read("out.json")).unwrap();
    let phase = &json["writes"]["phases"][0];
    let mut loads = phase["loads"].as_array().unwrap().iter();
    let have_all_run = loads.all(|load| load["bytes_per_second"].as_f64().unwrap() > 0.0);
    have_all_run.then(|| (phase.clone(), read("out.svg")))
}

#[test]
fn each_load_lands_in_its_class_and_counts_no_more_than_the_daemon_saw() {
    let (seconds, (phase, chart)) = [2, 8, 32]
        .into_iter()
        .find_map(|seconds| Some((seconds, run_three_loads(seconds)?)))
        .expect("a load counts nothing, however long it runs");
    for (index, (name, weight)) in [("low", 10), ("high", 60), ("low2", 30)].iter().enumerate() {
        let rate = phase["loads"][index]["bytes_per_second"].as_f64().unwrap();
        let counted = f64::from(seconds) * rate;
        let class = &phase["stats"]["classes"][name];
        assert_eq!(class["weight"], *weight);
        let seen = class["write_bytes"].as_f64().unwrap();
        assert!(counted.round() <= seen, "{name}: {counted} of {seen}");
        assert!(chart.contains(&format!("\n{name}\n")));
    }
}

#[test]
fn ctrl_c_ends_the_processes_and_removes_the_mounts() {
    let scratch = tempfile::tempdir().unwrap();
    let mut bench = Command::new(QOSFS)
        .args(["bench", "writes", "--processes", "1", "--seconds", "3600"])
        .env("TMPDIR", scratch.path())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut steps = BufReader::new(bench.stderr.take().unwrap()).lines();
    assert!(steps.any(|step| step.unwrap() == "writes: together"));
    kill(Pid::from_raw(bench.id() as i32), Signal::SIGINT).unwrap();
    wait_until("the benchmark ends", || bench.try_wait().unwrap().is_some());
    assert!(!bench.wait().unwrap().success());
    assert_eq!(steps.last().unwrap().unwrap(), "qosfs: interrupted");
    assert_nothing_is_left_in(scratch.path());
}

#[test]
fn a_device_that_holds_a_volume_is_refused_and_kept() {
    let scratch = tempfile::tempdir().unwrap();
    let image = scratch.path().join("disk.img");
    qosfs("mkfs")
        .args(["--size", "64MiB"])
        .arg(&image)
        .succeeds();
    let before = fs::read(&image).unwrap();
    for benchmark in ["reads", "ageing"] {
        qosfs("bench")
            .args([benchmark, "--device"])
            .arg(&image)
            .fails_saying(&["--force"]);
    }
    assert!(fs::read(&image).unwrap() == before);
}

#[test]
fn a_bad_setting_is_reported_and_leaves_nothing() {
    let scratch = tempfile::tempdir().unwrap();
    let mut bench = qosfs("bench");
    bench.args(["writes", "--set", "class.low.wieght=3"]);
    bench
        .env("TMPDIR", scratch.path())
        .fails_saying(&["wieght", "weight"]);
    assert_nothing_is_left_in(scratch.path());
}
