import { spawn } from "node:child_process";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { messageOf } from "./errors.js";
import { abortable } from "./waiting.js";

export interface Coordinator {
  /** The address of its embedded NATS. */
  url: string;
  /** Kills it, and deletes its data. */
  stop(): Promise<void>;
}

/** Runs `coord serve` on a free loopback port and a temporary folder, and resolves when it is ready. */
export async function startCoordinator({ command = "coord", args = [] }: { command?: string; args?: string[] } = {}): Promise<Coordinator> {
  const data = await mkdtemp(join(tmpdir(), "syncpoint-"));
  // The variables of a real deployment must not reach it.
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^(NATS|SYNCPOINT)_/.test(name)));
  const child = spawn(command, ["serve", "--listen", "127.0.0.1:0", "--data", data, ...args], { env, stdio: ["ignore", "ignore", "pipe"] });
  const kill = () => child.kill("SIGKILL");
  process.on("exit", kill);
  const closed = new Promise((resolve) => child.on("close", resolve));
  async function stop() {
    process.off("exit", kill);
    kill();
    await closed;
    await rm(data, { recursive: true, force: true });
  }

  let log = "";
  const ready = new Promise<string>((resolve, reject) => {
    child.on("error", reject).on("close", () => reject(new Error("it has ended")));
    const lines = createInterface(child.stderr).on("line", (line) => {
      log += `\n${line}`;
      const url = /nats:\/\/[\d.]+:\d+/.exec(log)?.[0];
      if (!url || !/\bready\b/.test(line)) return;
      lines.removeAllListeners("line");
      resolve(url);
    });
  });
  try {
    return { url: await abortable(ready, AbortSignal.timeout(60_000)), stop };
  } catch (cause) {
    await stop();
    throw new Error(`start \`${command} serve\` with its embedded NATS: ${messageOf(cause)}${log}`, { cause });
  }
}
