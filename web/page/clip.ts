/** What the worker makes of a recording, and the page shows. */

import { SAMPLE_RATE } from "../src/constants.js";
import { type Analysis, type Coded, countFrames } from "../src/tokens.js";
import type { SampleFormat } from "../src/wav.js";
import type { Picture } from "./drawing.js";

/** Audio and pictures are held whole, and a phone has little memory. */
export const MAX_SECONDS = 300;
export const MAX_FILE_BYTES = 250e6;

export type Side = "original" | "decoded";

export interface Track {
  /** Whole frames at 24 kHz. */
  readonly audio: Float32Array;
  readonly spectrogram: Picture;
}

export interface Clip {
  readonly analysis: Analysis;
  readonly coded: Coded;
  /** A `.lilac` file has none. */
  readonly original?: Track;
  readonly decoded: Track;
  /** The narrowest format in which the decoded audio gives its tokens back, and how many it then fails to give. */
  readonly format: SampleFormat;
  readonly lost: number;
  readonly secondsTaken: { readonly encoding?: number; readonly decoding: number };
}

export function frameCount(clip: Clip): number {
  return countFrames(clip.analysis, clip.coded.samples);
}

export function frameSeconds(clip: Clip): number {
  return clip.analysis.frameSize / SAMPLE_RATE;
}
