# Each case checks that its alert is silent at first, and then fires for the culprit alone.
# The series have one value a minute.
rule_files: [alerts.yml]

tests:
  - name: a daemon that is down, and one that only restarts
    interval: 1m
    input_series:
      - series: up{job="kiss-agent", instance="roof"}
        values: 1 1 0x28
      - series: up{job="kiss-agent", instance="lab"}
        values: 1 1 1 0 0 1x25
      - series: up{job="other", instance="web"}
        values: 0x30
    alert_rule_test:
      - {alertname: KissDaemonDown, eval_time: 3m, exp_alerts: []}
      - alertname: KissDaemonDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: kiss-agent, instance: roof, severity: critical}
            exp_annotations: {summary: "The daemon at roof does not answer."}

  - name: slots stop, while those of another channel are all idle
    interval: 1m
    input_series:
      - series: kiss_emulator_slots_total{instance="hub", outcome="success"}
        values: 0+6000x5 30000x25
      - series: kiss_emulator_slots_total{instance="quiet", outcome="success"}
        values: 0x30
      - series: kiss_emulator_slots_total{instance="quiet", outcome="idle"}
        values: 0+6000x30
    alert_rule_test:
      - {alertname: KissChannelStalled, eval_time: 7m, exp_alerts: []}
      - alertname: KissChannelStalled
        eval_time: 12m
        exp_alerts:
          - exp_labels: {instance: hub, severity: critical}
            exp_annotations: {summary: "No slots pass at hub."}

  - name: a disk stays full
    interval: 1m
    input_series:
      - series: kiss_emulator_recording{instance="hub"}
        values: 1x5 0x25
    alert_rule_test:
      - {alertname: KissNotRecording, eval_time: 5m, exp_alerts: []}
      - alertname: KissNotRecording
        eval_time: 8m
        exp_alerts:
          - exp_labels: {instance: hub, severity: warning}
            exp_annotations: {summary: "hub cannot write its trace. Is its disk full?"}

  - name: a disk is full between the scrapes
    interval: 1m
    input_series:
      - series: kiss_emulator_recording{instance="hub"}
        values: 1x30
      - series: kiss_emulator_unrecorded_slots_total{instance="hub"}
        values: 0x5 500+500x25
    alert_rule_test:
      - {alertname: KissNotRecording, eval_time: 5m, exp_alerts: []}
      - alertname: KissNotRecording
        eval_time: 8m
        exp_alerts:
          - exp_labels: {instance: hub, severity: warning}
            exp_annotations: {summary: "hub cannot write its trace. Is its disk full?"}

  - name: collisions, beside as many as ALOHA has
    interval: 1m
    input_series:
      - series: kiss_emulator_slots_total{instance="hub", outcome="collision"}
        values: 0+4000x30
      - series: kiss_emulator_slots_total{instance="hub", outcome="success"}
        values: 0+2000x30
      - series: kiss_emulator_slots_total{instance="aloha", outcome="collision"}
        values: 0+1600x30
      - series: kiss_emulator_slots_total{instance="aloha", outcome="success"}
        values: 0+2200x30
      - series: kiss_emulator_slots_total{instance="aloha", outcome="idle"}
        values: 0+2200x30
    alert_rule_test:
      - {alertname: KissMostlyCollisions, eval_time: 9m, exp_alerts: []}
      - alertname: KissMostlyCollisions
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: hub, severity: warning}
            exp_annotations: {summary: "Most slots at hub are collisions."}

  - name: late slots, and a single pause
    interval: 1m
    input_series:
      - series: kiss_emulator_slots_total{instance="hub", outcome="success"}
        values: 0+6000x30
      - series: kiss_emulator_late_slots_total{instance="hub"}
        values: 0+120x30
      - series: kiss_emulator_slots_total{instance="paused", outcome="success"}
        values: 0+6000x30
      - series: kiss_emulator_late_slots_total{instance="paused"}
        values: 0x12 3000x18
    alert_rule_test:
      - {alertname: KissSlotsLate, eval_time: 9m, exp_alerts: []}
      - alertname: KissSlotsLate
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: hub, severity: warning}
            exp_annotations: {summary: "hub resolves slots late. Is it short of processor time?"}

  - name: a few evictions, and then many
    interval: 1m
    input_series:
      - series: kiss_emulator_evictions_total{instance="hub"}
        values: 0 1 2x18 3+1x10
    alert_rule_test:
      - {alertname: KissFrequentEvictions, eval_time: 19m, exp_alerts: []}
      - alertname: KissFrequentEvictions
        eval_time: 28m
        exp_alerts:
          - exp_labels: {instance: hub, severity: warning}
            exp_annotations: {summary: "Nodes at hub keep falling silent."}

  - name: a node leaves, another comes back, and a whole emulator goes
    interval: 1m
    input_series:
      - series: kiss_emulator_nodes{instance="hub"}
        values: 1x30
      - series: kiss_emulator_node_attempts_total{instance="hub", node="roof"}
        values: 0+600x4 stale
      - series: kiss_emulator_node_attempts_total{instance="hub", node="lab"}
        values: 0+600x8 stale _ _ 0+600x18
      - series: kiss_emulator_nodes{instance="down"}
        values: 1x4 stale
      - series: kiss_emulator_node_attempts_total{instance="down", node="shed"}
        values: 0+600x4 stale
    alert_rule_test:
      - {alertname: KissNodeGone, eval_time: 8m, exp_alerts: []}
      - alertname: KissNodeGone
        eval_time: 11m
        exp_alerts:
          - exp_labels: {instance: hub, node: roof, severity: warning}
            exp_annotations: {summary: "Node roof has left the channel and not come back."}

  - name: a node starves, and another has nothing to send
    interval: 1m
    input_series:
      - series: kiss_emulator_node_attempts_total{node="roof"}
        values: 0+600x30
      - series: kiss_emulator_node_delivered_total{node="roof"}
        values: 0+500x5 2500x25
      - series: kiss_emulator_node_attempts_total{node="lab"}
        values: 0x30
      - series: kiss_emulator_node_delivered_total{node="lab"}
        values: 0x30
    alert_rule_test:
      - {alertname: KissNodeStarved, eval_time: 15m, exp_alerts: []}
      - alertname: KissNodeStarved
        eval_time: 25m
        exp_alerts:
          - exp_labels: {node: roof, severity: warning}
            exp_annotations: {summary: "Node roof transmits, but delivers nothing."}

  - name: one node misses a tenth of the slots, and another a hundredth
    interval: 1m
    input_series:
      - series: kiss_emulator_slots_total{outcome="success"}
        values: 0+5000x30
      - series: kiss_emulator_slots_total{outcome="idle"}
        values: 0+1000x30
      - series: kiss_emulator_node_missed_total{node="roof"}
        values: 0+600x30
      - series: kiss_emulator_node_missed_total{node="lab"}
        values: 0+60x30
    alert_rule_test:
      - {alertname: KissNodeMissesSlots, eval_time: 9m, exp_alerts: []}
      - alertname: KissNodeMissesSlots
        eval_time: 15m
        exp_alerts:
          - exp_labels: {node: roof, severity: warning}
            exp_annotations: {summary: "Node roof misses slots. Is its host busy, or its link slow?"}

  - name: an agent loses its channel
    interval: 1m
    input_series:
      - series: kiss_agent_joined{instance="roof"}
        values: 1 0 0 1 1 0x25
    alert_rule_test:
      - {alertname: KissAgentNotJoined, eval_time: 8m, exp_alerts: []}
      - alertname: KissAgentNotJoined
        eval_time: 12m
        exp_alerts:
          - exp_labels: {instance: roof, severity: critical}
            exp_annotations: {summary: "The agent at roof is not on its channel."}

  - name: every save fails, and a single one does
    interval: 1m
    input_series:
      - series: kiss_agent_checkpoint_failures_total{instance="roof"}
        values: 0x5 1+1x25
      - series: kiss_agent_checkpoint_failures_total{instance="lab"}
        values: 0x12 1x18
    alert_rule_test:
      - {alertname: KissCheckpointsFail, eval_time: 12m, exp_alerts: []}
      - alertname: KissCheckpointsFail
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: roof, severity: warning}
            exp_annotations: {summary: "The agent at roof cannot save. Is its disk full?"}

  - name: an agent has no time for any update, and another skips a few
    interval: 1m
    input_series:
      - series: kiss_agent_updates_total{instance="roof"}
        values: 0x30
      - series: kiss_agent_skipped_updates_total{instance="roof"}
        values: 0+6000x30
      - series: kiss_agent_updates_total{instance="lab"}
        values: 0+5900x30
      - series: kiss_agent_skipped_updates_total{instance="lab"}
        values: 0+100x30
    alert_rule_test:
      - {alertname: KissUpdatesSkipped, eval_time: 9m, exp_alerts: []}
      - alertname: KissUpdatesSkipped
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: roof, severity: warning}
            exp_annotations: {summary: "The agent at roof has no time for most of its learning."}

  - name: a bridge comes to miss every slot
    interval: 1m
    input_series:
      - series: kiss_bridge_slots_total{instance="roof", result="idle"}
        values: 0+600x5 3000x25
      - series: kiss_bridge_slots_total{instance="roof", result="missed"}
        values: 0x5 600+600x25
    alert_rule_test:
      - {alertname: KissBridgeStalled, eval_time: 7m, exp_alerts: []}
      - alertname: KissBridgeStalled
        eval_time: 12m
        exp_alerts:
          - exp_labels: {instance: roof, severity: critical}
            exp_annotations: {summary: "The bridge at roof serves no slots. Is its radio or its node gone?"}
