/** The decoder's one loop on values, as in `models/fitting.py`: project many frames at once, and search one that misfits. */

import { Tensor } from "onnxruntime-web/wasm";

import { concat } from "./arrays.js";
import { type Graphs, scalar, type State } from "./graphs.js";
import type { Layout } from "./tokens.js";

/** `[1, frames, ...]` each. */
interface Frames {
  readonly spectrum: Tensor;
  readonly tokens: Tensor;
}

export class Fitter {
  /** Each frame has one round of the search. A hard one borrows more from those that follow. */
  private owed = 0;

  constructor(
    private readonly graphs: Graphs,
    private readonly layout: Layout,
    private readonly state: State,
  ) {}

  /** Spectra near those given that encode as the tokens, and that 16 bits hold. */
  async fit(initial: Frames): Promise<Tensor> {
    const { dims } = initial.spectrum;
    const pieces: Float32Array[] = [];
    // Work beyond the next misfit is thrown away, so a span is at most twice what the last one achieved.
    for (let start = 0, span = dims[1]; start < dims[1]; start += span, span *= 2) {
      const ahead = slice(initial, start, Math.min(start + span, dims[1]));
      const trial = { ...this.state };
      const { spectrum, misfits } = await this.project(ahead, trial);
      const fitting = [...(misfits.data as Uint8Array), 1].findIndex(Boolean);
      this.owed = Math.max(this.owed - fitting, 0);
      if (fitting === misfits.size) {
        pieces.push(spectrum.data as Float32Array);
        Object.assign(this.state, trial);
        continue;
      }
      if (fitting)
        pieces.push((await this.project(slice(ahead, 0, fitting), this.state)).spectrum.data as Float32Array);
      span = fitting + 1;
      pieces.push(await this.search(slice({ spectrum, tokens: ahead.tokens }, fitting, span)));
    }
    return new Tensor(concat(Float32Array, pieces), dims);
  }

  private project({ spectrum, tokens }: Frames, state: State) {
    return this.graphs.run(this.graphs.named("project", this.layout), { initial: spectrum, tokens }, state);
  }

  /** Every round starts from the state before the frame. */
  private async search({ spectrum: frame, tokens }: Frames): Promise<Float32Array> {
    const { most_rounds, most_owed } = this.graphs.description;
    const improve = this.graphs.named("improve", this.layout);
    for (let round = 0; ; round++) {
      const trial = { ...this.state };
      const { improved, done } = await this.graphs.run(improve, { frame, tokens, round: scalar(round) }, trial);
      frame = improved;
      if (done.data[0] || round + 1 >= most_rounds || this.owed + round >= most_owed) {
        Object.assign(this.state, trial);
        this.owed += round;
        return frame.data as Float32Array;
      }
    }
  }
}

function slice({ spectrum, tokens }: Frames, start: number, end: number): Frames {
  const part = ({ data, dims, size }: Tensor) => {
    const frame = size / dims[1];
    const values = (data as Float32Array | BigInt64Array).subarray(start * frame, end * frame);
    return new Tensor(values, [1, end - start, ...dims.slice(2)]);
  };
  return { spectrum: part(spectrum), tokens: part(tokens) };
}
