//! The callers here are real processes, and the threads of the test itself.

mod children;
mod runs;

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};

use nix::unistd::{getegid, geteuid, gettid};

use super::*;
use crate::runtime::SECOND;
use crate::stats::{Readout, Stats};
use crate::throttle::Fate;

const OWNER: u32 = 70_000;

struct Fixture {
    runtime: Runtime,
    classifier: Classifier,
}

fn config(rules: &[&str], classes: &str) -> Config {
    let rules: String = rules.iter().map(|rule| format!("{{ {rule} }},")).collect();
    Config::parse(format!(
        "rule = [{rules}]\nclass.a.weight = 1\nclass.b.weight = 1\n{classes}"
    ))
    .unwrap()
}

fn governor(runtime: &Runtime, config: Config) -> Arc<Governor> {
    let governor = Governor::new(runtime, Arc::new(config));
    governor.start(None).unwrap();
    governor
}

impl Fixture {
    /// In virtual time, so nothing here is seen only because an identity grew old.
    fn new(rules: &[&str], classes: &str) -> Self {
        let runtime = Runtime::simulated(0);
        let classifier = Classifier {
            // The tests give their own threads the ids of other users.
            are_lent: |_, _, _| false,
            ..Classifier::new(governor(&runtime, config(rules, classes)), OWNER)
        };
        Self {
            runtime,
            classifier,
        }
    }

    fn reload(&self, config: Config) {
        let governor = &self.classifier.placer.governor;
        governor.reconfigure(Arc::new(config)).unwrap();
        self.classifier.reconfigure();
    }

    fn identify(&self, caller: Caller) -> Arc<CallerIdentity> {
        self.runtime.block_on(self.classifier.identify(caller))
    }

    fn class_at(&self, caller: Caller, path: Option<&str>) -> String {
        let pass = self.identify(caller).pass(path.map(str::as_bytes));
        self.classifier.placer.governor.class_names()[&pass.class].clone()
    }

    fn class(&self, caller: Caller) -> String {
        self.class_at(caller, None)
    }

    fn enter(&self, caller: Caller, class: &str) -> Result<(), String> {
        self.runtime
            .block_on(
                self.classifier
                    .enter(caller, self.classifier.is_privileged(caller), class),
            )
            .map_err(|error| error.to_string())
    }
}

fn thread(tid: u32) -> Caller {
    Caller {
        uid: geteuid().as_raw(),
        gid: getegid().as_raw(),
        tid,
    }
}

fn this_thread() -> Caller {
    thread(gettid().as_raw() as u32)
}

fn user(uid: u32) -> Caller {
    Caller {
        uid,
        gid: uid,
        ..this_thread()
    }
}

/// A shell that runs each line that it is told.
struct Shell(Child);

impl Shell {
    fn start() -> Self {
        let child = Command::new("sh")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn();
        let mut shell = Self(child.unwrap());
        shell.tell("echo");
        shell
    }

    /// Returns once a line comes back.
    fn tell(&mut self, line: &str) -> String {
        writeln!(self.0.stdin.as_ref().unwrap(), "{line}").unwrap();
        BufReader::new(self.0.stdout.as_mut().unwrap())
            .lines()
            .next()
            .unwrap()
            .unwrap()
    }

