/** Whole clips and streams, through one loaded model. */

import { Decoder } from "./decoder.js";
import { Encoder } from "./encoder.js";
import { Graphs, type LoadOptions } from "./graphs.js";
import { codeClip, openStream, type RunOptions, type Stream } from "./streams.js";
import type { Analysis } from "./tokens.js";

/** `folder` is the address of the files that `lilac export` wrote. */
export async function load(folder: string | URL, options: LoadOptions = {}): Promise<Codec> {
  return new Codec(await Graphs.load(folder, options));
}

/** Audio is mono at 24 kHz, and tokens lie frame after frame. It computes on the caller's thread: best a worker's. */
export class Codec implements Analysis {
  readonly analysisId: string;
  readonly frameSize: number;
  readonly coordinates: number;
  readonly levels: number;

  constructor(private readonly graphs: Graphs) {
    const { description } = graphs;
    this.analysisId = description.analysis_id;
    this.frameSize = description.frame_size;
    this.coordinates = description.coordinates;
    this.levels = description.levels;
  }

  /** Silence pads the last frame. */
  encode(audio: Float32Array, options?: RunOptions): Promise<Uint8Array> {
    return codeClip(new Encoder(this.graphs), audio, options);
  }

  /** Whole frames, which `encode` turns into these very tokens. */
  decode(tokens: Uint8Array, options?: RunOptions): Promise<Float32Array> {
    return codeClip(new Decoder(this.graphs, this), tokens, options);
  }

  streamEncoder(): Stream<Float32Array, Uint8Array> {
    return openStream(new Encoder(this.graphs));
  }

  streamDecoder(): Stream<Uint8Array, Float32Array> {
    return openStream(new Decoder(this.graphs, this));
  }
}
