// An agent's duties, as docs/protocol.md lists them. Its one operation takes from the stock.
//
// Everything here is synchronous, so a branch never has two tasks at once. To prepare, it takes
// the items and keeps the calls in the marker, from which a rollback gives them back.
import { randomUUID } from "node:crypto";

export const operations = { take: { required: ["sku", "count"], closed: true, compensable: true } };

const askAfter = 3000;
const giveUpAfter = 15_000;
const interrupted = { code: "interrupted", message: "the work had not been done, and now never will be" };

const keyOf = ({ journal, shard = 0, attempt, branch }) => ({ journal, shard, attempt, branch });
const nameOf = (record) => Object.values(keyOf(record)).join("/");
const journalOf = ({ journal, shard = 0 }) => `${journal}/${shard}`;

class Refusal extends Error {
  constructor(code, message) {
    super(message);
    this.reason = { code, message };
  }
}

function move(stock, calls, sign) {
  for (const { args } of calls) stock[args.sku] += sign * args.count;
}

export class Branches {
  #store;
  // Branches that a call has left open. They hold their items in memory only.
  #open = new Map();
  // The furthest position under each claim of a journal.
  #seen = new Map();

  constructor(store) {
    this.#store = store;
    Object.values(store.data.watermarks).forEach((watermark) => this.#see(watermark));
  }

  // Gives the reply to a record, if it has one. What the reply says is on disk by then.
  receive(record) {
    this.#see(record);
    const reply = this.#handle(record);
    return reply && { ...keyOf(record), id: record.id, answers: record.kind, ...reply };
  }

  // Gives a resync for each branch that has waited too long. It is called every second or so.
  overdue() {
    const now = Date.now();
    for (const [name, { heard }] of this.#open) {
      if (now - heard > giveUpAfter) this.#open.delete(name);
    }
    const prepared = Object.values(this.#store.data.markers).filter(({ state }) => state === "prepared");
    return [...prepared, ...this.#open.values()]
      .filter(({ heard }) => Math.abs(now - heard) > askAfter)
      .map(({ key, session }) => ({ kind: "resync", ...key, session, position: this.#furthest(key) }));
  }

  sightings() {
    return [...this.#seen.values()];
  }

  #handle(record) {
    switch (record.kind) {
      case "call":
        return this.#call(record);
      case "prepare":
        return this.#prepare(record);
      case "handoff":
      case "step":
        return this.#commitAlone(record);
      case "commit":
        return this.#finish(record, "prepared", "committed");
      case "rollback":
      case "ask":
        return this.#finish(record, "prepared", "rolled_back");
      case "compensate":
        return this.#finish(record, "committed", "rolled_back");
      case "watermark":
        return this.#sweep(record);
      case "pending":
        return this.#wait(record);
    }
  }

  #marker(record) {
    return this.#store.data.markers[nameOf(record)];
  }

  #isStale(record) {
    return record.attempt < (this.#store.data.watermarks[journalOf(record)]?.attempt ?? "");
  }

  #mark(record, marker, change = () => {}) {
    this.#store.transact(({ stock, markers }) => {
      change(stock);
      markers[nameOf(record)] = { key: keyOf(record), ...marker };
    });
  }

  // Runs the record's calls after those of its open branch, and changes nothing yet.
  #run(record) {
    const earlier = this.#open.get(nameOf(record));
    this.#open.delete(nameOf(record));
    const continues = record.session || record.done;
    if (continues && (earlier?.session !== record.session || earlier?.calls.length !== record.done)) {
      return { reason: { code: "lost_work", message: "this replica does not have the branch's earlier operations" } };
    }
    const calls = continues ? [...earlier.calls] : [];
    try {
      const results = (record.calls ?? []).map((call) => this.#take(call, calls));
      return { calls, results };
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      return { reason: error.reason };
    }
  }

  #take(call, calls) {
    const { sku, count } = call.args ?? {};
    if (call.op !== "take" || typeof sku !== "string" || !Number.isSafeInteger(count) || count < 1) {
      throw new Refusal("bad_arguments", "take needs a sku and a count of one or more");
    }
    const held = [...calls, ...[...this.#open.values()].flatMap((open) => open.calls)];
    const left = held.reduce((free, { args }) => free - (args.sku === sku ? args.count : 0), this.#store.data.stock[sku]) - count;
    if (!(left >= 0)) throw new Refusal("refused", `too few of ${sku}`);
    calls.push(call);
    return { left };
  }

  #call(record) {
    const done = (record.done ?? 0) + record.calls.length;
    const open = this.#open.get(nameOf(record));
    if (open?.calls.length >= done) return open.calls.length === done ? open.reply : undefined;
    if (this.#marker(record) || this.#isStale(record)) return undefined;
    const { calls, results, reason } = this.#run(record);
    if (reason) return { kind: "return", session: record.session, done, reason };
    const reply = { kind: "return", session: record.session ?? randomUUID(), done, results };
    this.#open.set(nameOf(record), { key: keyOf(record), session: reply.session, calls, reply, heard: Date.now() });
    return reply;
  }

  #prepare(record) {
    if (!this.#marker(record) && !this.#isStale(record)) {
      const { calls, results, reason } = this.#run(record);
      if (reason) return { kind: "vote", vote: "no", reason };
      this.#mark(record, { state: "prepared", calls, results, peers: record.peers, heard: Date.now() }, (stock) => move(stock, calls, -1));
    }
    const marker = this.#marker(record);
    if (marker?.state !== "prepared") return { kind: "vote", vote: "no", reason: interrupted };
    return { kind: "vote", vote: "yes", results: marker.results, reliable: true };
  }

  // A no is stored before it is said, or another copy of the record could still commit.
  #commitAlone(record) {
    if (!this.#marker(record) && !this.#isStale(record)) {
      const { calls, results, reason } = this.#run(record);
      if (reason && record.insist) return { kind: "failure", reason };
      if (reason) this.#mark(record, { state: "rolled_back", reason });
      else this.#mark(record, { state: "committed", calls, results }, (stock) => move(stock, calls, -1));
    }
    return this.#acknowledge(record);
  }

  // Moves a marker from one state to another. Where there is none, it bars the work for good.
  #finish(record, from, to) {
    this.#open.delete(nameOf(record));
    const marker = this.#marker(record);
    if (marker?.state === from && to === "committed") {
      this.#mark(record, { ...marker, state: to });
    } else if (marker?.state === from) {
      this.#mark(record, { state: to, reason: interrupted }, (stock) => move(stock, marker.calls, 1));
    } else if (!marker && !this.#isStale(record)) {
      this.#mark(record, { state: "rolled_back", reason: interrupted });
    }
    return this.#acknowledge(record);
  }

  // Says what is stored, whatever was asked for. Below the watermark that may be nothing.
  #acknowledge(record) {
    const { state, results, reason } = this.#marker(record) ?? {};
    return { kind: "ack", outcome: state, results, reason };
  }

