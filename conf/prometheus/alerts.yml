# Alerts on what `http-port` serves. Name this file under `rule_files` in prometheus.yml.
# docs/monitoring.md says what to do about each.
groups:
  - name: regent
    rules:
      - alert: RegentDown
        expr: up == 0 and on (job, instance) max_over_time(regent_busy_seconds[1d])
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: RegentBusy
        expr: regent_busy_seconds > 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has been stuck in one command for {{ $value | humanizeDuration }}."

      - alert: RegentNotReady
        expr: regent_ready == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is not ready. Its /ready says why."

      - alert: RegentPrimaryDown
        expr: regent_primary_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} finds the primary of {{ $labels.master_name }} down, and it has not been replaced."

      - alert: RegentNoQuorum
        expr: regent_quorum_status{status=~"stalled|fenced"}
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is a primary without a majority, and acknowledges nothing."

      - alert: RegentCannotFailOver
        expr: regent_failover_would_succeed == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Group {{ $labels.master_name }} could not replace its primary. The page of {{ $labels.instance }} says why."

      - alert: RegentFailedOver
        expr: max by (job, namespace, master_name) (increase(regent_unplanned_failovers_total[15m])) > 0
        labels: { severity: info }
        annotations:
          summary: "Group {{ $labels.master_name }} has replaced its primary after a fault."

      - alert: RegentWritesMayBeLost
        expr: regent_quorum_lossy == 1 and on (job, instance) regent_takes_writes == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} leads without proof that it has every acknowledged write."

      - alert: RegentDataSetAside
        expr: regent_set_aside_folders > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps data that another history has replaced. Look at it, and then delete it."

      - alert: RegentReplicaLinkDown
        expr: redis_master_link_up == 0 and on (job, instance) regent_build_info
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is not in sync with {{ $labels.master_host }}:{{ $labels.master_port }}."

      - alert: RegentReplicaLagging
        expr: regent_replica_lag_bytes > 16 * 1024 * 1024
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.slave_ip }}:{{ $labels.slave_port }} is {{ $value | humanize1024 }}B behind {{ $labels.instance }}."

      - alert: RegentSlowQuorum
        expr: rate(regent_quorum_wait_seconds_total[5m]) / rate(regent_quorum_waits_total[5m]) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Replies of {{ $labels.instance }} wait {{ $value | humanizeDuration }} for the quorum, on average."

      - alert: RegentCannotSave
        expr: >-
          (redis_aof_last_write_status == 0 or redis_aof_last_bgrewrite_status == 0 or redis_rdb_last_bgsave_status == 0)
          and on (job, instance) regent_build_info
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} can't write its files. Its log has the cause."

      - alert: RegentMemoryFull
        expr: >-
          (redis_memory_used_bytes - redis_mem_not_counted_for_eviction_bytes) / (redis_memory_max_bytes > 0) > 0.9
          and on (job, instance) redis_instance_info{maxmemory_policy="noeviction"}
          and on (job, instance) regent_build_info
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of its maxmemory, and evicts nothing."

      - alert: RegentRejectsConnections
        expr: increase(redis_rejected_connections_total[5m]) > 0 and on (job, instance) regent_build_info
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has turned clients away, for maxclients or for protected mode."
