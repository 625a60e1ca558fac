import { closeSync, existsSync, fsyncSync, openSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";

// Store is the smallest database that has transactions: one JSON file, replaced whole. Stock,
// markers and watermarks change together or not at all. Only one process may use a file.
export class Store {
  constructor(path) {
    this.path = path;
    const saved = existsSync(path) ? JSON.parse(readFileSync(path, "utf8")) : {};
    this.data = { stock: {}, markers: {}, watermarks: {}, ...saved };
  }

  // If the write fails, its effect is unknown. The error ends the process, and the next reads the file.
  transact(change) {
    change(this.data);
    const next = `${this.path}.next`;
    writeFileSync(next, JSON.stringify(this.data));
    sync(next);
    renameSync(next, this.path);
    sync(dirname(this.path));
  }
}

function sync(path) {
  const file = openSync(path, "r");
  fsyncSync(file);
  closeSync(file);
}
