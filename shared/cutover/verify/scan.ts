import { existsSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { isDeepStrictEqual } from "node:util";
import { abreast } from "./abreast.ts";
import type { Progress, TableProgress } from "./progress.ts";
import type { Sides } from "./sides.ts";
import { sizeOf, SpillWriter } from "./spill.ts";
import { Unmatched } from "./unmatched.ts";

export const SAVING = { everyMs: 5000 };

/** Reads both sides of a table to their ends, and leaves the ids that did not match in its file of suspects. */
export async function scanPairing(
  sides: Sides,
  progress: Progress,
  onRows: (rows: number) => void,
): Promise<TableProgress> {
  const { table, columns } = sides.pairing;
  const [waitingPath, suspectsPath] = [progress.pathOf(table.name, "waiting"), progress.pathOf(table.name, "suspects")];
  const saved = progress.of(table.name);
  const isUsable =
    saved &&
    isDeepStrictEqual(saved.columns, columns) &&
    (saved.isScanned ? existsSync(suspectsPath) : sizeOf(waitingPath) >= saved.waitingBytes);
  if (isUsable && saved.isScanned) return saved;
  const start = isUsable ? saved : { after: {}, matched: 0, filtered: 0, waitingBytes: 0 };
  writeFileSync(waitingPath, "", { flag: "a" });
  truncateSync(waitingPath, start.waitingBytes);

  const unmatched = new Unmatched(waitingPath, start.matched);
  const after: TableProgress["after"] = { ...start.after };
  let { filtered } = start;
  const standing = (): Omit<TableProgress, "waitingBytes" | "isScanned"> => ({
    columns,
    after: { ...after },
    matched: unmatched.matched,
    filtered,
  });
  const isResumable = { mysql: true, spanner: true };
  let savedAt = Date.now();
  for await (const [side, batch] of abreast((each) => sides.scan(each, after[each]))) {
    batch.rows.forEach((row, index) => {
      if (row) unmatched.add(side, row, batch.placeOf(index));
      else filtered++;
    });
    after[side] = batch.placeOf(batch.rows.length - 1);
    isResumable[side] = batch.isResumable;
    onRows(batch.rows.length);
    if (Date.now() - savedAt < SAVING.everyMs || !isResumable.mysql || !isResumable.spanner) continue;
    await progress.save(table.name, { ...standing(), waitingBytes: unmatched.save(), isScanned: false });
    savedAt = Date.now();
  }
  rmSync(suspectsPath, { force: true });
  const suspects = new SpillWriter(suspectsPath);
  for await (const suspect of unmatched.suspects()) suspects.write(JSON.stringify(suspect));
  suspects.flush(true);
  const scanned = { ...standing(), waitingBytes: 0, isScanned: true };
  await progress.save(table.name, scanned);
  rmSync(waitingPath);
  return scanned;
}
