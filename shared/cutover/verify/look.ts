// Reads the rows of some suspects again, on both sides.
import { hash } from "node:crypto";
import type { Cell } from "./cells.ts";
import { type Place, type Row, type Side, SIDES } from "./pairing.ts";
import type { Batch, Sides } from "./sides.ts";
import type { Suspect } from "./unmatched.ts";

const MAX_KEPT_ROWS = 16;
const MAX_CELL_LENGTH = 200;

/** The rows that one side has under one id. Only the first few are kept. */
export interface Found {
  count: number;
  readonly rows: Row[];
  readonly places: Place[];
}

export type Sighting = Readonly<Record<Side, Found>>;

export class Look {
  readonly #sides: Sides;
  readonly #sightings = new Map<string, Record<Side, Found>>();
  readonly #wanted: Record<Side, Map<string, Place>> = { mysql: new Map(), spanner: new Map() };
  readonly #tried: Record<Side, Set<string>> = { mysql: new Set(), spanner: new Set() };
  /** The places at which rows of the other side expect their counterparts. */
  readonly #guessed: Record<Side, Set<string>> = { mysql: new Set(), spanner: new Set() };
  readonly #counted: Record<Side, Set<string>> = { mysql: new Set(), spanner: new Set() };

  constructor(sides: Sides, suspects: readonly Suspect[]) {
    this.#sides = sides;
    for (const { id, places } of suspects) {
      this.#sightings.set(id, { mysql: nothing(), spanner: nothing() });
      for (const side of SIDES) this.#want(side, places[side]);
    }
  }

  sightingOf(id: string): Sighting {
    return this.#sightings.get(id) ?? { mysql: nothing(), spanner: nothing() };
  }

  /** Reads the known places, then those at which the rows found there should have counterparts. */
  async byKey(): Promise<void> {
    for (const side of [...SIDES, "mysql"] as const) {
      const places = [...this.#wanted[side].values()];
      this.#wanted[side].clear();
      if (this.#sides.pairing.lookup[side] === "none") continue;
      for await (const batch of this.#sides.find(side, places)) this.#take(side, batch);
    }
  }

  /** The sides on which no key is sure to have found the rows of this id. */
  unsureOf(id: string): Side[] {
    const sighting = this.sightingOf(id);
    const rows = [...sighting.mysql.rows, ...sighting.spanner.rows];
    // A row that could not be carried across has an id of its own, which nothing else can have.
    const mayHaveTwin = rows.length > 0 && !id.startsWith("{");
    return SIDES.filter((side) => {
      const lookup = this.#sides.pairing.lookup[side];
      return lookup === "none" || (lookup === "likely" && mayHaveTwin && sighting[side].count === 0);
    });
  }

  /**
   * The sides that may have more rows of this id than its places lead to, because the scan keeps one place for equal
   * rows and none for a row that matched. Unless `isStrict`, a row that its counterpart leads to is taken to be alone.
   */
  mayRepeat({ id, counts }: Suspect, isStrict: boolean): Side[] {
    const sighting = this.sightingOf(id);
    return SIDES.filter((side) => {
      const { count, places } = sighting[side];
      if (counts[side] > Math.max(1, count)) return true;
      const hasSurplus =
        counts[side] > counts[otherThan(side)] && count > 0 && count <= sighting[otherThan(side)].count;
      const isLedTo = places.every((place) => this.#guessed[side].has(place.join()));
      return hasSurplus && (!isLedTo || (isStrict && this.#sides.pairing.lookup[side] === "likely"));
    });
  }

  /** Reads a whole side, for the rows of the ids given. */
  async byScan(side: Side, ids: ReadonlySet<string>): Promise<void> {
    for (const [id, sighting] of this.#sightings) if (ids.has(id)) sighting[side] = nothing();
    for await (const batch of this.#sides.scan(side)) this.#take(side, batch, ids);
  }

  #want(side: Side, places: readonly Place[]): void {
    for (const place of places) {
      const text = JSON.stringify(place);
      if (!this.#tried[side].has(text)) this.#wanted[side].set(text, place);
      this.#tried[side].add(text);
    }
  }

  #take(side: Side, batch: Batch, scanningFor?: ReadonlySet<string>): void {
    batch.rows.forEach((row, index) => {
      const found = row && (scanningFor?.has(row.id) ?? true) ? this.#sightings.get(row.id)?.[side] : undefined;
      if (!row || !found) return;
      const place = batch.placeOf(index);
      // Under a collation, two spellings of a key can lead to one row.
      if (!scanningFor && this.#counted[side].size === this.#counted[side].add(JSON.stringify(place)).size) return;
      if (++found.count > MAX_KEPT_ROWS) return;
      found.rows.push({ ...row, cells: row.cells.map(shortened) });
      found.places.push(place);
      if (scanningFor) return;
      const guesses = batch.counterpartsOf(index, row);
      for (const guess of guesses) this.#guessed[otherThan(side)].add(guess.join());
      this.#want(otherThan(side), guesses);
    });
  }
}

function otherThan(side: Side): Side {
  return side === "mysql" ? "spanner" : "mysql";
}

function nothing(): Found {
  return { count: 0, rows: [], places: [] };
}

/** A long value is known by its start and a digest of the whole. */
function shortened(cell: Cell): Cell {
  const text = Array.isArray(cell) ? JSON.stringify(cell) : cell;
  if (typeof text !== "string" || text.length <= MAX_CELL_LENGTH) return cell;
  const start = structuredClone(text.slice(0, MAX_CELL_LENGTH).toWellFormed());
  return `${start}… (${text.length} characters, digest ${hash("sha1", text).slice(0, 16)})`;
}
