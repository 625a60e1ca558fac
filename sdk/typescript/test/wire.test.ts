import assert from "node:assert/strict";
import { test } from "node:test";
import { Handlers } from "#internal/agent/handlers";
import { readRecord, writeRecord } from "#internal/agent/records";
import { writeJson } from "#internal/json";
import { decode, encode } from "#internal/shape";
import { operation, parseJson, type Shape } from "syncpoint";
import { golden } from "./golden.js";

test("each released record is read and written as it was", () => {
  // Only a Go agent that hosts functions gets turns.
  const records = golden<{ kind: string; answers?: string }>("agent").filter(({ kind, answers }) => kind !== "turn" && answers !== "turn");
  for (const record of records) assert.deepEqual(JSON.parse(writeRecord(readRecord(JSON.stringify(record)))), record);
});

test("an operation is declared as in the released announcements", () => {
  const handlers = new Handlers<object>();
  handlers.add(operation("a", "move", { account: "number", "amount?": "number" }), () => undefined, { compensate: () => undefined });
  const banks = golden<{ declaration: { operations?: { move?: object } } }>("announce")
    .filter(({ declaration }) => declaration.operations?.move);
  assert.ok(banks.length > 0);
  for (const { declaration } of banks) {
    assert.deepEqual(JSON.parse(JSON.stringify(handlers.declare())), { move: { ...declaration.operations?.move, nested: [] } });
  }
});

test("a record whose key could not stand in a prepared transaction's name is not read", () => {
  const changes = [
    { branch: "a'b" }, { branch: "" }, { branch: "0:1" }, { shard: 256 }, { shard: -1 }, { shard: 0.5 }, { journal: "" }, { calls: {} },
  ];
  for (const change of changes) {
    assert.throws(() => readRecord(JSON.stringify({ kind: "step", journal: "aa", attempt: "bb", branch: "0", ...change })), TypeError);
  }
});

test("numbers keep their digits through every shape that takes them", () => {
  const shape = { big: "bigint", prices: ["decimal"], raw: "json", "small?": "number", "absent?": "string" } as const;
  const text = `{"big":12345678901234567890123,"prices":[0.10,1e400,-0,7],"raw":{"__proto__":[9007199254740993,1.50]},"small":0.25}`;
  const value = decode(shape, parseJson(text), "args");
  assert.deepEqual(value,
    { big: 12345678901234567890123n, prices: ["0.10", "1e400", "-0", "7"], raw: `{"__proto__":[9007199254740993,1.50]}`, small: 0.25 });
  assert.equal(writeJson(encode(shape, value, "args")), text);
});

test("a value that does not fit its shape is refused, and never rounded", () => {
  const unreadable: [Shape, string][] = [
    ["number", "9007199254740993"], ["number", "0.12345678901234567890"], ["bigint", "1.5"], ["decimal", `"1"`], [{ a: "string" }, "{}"],
  ];
  for (const [shape, text] of unreadable) assert.throws(() => decode(shape, parseJson(text), "args"), /^TypeError: args(\.a)? must be/);
  const unwritable: [Shape, unknown][] = [
    ["number", 2 ** 53], ["number", NaN], ["bigint", 1], ["decimal", "1,5"], ["decimal", 0.1], [["string"], "a"],
  ];
  for (const [shape, value] of unwritable) assert.throws(() => encode(shape, value, "args"), /^TypeError: args must be/);
  assert.throws(() => writeJson({ amount: NaN }), /NaN/);
});
