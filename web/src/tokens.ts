/** The shape of a model's tokens, and edits of them. */

import { concat } from "./arrays.js";
import { LilacError } from "./errors.js";
import type { Tags } from "./tags.js";

/** Each frame of `frameSize` samples becomes `coordinates` tokens from 0 to `levels - 1`. */
export interface Layout {
  readonly frameSize: number;
  readonly coordinates: number;
  readonly levels: number;
}

/** What gives tokens their meaning. A `Codec` is one. */
export interface Analysis extends Layout {
  /** 16 hexadecimal digits. */
  readonly analysisId: string;
}

/** One clip as a `.lilac` file holds it. */
export interface Coded {
  /** Frame after frame, each with its coordinates in order: the transpose of Python's `[20, frames]`. */
  readonly tokens: Uint8Array;
  /** The true length at 24 kHz, before the last frame was padded. */
  readonly samples: number;
  /** The file's whole flag, which is only passed on. */
  readonly whole?: boolean;
  /** The recording's title, artist and so on, if it has any. */
  readonly tags?: Tags;
}

export function countFrames(layout: Layout, samples: number): number {
  return Math.ceil(samples / layout.frameSize);
}

/** Refuses what is not whole frames of valid tokens, and returns the number of frames. */
export function checkTokens({ coordinates, levels }: Layout, tokens: Uint8Array): number {
  if (!(tokens instanceof Uint8Array)) throw new LilacError("pass the tokens as a Uint8Array, frame after frame");
  if (tokens.length % coordinates) {
    throw new LilacError(`${tokens.length} tokens are not whole frames; pass ${coordinates} for each frame`);
  }
  const wrong = tokens.findIndex((token) => token >= levels);
  if (wrong >= 0) throw new LilacError(`token ${wrong} is ${tokens[wrong]}; pass tokens from 0 to ${levels - 1}`);
  return tokens.length / coordinates;
}

/** The clip without its frames from `start` up to `end`. All other frames keep their tokens. */
export function cut(layout: Layout, clip: Coded, start: number, end: number): Coded {
  const frames = checkTokens(layout, clip.tokens);
  if (!(Number.isInteger(start) && Number.isInteger(end) && start >= 0 && start < end && end <= frames)) {
    throw new LilacError(`cannot cut frames ${start} to ${end}; give whole numbers in order, from 0 to ${frames}`);
  }
  if (end - start === frames) throw new LilacError("the cut leaves nothing of the clip; cut less");
  const { coordinates, frameSize } = layout;
  const parts = [clip.tokens.subarray(0, start * coordinates), clip.tokens.subarray(end * coordinates)];
  const samples = end === frames ? start * frameSize : clip.samples - (end - start) * frameSize;
  return { ...clip, tokens: concat(Uint8Array, parts), samples };
}
