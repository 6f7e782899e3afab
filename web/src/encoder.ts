/** Samples to tokens. */

import { Tensor } from "onnxruntime-web/wasm";

import { concat } from "./arrays.js";
import { LOUDEST_SAMPLE, SAMPLE_RATE } from "./constants.js";
import { LilacError } from "./errors.js";
import { type Graphs, scalar, type State } from "./graphs.js";
import { resized } from "./rates.js";
import type { Direction } from "./streams.js";
import type { Layout } from "./tokens.js";

export class Encoder implements Direction<Float32Array, Uint8Array> {
  readonly nothing = new Float32Array();
  readonly Output = Uint8Array;
  readonly frame: number;
  readonly lookahead: number;
  private readonly state: State;
  private waiting = this.nothing;
  private taken = 0;

  constructor(
    private readonly graphs: Graphs,
    private readonly layout: Layout,
  ) {
    this.frame = graphs.description.frame_size;
    this.lookahead = graphs.description.encoder_lookahead / SAMPLE_RATE;
    this.state = graphs.newState();
  }

  check(audio: Float32Array): void {
    if (!(audio instanceof Float32Array)) throw new LilacError("pass the audio as a Float32Array, mono at 24 kHz");
    const wrong = audio.findIndex((sample) => !(Math.abs(sample) <= LOUDEST_SAMPLE));
    if (wrong >= 0)
      throw new LilacError(`sample ${wrong} is ${audio[wrong]}; samples must be finite, and near -1 to 1`);
  }

  async feed(chunk: Float32Array, final: boolean): Promise<Uint8Array> {
    const { frame_size: frameSize, encoder_lookahead: lead } = this.graphs.description;
    const total = this.taken + this.waiting.length + chunk.length;
    // The graph needs the start of the next frame before it finishes this one.
    const frames = final ? Math.ceil(total / frameSize) : Math.floor((total - lead) / frameSize);
    const size = frames * frameSize + (final ? 0 : lead) - this.taken;
    this.waiting = concat(Float32Array, [this.waiting, chunk]);
    if (frames < 1 || size < 1) return new Uint8Array();

    const audio = new Float32Array(size); // silence pads the last frame
    audio.set(this.waiting.subarray(0, size));
    [this.waiting, this.taken] = [this.waiting.subarray(size), this.taken + size];
    const inputs = { audio: new Tensor(audio, [1, size]), final: scalar(final) };
    const { tokens } = await this.graphs.run(this.graphs.named("encode", this.layout), inputs, this.state);
    const all = Uint8Array.from(tokens.data as BigInt64Array, Number);
    return resized(all, tokens.dims[2], this.layout.coordinates, Uint8Array);
  }
}
