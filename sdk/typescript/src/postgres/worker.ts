import { contextOf, type Handlers } from "../agent/handlers.js";
import { type Forced, isSweep, type WireRecord } from "../agent/records.js";
import { checkDatabase } from "../agent/task.js";
import { failure, type Report, type Scan, type Worker } from "../agent/worker.js";
import { Failure } from "../errors.js";
import { ackOf, checkEnded, forgotten } from "./answers.js";
import { barred, beside, detailOf, forcedSuffix, type Marker, marker, takenAs, undone } from "./markers.js";
import { Session } from "./session.js";
import type { Store } from "./store.js";
import type { Tx } from "./tx.js";
import { Work } from "./work.js";

/** Passes work on, and applies decisions and compensations. Whatever was asked, it reports what is stored. */
export class PostgresWorker implements Worker {
  readonly traits: Store["traits"];
  readonly #work: Work;

  constructor(private readonly handlers: Handlers<{ tx: Tx }>, private readonly store: Store) {
    this.traits = store.traits;
    this.#work = new Work(handlers, store);
  }

  open(signal: AbortSignal): Promise<void> {
    return this.store.open(signal);
  }

  scan(signal: AbortSignal): Promise<Scan> {
    return this.store.scan(signal);
  }

  async close(): Promise<void> {
    await this.#work.dropAll();
    await this.store.close();
  }

  async run(task: WireRecord, signal: AbortSignal): Promise<Report> {
    if (isSweep(task)) {
      await this.store.sweep(task, signal);
      return { reply: { kind: "ack" } };
    }
    switch (task.kind) {
      case "call":
        return this.#work.call(task, signal);
      case "prepare":
        return this.#work.prepare(task, signal);
      case "handoff":
      case "step":
        return this.#work.commitAtOnce(task, signal);
      case "commit":
      case "rollback":
      case "ask": {
        const holds = (await this.#work.drop(task)) ? "nothing" : undefined;
        return this.#decide(task, signal).catch((error: unknown) => ({ holds, ...failure(error) }));
      }
      case "compensate":
        return this.#compensate(task, signal);
      case "expire":
        return (await this.#work.drop(task)) ? { holds: "nothing" } : {};
      case "force":
        return this.#completeForced(task, signal);
      case "noted": {
        // The journal has the forced decision, so its record may be swept.
        const { forced, open } = await this.#readForced(task, signal);
        if (open) await this.store.replace(beside(task, forcedSuffix), "forced", marker("note", { forced }), signal);
        return { holds: "nothing" };
      }
      default:
        throw new Failure(`only a Go replica takes a ${task.kind}`, { noEffect: true });
    }
  }

  /** Asking a last agent is a rollback that its commit is allowed to have beaten. */
  async #decide(task: WireRecord, signal: AbortSignal): Promise<Report> {
    const { stored, ours } = await this.#finish(task, task.kind === "commit", signal);
    if (!ours && task.kind !== "rollback" && stored?.state === "rolled_back") await this.#confirmDatabase(task, signal);
    const reply = { ...(stored ? ackOf(stored) : forgotten), ...(task.kind === "ask" ? {} : { results: undefined, reason: undefined }) };
    const { forced, open } = ours ? {} : await this.#readForced(task, signal);
    if (!forced || (reply.outcome ?? forced.outcome) !== forced.outcome) return { holds: "nothing", reply };
    return { holds: open ? "forced" : "nothing", forced, reply: { ...reply, outcome: forced.outcome, forced } };
  }

  /** The database says "no such transaction" alike after a commit and after a rollback by hand. Only the marker tells them apart. */
  async #finish(task: WireRecord, commit: boolean, signal: AbortSignal): Promise<{ stored?: Marker; ours: boolean }> {
    const ours = await this.store.finish(task, commit, signal);
    return { ours, stored: ours && commit ? { state: "committed", detail: "" } : await this.#bar(task, signal) };
  }

  /** Bars work that has not run, and gives the key's marker. A stale key has none. */
  async #bar(task: WireRecord, signal: AbortSignal): Promise<Marker | undefined> {
    try {
      const stored = await this.store.mark(task, barred, signal);
      checkEnded(stored);
      return stored;
    } catch (error) {
      if (takenAs(error) !== "stale") throw error;
      return undefined;
    }
  }

  /** Without calls it undoes nothing, and only keeps other copies from doing so: an operator has undone the step by hand. */
  async #compensate(task: WireRecord, signal: AbortSignal): Promise<Report> {
    const stored = await this.#bar(task, signal), { calls = [] } = task;
    if (!stored) return { reply: forgotten };
    const done = detailOf(stored);
    if (stored.state === "rolled_back") {
      if (!done.undone) await this.#confirmDatabase(task, signal);
      return { reply: { kind: "ack", outcome: "rolled_back", undone: done.undone } };
    }
    if (done.memos && calls.length > 0) throw new Failure("the step has stored values for its compensation that only a Go replica can use");
    const session = await Session.begin(this.store, task, signal, "committed");
    try {
      for (const [i, call] of [...calls.entries()].reverse()) {
        // The coordinator may never have got the result. The marker has it.
        await session.run(false, signal, (tx) =>
          this.handlers.undo({ result: done.results?.[i], ...call }, { ...contextOf(task, i, signal), tx }));
      }
      await session.commit(calls.length > 0 ? undone : barred, signal);
    } finally {
      await session.rollback();
    }
    return { reply: { kind: "ack", outcome: "rolled_back", undone: calls.length > 0 || undefined } };
  }

  /** Applies a decision that an operator or a Go replica has forced and stored, unless the real one came first. */
  async #completeForced(task: WireRecord, signal: AbortSignal): Promise<Report> {
    const { forced, open } = await this.#readForced(task, signal);
    if (!forced || !open) return {};
    const { stored } = await this.#finish(task, forced.outcome === "committed", signal);
    if (!stored || stored.state === forced.outcome) return { holds: "forced", forced };
    await this.store.replace(beside(task, forcedSuffix), "forced", marker("note", {}), signal);
    return { holds: "nothing" };
  }

  /** Gives the branch's forced decision, and whether it has yet to be reported. */
  async #readForced(task: WireRecord, signal: AbortSignal): Promise<{ forced?: Forced; open?: boolean }> {
    const stored = await this.store.read(beside(task, forcedSuffix), signal);
    return { forced: stored && detailOf(stored).forced, open: stored?.state === "forced" };
  }

  /** An answer that rests on there having been no marker holds only if the connections still lead to the same database. */
  async #confirmDatabase(task: WireRecord, signal: AbortSignal): Promise<void> {
    if (!task.database) return;
    await this.store.scan(signal);
    checkDatabase(this, task);
  }
}
