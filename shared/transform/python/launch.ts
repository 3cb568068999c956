import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";

export function defaultInterpreter(): string {
  return process.env.PYTHON || "python3";
}

/** The interpreter's arguments for a host, which is named by its path below shared/transform/. */
export function hostArguments(path: string): string[] {
  // The compiler does not copy Python files, so the build in dist/ uses the ones beside the source.
  const besideSource = new URL(`../${path}`, import.meta.url);
  const fromBuild = new URL(`../../../../shared/transform/${path}`, import.meta.url);
  // -B, since the package's folder is not ours to write bytecode to.
  return ["-B", fileURLToPath(existsSync(besideSource) ? besideSource : fromBuild)];
}
