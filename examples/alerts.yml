# Prometheus rules for the alarms in docs/operating.md. They expect the scrape job to be `ledger`.

groups:
  - name: ledger
    rules:
      - alert: LedgerDown
        expr: up{job="ledger"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Its log says why it stopped."

      - alert: LedgerHalted
        expr: ledger_state{state="halted"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has stopped signing and serving. `ledger status` says why."

      - alert: LedgerNotDeciding
        expr: sum without (state) (ledger_state{state=~"stalled|short_of_peers"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is stalled or short of peers. `ledger status` says what is missing."

      - alert: LedgerNotCatchingUp
        expr: sum without (state) (ledger_state{state=~"starting|behind"}) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is still starting or behind. See whether it asks for `ledger join`."

      - alert: LedgerEquivocation
        expr: ledger_evidence > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} caught a validator signing conflicting messages. Run `ledger evidence`."

      - alert: LedgerNoCoinShare
        expr: ledger_coin_share_missing == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no coin share, and counts as a fault. See `ledger doctor`."

      - alert: LedgerPeerUnlinked
        expr: ledger_peer_connected == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no link to {{ $labels.peer }}. Its log says why."

      - alert: LedgerThinSynchronyMargin
        expr: ledger_synchrony_margin < 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Messages from {{ $labels.peer }} to {{ $labels.instance }} take over half of Δ."

      - alert: LedgerFastPathFailing
        expr: increase(ledger_blocks_total{path="subset"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} sees blocks miss the fast path: validators are out, or the network is slow."

      - alert: LedgerPeerFaults
        expr: increase(ledger_peer_faults_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} sends invalid messages to {{ $labels.instance }}. Tell its operator."

      - alert: LedgerPeerFloods
        expr: increase(ledger_peer_floods_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} floods {{ $labels.instance }}, which has cut it off. Tell its operator."

      - alert: LedgerGaveUp
        expr: increase(ledger_give_ups_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} gave up on block agreement, as the network was not timely."

      - alert: LedgerOriginSlowed
        expr: ledger_origin_slowed == 1
        labels: {severity: warning}
        annotations:
          summary: "Most transactions from {{ $labels.origin }} fail, so {{ $labels.instance }} slows it. Tell its operator."

      - alert: LedgerMempoolNearlyFull
        expr: >-
          ledger_mempool_txs / ledger_mempool_max_txs > 0.8
          or ledger_mempool_bytes / ledger_mempool_max_bytes > 0.8
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses transactions, or is about to. See ledger_execution_seconds."
