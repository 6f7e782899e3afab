/** Tokens to samples. */

import { Tensor } from "onnxruntime-web/wasm";

import { concat } from "./arrays.js";
import { SAMPLE_RATE } from "./constants.js";
import { Fitter } from "./fitting.js";
import { type Graphs, scalar, type State } from "./graphs.js";
import type { Direction } from "./streams.js";
import { checkTokens, type Layout } from "./tokens.js";

export class Decoder implements Direction<Uint8Array, Float32Array> {
  readonly nothing = new Uint8Array();
  readonly Output = Float32Array;
  readonly frame: number;
  readonly lookahead: number;
  private readonly state: State;
  private readonly fitter: Fitter;
  private waiting = this.nothing;
  private frames = 0;
  /** The tokens of the frames that the fill has taken and not yet given back. */
  private queue = this.nothing;

  constructor(
    private readonly graphs: Graphs,
    private readonly layout: Layout,
  ) {
    this.frame = layout.coordinates;
    this.lookahead = graphs.description.decoder_lookahead / SAMPLE_RATE;
    this.state = graphs.newState();
    this.fitter = new Fitter(graphs, this.state);
  }

  check(tokens: Uint8Array): void {
    checkTokens(this.layout, tokens);
  }

  async feed(chunk: Uint8Array, final: boolean): Promise<Float32Array> {
    const { graphs, state } = this;
    const { coordinates, fill_lookahead: lag } = graphs.description;
    this.frames += chunk.length / coordinates;
    this.waiting = concat(Uint8Array, [this.waiting, chunk]);
    // No graph may be asked for an empty result.
    if (!(final ? this.frames : chunk.length && this.frames > lag)) return new Float32Array();

    const tokens = this.tensor(this.waiting);
    const { initial } = await graphs.run("fill", { tokens, final: scalar(final), seed: scalar(0) }, state);
    const queue = concat(Uint8Array, [this.queue, this.waiting]);
    const ready = initial.dims[1] * coordinates;
    [this.waiting, this.queue] = [this.nothing, queue.subarray(ready)];
    const spectrum = await this.fitter.fit({ spectrum: initial, tokens: this.tensor(queue.subarray(0, ready)) });
    const { audio } = await graphs.run("inverse", { spectrum, final: scalar(final) }, state);
    return audio.data as Float32Array;
  }

  private tensor(tokens: Uint8Array): Tensor {
    return new Tensor(BigInt64Array.from(tokens, BigInt), [1, tokens.length / this.frame, this.frame]);
  }
}
