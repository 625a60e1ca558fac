# `sqlc generate` in this directory writes the packages pgdb and mydb.
version: "2"
sql:
  - engine: postgresql
    schema: schema.sql
    queries: postgres.sql
    gen:
      go: {package: pgdb, out: pgdb}
  - engine: mysql
    schema: schema.sql
    queries: mysql.sql
    gen:
      go: {package: mydb, out: mydb}
