import { checkSize, contextOf, type Handlers } from "../agent/handlers.js";
import { keyText, type Reply, type WireRecord } from "../agent/records.js";
import { failure, reasonOf, Rejection, type Report } from "../agent/worker.js";
import { Refusal } from "../errors.js";
import { ackOf, checkEnded, forgotten } from "./answers.js";
import { marker, takenAs } from "./markers.js";
import { classify, Session } from "./session.js";
import type { Store } from "./store.js";
import type { Tx } from "./tx.js";

const voteNo = (error: unknown): Reply => ({ kind: "vote", vote: "no", reason: reasonOf(error) });

/** Runs the records that bring operations. Each is safe to cut short, to repeat, and to run at two replicas at once. */
export class Work {
  readonly #open = new Map<string, Session>();

  constructor(private readonly handlers: Handlers<{ tx: Tx }>, private readonly store: Store) {}

  /** Rolls back the key's open session, and reports whether there was one. */
  async drop(task: WireRecord): Promise<boolean> {
    const session = this.#open.get(keyText(task));
    this.#open.delete(keyText(task));
    await session?.rollback();
    return session !== undefined;
  }

  async dropAll(): Promise<void> {
    await Promise.all([...this.#open.values()].map((session) => session.rollback()));
  }

  async call(task: WireRecord, signal: AbortSignal): Promise<Report> {
    const open = this.#open.get(keyText(task)), before = task.done ?? 0, done = before + (task.calls?.length ?? 0);
    if (open?.results.length === done) return { reply: open.returned };
    if (open && before < open.results.length) return {};
    return this.#run(task, signal, (session, results) => {
      this.#open.set(keyText(task), session);
      session.returned = { kind: "return", session: session.name, done, results };
      return { holds: "open", reply: session.returned };
    }, (error) => {
      // Another replica has the call, or the branch is over.
      if (takenAs(error)) return undefined;
      if (!(error instanceof Refusal) && !task.session) throw error;
      return { kind: "return", session: task.session, done, reason: reasonOf(error) };
    });
  }

  prepare(task: WireRecord, signal: AbortSignal): Promise<Report> {
    return this.#run(task, signal, async (session, results) => {
      const canPrepare = this.store.traits.can_prepare;
      if (!session.changed && !(task.both_waves && canPrepare)) {
        await session.rollback();
        return { holds: "nothing", reply: { kind: "vote", vote: "read_only", results } };
      }
      if (!canPrepare) {
        throw new Refusal("its database cannot prepare: set max_prepared_transactions above zero, or make it the last agent");
      }
      // A forced rollback frees the key a moment before it bars it.
      if (session.forced) throw new Rejection("interrupted", "a decision was forced on the branch");
      await session.prepare(task.peers ?? [], signal);
      return { holds: "prepared", reply: { kind: "vote", vote: "yes", results, reliable: true } };
    }, async (error) => {
      const taken = takenAs(error);
      if (taken === "busy") {
        // A replica that is still working will vote. If the branch is prepared, its results may be lost with its vote,
        // so the attempt must run again.
        return (await this.store.findPrepared(task, signal))
          ? voteNo(new Rejection("interrupted", "the replica that prepared the branch did not vote"))
          : undefined;
      }
      const stored = taken === "marked" ? await this.store.read(task, signal) : undefined;
      if (stored) checkEnded(stored);
      if (taken) return voteNo(new Rejection("interrupted", "the branch has already ended"));
      if (!(error instanceof Refusal) && !task.session) throw error;
      return voteNo(error);
    });
  }

  /** Runs a last agent's branch or a saga's step. The local commit is the decision. */
  commitAtOnce(task: WireRecord, signal: AbortSignal): Promise<Report> {
    return this.#run(task, signal, async (session, results) => {
      await session.commit(marker("committed", { results }), signal);
      return { holds: "nothing", reply: { kind: "ack", outcome: "committed", results } };
    }, async (error) => {
      const taken = takenAs(error), reason = reasonOf(error);
      if (taken === "busy") return undefined;
      if (taken === "stale") return forgotten;
      if (taken === "marked") {
        const stored = await this.store.read(task, signal);
        if (!stored) throw error;
        return ackOf(stored);
      }
      const mayPass = reason.code === "failed" || (reason.code === "conflict" && task.kind === "step");
      if (task.insist || (mayPass && !task.session)) throw error;
      // A no is stored before it is said, or another copy could still commit. If that came first, the answer is what it stored.
      return this.store.mark(task, marker("rolled_back", { reason }), AbortSignal.timeout(10_000)).then(ackOf, (unstored: unknown) => {
        if (takenAs(unstored) === "stale") return forgotten;
        throw unstored;
      });
    });
  }

  /**
   * Runs a record's operations in its session, which `conclude` ends or keeps. After an error it rolls back, and `answer`
   * replies or throws.
   */
  async #run(
    task: WireRecord, signal: AbortSignal,
    conclude: (session: Session, results: string[]) => Report | Promise<Report>,
    answer: (error: unknown) => Reply | undefined | Promise<Reply | undefined>,
  ): Promise<Report> {
    const { done = 0, calls = [] } = task;
    let session = this.#open.get(keyText(task));
    this.#open.delete(keyText(task));
    try {
      const continues = session !== undefined && session.name === task.session && session.results.length === done;
      if (!continues) await session?.rollback();
      if (!continues && (task.session || done > 0)) {
        throw new Rejection("lost_work", "this replica does not have the branch's earlier operations");
      }
      if (!session || !continues) session = await Session.begin(this.store, task, signal);
      for (const call of calls) {
        const handler = this.handlers.find(call), context = contextOf(task, session.results.length, signal);
        session.results.push(await session.run(handler.readOnly ?? false, signal, (tx) => handler.run(call, { ...context, tx })));
        checkSize(session.results);
      }
      return await conclude(session, session.results.slice(done));
    } catch (error) {
      await session?.rollback();
      const holds = session && "nothing";
      try {
        return { holds, reply: await answer(classify(error)) };
      } catch (unanswered) {
        return { holds, ...failure(unanswered) };
      }
    }
  }
}
