import { forwardFunctionOptions } from "../shared/forward/options.ts";
import { ForwardPipeline } from "../shared/forward/pipeline.ts";
import { fileInstance } from "./file-instance.ts";

export const forwardInstance = fileInstance(forwardFunctionOptions, (options) => ForwardPipeline.open(options));
