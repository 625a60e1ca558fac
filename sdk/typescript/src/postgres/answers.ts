import type { Reply } from "../agent/records.js";
import { Failure } from "../errors.js";
import { detailOf, type Marker } from "./markers.js";

/** It says that the key is below the watermark, and its marker is gone. */
export const forgotten: Reply = { kind: "ack" };

/** Refuses to speak for a try, which a Go replica has committed and only such a replica can confirm or cancel. */
export function checkEnded(stored: Marker): void {
  if (stored.state === "committed" || stored.state === "rolled_back") return;
  throw new Failure(`the branch's marker says ${stored.state}, which only a Go replica can finish`);
}

export function ackOf(stored: Marker): Reply {
  checkEnded(stored);
  const { results, reason, subordinate, later, undone, delegates } = detailOf(stored);
  return { kind: "ack", outcome: stored.state, results, reason, subordinate, later, undone, vote: delegates ? "yes" : undefined };
}
