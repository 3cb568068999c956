import { existsSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { isDeepStrictEqual } from "node:util";
import { type Side, SIDES } from "./pairing.ts";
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
  const streams = SIDES.map((side) => ({
    side,
    batches: sides.scan(side, after[side]),
    rows: 0,
    isResumable: true,
    hasEnded: false,
  }));
  const standing = (): Omit<TableProgress, "waitingBytes" | "isScanned"> => ({
    columns,
    after: { ...after },
    matched: unmatched.matched,
    filtered,
  });
  try {
    for (let savedAt = Date.now(); ;) {
      // The side that is behind goes next, so that rows meet their twins soon.
      const [stream] = streams.filter(({ hasEnded }) => !hasEnded).sort((a, b) => a.rows - b.rows);
      if (!stream) break;
      const side: Side = stream.side;
      const { value: batch, done } = await stream.batches.next();
      stream.hasEnded = done === true;
      if (done) continue;
      batch.rows.forEach((row, index) => {
        if (row) unmatched.add(side, row, () => batch.placeOf(index));
      });
      const kept = batch.rows.filter(Boolean).length;
      stream.rows += kept;
      filtered += batch.rows.length - kept;
      after[side] = batch.placeOf(batch.rows.length - 1);
      stream.isResumable = batch.isResumable;
      onRows(batch.rows.length);
      if (Date.now() - savedAt < SAVING.everyMs || !streams.every(({ isResumable }) => isResumable)) continue;
      await progress.save(table.name, { ...standing(), waitingBytes: unmatched.save(), isScanned: false });
      savedAt = Date.now();
    }
  } finally {
    await Promise.all(streams.map(({ batches }) => batches.return(undefined)));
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
