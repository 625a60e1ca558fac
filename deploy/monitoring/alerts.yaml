# Prometheus alert rules for Syncpoint. docs/runbook.md has a section for each.
groups:
  - name: syncpoint
    rules:
      - alert: SyncpointDamage
        expr: max by (syncpoint_namespace) (syncpoint_damaged) > 0
        labels: {severity: critical}
        annotations:
          summary: Some branches of a transaction committed and others rolled back.
          action: Run `coord list --outcome damaged`, mend the data, then `coord forget ID`.
      - alert: SyncpointJournalAlarm
        expr: max by (syncpoint_namespace) (syncpoint_journal_alarm) > 0
        labels: {severity: critical}
        annotations:
          summary: A journal has lost entries, and no new work is taken.
          action: Settle the branches in doubt at the agents, then run `coord accept-journal`.
      - alert: SyncpointNoCoordinator
        expr: absent(syncpoint_unfinished)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No coordinator owns a shard.
          action: Run `coord doctor`. Prepared branches keep their locks until one is back.
      - alert: SyncpointInDoubt
        expr: >-
          max by (syncpoint_namespace) (syncpoint_in_doubt_oldest_age_seconds) > 120
          or max by (syncpoint_namespace, syncpoint_agent) (syncpoint_agent_in_doubt_oldest_age_seconds) > 120
        labels: {severity: critical}
        annotations:
          summary: Work has been in doubt, and has held its locks, for two minutes.
          action: Run `coord list --attention`, and bring back whoever has the decision.
      - alert: SyncpointStuckSaga
        expr: sum by (syncpoint_namespace) (syncpoint_stuck) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A step or compensation that may not be given up keeps failing.
          action: Run `coord list --attention`, mend the cause, then `coord retry ID`.
      - alert: SyncpointAgentDown
        expr: max by (syncpoint_namespace, syncpoint_agent) (syncpoint_agent_replicas) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: An agent has no replica.
          action: Start it, and run `agent check` if it does not come up.
      - alert: SyncpointResyncing
        expr: sum by (syncpoint_namespace, syncpoint_agent) (rate(syncpoint_resyncs_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Decisions keep being repeated to an agent.
          action: Look at the agent's link to NATS and to its database.
      - alert: SyncpointBacklog
        expr: max by (syncpoint_namespace, syncpoint_agent) (syncpoint_agent_backlog) > 1000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Frames pile up for an agent.
          action: Start it, or add replicas.
      - alert: SyncpointStoreFilling
        expr: syncpoint_store_used_bytes / syncpoint_store_limit_bytes > 0.7
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: JetStream is nearly full. At four fifths, new work is refused.
          action: Give it more room, or shorten --retention.
