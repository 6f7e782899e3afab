/** The odds of each token, from the tokens before it in its chunk. docs/format.md is the specification. */

import base from "../../src/lilac_codec/bitstream/tables/base.json" with { type: "json" };
import extra from "../../src/lilac_codec/bitstream/tables/extra.json" with { type: "json" };
import type { Analysis } from "./tokens.js";

export const CHUNK_FRAMES = 32;
export const LEVELS = 16;
const PAST = 3;
const FREQUENCIES = [1 << 15];
while (FREQUENCIES.length < 256) FREQUENCIES.push(Math.max(1, (FREQUENCIES[FREQUENCIES.length - 1] * 245) >> 8));

type Stored = Omit<typeof base, "after"> & { readonly after: readonly string[] };
/** Each says which tokens it serves. Files depend on a released table, so it may never change. */
const STORED: Record<string, Stored> = { base, extra };

/** Is given a token's place in its frame and its 17 cumulative frequencies, and returns the token. */
export type Choose = (index: number, edges: readonly number[]) => number;

/** The network for a frame's tokens from `first` on. All its numbers are integers. */
class Stage {
  private readonly table: Record<keyof Stored["tables"], Int8Array>;

  constructor(private readonly stored: Stored) {
    const decoded = Object.entries(stored.tables).map(([name, text]) => {
      return [name, Int8Array.from(atob(text), (letter) => letter.charCodeAt(0))] as const;
    });
    this.table = Object.fromEntries(decoded) as typeof this.table;
  }

  /** What later frames know of a frame. */
  summarise(frame: Uint8Array): Int32Array {
    const sum = Int32Array.from(this.table.summary_bias);
    for (let index = 0; index < this.end(frame); index++)
      addRow(sum, this.table.summary, LEVELS * index + frame[index]);
    return active(sum);
  }

  /** Fills in its part of `frame`, which follows the frames that have these `summaries` in its chunk. */
  predict(summaries: readonly Int32Array[], frame: Uint8Array, choose: Choose): void {
    const { table } = this;
    const { first, group } = this.stored;
    const [width, before] = [table.summary_bias.length, summaries.length];
    const inputs = new Int32Array((PAST + 1) * width);
    for (let age = 1; age <= Math.min(PAST, before); age++) inputs.set(summaries[before - age], (age - 1) * width);
    const mean = inputs.subarray(PAST * width);
    for (const summary of summaries) addRow(mean, summary, 0);
    for (let i = 0; i < width; i++) mean[i] = Math.floor(mean[i] / Math.max(before, 1));

    const contextWidth = table.context_bias.length / CHUNK_FRAMES;
    const context = layer(table.context, row(table.context_bias, contextWidth, before), inputs);
    const state = layer(table.hidden, table.hidden_bias, active(context));
    const hidden = new Int32Array(state.length);
    for (let index = 0; index < this.end(frame); index++) {
      if (index >= first) {
        if ((index - first) % group === 0) active(state, hidden);
        const heads = row(table.heads, LEVELS * state.length, index - first);
        const scores = layer(heads, row(table.heads_bias, LEVELS, index - first), hidden);
        const [best, edges] = [Math.max(...scores), [0]];
        for (const score of scores) edges.push(edges[edges.length - 1] + FREQUENCIES[Math.min(best - score, 255)]);
        frame[index] = choose(index, edges);
      }
      addRow(state, table.known, LEVELS * index + frame[index]);
    }
  }

  private end(frame: Uint8Array): number {
    return Math.min(frame.length, this.stored.first + this.table.heads_bias.length / LEVELS);
  }
}

const stages = new Map<Stored, Stage>();

function tablesOf({ analysisId, frameSize, coordinates, levels }: Analysis): readonly Stored[] {
  const last = Object.values(STORED).find((each) => each.analysis === analysisId && each.counts.includes(coordinates));
  return last && frameSize === 2560 && levels === LEVELS ? [...last.after.map((name) => STORED[name]), last] : [];
}

export function hasPredictor(analysis: Analysis): boolean {
  return tablesOf(analysis).length > 0;
}

/** Follows one chunk. */
export class Predictor {
  private readonly parts: { stage: Stage; summaries: Int32Array[] }[];

  constructor(analysis: Analysis) {
    this.parts = tablesOf(analysis).map((stored) => {
      const stage = stages.get(stored) ?? new Stage(stored);
      stages.set(stored, stage);
      return { stage, summaries: [] };
    });
  }

  /** Fills in the next frame. */
  predict(frame: Uint8Array, choose: Choose): void {
    for (const { stage, summaries } of this.parts) stage.predict(summaries, frame, choose);
  }

  /** Moves on, past this frame. */
  hear(frame: Uint8Array): void {
    for (const { stage, summaries } of this.parts) summaries.push(stage.summarise(frame));
  }
}

function row(table: Int8Array, width: number, index: number): Int8Array {
  return table.subarray(index * width, (index + 1) * width);
}

function addRow(sum: Int32Array, table: Int8Array | Int32Array, index: number): void {
  for (let i = 0, at = index * sum.length; i < sum.length; i++) sum[i] += table[at++];
}

function active(values: Int32Array, result = values): Int32Array {
  for (let i = 0; i < values.length; i++) result[i] = Math.min(Math.max(values[i], 0), 255);
  return result;
}

function layer(weights: Int8Array, bias: Int8Array, inputs: Int32Array): Int32Array {
  const outputs = new Int32Array(bias.length);
  for (let output = 0, at = 0; output < bias.length; output++, at += inputs.length) {
    let sum = 0;
    for (let i = 0; i < inputs.length; i++) sum = (sum + Math.imul(weights[at + i], inputs[i])) | 0;
    outputs[output] = (sum >> 7) + bias[output];
  }
  return outputs;
}
