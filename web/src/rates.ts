/** A model's bitrates. Each frame of one rate begins with the tokens of every lower rate. */

import { LilacError } from "./errors.js";
import { type Analysis, checkTokens, type Coded, type Layout } from "./tokens.js";

const COUNT_AT = 8; // the byte of a `.lilac` file that holds the count of tokens in a frame

/** One bitrate of a model. A `Codec` is one, and so is each of its `rates`. */
export interface Rate extends Analysis {
  /** Bits a second. */
  readonly bitrate: number;
}

/** The one of `rates` that a `.lilac` file was written at. If there is none, the first, which `readLilac` refuses. */
export function rateOf(rates: readonly Rate[], file: Uint8Array | ArrayBuffer): Rate {
  const bytes = ArrayBuffer.isView(file) ? file : new Uint8Array(file);
  return rates.find(({ coordinates }) => coordinates === bytes[COUNT_AT]) ?? rates[0];
}

/** The clip at a lower rate of the same model: just what encoding at that rate gives. */
export function lower(from: Layout, clip: Coded, to: Layout): Coded {
  checkTokens(from, clip.tokens);
  if (to.coordinates > from.coordinates) {
    throw new LilacError(`cannot raise ${from.coordinates} tokens a frame to ${to.coordinates}; encode at that rate`);
  }
  return { ...clip, tokens: resized(clip.tokens, from.coordinates, to.coordinates, Uint8Array) };
}

/** Frames of `from` tokens as frames of `to`: each is cut short, or padded with -1. */
export function resized<T extends Uint8Array | Int16Array>(
  tokens: Uint8Array,
  from: number,
  to: number,
  Type: new (length: number) => T,
): T {
  const frames = tokens.length / from;
  const result = new Type(frames * to);
  result.fill(-1);
  for (let frame = 0; frame < frames; frame++) {
    result.set(tokens.subarray(frame * from, frame * from + Math.min(from, to)), frame * to);
  }
  return result;
}
