/** Whole clips and streams, through one loaded model. */

import { SAMPLE_RATE } from "./constants.js";
import { Decoder } from "./decoder.js";
import { Encoder } from "./encoder.js";
import { LilacError } from "./errors.js";
import { type Description, Graphs, type LoadOptions } from "./graphs.js";
import type { Rate } from "./rates.js";
import { codeClip, openStream, type RunOptions, type Stream } from "./streams.js";

/** `folder` is the address of the files that `lilac export` wrote. */
export async function load(folder: string | URL, options: LoadOptions = {}): Promise<Codec> {
  const graphs = await Graphs.load(folder, options);
  const codec = new Codec(graphs, options.bitrate);
  await graphs.open(codec);
  return codec;
}

/**
 * One model at one bitrate. Audio is mono at 24 kHz, and tokens lie frame after frame.
 * It computes on the caller's thread: best a worker's.
 */
export class Codec implements Rate {
  readonly bitrate: number;
  readonly analysisId: string;
  readonly frameSize: number;
  readonly coordinates: number;
  readonly levels: number;
  /** All the model's rates, rising. They are plain objects, which a worker can post. */
  readonly rates: readonly Rate[];
  readonly bitrates: readonly number[];

  constructor(
    private readonly graphs: Graphs,
    bitrate?: number,
  ) {
    this.rates = ratesOf(graphs.description);
    this.bitrates = this.rates.map((rate) => rate.bitrate);
    const rate = this.rates.find((each) => bitrate === undefined || each.bitrate === bitrate);
    if (!rate) {
      throw new LilacError(`this model has no bitrate ${JSON.stringify(bitrate)}; pass ${this.bitrates.join(", ")}`);
    }
    this.bitrate = rate.bitrate;
    this.analysisId = rate.analysisId;
    this.frameSize = rate.frameSize;
    this.coordinates = rate.coordinates;
    this.levels = rate.levels;
  }

  /** The same model at another of its `bitrates`. Nothing is downloaded again. */
  at(bitrate: number): Codec {
    return new Codec(this.graphs, bitrate);
  }

  /** Silence pads the last frame. */
  encode(audio: Float32Array, options?: RunOptions): Promise<Uint8Array> {
    return codeClip(new Encoder(this.graphs, this), audio, options);
  }

  /** Whole frames, which `encode` turns into these very tokens. */
  decode(tokens: Uint8Array, options?: RunOptions): Promise<Float32Array> {
    return codeClip(new Decoder(this.graphs, this), tokens, options);
  }

  streamEncoder(): Stream<Float32Array, Uint8Array> {
    return openStream(new Encoder(this.graphs, this));
  }

  streamDecoder(): Stream<Uint8Array, Float32Array> {
    return openStream(new Decoder(this.graphs, this));
  }
}

function ratesOf(description: Description): Rate[] {
  const { frame_size: frameSize, levels } = description;
  return (description.rates ?? [description]).map(({ coordinates, analysis_id: analysisId }) => {
    const bitrate = (SAMPLE_RATE / frameSize) * coordinates * Math.log2(levels);
    return { bitrate, analysisId, frameSize, coordinates, levels };
  });
}
