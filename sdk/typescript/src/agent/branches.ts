import { Failure } from "../errors.js";
import { backoff } from "../waiting.js";
import { type Forced, isWork, type Key, keyOf, keyText, type Reply, type WireRecord } from "./records.js";
import { Sightings } from "./sightings.js";
import { failure, type Report, type Scan } from "./worker.js";

/** Work beyond so many branches is dropped, and the coordinator sends it again. */
const maxBranches = 50_000;
/** An open branch keeps its locks for so many link timeouts of silence, or its transaction's timeout if that is longer. */
const openTimeouts = 5;
const longestTimer = 2 ** 31 - 1;

interface Branch {
  key: Key;
  /** The latest work, or else the first record. */
  about?: WireRecord;
  peers?: string[];
  holds: NonNullable<Report["holds"]>;
  /** The report that made it hold that. */
  reply?: Reply;
  forced?: Forced;
  /** This replica did the work. */
  own?: boolean;
  running?: { task: WireRecord; stop: AbortController };
  queue: WireRecord[];
  /** When the coordinator last spoke of it, and when to ask next. */
  heard: number;
  due: number;
  unanswered: number;
  /** The coordinator has had no decision to give, and with `alarmed`, never will. */
  pending?: boolean;
  alarmed?: boolean;
}

interface Driver {
  /** It never rejects. */
  run: (task: WireRecord, signal: AbortSignal) => Promise<Report>;
  send: (record: WireRecord) => void;
  log: (message: string) => void;
}

/** Runs one task at a time for each branch, merges duplicates, and asks the coordinator about whatever stays open. */
export class Branches {
  readonly seen = new Sightings();
  readonly #branches = new Map<string, Branch>();
  /** These were prepared at the last scan, and not by this replica. */
  #suspects?: Set<string>;
  #draining = false;

  constructor(private readonly driver: Driver, private readonly linkTimeout: number) {}

