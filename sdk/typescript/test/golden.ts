import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";

const testdata = new URL("../../../../test/release/testdata/", import.meta.url);

/** Gives the messages of a class that the releases of Syncpoint have put on the wire. */
export function golden<Message = Record<string, unknown>>(name: string): Message[] {
  const messages = readdirSync(testdata).filter((folder) => folder.startsWith("store-"))
    .flatMap((folder) => readFileSync(new URL(`${folder}/wire.jsonl`, testdata), "utf8").trim().split("\n"))
    .map((line) => JSON.parse(line) as { class: string; message: Message })
    .filter((sample) => sample.class === name).map(({ message }) => message);
  assert.notEqual(messages.length, 0, `there is no golden message of class ${name}`);
  return messages;
}
