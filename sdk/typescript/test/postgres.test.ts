import assert from "node:assert/strict";
import { test } from "node:test";
import { operation, postgresAgent, Refusal, type Tx } from "syncpoint";
import { addTo, counterOperations, serveCounters, totalOf } from "./counters.js";
import { deploy, failsWith, gate, until } from "./support.js";

const { nats, client, database, pool, keep } = await deploy();
const options = { linkTimeoutMs: 500, log: () => undefined };

// Agent "a" has one connection for work, and runs the script that a test has stored under the transaction's id.
const a = counterOperations("a"), b = counterOperations("b");
const script = operation("a", "script", {}), peek = operation("a", "peek", {});
const echo = operation("a", "echo", { big: "bigint", price: "decimal", raw: "json" }, { big: "bigint", price: "decimal", raw: "json" });
const scripts = new Map<string, (tx: Tx) => unknown>();
const undone: unknown[] = [];
await keep(serveCounters(postgresAgent(nats, "a", { ...database, max: 1 }, options), a)
  .handle(script, async (_, { id, tx }) => {
    await addTo(tx, id, 1n);
    await scripts.get(id)?.(tx);
  }, { compensate: (_, { id, tx }) => addTo(tx, id, -1n) })
  .handle(peek, (_, { id, tx }) => addTo(tx, id, 1n), { readOnly: true })
  .handle(echo, async ({ big, price, raw }, { tx }) => {
    const { rows: [row] } = await tx.query<{ big: string; price: string; raw: string }>(
      "SELECT $1::numeric AS big, $2::numeric AS price, $3::json::text AS raw", [big, price, raw]);
    assert.ok(row);
    return { ...row, big: BigInt(row.big) };
  }, { compensate: (_, { result }) => undone.push(result) }));
await keep(serveCounters(postgresAgent(nats, "b", { ...database, options: "-c default_transaction_isolation=serializable" }, options), b)
  .handle(b.refuse, () => Promise.reject(new Refusal("no"))));

const quietly = (query: Promise<unknown>) => query.catch(() => undefined);
const rowsOf = async (statement: string) => (await pool.query<Record<string, unknown>>(statement)).rows;
await pool.query(`CREATE TABLE deferred (n int UNIQUE DEFERRABLE INITIALLY DEFERRED);
  CREATE EXTENSION postgres_fdw; CREATE TABLE far (n int);
  DO $$ BEGIN EXECUTE format('CREATE SERVER self FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host %L, port %L, dbname %L)',
    '127.0.0.1', inet_server_port(), current_database()); END $$;
  CREATE USER MAPPING FOR CURRENT_USER SERVER self OPTIONS (user 'postgres');
  CREATE FOREIGN TABLE near (n int) SERVER self OPTIONS (table_name 'far')`);

const misuses: [string, (tx: Tx) => unknown, RegExp][] = [
  ["swallows an error", (tx) => quietly(tx.query("SELECT 1/0")), /division by zero/],
  ["goes on after an error", (tx) => quietly(tx.query("SELECT 1/0")).then(() => tx.query("SELECT 1")), /division by zero/],
  ["commits", (tx) => quietly(tx.query("COMMIT")), /COMMIT is not allowed/],
  ["commits behind comments", (tx) => quietly(tx.query("; -- a\r/* b /* c */ */ eNd/**/WORK")), /END is not allowed/],
  ["commits behind another statement", (tx) => quietly(tx.query("SELECT 1; COMMIT")), /multiple commands/],
  ["commits in a block", (tx) => quietly(tx.query("DO $$ BEGIN COMMIT; END $$")), /invalid transaction termination/],
  ["prepares", (tx) => quietly(tx.query("PREPARE TRANSACTION 'mine'")), /PREPARE TRANSACTION is not allowed/],
  ["rolls back and goes on", (tx) => quietly(tx.query("ROLLBACK AND CHAIN")).then(() => addTo(tx, "stray", 1n)), /ROLLBACK is not allowed/],
  ["leaves a query running", (tx) => void addTo(tx, "stray", 1n), /before its query had ended/],
  ["sends a query after it has returned", (tx) => void setImmediate(() => void tx.query("INSERT INTO counters VALUES ('stray', 1)")),
    /after its handler had returned/],
  ["breaks a deferred constraint", (tx) => tx.query("INSERT INTO deferred VALUES (1), (1)"), /duplicate key/],
  ["writes through a foreign table", (tx) => tx.query("INSERT INTO near VALUES (1)"), /near is a foreign table/],
];

for (const [what, misuse, reason] of misuses) {
  test(`a handler that ${what} is refused as a branch, as a last agent and as a step`, async () => {
    for (const last_agent of ["none", "a", undefined]) {
      const id = `${what} with ${last_agent ?? "steps"}`, calls = [b.add({ key: `${id} at b`, amount: 1n }), script({})];
      scripts.set(id, misuse);
      if (last_agent) await failsWith(client.commit(id, calls, { last_agent }), "rolled_back", reason);
      else await failsWith(client.saga(id, calls), "compensated", reason);
    }
    assert.deepEqual((await pool.query(
      "SELECT name FROM counters WHERE total <> 0 AND (starts_with(name, $1) OR name = 'stray') UNION SELECT n::text FROM far",
      [what])).rows, []);
  });
}

