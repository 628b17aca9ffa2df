rule_files: [../../deploy/prometheus/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'ignite_raft_has_leader{job="j", instance="a"}', values: 1x10 0x20}
      - {series: 'ignite_node_up{job="j", instance="a", node="n"}', values: 1x10 0x20}
      - {series: 'ignite_service_replicas_wanted{job="j", instance="a", service="s"}', values: 3x31}
      - {series: 'ignite_service_replicas_ready{job="j", instance="a", service="s"}', values: 3x10 2x20}
      - {series: 'ignite_service_update_paused{job="j", instance="a", service="s"}', values: 0x10 1x20}
      - {series: 'ignite_tunnel_handshake_age_seconds{job="j", instance="a", peer="n"}', values: 60x10 60+60x20}
      - {series: 'ignite_raft_commit_seconds_bucket{job="j", instance="a", le="0.5"}', values: 0+1x10 10x20}
      - {series: 'ignite_raft_commit_seconds_bucket{job="j", instance="a", le="1"}', values: 0+1x31}
      - {series: 'ignite_raft_commit_seconds_bucket{job="j", instance="a", le="+Inf"}', values: 0+1x31}
      - {series: 'ignite_teleports_total{job="j", instance="a", outcome="failed"}', values: 0x10 0+1x20}
    promql_expr_test:
      - {expr: 'count(ALERTS)', eval_time: 10m, exp_samples: []}
      - {expr: 'count(ALERTS{alertstate="firing"})', eval_time: 30m, exp_samples: [{labels: '{}', value: 7}]}
