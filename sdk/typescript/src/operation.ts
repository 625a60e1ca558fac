import { messageOf, SyncpointError } from "./errors.js";
import { decode, encode, type Fields, type Reference, type Shape, type Value } from "./shape.js";
import type { Call, Result } from "./transaction.js";

/** The type of a result. An operation that declares no shape for it returns nothing. */
export type Output<Out> = Out extends Shape ? Value<Out> : undefined;

/** An operation's declaration, which its handler and its callers share. Calling it gives a branch or a step. */
export interface Operation<In extends Fields, Out extends Shape | undefined> {
  (args: Value<In, Reference>): Call;
  readonly agent: string;
  readonly op: string;
  readonly input: In;
  readonly output?: Out;
  /** Gives what the last call of this operation in a transaction returned, or the step of that name. */
  resultOf(result: Result, step?: string): Output<Out>;
}

export function operation<const In extends Fields, const Out extends Shape | undefined = undefined>(
  agent: string, op: string, input: In, output?: Out,
): Operation<In, Out> {
  function call(args: unknown): Call {
    try {
      return { agent, op, args: encode(input, args, "args") };
    } catch (error) {
      throw new SyncpointError("invalid", `operation ${op} of ${agent}: ${messageOf(error)}`);
    }
  }

  function resultOf({ id, branches = [], steps = [] }: Result, step?: string) {
    const calls = branches.filter((branch) => !branch.via).flatMap((branch) =>
      [branch, ...(branch.more ?? [])]
        .map((each, i) => ({ name: undefined, agent: branch.agent, op: each.op, result: branch.results?.[i] })));
    const found = [...calls, ...steps]
      .findLast((each) => each.agent === agent && each.op === op && (step === undefined || each.name === step));
    if (found?.result === undefined) throw new SyncpointError("not_found", `it has no result from operation ${op} of ${agent}`, { id });
    return (output && decode<Shape>(output, found.result, `the result of ${op}`)) as Output<Out>;
  }

  return Object.assign(call, { agent, op, input, output, resultOf });
}
