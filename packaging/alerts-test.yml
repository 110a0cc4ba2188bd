# For `promtool test rules`. Each alert has to fire for the mount /ill, and not for /well.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'qosfs_read_only{mount="/well"}', values: '0+0x70'}
      - {series: 'qosfs_read_only{mount="/ill"}', values: '1+0x70'}
    alert_rule_test:
      - eval_time: 70m
        alertname: QosfsReadOnly
        exp_alerts:
          - exp_labels: {severity: critical, mount: /ill}
            exp_annotations: {summary: "A failure has made /ill read-only."}

  - interval: 1m
    input_series:
      - {series: 'qosfs_device_stalled_seconds{mount="/well",device="/dev/sdb"}', values: '0+0x69 3'}
      - {series: 'qosfs_device_stalled_seconds{mount="/ill",device="/dev/sdb"}', values: '2+60x70'}
    alert_rule_test:
      - eval_time: 70m
        alertname: QosfsStalled
        exp_alerts:
          - exp_labels: {severity: critical, mount: /ill, device: /dev/sdb}
            exp_annotations: {summary: "/dev/sdb of /ill does not answer."}

  - interval: 1m
    input_series:
      - {series: 'qosfs_space_size_bytes{mount="/well"}', values: '1e11+0x70'}
      - {series: 'qosfs_space_size_bytes{mount="/ill"}', values: '1e11+0x70'}
      - {series: 'qosfs_space_available_bytes{mount="/well"}', values: '2e7+0x70'}
      - {series: 'qosfs_space_available_bytes{mount="/ill"}', values: '1e6+0x70'}
    alert_rule_test:
      - eval_time: 70m
        alertname: QosfsFull
        exp_alerts:
          - exp_labels: {severity: critical, mount: /ill}
            exp_annotations: {summary: "/ill is full."}

  - interval: 1m
    input_series:
      - {series: 'qosfs_uptime_seconds{mount="/well"}', values: '0+60x70'}
      - {series: 'qosfs_uptime_seconds{mount="/ill"}', values: '0+60x50 stale'}
    alert_rule_test:
      - eval_time: 70m
        alertname: QosfsGone
        exp_alerts:
          - exp_labels: {severity: critical, mount: /ill}
            exp_annotations: {summary: "/ill was mounted within the hour, and gives no metrics now."}

  - interval: 1m
    input_series:
      - {series: 'qosfs_space_size_bytes{mount="/well"}', values: '1e11+0x70'}
      - {series: 'qosfs_space_size_bytes{mount="/ill"}', values: '1e11+0x70'}
      - {series: 'qosfs_space_available_bytes{mount="/well"}', values: '11e9+0x70'}
      - {series: 'qosfs_space_available_bytes{mount="/ill"}', values: '14e9+0x70'}
      - {series: 'qosfs_space_kept_bytes{mount="/well"}', values: '0+0x70'}
      - {series: 'qosfs_space_kept_bytes{mount="/ill"}', values: '5e9+0x70'}
    alert_rule_test:
      - eval_time: 70m
        alertname: QosfsLittleSpace
        exp_alerts:
          - exp_labels: {severity: warning, mount: /ill}
            exp_annotations: {summary: "/ill has less than 10% free."}

  - interval: 1m
    input_series:
      - {series: 'qosfs_class_space_used_bytes{mount="/well",class="a"}', values: '94+0x70'}
      - {series: 'qosfs_class_space_limit_bytes{mount="/well",class="a"}', values: '100+0x70'}
      - {series: 'qosfs_class_files{mount="/well",class="a"}', values: '1000+0x70'}
      - {series: 'qosfs_class_space_used_bytes{mount="/ill",class="a"}', values: '96+0x70'}
      - {series: 'qosfs_class_space_limit_bytes{mount="/ill",class="a"}', values: '100+0x70'}
      - {series: 'qosfs_class_files{mount="/ill",class="b"}', values: '96+0x70'}
      - {series: 'qosfs_class_files_limit{mount="/ill",class="b"}', values: '100+0x70'}
    alert_rule_test:
      - eval_time: 70m
        alertname: QosfsNearLimit
        exp_alerts:
          - exp_labels: {severity: warning, mount: /ill, class: a}
            exp_annotations: {summary: "Class a on /ill is near its limit of space or files."}
          - exp_labels: {severity: warning, mount: /ill, class: b}
            exp_annotations: {summary: "Class b on /ill is near its limit of space or files."}

  - interval: 1m
    input_series:
      - {series: 'qosfs_device_errors_total{mount="/well",device="/dev/sdb"}', values: '0+0x70'}
      - {series: 'qosfs_device_errors_total{mount="/ill",device="/dev/sdb"}', values: '1+0x70'}
    alert_rule_test:
      - eval_time: 70m
        alertname: QosfsDeviceErrors
        exp_alerts:
          - exp_labels: {severity: warning, mount: /ill, device: /dev/sdb}
            exp_annotations: {summary: "/dev/sdb of /ill has had errors; run a scrub."}

  - interval: 1m
    input_series:
      - {series: 'qosfs_reservation_missed_seconds_total{mount="/well",class="db",key="reserve"}', values: '500+1x70'}
      - {series: 'qosfs_reservation_missed_seconds_total{mount="/ill",class="db",key="reserve"}', values: '0+30x70'}
    alert_rule_test:
      - eval_time: 70m
        alertname: QosfsReservationMissed
        exp_alerts:
          - exp_labels: {severity: warning, mount: /ill, class: db, key: reserve}
            exp_annotations: {summary: "Class db on /ill misses its reserve."}

  - interval: 1m
    input_series:
      - {series: 'qosfs_last_reload_successful{mount="/well"}', values: '0+0x60 1+0x9'}
      - {series: 'qosfs_last_reload_successful{mount="/ill"}', values: '0+0x70'}
    alert_rule_test:
      - eval_time: 70m
        alertname: QosfsReloadFailed
        exp_alerts:
          - exp_labels: {severity: warning, mount: /ill}
            exp_annotations: {summary: "The last reload of /ill was refused, and the old classes are in force."}

  - interval: 1m
    input_series:
      - {series: 'qosfs_missing_accounts{mount="/well"}', values: '0+0x70'}
      - {series: 'qosfs_missing_accounts{mount="/ill"}', values: '2+0x70'}
    alert_rule_test:
      - eval_time: 70m
        alertname: QosfsMissingAccount
        exp_alerts:
          - exp_labels: {severity: warning, mount: /ill}
            exp_annotations: {summary: "The class file of /ill names an account that is missing."}

  - interval: 1m
    input_series:
      - {series: 'qosfs_last_scrub_successful{mount="/well"}', values: '1+0x70'}
      - {series: 'qosfs_last_scrub_successful{mount="/ill"}', values: '0+0x70'}
    alert_rule_test:
      - eval_time: 70m
        alertname: QosfsScrubFailed
        exp_alerts:
          - exp_labels: {severity: warning, mount: /ill}
            exp_annotations: {summary: "The last scrub of /ill left damage."}

  - interval: 1m
    input_series:
      - {series: 'qosfs_uptime_seconds{mount="/well"}', values: '4e6+60x70'}
      - {series: 'qosfs_uptime_seconds{mount="/ill"}', values: '4e6+60x70'}
      - {series: 'qosfs_last_scrub_timestamp_seconds{mount="/well"}', values: '60+0x70'}
    alert_rule_test:
      - eval_time: 70m
        alertname: QosfsScrubOverdue
        exp_alerts:
          - exp_labels: {severity: warning, mount: /ill}
            exp_annotations: {summary: "/ill has had no scrub for five weeks."}

  - interval: 1m
    input_series:
      - {series: 'qosfs_binary_replaced{mount="/well"}', values: '0+0x30 1+0x39'}
      - {series: 'qosfs_binary_replaced{mount="/ill"}', values: '1+0x70'}
    alert_rule_test:
      - eval_time: 70m
        alertname: QosfsDaemonOutdated
        exp_alerts:
          - exp_labels: {severity: warning, mount: /ill}
            exp_annotations: {summary: "The daemon of /ill is older than the installed binary."}

  - interval: 1m
    input_series:
      - {series: 'qosfs_class_children_full{mount="/well",class="people"}', values: '0+0x70'}
      - {series: 'qosfs_class_children_full{mount="/ill",class="people"}', values: '1+0x70'}
    alert_rule_test:
      - eval_time: 70m
        alertname: QosfsTooManyChildren
        exp_alerts:
          - exp_labels: {severity: warning, mount: /ill, class: people}
            exp_annotations: {summary: "Class people on /ill has no room for more children."}
