use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

#[test]
fn spellings_of_one_rate_agree() {
    for text in [
        "50MB/s",
        "50 MB/s",
        " 50\u{a0}MB / s ",
        "0.05GB/s",
        ".05GB/s",
        "50000kB/s",
        "50_000KB/s",
        "50MBps",
        "50MB/sec",
        "5MB/100ms",
        "3GB/min",
        "50.000MB/s",
    ] {
        assert_eq!(parse_rate(text), Ok(50_000_000), "{text}");
    }
    assert_eq!(parse_rate("1MiB/s"), Ok(1 << 20));
    assert_eq!(
        "4MB/100ms".parse(),
        Ok(FileRate {
            bytes: 4_000_000.try_into().unwrap(),
            period: 100 * MILLISECOND
        })
    );
}

#[test]
fn sizes_and_durations_have_their_exact_values() {
    for (text, bytes) in [
        ("4096", 4096),
        ("8G", 8 << 30),
        ("8g", 8 << 30),
        ("2Gi", 2 << 30),
        ("1.5KiB", 1536),
        ("1TB", 10u64.pow(12)),
    ] {
        assert_eq!(parse_size(text), Ok(bytes), "{text}");
    }
    for (text, span) in [
        ("30ms", 30 * MILLISECOND),
        ("0.25 µs", 250),
        ("2h", 7200 * SECOND),
        ("1.5min", 90 * SECOND),
    ] {
        assert_eq!(parse_duration(text), Ok(span), "{text}");
    }
}

#[test]
fn an_ambiguous_or_wrong_rate_is_refused_with_a_remedy() {
    for (text, remedy) in [
        ("50Mb/s", "write `50MB/s`"),
        ("50mb/s", "write `50MB/s`"),
        ("50Mbps", "bits"),
        ("50Mibit/s", "write `50MiB/s`"),
        ("1,5MB/s", "`1.5MB/s` or `15MB/s`"),
        ("50", "`50MB/s`"),
        ("50/s", "`50MB/s`"),
        ("50M/s", "`50MB/s` or `50MiB/s`"),
        ("50MB", "`50MB/s`"),
        ("-5MB/s", "positive"),
        ("0MB/s", "zero"),
        ("5MB/0s", "zero"),
        ("1B/h", "1B/s or more"),
        ("9000PB/ns", "too large"),
        ("1e3MB/s", "unknown unit"),
        ("5MB/s/s", "unit of time"),
    ] {
        let message = parse_rate(text).unwrap_err();
        assert!(message.contains(remedy), "{text}: {message}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_text_is_refused_or_gives_a_positive_value(
        text in r"\PC{0,8}|[0-9._,]{0,22} ?[kKMGPßıµ]?i?[Bb]?(ps|/[0-9.]{0,22}(ns|ms|s|h|d)?|s|h|%)?",
    ) {
        for parse in [parse_size, parse_rate, parse_duration, |text: &str| with_advice(text, "", |text| percentage(text, u64::MAX))] {
            prop_assert_ne!(parse(&text), Ok(0));
        }
    }

    #[test]
    fn a_decimal_is_exact(bytes in 1..1u64 << 60) {
        let text = format!("{}.{:09}GB", bytes / 1_000_000_000, bytes % 1_000_000_000);
        prop_assert_eq!(parse_size(&text), Ok(bytes));
    }

    #[test]
    fn what_is_shown_reads_back_within_its_rounding(amount in 1..1u64 << 60, shift in 0..60u32) {
        let amount = (amount >> shift).max(1);
        for read_back in [
            parse_size(&format_size(amount)),
            parse_rate(&format_rate(amount)),
            parse_duration(&format_duration(amount)),
        ] {
            prop_assert!(read_back.unwrap().abs_diff(amount) <= amount / 190);
        }
    }
}
