//! The benchmarks count what happened, and leave nothing behind.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::harness::{QOSFS, Run, qosfs, wait_until};

fn assert_nothing_is_left_in(dir: &Path) {
    let mounts = fs::read_to_string("/proc/self/mounts").unwrap();
    assert!(!mounts.contains(dir.to_str().unwrap()), "{mounts}");
    assert_eq!(fs::read_dir(dir).unwrap().count(), 0);
}

struct Results {
    text: String,
    phases: Vec<Value>,
    chart: String,
}

/// Runs one benchmark with short windows. If the machine was too busy for the results to be
/// `complete`, it tries longer ones. It gives their length in seconds.
fn run_until(options: &[&str], complete: impl Fn(&Results) -> bool) -> (u32, Results) {
    let run = |seconds: u32| {
        let [scratch, results] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let mut bench = qosfs("bench");
        bench.args(options).env("TMPDIR", scratch.path());
        bench.arg("--images").arg(scratch.path());
        bench.args(["--warm-up", "0", "--seconds", &seconds.to_string()]);
        bench.args(["--json", "out.json", "--svg", "out.svg"]);
        let text = bench.current_dir(&results).succeeds();
        assert_nothing_is_left_in(scratch.path());

        let read = |name| fs::read_to_string(results.path().join(name)).unwrap();
        let json: Value = serde_json::from_str(&read("out.json")).unwrap();
        let phases = json[options[0]]["phases"].as_array().unwrap().clone();
        let chart = read("out.svg");
        (
            seconds,
            Results {
                text,
                phases,
                chart,
            },
        )
    };
    let mut runs = [1, 4, 16].into_iter().map(run);
    runs.find(|(_, results)| complete(results))
        .expect("the loads do too little, however long they run")
}

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

fn every_load_made_calls(results: &Results) -> bool {
    let phases = results.phases.iter();
    let mut loads = phases.flat_map(|phase| phase["loads"].as_array().unwrap());
    loads.all(|load| load["calls_per_second"].as_f64().unwrap() > 0.0)
}

/// What the daemon had counted since the mount, at the end of the phase.
fn written_bytes(phase: &Value, class: &str) -> u64 {
    phase["stats"]["classes"][class]["write_bytes"]
        .as_u64()
        .unwrap()
}

#[test]
fn each_load_lands_in_its_class_and_counts_no_more_than_the_daemon_saw() {
    let options = words("writes --weights 10,30,60 --processes 1");
    let (seconds, Results { phases, chart, .. }) = run_until(&options, every_load_made_calls);
    let phase = &phases[0];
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
fn the_programs_of_a_neighbour_run_in_its_class_and_end_with_its_phase() {
    let mut options = words("commit --disk ssd --files 10 --beside untar --beside-command");
    options.push("echo 1234 >> log; test $(wc -l < log) -lt 3 || sleep 3600");
    let has_two_rounds = |(seconds, phase): (f64, &Value)| {
        phase["loads"][0]["calls_per_second"] == 2.0 / seconds && written_bytes(phase, "low") >= 15
    };
    let (_, Results { phases, .. }) = run_until(&options, |results| {
        let last = &results.phases[2];
        let [start, end] = [0, 1].map(|edge| last["window_seconds"][edge].as_f64().unwrap());
        every_load_made_calls(results) && has_two_rounds((end - start, last))
    });
    let names = phases.iter().map(|phase| phase["name"].as_str().unwrap());
    assert!(names.eq(["alone", "untar", "command"]));
    assert!(written_bytes(&phases[1], "low") > 15);
    assert_eq!(written_bytes(&phases[1], "default"), 0);
    // The count starts anew, since each neighbour has a mount of its own.
    assert_eq!(written_bytes(&phases[2], "low"), 15);
}

#[test]
fn each_kind_of_look_up_meets_every_file_once_and_says_when_none_is_left() {
    let options =
        words("commit --disk ssd --files 50 --processes 3,1 --beside stat,open,listxattr");
    let have_run_out = |results: &Results| results.text.matches("cold files ran out").count() == 3;
    let (seconds, Results { phases, .. }) = run_until(&options, have_run_out);
    for phase in &phases[1..] {
        assert_eq!(
            phase["loads"][0]["calls_per_second"],
            50.0 / f64::from(seconds)
        );
    }
}

#[test]
fn deep_opens_run_on_an_image_without_and_with_a_path_rule() {
    let (_, results) = run_until(&words("deep-opens --processes 1"), every_load_made_calls);
    assert!(results.text.contains("(an image in "), "{}", results.text);
    assert!(
        results.text.contains("path rule: high has"),
        "{}",
        results.text
    );
}

#[test]
fn a_neighbour_that_fails_ends_the_benchmark_and_leaves_nothing() {
    let scratch = tempfile::tempdir().unwrap();
    let mut bench = qosfs("bench");
    bench.args(words("commit --warm-up 0 --seconds 2 --beside-command"));
    bench.arg("cat no-such-file").env("TMPDIR", scratch.path());
    bench.fails_saying(&["sh failed", "no-such-file"]);
    assert_nothing_is_left_in(scratch.path());
}

#[test]
fn neighbours_that_cannot_be_measured_are_refused() {
    let scratch = tempfile::tempdir().unwrap();
    let mut bench = qosfs("bench");
    bench.args(words("reads --beside dd"));
    bench.fails_saying(&["reads has no victim"]);
    let mut bench = qosfs("bench");
    bench
        .args(words("lone --beside stat --mount"))
        .arg(scratch.path());
    bench.fails_saying(&["cold", "leave out --mount"]);
    assert_nothing_is_left_in(scratch.path());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn pgbench_and_tar_each_run_in_their_class() {
    let (_, results) = run_until(&words("pgbench --disk ssd"), every_load_made_calls);
    let written = |class| written_bytes(&results.phases[1], class);
    assert!(written("high") > 0 && written("low") > 0);
    assert_eq!(written("default"), 0);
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

mod as_root {
    use super::*;
    use crate::harness::{Volume, command_as};

    #[test]
    #[ignore = "needs root"]
    fn calls_go_through_overlayfs_and_loop_devices_that_end_with_the_benchmark() {
        let (_, results) = run_until(&words("limit-stacked --disk ssd"), every_load_made_calls);
        assert_eq!(results.phases.len(), 4);
        let devices = fs::read_dir("/sys/block").unwrap();
        for device in devices.map(|device| device.unwrap().path()) {
            let file = fs::read_to_string(device.join("loop/backing_file")).unwrap_or_default();
            assert!(
                !file.contains("loop-writes") && !file.contains("loop-reads"),
                "{file}"
            );
        }
    }

    #[test]
    #[ignore = "needs root"]
    fn another_user_is_told_that_stacked_limits_need_root() {
        let volume = Volume::without_image();
        let mut bench = command_as(60_000, volume.binary_for_all());
        bench
            .args(["bench", "limit-stacked"])
            .fails_saying(&["run it as root"]);
    }
}

#[test]
#[ignore = "needs root"]
fn as_root_a_benchmark_runs_over_other_file_systems_and_beside_plain_ext4() {
    for (below, is_compared) in [("ext4", true), ("share", false)] {
        let options = ["writes", "--processes", "1", "--over", below];
        let (_, Results { text, phases, .. }) = run_until(&options, every_load_made_calls);
        assert!(
            text.contains("qosfs over") && text.contains(below),
            "{text}"
        );
        assert_eq!(
            text.contains("that plain ext4 gives"),
            is_compared,
            "{text}"
        );
        assert!(written_bytes(&phases[0], "high") > 0);
    }
}