  #sweep(record) {
    if (this.#isStale(record)) return;
    this.#store.transact(({ markers, watermarks }) => {
      watermarks[journalOf(record)] = { ...keyOf(record), position: record.position };
      for (const [name, { key, state }] of Object.entries(markers)) {
        if (state !== "prepared" && this.#isStale(key)) delete markers[name];
      }
    });
  }

  #wait(record) {
    if (record.reason) console.error(`attempt ${record.attempt} stays in doubt: ${record.reason.message}`);
    const branch = this.#open.get(nameOf(record)) ?? this.#marker(record);
    if (branch) branch.heard = Date.now();
  }

  #see({ journal, shard = 0, position }) {
    if (!position) return;
    const { epoch, seq } = position;
    this.#seen.set(epoch, { journal, shard, epoch, seq: Math.max(seq, this.#seen.get(epoch)?.seq ?? 0) });
    const [oldest, ...later] = this.sightings().filter((seen) => seen.shard === shard);
    if (later.length >= 4) this.#seen.delete(oldest.epoch);
  }

  #furthest(key) {
    const [seen] = this.sightings().filter((seen) => journalOf(seen) === journalOf(key)).sort((a, b) => b.seq - a.seq);
    return seen && { epoch: seen.epoch, seq: seen.seq };
  }
}
