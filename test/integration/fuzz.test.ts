import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { promisify } from "node:util";

const RUNS = 2000;
const LIMITS = { heapMegabytes: 256, processMegabytes: 700, seconds: 100 };

describe("our own parsers, fuzzed", function () {
  this.timeout(1000 * (LIMITS.seconds + 10));

  for (const target of ["avro", "jsonLines", "deadLetters", "overrideStrings", "overridesFile"]) {
    it(`read or refuse every mutation of ${target}, in bounded time and memory`, async () => {
      const node = [`--max-old-space-size=${LIMITS.heapMegabytes}`, "--import=tsx/esm"];
      const args = [...node, "test/support/fuzz.ts", target, "1", String(RUNS)];
      const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: 1000 * LIMITS.seconds }).catch(
        ({ signal, stderr }) => assert.fail(`It ended with ${signal ?? "an error"} after input ${stderr.slice(-1500)}`),
      );
      const { accepted, refused, peakMegabytes } = JSON.parse(stdout);
      // Mutations that were all refused, or all harmless, would have tried little.
      assert.ok(accepted > RUNS / 100 && refused > RUNS / 100, stdout);
      assert.ok(peakMegabytes < LIMITS.processMegabytes, stdout);
    });
  }
});
