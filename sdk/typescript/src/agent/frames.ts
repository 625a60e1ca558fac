import { jetstream, type JetStreamClient, type JsMsg } from "@nats-io/jetstream";
import { headers, type NatsConnection } from "@nats-io/transport-node";
import { messageOf } from "../errors.js";
import { abortable } from "../waiting.js";
import { readRecord, type WireRecord, writeRecord } from "./records.js";

const versionHeader = "Syncpoint-Version";
/** It leaves room for headers below the default payload limit of NATS. */
const maxFrameBytes = (1 << 20) - (8 << 10);
const framesPerPull = 60;

/** An agent's stream: frames of records from the coordinators, and to them. */
export class Frames {
  readonly #js: JetStreamClient;
  /** The lines that wait for each shard whose previous frame is being stored. */
  readonly #waiting = new Map<number, Buffer[]>();

  constructor(
    private readonly nats: NatsConnection, private readonly namespace: string, private readonly agent: string,
    domain: string | undefined, private readonly log: (message: string) => void,
  ) {
    this.#js = jetstream(nats, { domain, timeout: 2000 });
  }

  get idle(): boolean {
    return this.#waiting.size === 0;
  }

  send(record: WireRecord): void {
    const line = Buffer.from(`${writeRecord(record)}\n`), waiting = this.#waiting.get(record.shard);
    if (waiting) waiting.push(line);
    else void this.#write(record.shard, [line]);
  }

  /** A frame that is lost needs no retry, as whatever it answers is asked again. */
  async #write(shard: number, lines: Buffer[]): Promise<void> {
    this.#waiting.set(shard, lines);
    while (lines.length > 0) {
      let size = 0;
      const fitting = lines.findIndex((line) => (size += line.length) > maxFrameBytes);
      const frame = Buffer.concat(lines.splice(0, fitting < 0 ? lines.length : Math.max(fitting, 1)));
      const header = headers();
      header.set(versionHeader, "1");
      try {
        await this.#js.publish(`${this.namespace}.agent.${this.agent}.out.${shard}`, frame, { headers: header });
      } catch (error) {
        this.log(`answers were not stored, and will be asked for again: ${messageOf(error)}`);
      }
    }
    this.#waiting.delete(shard);
  }

  /** Reads a consumer until that fails or the signal aborts, and so always rejects. */
  async read(name: string, signal: AbortSignal, started: () => void, receive: (record: WireRecord) => void): Promise<never> {
    const consumer = await abortable(this.#js.consumers.get(`${this.namespace}~agent~${this.agent}`, name), signal);
    // The server refuses a pull beyond its own limit, which each consumer inherits.
    const max_messages = Math.min(framesPerPull, (await consumer.info(true)).config.max_batch || Infinity);
    started();
    for (;;) {
      signal.throwIfAborted();
      const frames = await consumer.fetch({ max_messages, expires: 5000, idle_heartbeat: 1000 });
      const take = async () => {
        for await (const frame of frames) {
          if (signal.aborted) return;
          this.#parse(frame).forEach(receive);
          frame.ack();
        }
      };
      await abortable(take(), signal).finally(() => frames.stop());
    }
  }

  #parse(frame: JsMsg): WireRecord[] {
    return frame.string().split("\n").filter((line) => line.trim()).flatMap((line) => {
      try {
        if (frame.headers?.get(versionHeader) !== "1") throw new Error(`the frame's ${versionHeader} is not 1`);
        const record = readRecord(line);
        return [frame.redelivered ? { ...record, redelivered: true } : record];
      } catch (error) {
        const aside = `${this.namespace}.unreadable.${this.agent}`;
        // A syntax error quotes the line, which may hold arguments.
        this.log(`a record was set aside on ${aside}: ${error instanceof SyntaxError ? "it is not JSON" : messageOf(error)}`);
        this.nats.publish(aside, Buffer.from(line).subarray(0, 16 << 10));
        return [];
      }
    });
  }
}
