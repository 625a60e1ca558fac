import { setTimeout } from "node:timers/promises";

export const ignore = () => undefined;

/** Stops waiting for a promise when the signal aborts. */
export async function abortable<T>(promise: Promise<T>, signal?: AbortSignal): Promise<T> {
  let abort: () => void = ignore;
  const aborted = new Promise<never>((_, reject) => {
    abort = () => reject(signal?.reason as Error);
  });
  if (signal?.aborted) abort();
  signal?.addEventListener("abort", abort);
  try {
    return await Promise.race([promise, aborted]);
  } finally {
    signal?.removeEventListener("abort", abort);
  }
}

/** Waits so long, and gives false if the signal aborts first. */
export function pause(milliseconds: number, signal?: AbortSignal): Promise<boolean> {
  return setTimeout(milliseconds, true, { signal }).catch(() => false);
}

/** Doubles with each try up to the most, and is shortened by up to a half at random. */
export function backoff(first: number, most: number, tries: number): number {
  return Math.ceil(Math.min(most, first * 2 ** tries) * (1 - Math.random() / 2));
}
