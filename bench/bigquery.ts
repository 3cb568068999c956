import { join } from "node:path";
import { startBigQuery } from "../cli/local/bigquery.ts";
import { expectCount, type Figure, type Finished, median, repeat, runProcess } from "./measure.ts";
import { writeOrders } from "./orders.ts";

const EVENTS = 200_000;

/** Tables are made on the emulator. It takes rows far too slowly to be given these. */
export async function* speedAndMemory(scratch: string): AsyncIterable<Figure> {
  const emulator = await startBigQuery();
  process.env.BIGQUERY_EMULATOR_HOST = emulator.hosts;
  const stage = async (times: number, events: number): Promise<Finished[]> => {
    const args = [await writeOrders(scratch, events), `--deadLetterQueueDirectory=${join(scratch, "bigquery")}`];
    const runs = await repeat(times, () => runProcess("bench/discard-appends.js", args));
    for (const { output } of runs) expectCount("Rows in append requests", output.rows, events);
    return runs;
  };
  try {
    const runs = await stage(3, EVENTS);
    const rate = median(runs.map(({ output }) => EVENTS / (output.cpuSeconds ?? NaN)));
    yield { name: "File to encoded append requests", value: rate, unit: "/CPU-s", target: { atLeast: 50_000 } };
    yield { name: "Bytes sent for each event", value: (runs[0]?.output.bytes ?? NaN) / EVENTS, unit: "B" };
    const small = median(runs.map((run) => run.peakMegabytes));
    const large = median((await stage(1, 10 * EVENTS)).map((run) => run.peakMegabytes));
    yield { name: "Peak memory, 200,000 events", value: small, unit: "MB" };
    yield { name: "Peak memory, 2,000,000 events", value: large, unit: "MB" };
    yield { name: "Memory at ten times the input", value: large / small, unit: "x", target: { atMost: 1.25 } };
  } finally {
    await emulator.stop();
  }
}
