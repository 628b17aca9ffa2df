# Alert rules for Ignite. docs/monitoring.md describes the metrics.
groups:
  - name: ignite
    rules:
      - alert: IgniteNoLeader
        expr: ignite_raft_has_leader == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} knows no leader, so it can change nothing. See ign doctor there."
      - alert: IgniteNodeDown
        expr: max by (job, node) (ignite_node_up) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} is down."
      - alert: IgniteReplicasMissing
        expr: max by (job, service) (ignite_service_replicas_wanted - ignite_service_replicas_ready) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Service {{ $labels.service }} lacks replicas. See ign service ps."
      - alert: IgniteUpdatePaused
        expr: max by (job, service) (ignite_service_update_paused) == 1
        labels: {severity: warning}
        annotations:
          summary: "A failure has paused the update of {{ $labels.service }}."
      - alert: IgniteTunnelSilent
        # WireGuard shakes hands every two minutes.
        expr: ignite_tunnel_handshake_age_seconds > 300
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no tunnel to {{ $labels.peer }}."
      - alert: IgniteSlowCommits
        expr: histogram_quantile(0.9, rate(ignite_raft_commit_seconds_bucket[10m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Changes from {{ $labels.instance }} are slow to commit. Check the voters' disks."
      - alert: IgniteTeleportsFailing
        expr: increase(ignite_teleports_total{outcome="failed"}[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "Teleports from {{ $labels.instance }} keep failing. See ign migrate ls."
