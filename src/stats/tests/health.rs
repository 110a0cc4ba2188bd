use super::*;

const GIB: u64 = 1 << 30;

fn with_free(readout: &mut Readout, available_bytes: u64) {
    readout.space = Some(SpaceReadout {
        size_bytes: 100 * GIB,
        used_bytes: 100 * GIB - available_bytes,
        available_bytes,
    });
}

fn failed() -> Option<EventReadout> {
    Some(EventReadout {
        error: Some("line 2\nis wrong".into()),
        ..Default::default()
    })
}

fn missed(inode: Option<u64>) -> ReservationReadout {
    ReservationReadout {
        class: "database".into(),
        inode,
        ..Default::default()
    }
}

#[test]
fn each_trouble_gives_its_condition_and_is_named_in_one_line() {
    use Condition::*;
    type Trouble = fn(&mut Readout);
    let cases: [(Trouble, _, _); 15] = [
        (|_| {}, Well, "50GiB free (50.0%)"),
        (
            |it| it.read_only = Some("sdb failed".into()),
            Critical,
            "read-only: sdb failed",
        ),
        (
            |it| it.devices[0].stalled_seconds = 3.0,
            Critical,
            "no answer from disk.img for 3s",
        ),
        (|it| with_free(it, 1 << 20), Critical, "full: 1MiB free"),
        (|it| with_free(it, GIB / 2), Warning, "little space: 512MiB"),
        (
            |it| it.devices[0].errors = 2,
            Warning,
            "device errors on disk.img: 2",
        ),
        (
            |it| it.reservations = vec![missed(None); 5],
            Warning,
            "2 more like that",
        ),
        (|it| it.reservations.push(missed(Some(7))), Well, "free"),
        (
            |it| it.daemon.last_reload = failed(),
            Warning,
            r"reload failed (line 2\nis wrong)",
        ),
        (
            |it| it.daemon.last_scrub = failed(),
            Warning,
            "scrub failed",
        ),
        (
            |it| it.daemon.missing_accounts = 1,
            Warning,
            "missing account",
        ),
        (
            |it| it.daemon.binary_replaced = true,
            Warning,
            "older than the installed",
        ),
        (|it| it.version = "0.9.0".into(), Warning, "0.9.0, is older"),
        (|it| it.version.clear(), Warning, "0.1.0, is older"),
        (|it| it.version = "0.11.0".into(), Well, "free"),
    ];
    for (trouble, expected, phrase) in cases {
        let mut readout = Readout {
            version: "0.10.0".into(),
            ..busy_database()
        };
        with_free(&mut readout, 50 * GIB);
        trouble(&mut readout);
        let (condition, line) = readout.health("0.10.0");
        assert!(
            condition == expected && line.contains(phrase),
            "{condition}: {line}"
        );
    }
}
