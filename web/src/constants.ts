/** What the package shares with Python and needs before a model is loaded. `lilac export` writes these values. */

import shipped from "../../src/lilac_codec/models/compact/graphs.json" with { type: "json" };

export const SAMPLE_RATE = shipped.sample_rate;
export const FRAME_SIZE = shipped.frame_size;
export const LOUDEST_SAMPLE = shipped.input.loudest_sample;
export const SILENT_POWER = shipped.input.silent_power;
export const OPPOSED_CORRELATION = shipped.input.opposed_correlation;
