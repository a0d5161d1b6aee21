# Alert rules for Prometheus. CarddDown expects the scrape job to be named "cardd".
groups:
  - name: cardd
    rules:
      - alert: CarddDown
        expr: up{job="cardd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: "Look at `journalctl -u cardd` on that host."
      - alert: CarddNoQuorum
        expr: cardd_cluster_quorum == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no quorum, so it serves no writable volume"
          description: "Bring back a majority of the voters. `cardd doctor` finds closed ports."
      - alert: CarddVolumeOffline
        expr: cardd_volumes_offline > 0
        for: 10s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot serve {{ $value }} volumes"
          description: "`cardd status` gives the reason for each."
      - alert: CarddVolumeDegraded
        expr: cardd_volumes_degraded > 0
        labels: {severity: critical}
        annotations:
          summary: "Commands to {{ $value }} volumes fail on {{ $labels.instance }}"
          description: "The storage is full or has bad sectors. `cardd status` gives the error."
      - alert: CarddStorageFault
        expr: cardd_faults > 0
        for: 10s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has a fault in its {{ $labels.part }}"
          description: "`cardd status` gives the cause and the fix."
      - alert: CarddPoolFilling
        expr: min by (job) (cardd_pool_free_bytes / (cardd_pool_size_bytes > 0)) < 0.2
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Only {{ $value | humanizePercentage }} of the pool is free"
          description: "Grow it, or delete volumes or snapshots. `cardd top --sort used` shows the largest."
      - alert: CarddPoolNearlyFull
        expr: min by (job) (cardd_pool_free_bytes / (cardd_pool_size_bytes > 0)) < 0.05
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Only {{ $value | humanizePercentage }} of the pool is free"
          description: "Writes that need space will fail. Grow it, or delete volumes or snapshots."
      - alert: CarddPoolFullWithinADay
        expr: >-
          predict_linear(min by (job) (cardd_pool_free_bytes and cardd_pool_size_bytes > 0)[6h:1m], 86400) < 0
          and min by (job) (cardd_pool_free_bytes / (cardd_pool_size_bytes > 0)) < 0.5
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "At the rate of the last 6 hours, the pool is full within a day"
          description: "`cardd top --sort writes` shows who writes."
      - alert: CarddPoolNearItsLimit
        expr: max by (job) (cardd_pool_provisioned_bytes / (cardd_pool_provision_limit_bytes > 0)) > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of what the pool may provision is taken"
          description: "Beyond it no volume is made or grown. Grow the pool, delete volumes, or raise it with `cardd pool limit`."
      - alert: CarddVolumeErrors
        expr: sum by (job, volume) (rate(cardd_volume_errors_total[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Commands to volume {{ $labels.volume }} keep failing"
          description: "`cardd volume show` gives its state. Commands that a reservation refuses count too."
      - alert: CarddVolumeSlow
        expr: >-
          histogram_quantile(0.99, sum by (job, volume, le) (rate(cardd_volume_latency_seconds_bucket{op=~"read|write"}[5m]))) > 1
          unless sum by (job, volume) (rate(cardd_volume_throttled_seconds_total[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One in 100 commands to volume {{ $labels.volume }} takes over 1 s, and not for its limits"
          description: "Check the shared storage. `cardd top --sort latency` shows who else waits."
      - alert: CarddVolumeUnsettled
        expr: cardd_volumes_unsettled > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} volumes on {{ $labels.instance }} wait for a former owner's lock"
          description: "They serve, partly uncached, and take no snapshots. Boot that host; `cardd status` names the volumes."
      - alert: CarddNotReady
        expr: cardd_ready == 0 and cardd_cluster_quorum == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not ready"
          description: "GET /readyz gives the reason."
      - alert: CarddNodeFailed
        expr: max without (instance) (cardd_cluster_nodes{state="failed"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} nodes have failed"
          description: "Start them, or take them out with `cardd node remove`."
      - alert: CarddRestarting
        expr: changes(process_start_time_seconds[30m]) > 2 and on (job, instance) cardd_ready
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting"
          description: "A node that loses its lease while it writes is killed. Check its network and its backends."
      - alert: CarddWriteBackOff
        expr: cardd_volumes_fallen_back > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} volumes on {{ $labels.instance }} have fallen back to write-through"
          description: "Their journals have too few holders. Add nodes or volunteers."
      - alert: CarddJournalStuck
        expr: cardd_journal_dirty_bytes > 0 and rate(cardd_journal_destaged_bytes_total[5m]) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Dirty data on {{ $labels.instance }} is not reaching the disk"
          description: "Check that the backend answers and has room."
      - alert: CarddSlowDisk
        expr: cardd_read_latency_seconds{source="disk"} > 0.1 and rate(cardd_read_bytes_total{source="disk"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Reads of the backing disk take over 100 ms on {{ $labels.instance }}"
          description: "Check the shared storage."
      - alert: CarddScheduleFailing
        expr: max by (job) (max_over_time(cardd_schedules_failing[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "A scheduled snapshot or backup was missed or has failed"
          description: "`cardd status` names the volume and the cause."
      - alert: CarddPeerErrors
        expr: rate(cardd_cache_peer_errors_total[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} often fails to read from its peers"
          description: "Run `cardd doctor` there."
      - alert: CarddLoginFailures
        expr: rate(cardd_iscsi_login_failures_total[5m]) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps refusing logins"
          description: "Its log names the initiator and the cause."
      - alert: CarddReliabilityNotMet
        expr: cardd_bank_level_met == 0 and on (job, instance) cardd_bank_capacity_bytes > 0
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "The volunteers cannot meet reliability level {{ $labels.level }}"
          description: "Add volunteers on more hosts. See `cardd bank status`."
      - alert: CarddVolunteerWrongReplies
        expr: increase(cardd_bank_wrong_replies_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A volunteer returned wrong bytes to {{ $labels.instance }}"
          description: "`cardd bank status` names it."