test("a handle that is kept past its transaction reaches no later one", async () => {
  let kept: Tx | undefined;
  scripts.set("keeps", (tx) => (kept = tx));
  scripts.set("later", () => assert.rejects(async () => kept && addTo(kept, "stray", 1n), /after its handler had returned/));
  for (const id of ["keeps", "later"]) await client.commit(id, [script({})]);
  assert.equal(await totalOf(pool, "stray"), 0n);
});

test("a handler may recover from an error with a savepoint, and leaves nothing on its connection", async () => {
  scripts.set("savepoint", async (tx) => {
    const statements = [
      "SAVEPOINT s", "SELECT 1/0", "rollback work to s", "SET search_path = nowhere", "SELECT pg_advisory_lock(7)", "SET ROLE pg_monitor",
    ];
    for (const statement of statements) await quietly(tx.query(statement));
  });
  await client.commit("savepoint", [script({})], { last_agent: "none" });
  assert.deepEqual(a.add.resultOf(await client.commit("after it", [a.add({ key: "savepoint", amount: 1n })])), { total: 2n });
  assert.deepEqual(await rowsOf("SELECT FROM pg_locks WHERE locktype = 'advisory' AND objid = 7"), []);
});

test("a handler whose connection is lost runs again, though it swallowed the error", async () => {
  scripts.set("lost", (tx) => scripts.delete("lost") && quietly(tx.query("SELECT pg_terminate_backend(pg_backend_pid())")));
  await client.commit("lost", [script({})]);
  assert.equal(await totalOf(pool, "lost"), 1n);
});

test("a read-only operation does not prepare, and is refused if it writes", async () => {
  const result = await client.commit("reads", [a.add({ key: "read", amount: 3n }), a.read({ key: "read" }), b.read({ key: "read" })]);
  assert.deepEqual([a.read.resultOf(result), result.branches?.[1]?.state], [{ total: 3n }, "read_only"]);
  await failsWith(client.commit("peeks", [peek({})]), "rolled_back", /declared read-only/);
});

test("large integers and decimals pass through arguments, results and markers", async () => {
  const value = { big: 2n ** 70n + 1n, price: "0.10", raw: `{"n":9007199254740993,"text":"';--\\\\"}` };
  assert.deepEqual(echo.resultOf(await client.commit("digits", [echo(value)])), value);
  await failsWith(client.saga("digits undone", [echo(value), { ...b.refuse({ key: "", amount: 0n }), no_compensation: true }]),
    "compensated");
  assert.deepEqual(undone, [value]);
  assert.deepEqual(
    await rowsOf("SELECT convert_from(detail, 'UTF8') AS detail FROM syncpoint_markers WHERE position('price' IN detail) > 0"),
    [{ detail: `{"results":[{"big":1180591620717411303425,"price":0.10,"raw":${value.raw}}]}` }]);
  await failsWith(client.commit("too long", [echo({ ...value, raw: `"${"x".repeat(64 << 10)}"` })]), "rolled_back", /the limit is 65536/);
});

test("decisions and compensations go on while work holds every connection", async () => {
  const slow = operation("slow", "wait", {}), decided = gate(), running = gate(), finished = gate();
  await keep(postgresAgent(nats, "slow", database, options).handle(slow, () => decided.opened));
  await client.start({ id: "to undo", steps: [script({}), { signal: "never" }] });
  await client.start({ id: "to commit", branches: [script({}), slow({})], last_agent: "slow" });
  await until("the step is done, and the branch prepared", async () =>
    (await totalOf(pool, "to undo")) === 1n &&
      (await rowsOf("SELECT FROM pg_prepared_xacts WHERE database = current_database()")).length === 1);
  scripts.set("hog", () => {
    running.open();
    return finished.opened;
  });
  const hog = client.commit("hog", [script({})]);
  await running.opened;
  decided.open();
  await client.cancel("to undo");
  await client.await("to commit");
  await failsWith(client.await("to undo"), "compensated");
  assert.deepEqual([await totalOf(pool, "to commit"), await totalOf(pool, "to undo")], [1n, 0n]);
  finished.open();
  await hog;
});

test("a rollback stops a statement that runs, and a handler that never returns", async () => {
  const sleepers = () => rowsOf("SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()");
  scripts.set("stuck", (tx) => quietly(tx.query("SELECT pg_sleep(600)")).then(() => gate().opened));
  await client.start({ id: "stuck", steps: [script({})] });
  await until("the statement runs", async () => (await sleepers()).length === 1);
  await client.cancel("stuck");
  await failsWith(client.await("stuck"), "compensated");
  assert.deepEqual(a.add.resultOf(await client.commit("unstuck", [a.add({ key: "stuck", amount: 5n })])), { total: 5n });
});

test("transactions that contend at SERIALIZABLE each take effect once", async () => {
  await Promise.all(Array.from({ length: 6 }, (_, i) =>
    client.commit(`hot ${i}`, [a.add({ key: "hot a", amount: 1n }), b.add({ key: "hot b", amount: 1n })])));
  assert.deepEqual([await totalOf(pool, "hot a"), await totalOf(pool, "hot b")], [6n, 6n]);
});

test("a replica does not start on another database, or on tables that it cannot trust", async () => {
  await pool.query("CREATE SCHEMA other");
  const start = () => postgresAgent(nats, "a", { ...database, options: "-c search_path=other" }, options).start();
  await assert.rejects(start(), /agent a: .*database/);
  await pool.query("UPDATE other.syncpoint_format SET version = 2");
  await assert.rejects(start(), /have format 2/);
  await pool.query("ALTER TABLE other.syncpoint_markers SET UNLOGGED");
  await assert.rejects(start(), /SET LOGGED/);
});
