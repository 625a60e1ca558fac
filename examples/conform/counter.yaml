# An agent for `coord conform`. docs/conformance.md shows how to run it, and has its table.
name: counter
namespace: conform
postgres: ${COUNTER_DSN}
operations:
  add:
    sql: &add >-
      INSERT INTO counters VALUES (:key, :amount)
      ON CONFLICT (name) DO UPDATE SET total = counters.total + excluded.total RETURNING total
    compensate: UPDATE counters SET total = total - :amount WHERE name = :key
  read:
    sql: SELECT coalesce(max(total), 0) AS total FROM counters WHERE name = :key
    read_only: true
  refuse:
    sql:
      - *add
      - DO $$ BEGIN RAISE 'refused on purpose'; END $$
  fail:
    sql:
      - *add
      - DO $$ BEGIN RAISE 'failed on purpose' USING ERRCODE = 'insufficient_resources'; END $$
