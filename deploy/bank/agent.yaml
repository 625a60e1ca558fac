# The agent file of both banks.
name: ${BANK_NAME}
postgres: ${BANK_DSN}
operations:
  debit:
    sql: UPDATE accounts SET balance = balance - :amount WHERE id = :account AND balance >= :amount AND :amount > 0
    require_rows: 1
  credit:
    sql: UPDATE accounts SET balance = balance + :amount WHERE id = :account AND :amount > 0
    require_rows: 1
