/** What the worker makes of a recording, and the page shows. */

import { FRAME_SIZE, SAMPLE_RATE } from "../src/constants.js";
import type { Rate } from "../src/rates.js";
import { type Coded, countFrames } from "../src/tokens.js";
import type { SampleFormat } from "../src/wav.js";
import type { Picture } from "./drawing.js";

/** Audio and pictures are held whole, and a phone has little memory. Five minutes, in whole frames as a saved WAV is. */
export const MAX_SECONDS = (Math.ceil((300 * SAMPLE_RATE) / FRAME_SIZE) * FRAME_SIZE) / SAMPLE_RATE;
export const MAX_FILE_BYTES = 250e6;

export type Side = "original" | "decoded";

export interface Track {
  /** Whole frames at 24 kHz. */
  readonly audio: Float32Array;
  readonly spectrogram: Picture;
}

/** A clip's tokens at one bitrate, and their `.lilac` file. */
export interface Coding {
  readonly rate: Rate;
  readonly coded: Coded;
  readonly file: Blob;
}

export interface Clip {
  /** By rising bitrate. The last has all the tokens, and the others a prefix of each frame. */
  readonly codings: readonly Coding[];
  /** A `.lilac` file has none. */
  readonly original?: Track;
  readonly encodingSeconds?: number;
}

/** A coding, decoded. */
export interface Version extends Coding {
  readonly decoded: Track;
  /** The narrowest format in which the decoded audio gives its tokens back, and how many it then fails to give. */
  readonly format: SampleFormat;
  readonly lost: number;
  readonly decodingSeconds: number;
}

export function duration({ codings: [{ coded }] }: Clip): number {
  return coded.samples / SAMPLE_RATE;
}

export function frameCount({ codings: [{ rate, coded }] }: Clip): number {
  return countFrames(rate, coded.samples);
}

export function frameSeconds({ codings: [{ rate }] }: Clip): number {
  return rate.frameSize / SAMPLE_RATE;
}
