/** The work that the page gives its worker. */

import { concat } from "../src/arrays.js";
import { checkDuration } from "../src/audio.js";
import {
  type Codec,
  type Coded,
  countFrames,
  cut,
  LilacError,
  load,
  type Note,
  readLilac,
  roundTo16Bits,
  SAMPLE_RATE,
  trueLength,
} from "../src/index.js";
import { type Clip, MAX_SECONDS } from "./clip.js";
import { spectrograms } from "./spectrogram.js";

export interface Progress {
  readonly step: "Loading" | "Reading" | "Encoding" | "Decoding" | "Checking" | "Cycled";
  /** Of this step, from 0 to 1. */
  readonly done: number;
  /** After a cycle: the tokens that differ from the first ones. */
  readonly changed?: number;
}

export interface Job {
  readonly signal: AbortSignal;
  readonly report: (progress: Progress) => void;
}

let loading: Promise<Codec> | undefined;
const waiting = new Set<Job>();

export const jobs = {
  async load(job: Job): Promise<void> {
    await loaded(job);
  },

  async encode(job: Job, audio: Float32Array, note: Note): Promise<Clip> {
    const codec = await loaded(job);
    const [tokens, encoding] = await timed(() => codec.encode(audio, during(job, "Encoding")));
    const coded = { tokens, samples: trueLength(codec, audio.length, note), whole: note.whole };
    const original = new Float32Array(countFrames(codec, audio.length) * codec.frameSize);
    original.set(audio);
    return decode(job, codec, coded, original, encoding);
  },

  async open(job: Job, file: Blob): Promise<Clip> {
    const codec = await loaded(job);
    const coded = readLilac(codec, new Uint8Array(await file.arrayBuffer()));
    checkDuration(coded.samples / SAMPLE_RATE, MAX_SECONDS);
    return decode(job, codec, coded);
  },

  /** The original loses the same span, so that the two stay in step. */
  async cut(job: Job, coded: Coded, original: Float32Array | undefined, start: number, end: number): Promise<Clip> {
    const codec = await loaded(job);
    const kept = original && [original.subarray(0, start * codec.frameSize), original.subarray(end * codec.frameSize)];
    return decode(job, codec, cut(codec, coded, start, end), kept && concat(Float32Array, kept));
  },

  /** Each cycle starts from the tokens of the one before. */
  async cycle(job: Job, first: Uint8Array, cycles: number): Promise<void> {
    const codec = await loaded(job);
    let tokens = first;
    for (let cycle = 1; cycle <= cycles; cycle++) {
      const audio = await codec.decode(tokens, { signal: job.signal });
      tokens = await codec.encode(roundTo16Bits(audio), { signal: job.signal });
      job.report({ step: "Cycled", done: cycle / cycles, changed: differences(first, tokens) });
    }
  },
};

/** All jobs share one download. If it fails, the next job tries again. */
async function loaded(job: Job): Promise<Codec> {
  waiting.add(job);
  loading ??= load(new URL("model/", location.href), {
    wasm: new URL("ort-wasm-simd-threaded.wasm", location.href),
    onProgress: (done) => waiting.forEach(({ report }) => report({ step: "Loading", done })),
  });
  try {
    return await loading;
  } catch (error) {
    loading = undefined;
    throw error;
  } finally {
    waiting.delete(job);
  }
}

/** Like `lilac decode`, it encodes the samples again, and widens their format if 16 bits lose a token. */
async function decode(job: Job, codec: Codec, coded: Coded, original?: Float32Array, encoding?: number): Promise<Clip> {
  if (!coded.samples) throw new LilacError("holds no sound; try another");
  const [floats, decoding] = await timed(() => codec.decode(coded.tokens, during(job, "Decoding")));
  const lostIn = async (audio: Float32Array) =>
    differences(coded.tokens, await codec.encode(audio, during(job, "Checking")));
  const rounded = roundTo16Bits(floats);
  const wide = (await lostIn(rounded)) > 0;
  const audio = wide ? floats : rounded;
  const pictures = spectrograms(original ? [audio, original] : [audio]);
  const { analysisId, frameSize, coordinates, levels } = codec;
  return {
    analysis: { analysisId, frameSize, coordinates, levels },
    coded,
    original: original && { audio: original, spectrogram: pictures[1] },
    decoded: { audio, spectrogram: pictures[0] },
    format: wide ? "float32" : "int16",
    lost: wide ? await lostIn(floats) : 0,
    secondsTaken: { encoding, decoding },
  };
}

function during({ signal, report }: Job, step: Progress["step"]) {
  return { signal, onProgress: (done: number) => report({ step, done }) };
}

async function timed<T>(work: () => Promise<T>): Promise<[T, number]> {
  const start = performance.now();
  return [await work(), (performance.now() - start) / 1000];
}

function differences(wanted: Uint8Array, found: Uint8Array): number {
  return wanted.filter((token, at) => token !== found[at]).length;
}
