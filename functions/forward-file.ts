import { fileHandler } from "./file-instance.ts";
import { forwardInstance } from "./forward-instance.ts";
import type { Handler } from "./serve.ts";

export const handle: Handler = fileHandler(forwardInstance);
