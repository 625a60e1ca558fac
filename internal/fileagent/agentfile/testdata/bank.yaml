name: bank-a
nats: nats://127.0.0.1:4222
postgres: ${BANK_A_DSN}
link_timeout: 2s
operations:
  debit:
    sql: UPDATE accounts SET balance = balance - :amount WHERE id = :account AND balance >= :amount
    require_rows: 1 # Any other count is a refusal.
    compensate: UPDATE accounts SET balance = balance + :amount WHERE id = :account
  hold:
    sql:
      - UPDATE accounts SET balance = balance - :amount WHERE id = :account
      - |
        INSERT INTO holds (account, amount, note) -- Für später.
        VALUES (:account, :amount, :note) RETURNING id
    confirm: DELETE FROM holds WHERE id = :id
    cancel:
      - DELETE FROM holds WHERE id = :id
      - UPDATE accounts SET balance = balance + :amount WHERE id = :account
