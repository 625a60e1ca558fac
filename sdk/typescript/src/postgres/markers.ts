import { forcedShape, type Key, reasonShape } from "../agent/records.js";
import { parseJson, writeJson } from "../json.js";
import { decode, encode, type Value } from "../shape.js";

const detailShape = {
  "id?": "string", "results?": ["json"], "reason?": reasonShape, "undone?": "boolean", "forced?": forcedShape,
  // Only a Go replica writes these.
  "subordinate?": "string", "delegates?": "boolean", "later?": "boolean", "memos?": "json",
} as const;

export type Detail = Value<typeof detailShape>;

/** A row under a branch's key, which is written in the same transaction as the work. */
export interface Marker {
  state: string;
  /** It is JSON, or empty. */
  detail: string;
}

export const marker = (state: string, detail: Detail): Marker => ({ state, detail: writeJson(encode(detailShape, detail, "marker")) });
export const detailOf = ({ detail }: Marker): Detail => decode(detailShape, parseJson(detail || "{}"), "marker");

/** It refuses work that has not run yet. */
export const barred = marker("rolled_back", {
  reason: { code: "interrupted", message: "the work had not been done, and now never will be" },
});
export const undone = marker("rolled_back", { undone: true, reason: { code: "interrupted", message: "the step has been compensated" } });

export const forcedSuffix = ".forced";
export const peersSuffix = "#peers";

/** Gives the key of a fact that is kept beside a branch. */
export const beside = (key: Key, suffix: string): Key => ({ ...key, branch: key.branch + suffix });

/** Says why a key cannot be worked on. */
export class Taken extends Error {
  constructor(readonly why: "busy" | "marked" | "stale") {
    super({
      busy: "another session holds the branch",
      marked: "the branch has already ended",
      stale: "the attempt is below the watermark",
    }[why]);
  }
}

export const takenAs = (error: unknown) => (error instanceof Taken ? error.why : undefined);
