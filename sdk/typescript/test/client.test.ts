import assert from "node:assert/strict";
import { test } from "node:test";
import { connect } from "@nats-io/transport-node";
import { Client, externalAgent, Failure, from, operation, parseJson, Refusal, type Transaction } from "syncpoint";
import { startCoordinator } from "syncpoint/testing";
import { golden } from "./golden.js";
import { deploy, failsWith, gate, until } from "./support.js";

const { nats, client, keep } = await deploy();

const charge = operation("cards", "charge", { amount: "decimal", "note?": "string" }, { receipt: "string", amount: "decimal" });
const decline = operation("cards", "decline", {});
const hang = operation("cards", "hang", {});
const seen: string[] = [], logged: string[] = [];
const seenIn = (id: string) => seen.filter((line) => line.startsWith(`${id} `)).map((line) => line.slice(id.length + 1));
await keep(externalAgent(nats, "cards", { log: (message) => logged.push(message) })
  .handle(charge, ({ amount, note }, { id, idempotencyKey }) => {
    seen.push(`${id} charge ${idempotencyKey}`);
    if (note === "flaky secret" && seenIn(id).length === 1) throw new Failure(note, { noEffect: true, retryAfterMs: 10 });
    return { receipt: "r1", amount };
  }, {
    compensate: (_, { id, idempotencyKey, result }) => seen.push(`${id} refund ${idempotencyKey} ${String(result?.amount)}`),
    hidden: ["note"],
  })
  .handle(decline, () => Promise.reject(new Refusal("the card is blocked")), { compensate: () => undefined })
  .handle(hang, async (_, { id, signal }) => {
    seen.push(`${id} started`);
    await new Promise((_, reject) => signal.addEventListener("abort", () => reject(new Error("it was aborted"))));
  }, { compensate: (_, { id, result }) => seen.push(`${id} undone ${String(result)}`) }));

/** Answers a client's requests in a namespace without a coordinator, and gives those that were not for `info`. */
function standIn(namespace: string, answer: (count: number) => object | undefined) {
  const requests: Record<string, unknown>[] = [];
  nats.subscribe(`${namespace}.request.0`, { callback(_, message) {
    const request = message.json<Record<string, unknown>>();
    const response = request.verb === "info" ? golden("response").find(({ info }) => info) : answer(requests.push(request));
    if (response) message.respond(JSON.stringify(response));
  } });
  return { requests, client: new Client(nats, { namespace }) };
}

test("an id gives its first result, and takes no other work", async () => {
  for (let i = 0; i < 2; i++) {
    assert.deepEqual(charge.resultOf(await client.saga("été.1 >", [charge({ amount: "0.10" })])), { receipt: "r1", amount: "0.10" });
  }
  assert.equal(seenIn("été.1 >").length, 1);
  await failsWith(client.saga("été.1 >", [charge({ amount: "0.20" })]), "id_reused");
});

test("an outside call keeps its idempotency key in each try and in its compensation, and its error stays out of the log", async () => {
  await failsWith(client.saga("keys", [charge({ amount: "1.50", note: "flaky secret" }), decline({})]),
    "compensated", /refused in step step-2 at cards: the card is blocked/);
  const result = await client.lookup("keys"), key = `${String(result.attempt)}.s0.0`;
  assert.deepEqual(seenIn("keys"), [`charge ${key}`, `charge ${key}`, `refund ${key} 1.50`]);
  assert.match(logged.join(), /a step of charge failed/);
  assert.doesNotMatch(logged.join() + JSON.stringify(result.steps?.[0]).replace(/"error":".*?"/, ""), /secret/);
});

test("a queued saga takes a signal, whose digits reach a later step", async () => {
  await client.enqueue({ id: "queued", steps: [
    { name: "price", signal: "price" },
    { name: "pay", ...charge({ amount: from("price", "amount") }) },
    { name: "skipped", when: from("price", "twice"), ...charge({ amount: "1" }) },
  ] });
  await client.signal("queued", "price", parseJson(`{"amount": 12345678901234567890.10, "twice": false}`));
  const result = await client.await("queued");
  assert.equal(charge.resultOf(result, "pay").amount, "12345678901234567890.10");
  assert.throws(() => charge.resultOf(result, "skipped"), { code: "not_found" });
});

test("a cancel aborts the step that runs, and compensates it", async () => {
  await client.start({ id: "cancelled", steps: [hang({})] });
  await until("the step runs", () => seenIn("cancelled").length > 0);
  await client.cancel("cancelled");
  await failsWith(client.await("cancelled"), "compensated", /cancelled/);
  assert.equal(seenIn("cancelled").at(-1), "undone undefined");
});

