import type { Key, Sighting } from "./records.js";

const epochsPerShard = 4;

/** The furthest position under each of a shard's latest claims, by which a coordinator notices that its journal has lost entries. */
export class Sightings {
  all: Sighting[] = [];

  add(seen: Sighting): void {
    if (!seen.epoch) return;
    const ofShard = this.#of(seen), known = ofShard.find(({ epoch }) => epoch === seen.epoch);
    if (known) known.seq = Math.max(known.seq, seen.seq);
    else this.all = [...this.all.filter((each) => ofShard.length < epochsPerShard || each !== ofShard[0]), seen];
  }

  furthest(key: Key): Sighting | undefined {
    return this.#of(key).sort((a, b) => b.seq - a.seq)[0];
  }

  #of({ journal, shard }: Key | Sighting): Sighting[] {
    return this.all.filter((each) => each.journal === journal && each.shard === shard);
  }
}