    fn caller(&self) -> Caller {
        thread(self.0.id())
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

#[test]
fn the_first_rule_whose_keys_all_match_decides() {
    let fixture = Fixture::new(
        &["class = 'a', uid = 5, gid = 6", "class = 'b', uid = [5, 7]"],
        "",
    );
    assert_eq!(fixture.class(Caller { gid: 6, ..user(5) }), "a");
    assert_eq!(
        [5, 7, 6].map(|uid| fixture.class(user(uid))),
        ["b", "b", "default"]
    );
}

#[test]
fn pid_zero_is_a_user_with_no_name_even_if_it_is_root() {
    let fixture = Fixture::new(
        &["class = 'a', process = '*'", "class = 'b', uid = [0, 5]"],
        "",
    );
    assert_eq!(fixture.class(Caller::default()), "b");
    let outsider = Caller { tid: 0, ..user(5) };
    assert_eq!(fixture.class(outsider), "b");
    assert!(fixture.identify(outsider).pass(None).fate.is_none());
}

#[test]
fn exec_changes_the_class_at_the_next_request() {
    let fixture = Fixture::new(
        &[
            "class = 'a', process = 'sh'",
            "class = 'b', process = 'se?'",
        ],
        "",
    );
    let mut shell = Shell::start();
    assert_eq!(fixture.class(shell.caller()), "a");
    shell.tell("exec sed -u -n 1p /etc/passwd -");
    assert_eq!(fixture.class(shell.caller()), "b");
}

#[test]
fn a_watch_ends_with_its_thread_and_late_requests_keep_the_class() {
    let fixture = Fixture::new(&["class = 'a', process = 'sh'"], "");
    let shell = Shell::start();
    let (caller, identity) = (shell.caller(), fixture.identify(shell.caller()));
    assert!(Arc::ptr_eq(&identity, &fixture.identify(caller)));
    drop(shell);
    assert!(
        !fixture.classifier.is_current(&identity),
        "a new thread with this id must be examined"
    );
    assert_eq!(fixture.class(caller), "a");
    assert_eq!(identity.pass(None).caller_fate(), Some(Fate::Exited));
}

#[test]
fn a_thread_goes_by_the_name_of_its_process_however_long() {
    let program = std::env::current_exe().unwrap();
    let name = program.file_name().unwrap().to_str().unwrap();
    let fixture = Fixture::new(
        &[
            "class = 'a', process = 'worker'",
            &format!("class = 'b', process = '{name}'"),
        ],
        "",
    );
    let worker = std::thread::Builder::new().name("worker".into());
    assert_eq!(
        worker
            .spawn(move || fixture.class(this_thread()))
            .unwrap()
            .join()
            .unwrap(),
        "b"
    );
}

#[test]
fn a_glob_matches_the_whole_of_a_name_that_the_kernel_cuts_short() {
    let program = std::env::current_exe().unwrap();
    let name = program.file_name().unwrap().to_str().unwrap();
    let (kept, cut) = name.split_at(crate::config::PROCESS_NAME_BYTES);
    let rule = format!("class = 'a', process = '{}*{cut}'", &kept[..3]);
    // In real time, since the name comes from another thread.
    let runtime = Runtime::threaded(1).unwrap();
    let classifier = Classifier::new(governor(&runtime, config(&[&rule], "")), OWNER);
    let class = || {
        runtime
            .block_on(classifier.identify(this_thread()))
            .pass(None)
            .class
    };
    // A read of /proc that times out is tried again when the identity is old.
    let is_matched = (0..100).any(|_| {
        let is_matched = class() != crate::config::ClassId::DEFAULT;
        classifier.identities.clear();
        is_matched
    });
    runtime.shut_down();
    assert!(is_matched);
}

#[test]
fn a_change_of_io_priority_is_seen_once_the_identity_is_old() {
    let fixture = Fixture::new(
        &[
            "class = 'a', ionice = 'idle'",
            "class = 'b', ionice = 'best-effort:6'",
        ],
        "",
    );
    let mut shell = Shell::start();
    for (options, class) in [("-c3", "a"), ("-c2 -n6", "b"), ("-c2 -n7", "default")] {
        shell.tell(&format!("ionice {options} -p $$; echo"));
        fixture.runtime.block_on(fixture.runtime.sleep(FRESH_FOR));
        assert_eq!(fixture.class(shell.caller()), class);
    }
}

#[test]
fn a_program_matches_through_a_link_and_a_cgroup_by_any_above_it() {
    let shell = Shell::start();
    let facts = Facts {
        slow: procfs::SlowFacts::read(shell.0.id(), b"sh", false),
        ..Facts::default()
    };
    let meets = |facts: &Facts, key| {
        facts.meet_all(&config(&[&format!("class = 'a', {key}")], "").rules[0].conditions)
    };
    assert!(
        meets(&facts, "exe = '/bin/sh'")
            && meets(&facts, "exe = '*sh'")
            && meets(&facts, "cgroup = '/'")
    );
    assert!(!meets(&facts, "exe = '/bin/cat'") && !meets(&facts, "cgroup = '/no/such'"));

    let in_cgroup = |path| {
        vec![cgroups::Cgroup {
            path,
            delegated_depth: None,
        }]
    };
    let mut service = facts;
    service.slow.cgroups = in_cgroup(b"/system.slice/db.service/workers".into());
    assert!(meets(&service, "cgroup = 'db.service'") && !meets(&service, "cgroup = 'b.service'"));
    service.slow.cgroups = in_cgroup(cgroups::unescaped(br"/night\x2dcopy.slice"));
    assert!(meets(&service, r#"cgroup = "/night\x2dcopy.slice""#));
}

#[test]
fn a_stuck_read_of_proc_times_out() {
    let runtime = Runtime::simulated(0);
    let (_release, stuck) = std::sync::mpsc::channel::<()>();
    assert_eq!(
        runtime.block_on(SlowReader::new(runtime.clone()).run(move || stuck.recv())),
        None
    );
    assert!(runtime.now() < SECOND);
}

#[test]
fn the_path_is_asked_for_only_where_it_could_decide() {
    let rules = [
        "class = 'a', uid = 5",
        "class = 'b', path = ['*.mkv', 'live'], read_rate = '4MB/s'",
    ];
    let fixture = Fixture::new(&rules, "");
    assert!(!fixture.identify(user(5)).needs_path() && fixture.identify(user(6)).needs_path());
    let classes = ["/x/y.mkv", "/x/y.mkv", "/x/live", "/live/z"]
        .map(|path| fixture.class_at(user(6), Some(path)));
    assert_eq!(classes, ["b", "b", "default", "b"]);
    assert_eq!(
        fixture.identify(user(6)).pass(Some(b"/live")).read_rate,
        "4MB/s".parse().ok()
    );
}

#[test]
fn a_user_off_the_allow_list_goes_on_to_the_next_rule() {
    let rules = [
        "class = 'child', path = '/db'",
        "class = 'a', process = '*'",
        "class = 'b'",
    ];
    let fixture = Fixture::new(
        &rules,
        "class.a.allow = [5, '@6']\nclass.child.parent = 'a'",
    );
    assert_eq!(
        [5, 6, 7].map(|uid| fixture.class(user(uid))),
        ["a", "a", "b"]
    );
    assert_eq!(
        [5, 7].map(|uid| fixture.class_at(user(uid), Some("/db"))),
        ["child", "b"]
    );
}

#[test]
fn a_reload_applies_to_threads_that_are_already_known() {
    let fixture = Fixture::new(&["class = 'a'"], "");
    assert_eq!(fixture.class(this_thread()), "a");
    fixture.reload(config(&["class = 'b'"], ""));
    assert_eq!(fixture.class(this_thread()), "b");
}

#[test]
fn the_kernel_works_for_the_last_process_that_used_a_file_under_the_rules_of_the_day() {
    let fixture = Fixture::new(&["class = 'a', process = 'sh'"], "");
    let (shell, mut last_user) = (Shell::start(), None);
    let kernel = fixture.identify(Caller::default());
    assert!(kernel.take_over(&mut last_user).is_none());
    let process = fixture.identify(shell.caller());
    assert!(process.take_over(&mut last_user).is_none());
    drop(shell);
    let mut class = || {
        let identity = (fixture.classifier).recall(&kernel.take_over(&mut last_user).unwrap());
        let class = identity.config.class(identity.pass(None).class);
        class.name.clone()
    };
    assert_eq!(class(), "a");
    let reloaded = config(&["class = 'b', process = 'sh'"], "");
    fixture.reload(reloaded);
    assert_eq!(class(), "b");
}

#[test]
fn finding_a_path_is_charged_to_the_class_of_the_last_file() {
    let fixture = Fixture::new(&["class = 'a', path = '/a'"], "");
    let class = fixture.identify(user(5)).pass(Some(b"/a/file")).class;
    assert_ne!(class, fixture.identify(user(5)).pass(None).class);
    fixture.runtime.block_on(fixture.runtime.sleep(FRESH_FOR));
    assert_eq!(fixture.identify(user(5)).pass_to_find_file().class, class);
}

#[test]
fn a_reload_leaves_no_identity_holding_the_old_classes() {
    let fixture = Fixture::new(&[], "");
    let old = Arc::downgrade(&fixture.identify(this_thread()).config);
    fixture.reload(config(&[], ""));
    assert_eq!(old.strong_count(), 0);
}

#[test]
fn an_explanation_is_short_however_many_rules_could_decide() {
    let rule = format!("class = 'a', path = '/{}'", "x".repeat(4000));
    let fixture = Fixture::new(&[&rule[..]; 200], "");
    let explain = fixture
        .classifier
        .explain(this_thread(), this_thread().tid, None);
    assert!(
        fixture
            .runtime
            .block_on(explain)
            .unwrap()
            .reasons
            .concat()
            .len()
            < 8000
    );
}

#[test]
fn a_pending_signal_abandons_a_call_only_if_it_will_end_the_caller() {
    use libc::{SIGCHLD, SIGINT, SIGKILL, SIGQUIT, SIGTERM};
    for (pending, signal, other_line, is_killed) in [
        ("SigPnd", SIGKILL, "", true),
        ("ShdPnd", SIGQUIT, "", true),
        ("ShdPnd", SIGINT, "SigCgt: SET", false),
        ("ShdPnd", SIGTERM, "SigCgt: SET", false),
        ("ShdPnd", SIGTERM, "SigBlk: SET", false),
        ("SigPnd", SIGCHLD, "", false),
        ("ShdPnd", SIGINT, "TracerPid: 7", false),
        ("SigPnd", SIGKILL, "TracerPid: 7", true),
        ("ShdPnd", SIGTERM, "State: T (stopped)", false),
        ("ShdPnd", SIGQUIT, "NStgid: 900 1", false),
        ("ShdPnd", SIGTERM, "CoreDumping: 1", false),
    ] {
        let set = format!("{:016x}", 1u64 << (signal - 1));
        let status = format!("{pending}: SET\n{other_line}\n").replace("SET", &set);
        let found = signals::is_killed(&Status::of(status.as_bytes()));
        assert_eq!(found, is_killed, "{status}");
    }
    let pass = Fixture::new(&[], "").identify(this_thread()).pass(None);
    assert_eq!(pass.fate.unwrap()(), None);
}

#[test]
fn a_kernel_thread_is_not_taken_for_a_process_that_exits() {
    let is_ending = |status: &str| Status::of(status.as_bytes()).is_ending();
    assert!(is_ending("SigIgn: 0000000000001000"));
    assert!(!is_ending("VmSize: 8 kB\nSigIgn: 0000000000001000"));
    assert!(!is_ending("Name: kworker\nSigIgn: ffffffffffffffff"));
    assert!(!is_ending("Name: nfsd\nSigIgn: fffffffffffffef8"));
}

#[test]
fn a_thousand_rules_are_applied_once_for_a_thread_and_not_for_each_request() {
    let rules: Vec<_> = (0..1000)
        .map(|index| format!("class = 'a', process = 'job-{index}-*'"))
        .collect();
    let fixture = Fixture::new(&rules.iter().map(String::as_str).collect::<Vec<_>>(), "");
    let first = fixture.identify(this_thread());
    assert!(!first.needs_path());
    assert!(Arc::ptr_eq(&first, &fixture.identify(this_thread())));
}

#[test]
fn other_users_processes_are_shown_only_to_root_and_the_owner() {
    let fixture = Fixture::new(&[], "");
    for (uid, bytes) in [(5, 2000), (6, 8000)] {
        let identity = fixture.identify(user(uid));
        identity.count(&identity.pass(None), bytes);
    }
    let seen_by = |viewer| {
        let mut readout = Readout::take(&Stats::default(), &Config::default(), 0, Vec::new(), None);
        fixture.classifier.add_processes(&mut readout, viewer);
        readout.classes["default"]
            .processes
            .iter()
            .map(|process| (process.uid, process.bytes_per_second))
            .collect::<Vec<_>>()
    };
    assert_eq!([seen_by(0), seen_by(OWNER)], [[(6, 4000), (5, 1000)]; 2]);
    assert_eq!((seen_by(5), seen_by(7)), (vec![(5, 1000)], vec![]));
    let explained = fixture.runtime.block_on(fixture.classifier.explain(
        user(OWNER + 1),
        this_thread().tid,
        None,
    ));
    assert!(
        explained
            .unwrap_err()
            .to_string()
            .contains("another user's")
    );
}

#[test]
fn the_table_of_threads_is_bounded() {
    let fixture = Fixture::new(&[], "");
    for uid in 1..=MAX_IDENTITIES as u32 + 10 {
        fixture.identify(Caller {
            tid: 0,
            ..user(uid)
        });
    }
    assert!(fixture.classifier.identities.len() <= MAX_IDENTITIES);
}
