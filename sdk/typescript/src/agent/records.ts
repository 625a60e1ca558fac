import { parseJson, writeJson } from "../json.js";
import { decode, encode, type Value } from "../shape.js";

export const reasonShape = { code: "string", "message?": "string" } as const;
export const forcedShape = { outcome: "string", "by?": "string", "at?": "string", "ending?": "string" } as const;

const recordShape = {
  kind: "string", journal: "string", "shard?": "number", attempt: "string", "branch?": "string",
  "id?": "string", "position?": { "epoch?": "string", "seq?": "number" }, "traceparent?": "string", "tracestate?": "string",
  "calls?": [{ op: "string", "args?": "json", "uses?": ["string"], "result?": "json" }],
  "session?": "string", "done?": "number", "database?": "string", "peers?": ["string"],
  "lock_wait_ms?": "number", "timeout_ms?": "number", "both_waves?": "boolean", "insist?": "boolean",
  "token?": "string", "repeat?": "number", "copies?": "number", "from?": "string", "keep?": ["string"],
  "answers?": "string", "replica?": "string", "vote?": "string", "outcome?": "string", "results?": ["json"], "reason?": reasonShape,
  "retry_after_ms?": "number", "no_effect?": "boolean", "undone?": "boolean", "reliable?": "boolean",
  "subordinate?": "string", "later?": "boolean", "forced?": forcedShape, "redelivered?": "boolean",
} as const;

/** Names one branch of one attempt. */
export interface Key {
  journal: string;
  shard: number;
  attempt: string;
  branch: string;
}

/** One line of a frame. Arguments and results stay JSON text. */
export type WireRecord = Value<typeof recordShape> & Key;
export type Reply = Omit<WireRecord, keyof Key>;
export type Invocation = NonNullable<WireRecord["calls"]>[number];
export type Reason = Value<typeof reasonShape>;
export type Forced = Value<typeof forcedShape>;

export interface Sighting {
  journal: string;
  shard: number;
  epoch: string;
  seq: number;
}

export const keyOf = ({ journal, shard, attempt, branch }: Key): Key => ({ journal, shard, attempt, branch });
export const keyText = ({ journal, shard, attempt, branch }: Key) => `${journal}:${shard}:${attempt}:${branch}`;

/** Reports whether a record runs operations, as opposed to finishing them. */
export const isWork = ({ kind }: WireRecord) => ["call", "prepare", "handoff", "step"].includes(kind);
export const isSweep = ({ kind }: WireRecord) => kind === "watermark" || kind === "sweep";

export function readRecord(line: string): WireRecord {
  const record = { shard: 0, branch: "", ...decode(recordShape, parseJson(line), "record") };
  const wellFormed = /^[a-z\d.-]{1,16}:\d+:[a-z\d.-]{1,36}:[a-z\d.-]{0,20}$/.test(keyText(record));
  if (!wellFormed || record.shard > 255 || (!record.branch && !isSweep(record))) throw new TypeError("the record's key is not valid");
  return record;
}

export function writeRecord(record: WireRecord): string {
  return writeJson(encode(recordShape, { ...record, shard: record.shard || undefined }, "record"));
}
