-- For psql. It makes a database for each bank.
CREATE DATABASE bank_a;
CREATE DATABASE bank_b;

\connect bank_a
CREATE TABLE accounts (id text PRIMARY KEY, balance bigint NOT NULL);
INSERT INTO accounts VALUES ('alice', 100);

\connect bank_b
CREATE TABLE accounts (id text PRIMARY KEY, balance bigint NOT NULL);
INSERT INTO accounts VALUES ('bob', 0);
