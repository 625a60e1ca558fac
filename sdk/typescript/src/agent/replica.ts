import { randomUUID } from "node:crypto";
import { once, setMaxListeners } from "node:events";
import { headers, type NatsConnection } from "@nats-io/transport-node";
import { messageOf } from "../errors.js";
import type { Response } from "../requests.js";
import { abortable, backoff, ignore, pause } from "../waiting.js";
import { Branches } from "./branches.js";
import { Frames } from "./frames.js";
import type { WireRecord } from "./records.js";
import { runTask } from "./task.js";
import type { Worker } from "./worker.js";

export interface Settings {
  nats: NatsConnection;
  namespace: string;
  domain?: string;
  name: string;
  replaces?: string;
  linkTimeoutMs: number;
  drainTimeoutMs: number;
  worker: Worker;
  operations: () => object;
  log: (message: string) => void;
}

const kinds = [
  "call", "prepare", "handoff", "step", "turn", "commit", "rollback", "ask", "compensate", "pending", "watermark", "sweep", "noted",
];
const scanTimeout = 30_000;

/** Serves until the signal aborts, and then drains. It rejects if the replica cannot start, or must not go on. */
export async function runReplica(settings: Settings, stopping: AbortSignal, ready: () => void): Promise<void> {
  try {
    await settings.worker.open(stopping);
    await new Replica(settings).run(stopping, ready);
  } catch (cause) {
    throw new Error(`agent ${settings.name}: ${messageOf(cause)}`, { cause });
  } finally {
    await settings.worker.close();
  }
}

/** A UUIDv7, so that a later start sorts after an earlier one. */
function replicaName(): string {
  const time = Date.now().toString(16).padStart(12, "0");
  return `${time.slice(0, 8)}-${time.slice(8)}-7${randomUUID().slice(15)}`;
}

/** Connects the branches to NATS, the clock and the worker. */
class Replica {
  readonly #name = replicaName();
  readonly #life = new AbortController();
  readonly #reading = new Set<string>();
  readonly #frames: Frames;
  readonly #branches: Branches;
  readonly #subject: string;
  readonly #database?: string;

  constructor(private readonly settings: Settings) {
    const { nats, namespace, name, domain, worker, log, linkTimeoutMs } = settings;
    setMaxListeners(0, this.#life.signal);
    this.#subject = `${namespace}.announce.${name}`;
    this.#database = worker.traits.database;
    this.#frames = new Frames(nats, namespace, name, domain, log);
    this.#branches = new Branches({
      run: (task, signal) => runTask(name, worker, task, signal, log),
      send: (record) => this.#frames.send({ ...record, replica: this.#name }),
      log,
    }, linkTimeoutMs);
  }

  async run(stopping: AbortSignal, ready: () => void): Promise<void> {
    const { nats, namespace, linkTimeoutMs, drainTimeoutMs } = this.settings, life = this.#life.signal;
    // What an earlier process left comes before new work.
    await this.#scan();
    const rollCall = nats.subscribe(`${namespace}.rollcall`, {
      callback: (error, call) => {
        if (error) return;
        this.#announce();
        // A roll call with a body comes from a new owner.
        if (call.data.length > 0) this.#branches.tick(true);
      },
    });
    void this.#read("in", ready);
    void this.#read(`replica-${this.#name}`, ready);
    void this.#every(linkTimeoutMs / 16, "resync", () => this.#branches.tick());
    void this.#every(linkTimeoutMs / 2, "scan the database", () => this.#scan());
    void this.#every(Math.min(1000, linkTimeoutMs / 3), "announce", () => this.#announce());
    try {
      if (!stopping.aborted) await abortable(once(stopping, "abort"), life);
      const deadline = performance.now() + drainTimeoutMs;
      while (!(this.#branches.drain() && this.#frames.idle) && performance.now() < deadline && !life.aborted) await pause(5);
    } finally {
      this.#life.abort();
      this.#branches.abort();
      rollCall.unsubscribe();
      this.#announce(true);
      await abortable(nats.flush(), AbortSignal.timeout(1000)).catch(ignore);
    }
  }

  async #every(interval: number, what: string, act: () => unknown): Promise<void> {
    const { signal } = this.#life;
    while (await pause(interval, signal)) {
      try {
        await act();
      } catch (error) {
        this.#complain(what, error);
      }
    }
  }

  #complain(what: string, error: unknown): void {
    if (!this.#life.signal.aborted) this.settings.log(`cannot ${what}: ${messageOf(error)}`);
  }

  async #scan(): Promise<void> {
    const { worker } = this.settings;
    const scan = await worker.scan(AbortSignal.timeout(scanTimeout));
    if (worker.traits.database !== this.#database) {
      this.#life.abort(new Error(`it started on database ${String(this.#database)}, and its connections now lead to another`));
    }
    if (!this.#life.signal.aborted) this.#branches.scanned(scan);
  }

  async #read(consumer: string, ready: () => void): Promise<void> {
    const { signal } = this.#life;
    let tries = 0;
    do {
      try {
        await this.#register();
        await this.#frames.read(consumer, signal, () => {
          tries = 0;
          // Coordinators hear that it reads before it calls itself ready. If none answers, a heartbeat tells them.
          if (this.#reading.add(consumer).size === 2) void this.#register().catch(ignore).then(() => {
            if (!signal.aborted) ready();
          });
        }, (record) => this.#receive(record));
      } catch (error) {
        this.#reading.delete(consumer);
        if (consumer === "in") this.#complain("register with a coordinator, or read its frames", error);
      }
    } while (await pause(backoff(50, 2000, tries++), signal));
  }

  #receive(record: WireRecord): void {
    if (kinds.includes(record.kind)) this.#branches.receive(record);
    else this.settings.log(`this release does not know records of kind ${JSON.stringify(record.kind.slice(0, 40))}`);
  }

  /** A coordinator answers once it has made the stream and the consumers. */
  async #register(): Promise<void> {
    const reply = await this.settings.nats.request(this.#subject, this.#announcement(), { timeout: 2000, headers: this.#headers() });
    const { error } = reply.json<Response>();
    if (error?.code === "wrong_state" || error?.code === "invalid") this.#life.abort(new Error(error.message));
    if (error) throw new Error(error.message);
  }

  #announce(leaving?: boolean): void {
    const { nats } = this.settings;
    if (nats.isClosed() || nats.isDraining()) this.#life.abort(new Error("its connection to NATS is closed"));
    else nats.publish(this.#subject, this.#announcement(leaving), { headers: this.#headers() });
  }

  #announcement(leaving?: boolean): string {
    const { name, replaces, operations, worker: { traits: { place, ...traits } } } = this.settings;
    const declaration = { name, operations: operations(), ...traits, database: this.#database };
    return JSON.stringify({ version: 1, replica: this.#name, declaration, place, replaces, seen: this.#branches.seen.all, leaving });
  }

  #headers() {
    if (this.#reading.has("in")) return undefined;
    const deaf = headers();
    deaf.set("Syncpoint-Deaf", "true");
    return deaf;
  }
}
