/** The work that the page gives its worker. */

import { concat } from "../src/arrays.js";
import {
  type Codec,
  type Coded,
  countFrames,
  cut,
  LilacError,
  load,
  lower,
  type Note,
  type Rate,
  rateOf,
  readLilac,
  roundTo16Bits,
  trueLength,
  writeLilac,
} from "../src/index.js";
import { type Clip, type Coding, MAX_SECONDS, type Version } from "./clip.js";
import { spectrogram } from "./spectrogram.js";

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

/** ONNX Runtime never starts a second time, so only another worker can try again. */
export class LoadError extends Error {}

let loading: Promise<Codec> | undefined;
const waiting = new Set<Job>();

export const jobs = {
  async load(job: Job): Promise<void> {
    await loaded(job);
  },

  /** Once, at the highest bitrate. */
  async encode(job: Job, audio: Float32Array, note: Note): Promise<Clip> {
    const model = await loaded(job);
    const codec = model.at(Math.max(...model.bitrates));
    const [tokens, encodingSeconds] = await timed(() => codec.encode(audio, during(job, "Encoding")));
    const coded = { ...note, tokens, samples: trueLength(codec, audio.length, note) };
    const original = new Float32Array(countFrames(codec, audio.length) * codec.frameSize);
    original.set(audio);
    return { ...clipOf(codec.rates, codec, coded, original), encodingSeconds };
  },

  async open(job: Job, file: Blob): Promise<Clip> {
    const { rates } = await loaded(job);
    const bytes = new Uint8Array(await file.arrayBuffer());
    const rate = rateOf(rates, bytes);
    return clipOf(rates, rate, readLilac(rate, bytes, { maxSeconds: MAX_SECONDS }));
  },

  /** The original loses the same span, so that the two stay in step. */
  async cut(
    job: Job,
    { rate, coded }: Coding,
    original: Float32Array | undefined,
    start: number,
    end: number,
  ): Promise<Clip> {
    const { rates } = await loaded(job);
    const kept = original && [original.subarray(0, start * rate.frameSize), original.subarray(end * rate.frameSize)];
    return clipOf(rates, rate, cut(rate, coded, start, end), kept && concat(Float32Array, kept));
  },

  /** Like `lilac decode`, it encodes the samples again, and widens their format if 16 bits lose a token. */
  async decode(job: Job, coding: Coding, loudest?: number): Promise<Version> {
    const [codec, { tokens }] = [(await loaded(job)).at(coding.rate.bitrate), coding.coded];
    const [floats, decodingSeconds] = await timed(() => codec.decode(tokens, during(job, "Decoding")));
    const lostIn = async (audio: Float32Array) =>
      differences(tokens, await codec.encode(audio, during(job, "Checking")));
    const rounded = roundTo16Bits(floats);
    const wide = (await lostIn(rounded)) > 0;
    const audio = wide ? floats : rounded;
    return {
      ...coding,
      decoded: { audio, spectrogram: spectrogram(audio, loudest) },
      format: wide ? "float32" : "int16",
      lost: wide ? await lostIn(floats) : 0,
      decodingSeconds,
    };
  },

  /** Each cycle starts from the tokens of the one before. */
  async cycle(job: Job, bitrate: number, first: Uint8Array, cycles: number): Promise<void> {
    const codec = (await loaded(job)).at(bitrate);
    let tokens = first;
    for (let cycle = 1; cycle <= cycles; cycle++) {
      const audio = await codec.decode(tokens, { signal: job.signal });
      tokens = await codec.encode(roundTo16Bits(audio), { signal: job.signal });
      job.report({ step: "Cycled", done: cycle / cycles, changed: differences(first, tokens) });
    }
  },
};

/** All jobs share one download. */
async function loaded(job: Job): Promise<Codec> {
  waiting.add(job);
  loading ??= load(new URL("model/", location.href), {
    wasm: new URL("ort-wasm-simd-threaded.wasm", location.href),
    onProgress: (done) => waiting.forEach(({ report }) => report({ step: "Loading", done })),
  });
  try {
    return await loading;
  } catch (cause) {
    const reason = cause instanceof LilacError ? cause.message : "the runtime is damaged or does not start; try again";
    throw new LoadError(reason, { cause });
  } finally {
    waiting.delete(job);
  }
}

function clipOf(rates: readonly Rate[], own: Rate, all: Coded, original?: Float32Array): Clip {
  if (!all.samples) throw new LilacError("holds no sound; try another");
  const codings = rates
    .filter(({ bitrate }) => bitrate <= own.bitrate)
    .map((rate) => {
      const coded = lower(own, all, rate);
      return { rate, coded, file: new Blob([writeLilac(rate, coded)], { type: "application/octet-stream" }) };
    });
  return { codings, original: original && { audio: original, spectrogram: spectrogram(original) } };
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