test("a list has each transaction of all shards once, newest first, across pages", async () => {
  await Promise.all(Array.from({ length: 330 }, (_, i) =>
    client.start({ id: `many-${i}`, steps: [{ signal: "never" }], labels: { set: "many" } })));
  const attempts = [];
  for await (const { attempt } of client.list({ labels: { set: "many" } })) attempts.push(attempt);
  assert.equal(new Set(attempts).size, 330);
  assert.deepEqual(attempts, attempts.toSorted().reverse());
});

test("bad input changes nothing, and says why", async () => {
  for (const id of ["", "x".repeat(201), "\ud800"]) {
    await failsWith(client.saga(id, [decline({})]), "invalid", /an id must/);
    await failsWith(client.enqueue({ id, steps: [decline({})] }), "invalid", /an id must/);
  }
  await failsWith(client.commit("nobody", [{ agent: "nobody", op: "x" }]), "invalid", /nobody/);
  await failsWith(client.saga("huge", [charge({ amount: "1", note: "x".repeat(9 << 20) })]), "invalid", /at most/);
  await failsWith(client.saga("typed", [{ ...charge({ amount: "1" }), args: { amount: "one" } }]),
    "compensated", /bad_arguments.*args.amount must be/);
  await failsWith(client.await("absent"), "not_found");
  assert.throws(() => charge({ amount: "1,5" }), { code: "invalid" });
  assert.throws(() => new Client(nats, { namespace: "a.>" }), { code: "invalid" });
  await assert.rejects(startCoordinator({ command: "./no-such-coord" }), /no-such-coord serve.*ENOENT/);
});

test("a call that is aborted is unavailable if nobody can have got it, and otherwise unknown", async () => {
  const lonely = new Client(nats, { namespace: "empty" });
  await failsWith(lonely.saga("lost", [hang({})], { signal: AbortSignal.timeout(100) }), "unavailable");
  await failsWith(client.saga("never sent", [hang({})], { signal: AbortSignal.abort() }), "unavailable");
  await failsWith(client.enqueue({ id: "never sent", steps: [hang({})] }, { signal: AbortSignal.abort() }), "unavailable");
  const waiting = new AbortController(), call = client.saga("given up", [{ signal: "go" }], { signal: waiting.signal });
  await client.enqueue({ id: "given up", steps: [{ signal: "go" }] });
  waiting.abort();
  await failsWith(call, "unknown");
  await client.signal("given up", "go");
  assert.equal((await client.await("given up")).outcome, "completed");
});

test("an agent that no coordinator registers gives up when its signal aborts", async () => {
  const waiting = new AbortController(), warned = gate();
  const starting = externalAgent(nats, "alone", { namespace: "empty", log: warned.open }).start({ signal: waiting.signal });
  await warned.opened;
  waiting.abort(new Error("enough"));
  await assert.rejects(starting, /enough/);
});

test("an agent whose connection is closed says that it cannot go on", async () => {
  const own = await connect({ servers: nats.getServer() }), agent = externalAgent(own, "cut", { linkTimeoutMs: 100, log: () => undefined });
  await agent.start();
  await Promise.all([assert.rejects(agent.stopped, /agent cut: its connection to NATS is closed/), own.close()]);
});

test("a request is repeated unchanged, and dated anew only if no copy can have run", async () => {
  const refusal = { error: { code: "unknown", message: "it may have been forgotten" }, now_ms: Date.now() + 3600_000 };
  const { client, requests } = standIn("dates", (count) => (count === 2 ? undefined : refusal));
  await failsWith(client.saga("dated", [hang({})]), "unknown", /forgotten/);
  assert.equal(requests.length, 3);
  assert.ok(Number(requests[0]?.since_ms) < refusal.now_ms && Number(requests[1]?.since_ms) >= refusal.now_ms);
  assert.deepEqual(requests[2], requests[1]);
});

test("requests are written, and responses read, as the released ones", async () => {
  const pending = golden("response").findLast(({ result }) => result);
  const { client, requests } = standIn("golden", () => pending);
  const released = golden<{ verb: string; id: string; transaction: Transaction; detach?: boolean }>("request");
  const started = released.find(({ verb, detach }) => verb === "submit" && detach), lookup = released.find(({ verb }) => verb === "lookup");
  assert.ok(started && lookup);
  await client.start(started.transaction);
  assert.deepEqual(await client.lookup(lookup.id), pending?.result);
  const settled = (request: object) => ({ ...request, ref: "", traceparent: "", traced: false, since_ms: 0 });
  assert.deepEqual(requests.map(settled), [started, lookup].map(settled));
  await failsWith(client.await(lookup.id), "unknown");
});
