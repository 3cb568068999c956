import type { Udf, UdfOptions } from "./contract.ts";

export type { Udf, UdfEvent, UdfOptions } from "./contract.ts";

/** Undefined when no UDF is configured, and then nothing more is imported. */
export async function loadUdf(options: UdfOptions): Promise<Udf | undefined> {
  if (!options.pythonTextTransformGcsPath && !options.javascriptTextTransformGcsPath) return undefined;
  const { startUdf } = await import("./text-udf.ts");
  return startUdf(options);
}
