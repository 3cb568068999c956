import { execFile } from "node:child_process";
import { fileURLToPath } from "node:url";

const MAIN = fileURLToPath(new URL("../cli/main.js", import.meta.url));

export interface Answer<T> {
  readonly code: number;
  readonly json: T;
}

/** Runs the built command line, as an operator would. */
export function spanferry<T>(signal: AbortSignal, config: string, ...words: string[]): Promise<Answer<T>> {
  return new Promise((resolve, reject) => {
    execFile(
      process.execPath,
      [MAIN, ...words, `--config=${config}`, "--json"],
      { signal, maxBuffer: 2 ** 26 },
      (error, stdout) =>
        stdout === ""
          ? reject(error ?? new Error("It printed nothing."))
          : resolve({ code: Number(error?.code ?? 0), json: JSON.parse(stdout) as T }),
    );
  });
}