  receive(record: WireRecord): void {
    const { journal, shard, position: { epoch = "", seq = 0 } = {} } = record;
    this.seen.add({ journal, shard, epoch, seq });
    const known = this.#branches.has(keyText(record));
    if (!known && (record.kind === "pending" || (isWork(record) && this.#branches.size >= maxBranches))) return;
    const branch = this.#branch(record);
    branch.heard = performance.now();
    if (record.kind === "pending") {
      this.#askLater(branch);
      if (record.reason && !branch.alarmed) {
        this.driver.log(
          `attempt ${record.attempt} stays in doubt until an operator acts: ${record.reason.message ?? record.reason.code}`);
      }
      branch.pending = true;
      branch.alarmed ||= record.reason !== undefined;
      return;
    }
    if (isWork(record) || !branch.about) branch.about = record;
    if (record.peers?.length) branch.peers = record.peers;
    this.#enqueue(branch, record);
  }

  /** Asks about the branches that have waited long enough. A new owner is asked about all, as it knows of no earlier question. */
  tick(newOwner = false): void {
    const now = performance.now();
    for (const branch of this.#branches.values()) {
      if (newOwner) branch.due = branch.unanswered = 0;
      if (branch.running || branch.due > now) continue;
      const { key, about, peers, forced, reply } = branch;
      if (branch.holds === "open" && now - branch.heard >= Math.max(openTimeouts * this.linkTimeout, about?.timeout_ms ?? 0)) {
        this.#enqueue(branch, { ...key, kind: "expire" });
        continue;
      }
      branch.due = now + backoff(this.linkTimeout / 4, 2 * this.linkTimeout, branch.unanswered++);
      this.driver.send({
        ...key, kind: "resync", id: about?.id, traceparent: about?.traceparent, tracestate: about?.tracestate,
        position: this.seen.furthest(key), session: reply?.session, peers, forced,
      });
    }
  }

  /** After the first scan it leaves a prepared branch to the sibling that prepared it, unless it is still there at the next. */
  scanned({ prepared, forced, seen }: Scan): void {
    for (const sighting of seen) this.seen.add(sighting);
    const listed = new Set(prepared.map(keyText));
    for (const [text, branch] of this.#branches) {
      // No decision will come for a branch that has ended in another deployment, or by hand.
      const ended = branch.holds === "prepared" && !listed.has(text) && !branch.running;
      if (ended && branch.pending && (branch.alarmed || !branch.own)) this.#branches.delete(text);
    }
    for (const found of prepared) {
      const text = keyText(found);
      if (!this.#branches.has(text) && (this.#suspects?.has(text) ?? true)) {
        Object.assign(this.#branch(found), { holds: "prepared", peers: found.peers });
      }
    }
    this.#suspects = listed;
    for (const key of forced) {
      const branch = this.#branch(key);
      if (branch.holds !== "forced") this.#enqueue(branch, { ...key, kind: "force" });
    }
  }

  /** Refuses new work and rolls back open branches. It reports whether this replica has nothing of its own left. */
  drain(): boolean {
    this.#draining = true;
    const all = [...this.#branches.values()];
    for (const branch of all) if (branch.holds === "open" && !branch.running) this.#enqueue(branch, { ...branch.key, kind: "expire" });
    return !all.some(({ running, own, holds }) => running ?? (own && holds === "prepared"));
  }

  abort(): void {
    for (const branch of this.#branches.values()) {
      branch.queue = [];
      branch.running?.stop.abort(new Error("the replica has stopped"));
    }
  }

  #branch(key: Key): Branch {
    const branch = this.#branches.get(keyText(key)) ?? { key: keyOf(key), holds: "nothing", queue: [], heard: 0, due: 0, unanswered: 0 };
    this.#branches.set(keyText(key), branch);
    return branch;
  }

  #askLater(branch: Branch): void {
    branch.heard = performance.now();
    branch.due = branch.heard + this.linkTimeout;
    branch.unanswered = 0;
  }

  #enqueue(branch: Branch, task: WireRecord): void {
    const { running } = branch;
    const same = [running?.task, ...branch.queue].find((other) => other?.kind === task.kind && other.done === task.done);
    if (same) {
      if (task.copies) same.copies = ((same.copies ?? 0) | task.copies) >>> 0;
      return;
    }
    if (task.kind === "rollback" || task.kind === "compensate") {
      branch.queue = branch.queue.filter((other) => !isWork(other));
      if (running && isWork(running.task)) running.stop.abort(new Error("the work is no longer wanted"));
    }
    branch.queue.push(task);
    if (!running) void this.#work(branch);
  }

  async #work(branch: Branch): Promise<void> {
    for (let task; (task = branch.queue.shift()); ) {
      let reply: Reply | undefined;
      if (isWork(task) && branch.holds === "prepared" && branch.reply) reply = task.kind === "prepare" ? branch.reply : undefined;
      else if (isWork(task) && this.#draining) reply = failure(new Failure("the replica is stopping", { noEffect: true })).reply;
      else {
        const stop = new AbortController();
        const timeoutMs = Math.min(task.timeout_ms || 30_000, longestTimer);
        const timer = setTimeout(() => stop.abort(new Error("the time for the work is up")), timeoutMs);
        branch.running = { task, stop };
        const report = await this.driver.run(task, stop.signal);
        clearTimeout(timer);
        branch.running = undefined;
        this.#hold(branch, task, report);
        reply = report.reply;
      }
      if (!reply || ["watermark", "noted", "force", "expire"].includes(task.kind)) continue;
      const id = reply.kind === "ack" && task.kind !== "commit" ? task.id : undefined;
      this.driver.send({ ...reply, ...branch.key, id, answers: task.kind, copies: task.copies, redelivered: task.redelivered });
    }
    if (branch.holds === "nothing") this.#branches.delete(keyText(branch.key));
  }

  #hold(branch: Branch, task: WireRecord, { holds, forced, reply }: Report): void {
    if (!holds) return;
    Object.assign(branch, { holds, forced, reply, own: branch.own === true || isWork(task) });
    this.#askLater(branch);
    if (holds === "forced" && !reply) branch.due = 0;
  }
}
