# docs/operations.md explains these. After a change, run: promtool test rules alerts_test.yml
groups:
  - name: kiss
    rules:
      - alert: KissDaemonDown
        expr: up{job=~"kiss.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The daemon at {{ $labels.instance }} does not answer."

      - alert: KissChannelStalled
        expr: sum without (outcome) (rate(kiss_emulator_slots_total[2m])) == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "No slots pass at {{ $labels.instance }}."

      - alert: KissNotRecording
        # A disk that is nearly full stops and starts the recording, which only the count shows.
        expr: kiss_emulator_recording == 0 or increase(kiss_emulator_unrecorded_slots_total[5m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write its trace. Is its disk full?"

      - alert: KissMostlyCollisions
        expr: |
          sum without (outcome) (rate(kiss_emulator_slots_total{outcome="collision"}[5m]))
            / sum without (outcome) (rate(kiss_emulator_slots_total[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Most slots at {{ $labels.instance }} are collisions."

      - alert: KissSlotsLate
        expr: |
          rate(kiss_emulator_late_slots_total[5m])
            / sum without (outcome) (rate(kiss_emulator_slots_total[5m])) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} resolves slots late. Is it short of processor time?"

      - alert: KissFrequentEvictions
        expr: increase(kiss_emulator_evictions_total[30m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "Nodes at {{ $labels.instance }} keep falling silent."

      - alert: KissNodeGone
        expr: |
          (last_over_time(kiss_emulator_node_attempts_total[1h]) unless kiss_emulator_node_attempts_total)
            and ignoring (node) kiss_emulator_nodes
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} has left the channel and not come back."

      - alert: KissNodeStarved
        expr: |
          rate(kiss_emulator_node_attempts_total[5m]) > 0
            and rate(kiss_emulator_node_delivered_total[5m]) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} transmits, but delivers nothing."

      - alert: KissNodeMissesSlots
        expr: |
          rate(kiss_emulator_node_missed_total[5m]) / ignoring (node) group_left
            sum without (outcome) (rate(kiss_emulator_slots_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} misses slots. Is its host busy, or its link slow?"

      - alert: KissAgentNotJoined
        expr: kiss_agent_joined == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The agent at {{ $labels.instance }} is not on its channel."

      - alert: KissCheckpointsFail
        expr: increase(kiss_agent_checkpoint_failures_total[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The agent at {{ $labels.instance }} cannot save. Is its disk full?"

      - alert: KissUpdatesSkipped
        expr: rate(kiss_agent_skipped_updates_total[5m]) > rate(kiss_agent_updates_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The agent at {{ $labels.instance }} has no time for most of its learning."

      - alert: KissBridgeStalled
        expr: sum without (result) (rate(kiss_bridge_slots_total{result!="missed"}[2m])) == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "The bridge at {{ $labels.instance }} serves no slots. Is its radio or its node gone?"
