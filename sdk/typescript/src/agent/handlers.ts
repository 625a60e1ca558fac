import { Failure, messageOf } from "../errors.js";
import { parseJson, writeJson } from "../json.js";
import type { Operation, Output } from "../operation.js";
import { decode, encode, type Fields, fieldsOf, type Shape, type Value } from "../shape.js";
import type { Invocation, WireRecord } from "./records.js";
import { Rejection } from "./worker.js";

/** What every handler is given beside its arguments. */
export interface Context {
  /** The id of the transaction. */
  id: string;
  /** It is the same each time that this operation of this attempt runs, on any replica, and in its compensation. */
  idempotencyKey: string;
  /** It aborts when the work is no longer wanted, or its time is up. */
  signal: AbortSignal;
}

type Returned<Out> = Out extends Shape ? Value<Out> : unknown;
export type Handler<Extra, In, Out> = (args: Value<In>, context: Context & Extra) => Returned<Out> | Promise<Returned<Out>>;

export interface HandlerOptions<Extra, In, Out> {
  /** Undoes a saga's step. An outside call that never answered has no result. */
  compensate?: (args: Value<In>, context: Context & Extra & { result: Output<Out> | undefined }) => unknown;
  /** The operation changes nothing, so it need not prepare. */
  readOnly?: boolean;
  /** The paths of arguments that no result, command or page shows, or "*" for all. */
  hidden?: string[];
}

/** An error in what a handler returned, after it has run. */
export class UnusableResult extends Error {}

interface Entry<Extra> {
  input: Fields;
  readOnly?: boolean;
  hidden?: string[];
  run(call: Invocation, context: Context & Extra): Promise<string>;
  undo?: (call: Invocation, context: Context & Extra) => unknown;
}

export function contextOf(task: WireRecord, index: number, signal: AbortSignal): Context {
  return { id: task.id ?? "", idempotencyKey: `${task.attempt}.${task.branch}.${index}`, signal };
}

/** An agent's operations, with their arguments and results as JSON text. */
export class Handlers<Extra> {
  readonly #entries = new Map<string, Entry<Extra>>();

  add<In extends Fields, Out extends Shape | undefined>(
    { op, input, output }: Operation<In, Out>,
    handler: Handler<Extra, In, Out>,
    { compensate, readOnly, hidden }: HandlerOptions<Extra, In, Out>,
  ): void {
    if (this.#entries.has(op)) throw new Error(`operation ${op} has a handler already`);
    const unknown = hidden?.find((path) => path !== "*" && !takes(input, path.split(".")));
    if (unknown !== undefined) throw new Error(`operation ${op} has no argument ${unknown} to hide`);
    function argsOf(call: Invocation) {
      try {
        return decode(input, parseJson(call.args ?? "{}"), "args");
      } catch (error) {
        throw new Rejection("bad_arguments", `operation ${op}: ${messageOf(error)}`);
      }
    }
    async function run(call: Invocation, context: Context & Extra) {
      const returned = await handler(argsOf(call), context);
      try {
        const result = output && encode(output, returned, "result");
        if (nestsDeeper(result, 64)) throw new RangeError("its result nests deeper than the limit of 64 levels");
        return writeJson(result);
      } catch (error) {
        throw new UnusableResult(`operation ${op}: ${messageOf(error)}`);
      }
    }
    const undo = compensate && ((call: Invocation, context: Context & Extra) => {
      const result = output && call.result !== undefined ? decode<Shape>(output, parseJson(call.result), `the result of ${op}`) : undefined;
      return compensate(argsOf(call), { ...context, result: result as Output<Out> | undefined });
    });
    this.#entries.set(op, { input, readOnly, hidden, run, undo });
  }

  declare(): object {
    return Object.fromEntries([...this.#entries].map(([op, { input, readOnly, hidden, undo }]) => {
      const fields = fieldsOf(input);
      return [op, {
        required: fields.filter(({ optional }) => !optional).map(({ name }) => name),
        optional: fields.filter(({ optional }) => optional).map(({ name }) => name),
        nested: pathsOf(input).filter((path) => !fields.some(({ name }) => name === path)),
        closed: true, hidden, read_only: readOnly, compensable: undo !== undefined,
      }];
    }));
  }

  /** An unknown operation or argument is no refusal: the coordinator has checked it, so another replica has it. */
  find({ op, uses = [] }: Invocation): Entry<Extra> {
    const entry = this.#entries.get(op);
    if (!entry) throw new Failure(`this replica has no operation ${op}`, { noEffect: true });
    const ignored = uses.find((path) => !takes(entry.input, path.split(".")));
    if (ignored !== undefined) {
      throw new Failure(`operation ${op} of this replica does not take the argument ${ignored}`, { noEffect: true });
    }
    return entry;
  }

  async undo(call: Invocation, context: Context & Extra): Promise<void> {
    const { undo, readOnly } = this.find(call);
    if (!undo && !readOnly) throw new Failure(`this replica cannot undo operation ${call.op}`);
    await undo?.(call, context);
  }
}

export function checkSize(results: string[]): void {
  const size = Buffer.byteLength(results.join("")), limit = 64 << 10;
  if (size > limit) throw new UnusableResult(`the branch's results have ${size} bytes, and the limit is ${limit}`);
}

function pathsOf(shape: Shape): string[] {
  return fieldsOf(shape).flatMap(({ name, shape }) => [name, ...pathsOf(shape).map((path) => `${name}.${path}`)]);
}

/** An argument whose fields are not declared is taken whole. */
function takes(shape: Shape, [first, ...rest]: string[]): boolean {
  const field = fieldsOf(shape).find(({ name }) => name === first);
  return field !== undefined && (rest.length === 0 || fieldsOf(field.shape).length === 0 || takes(field.shape, rest));
}

function nestsDeeper(value: unknown, levels: number): boolean {
  const nests = Array.isArray(value) || (typeof value === "object" && value !== null && Object.getPrototypeOf(value) === Object.prototype);
  return nests && (levels === 0 || Object.values(value).some((inner) => nestsDeeper(inner, levels - 1)));
}
