/** Coding a chunk at a time. A whole clip is a stream too, so both run this code. */

import { concat } from "./arrays.js";
import { LilacError } from "./errors.js";

// Long input goes in pieces, which bounds memory and the wait for a stop.
const PIECE_FRAMES = 32;

type Data = Uint8Array | Float32Array;

export interface RunOptions {
  /** Stops the work, which then rejects with the signal's reason. */
  readonly signal?: AbortSignal;
  /** From 0 to 1. */
  readonly onProgress?: (done: number) => void;
}

/** One stream in one direction. Each call resolves to the output that is ready, which may be empty. */
export interface Stream<Input, Output> {
  /** How many seconds of input must follow a frame before its output comes. */
  readonly lookahead: number;
  /** The chunk may be reused at once, and the next may be pushed without waiting. A refused chunk does no harm. */
  push(chunk: Input): Promise<Output>;
  /** Ends the stream. */
  flush(): Promise<Output>;
}

/** Encoding or decoding, with the state of one stream. */
export interface Direction<Input, Output> {
  readonly lookahead: number;
  /** The input's length for one frame. */
  readonly frame: number;
  readonly nothing: Input;
  readonly Output: new (length: number) => Output;
  check(chunk: Input): void;
  feed(chunk: Input, final: boolean): Promise<Output>;
}

export async function codeClip<Input extends Data, Output extends Data>(
  direction: Direction<Input, Output>,
  clip: Input,
  options?: RunOptions,
): Promise<Output> {
  direction.check(clip);
  return feedPieces(direction, clip, true, options);
}

export function openStream<Input extends Data, Output extends Data>(
  direction: Direction<Input, Output>,
): Stream<Input, Output> {
  let previous: Promise<unknown> = Promise.resolve();
  let flushed = false;
  const feed = async (chunk: Input, final: boolean) => {
    if (flushed) throw new LilacError("this stream was flushed; ask the codec for a new one");
    direction.check(chunk);
    flushed = final;
    const copy = chunk.slice() as Input;
    const output = previous.then(() => feedPieces(direction, copy, final));
    previous = output;
    return output;
  };
  return {
    lookahead: direction.lookahead,
    push: (chunk) => feed(chunk, false),
    flush: () => feed(direction.nothing, true),
  };
}

async function feedPieces<Input extends Data, Output extends Data>(
  direction: Direction<Input, Output>,
  chunk: Input,
  final: boolean,
  { signal, onProgress }: RunOptions = {},
): Promise<Output> {
  const size = PIECE_FRAMES * direction.frame;
  const pieces = Math.max(Math.ceil(chunk.length / size), 1);
  const outputs: Output[] = [];
  onProgress?.(0);
  for (let index = 1; index <= pieces; index++) {
    if (signal ?? onProgress) await nextTask();
    signal?.throwIfAborted();
    const piece = chunk.subarray((index - 1) * size, index * size) as Input;
    outputs.push(await direction.feed(piece, final && index === pieces));
    onProgress?.(index / pieces);
  }
  return concat(direction.Output, outputs);
}

/** Lets events in, which the runtime's promises never do. A timer would be throttled in a hidden tab. */
async function nextTask(): Promise<void> {
  const { port1, port2 } = new MessageChannel();
  await new Promise((resolve) => {
    port1.onmessage = resolve;
    port2.postMessage(null);
  });
  port1.close();
}
