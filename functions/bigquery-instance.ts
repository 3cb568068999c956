import { bigQueryFunctionOptions } from "../shared/analytics/options.ts";
import { BigQueryPipeline } from "../shared/analytics/pipeline.ts";
import { fileInstance } from "./file-instance.ts";

export const bigQueryInstance = fileInstance(bigQueryFunctionOptions, (options) => BigQueryPipeline.open(options));
