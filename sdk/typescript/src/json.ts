import { LosslessNumber, parse, stringify } from "lossless-json";

/** Gives a plain number only if that would be written with the same digits. */
function parseNumber(text: string): number | LosslessNumber {
  const number = Number(text);
  return String(number) === text && Math.abs(number) <= Number.MAX_SAFE_INTEGER ? number : new LosslessNumber(text);
}

/** Reads JSON into a value whose numbers keep their digits when it is sent, as in a signal or a message. */
export function parseJson(text: string): unknown {
  return parse(text, null, { parseNumber, onDuplicateKey: ({ newValue }) => newValue });
}

export function writeJson(value: unknown): string {
  return stringify(value, (_, inner: unknown) => {
    if (typeof inner === "number" && !Number.isFinite(inner)) throw new TypeError(`JSON cannot hold the number ${inner}`);
    return inner;
  }) ?? "null";
}
