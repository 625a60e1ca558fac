// These types have the names of the wire, which are those of a transaction file.
import type { Reference } from "./shape.js";

/** One operation at one agent. An Operation makes it. */
export interface Call {
  agent: string;
  op: string;
  args?: unknown;
}

/** One step of a saga. Durations have a unit, as in "5s". */
export interface Step extends Partial<Call> {
  name?: string;
  branches?: Call[];
  undo?: Call[];
  sleep?: string;
  signal?: string;
  when?: Reference | boolean;
  after?: string[];
  pivot?: boolean;
  no_compensation?: boolean;
  retry?: { tries?: number; initial?: string; max?: string };
  timeout?: string;
}

export interface Options {
  publish?: { subject: string; data?: unknown; bytes?: string; header?: Record<string, string> }[];
  labels?: Record<string, string>;
  timeout?: string;
  wait_for_outcome?: "yes" | "no" | "inherit_or_yes" | "inherit_or_no";
  last_agent?: string;
  commit_id?: string;
  both_waves?: boolean;
  accept_reliable?: boolean;
}

export interface Transaction extends Options {
  /** The idempotency key: any text of up to 200 bytes. */
  id: string;
  branches?: Call[];
  steps?: Step[];
}

export interface Reason {
  code: string;
  status?: number;
  agent?: string;
  step?: string;
  message?: string;
}

/** A transaction at one moment. Operation.resultOf reads what an operation returned. */
export interface Result {
  id: string;
  outcome: "committed" | "rolled_back" | "completed" | "compensated" | "damaged" | "pending" | "unknown";
  finished: boolean;
  state?: string;
  reason?: Reason;
  resync_in_progress?: boolean;
  attempt?: string;
  attempts?: number;
  labels?: Record<string, string>;
  branches?: {
    agent: string; via?: string; state: string; last_agent?: boolean; op?: string; more?: Call[]; results?: unknown[]; error?: string;
  }[];
  steps?: {
    name: string; agent?: string; op?: string; state: string; result?: unknown; failures?: number; error?: string; stuck?: boolean;
  }[];
  stuck?: boolean;
  started?: string;
  trace_id?: string;
}

export interface Filter {
  unfinished?: boolean;
  attention?: boolean;
  outcome?: Result["outcome"];
  agent?: string;
  id_prefix?: string;
  labels?: Record<string, string>;
  since?: Date;
  until?: Date;
  state?: string;
  op?: string;
  in_doubt?: boolean;
  stuck?: boolean;
}
