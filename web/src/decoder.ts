/** Tokens to samples. */

import { Tensor } from "onnxruntime-web/wasm";

import { concat } from "./arrays.js";
import { SAMPLE_RATE } from "./constants.js";
import { Fitter } from "./fitting.js";
import { type Graphs, scalar, type State } from "./graphs.js";
import { resized } from "./rates.js";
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
    this.fitter = new Fitter(graphs, layout, this.state);
  }

  check(tokens: Uint8Array): void {
    checkTokens(this.layout, tokens);
  }

  async feed(chunk: Uint8Array, final: boolean): Promise<Float32Array> {
    const { graphs, layout, state } = this;
    const [{ coordinates }, { fill_lookahead: lag }] = [layout, graphs.description];
    await graphs.open(layout); // a live stream has time now, and none when a frame first needs the search
    this.frames += chunk.length / coordinates;
    this.waiting = concat(Uint8Array, [this.waiting, chunk]);
    // No graph may be asked for an empty result.
    if (!(final ? this.frames : chunk.length && this.frames > lag)) return new Float32Array();

    const inputs = { tokens: this.tensor(this.waiting), final: scalar(final), seed: scalar(0) };
    const { initial } = await graphs.run(graphs.named("fill", layout), inputs, state);
    const queue = concat(Uint8Array, [this.queue, this.waiting]);
    const ready = initial.dims[1] * coordinates;
    [this.waiting, this.queue] = [this.nothing, queue.subarray(ready)];
    const spectrum = await this.fitter.fit({ spectrum: initial, tokens: this.tensor(queue.subarray(0, ready)) });
    const { audio } = await graphs.run("inverse", { spectrum, final: scalar(final) }, state);
    return audio.data as Float32Array;
  }

  private tensor(tokens: Uint8Array): Tensor {
    const width = this.graphs.width(this.layout);
    const padded = BigInt64Array.from(resized(tokens, this.frame, width, Int16Array), BigInt);
    return new Tensor(padded, [1, tokens.length / this.frame, width]);
  }
}
