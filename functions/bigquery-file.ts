import { fileHandler } from "./file-instance.ts";
import { bigQueryInstance } from "./bigquery-instance.ts";
import type { Handler } from "./serve.ts";

export const handle: Handler = fileHandler(bigQueryInstance);
