# Alerting rules for Prometheus. They say what `qosfs health` says, and add what needs a history.
groups:
  - name: qosfs
    rules:
      - alert: QosfsReadOnly
        expr: qosfs_read_only > 0
        labels: {severity: critical}
        annotations:
          summary: "A failure has made {{ $labels.mount }} read-only."

      - alert: QosfsStalled
        expr: qosfs_device_stalled_seconds > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} of {{ $labels.mount }} does not answer."

      - alert: QosfsFull
        expr: qosfs_space_available_bytes < clamp_max(qosfs_space_size_bytes / 100, 16 * 2^20)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.mount }} is full."

      - alert: QosfsGone
        expr: max_over_time(qosfs_uptime_seconds[1h]) unless qosfs_uptime_seconds
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.mount }} was mounted within the hour, and gives no metrics now."

      - alert: QosfsLittleSpace
        expr: qosfs_space_available_bytes - qosfs_space_kept_bytes < qosfs_space_size_bytes / 10
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.mount }} has less than 10% free."

      - alert: QosfsNearLimit
        expr: >
          qosfs_class_space_used_bytes >= 0.95 * qosfs_class_space_limit_bytes
          or qosfs_class_files >= 0.95 * qosfs_class_files_limit
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Class {{ $labels.class }} on {{ $labels.mount }} is near its limit of space or files."

      - alert: QosfsDeviceErrors
        expr: qosfs_device_errors_total > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} of {{ $labels.mount }} has had errors; run a scrub."

      - alert: QosfsReservationMissed
        expr: rate(qosfs_reservation_missed_seconds_total[5m]) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Class {{ $labels.class }} on {{ $labels.mount }} misses its {{ $labels.key }}."

      - alert: QosfsReloadFailed
        expr: qosfs_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The last reload of {{ $labels.mount }} was refused, and the old classes are in force."

      - alert: QosfsMissingAccount
        expr: qosfs_missing_accounts > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The class file of {{ $labels.mount }} names an account that is missing."

      - alert: QosfsScrubFailed
        expr: qosfs_last_scrub_successful == 0
        labels: {severity: warning}
        annotations:
          summary: "The last scrub of {{ $labels.mount }} left damage."

      # The daemon knows of no scrub before the mount, so without one its uptime counts.
      - alert: QosfsScrubOverdue
        expr: (time() - qosfs_last_scrub_timestamp_seconds or qosfs_uptime_seconds) > 35 * 86400
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.mount }} has had no scrub for five weeks."

      - alert: QosfsDaemonOutdated
        expr: qosfs_binary_replaced > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The daemon of {{ $labels.mount }} is older than the installed binary."

      - alert: QosfsTooManyChildren
        expr: qosfs_class_children_full > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Class {{ $labels.class }} on {{ $labels.mount }} has no room for more children."
