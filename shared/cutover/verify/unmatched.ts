// Matches the rows of two streams that come in any order. A row waits until its twin arrives and cancels it. Where the
// databases sort alike few ever wait; where they do not, the waiting ones go to a file and are matched afterwards.
import { hash } from "node:crypto";
import { rmSync } from "node:fs";
import { type Cell, listText } from "./cells.ts";
import type { Place, Row, Side } from "./pairing.ts";
import { sizeOf, spilledLines, SpillWriter } from "./spill.ts";

export const SPILL_LIMITS = { heldRows: 5000, fileBytes: 8 * 2 ** 20 };
const PARTS = 64;
/** Rows that share an id cannot be split up, and take no more memory than one. */
const MAX_DEPTH = 4;
const MAX_PLACES = 16;
const DIGEST_LENGTH = 28;

/** An id whose rows did not all match. */
export interface Suspect {
  readonly id: string;
  /** How many of each side were left over. */
  readonly counts: Record<Side, number>;
  readonly places: Record<Side, Place[]>;
}

/** By digest and id. Positive counts are MySQL's rows, and negative ones Spanner's. A place from a file stays text. */
type Waiting = Map<string, { count: number; place: Place | string }>;

export class Unmatched {
  matched: number;
  readonly #log: SpillWriter;
  readonly #waiting: Waiting = new Map();
  /** The sides are too far apart for rows to meet in memory, so this many go straight to the file. */
  #passing = 0;

  /** The file at `path` holds the rows that an earlier run left waiting. */
  constructor(path: string, matched: number) {
    this.#log = new SpillWriter(path);
    this.matched = matched;
  }

  add(side: Side, { id, cells }: Row, place: Place): void {
    const key = digestOf(cells) + id;
    const count = side === "mysql" ? 1 : -1;
    if (this.#passing-- > 0) return this.#write(key, count, place);
    this.#cancel(key, count, place);
    if (this.#waiting.size < SPILL_LIMITS.heldRows) return;
    this.#spill();
    this.#passing = 20 * SPILL_LIMITS.heldRows;
  }

  /** Puts every waiting row in the file, and returns its length. */
  save(): number {
    this.#spill();
    this.#log.flush(true);
    return sizeOf(this.#log.path);
  }

  /** `matched` is final once this ends. */
  async *suspects(): AsyncGenerator<Suspect> {
    this.#spill();
    this.#log.flush();
    yield* this.#drain(this.#log.path, 0);
  }

  #cancel(key: string, count: number, place: Place | string): void {
    const twin = this.#waiting.get(key);
    if (!twin) return void this.#waiting.set(key, { count, place });
    if (twin.count * count < 0) this.matched += Math.min(Math.abs(twin.count), Math.abs(count));
    if (twin.count * (twin.count + count) < 0) twin.place = place;
    if ((twin.count += count) === 0) this.#waiting.delete(key);
  }

  #spill(): void {
    for (const [key, { count, place }] of this.#waiting) this.#write(key, count, place);
    this.#waiting.clear();
  }

  #write(key: string, count: number, place: Place | string): void {
    this.#log.write(`${key}\t${count}\t${typeof place === "string" ? place : listText(place)}`);
  }

  async *#drain(path: string, depth: number): AsyncGenerator<Suspect> {
    if (sizeOf(path) > SPILL_LIMITS.fileBytes && depth < MAX_DEPTH) {
      for (const part of await split(path, depth)) {
        yield* this.#drain(part, depth + 1);
        rmSync(part, { force: true });
      }
      return;
    }
    for await (const lines of spilledLines(path)) {
      for (const line of lines) {
        const [first, second] = [line.indexOf("\t"), line.lastIndexOf("\t")];
        this.#cancel(line.slice(0, first), Number(line.slice(first + 1, second)), line.slice(second + 1));
      }
    }
    const suspects = new Map<string, Suspect>();
    for (const [key, { count, place }] of this.#waiting) {
      const [id, side] = [key.slice(DIGEST_LENGTH), count > 0 ? "mysql" : "spanner"] as const;
      const suspect = suspects.get(id) ?? { id, counts: { mysql: 0, spanner: 0 }, places: { mysql: [], spanner: [] } };
      suspect.counts[side] += Math.abs(count);
      if (suspect.places[side].length < MAX_PLACES) suspect.places[side].push(JSON.parse(place as string) as Place);
      suspects.set(id, suspect);
    }
    this.#waiting.clear();
    yield* suspects.values();
  }
}

/** Each string follows its length, so no two rows have one text. That is quicker than JSON of the whole. */
function digestOf(cells: readonly Cell[]): string {
  let text = "";
  for (const cell of cells)
    text +=
      typeof cell === "string"
        ? `${cell.length}:${cell}`
        : `=${typeof cell === "object" ? JSON.stringify(cell) : cell};`;
  return hash("sha1", text, "base64");
}

/** Shares a file's lines out by a hash of their ids, another at each depth. */
async function split(path: string, depth: number): Promise<string[]> {
  const parts = Array.from({ length: PARTS }, (_, index) => new SpillWriter(`${path}.${index}`));
  for (const part of parts) rmSync(part.path, { force: true });
  for await (const lines of spilledLines(path)) {
    for (const line of lines) {
      let mixed = 0x811c9dc5;
      for (let at = DIGEST_LENGTH, end = line.indexOf("\t"); at < end; at++)
        mixed = Math.imul(mixed ^ line.charCodeAt(at), 0x01000193);
      parts[(Math.imul(mixed ^ (mixed >>> 15), 0x85ebca6b) >>> (26 - 6 * depth)) % PARTS]?.write(line);
    }
  }
  for (const part of parts) part.flush();
  return parts.map((part) => part.path);
}
