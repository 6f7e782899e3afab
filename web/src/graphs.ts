/** The graphs of `lilac export`, on ONNX Runtime. docs/onnx.md describes them. */

import CRC32 from "crc-32";
import { env, InferenceSession, Tensor } from "onnxruntime-web/wasm";

import { download } from "./download.js";
import { LilacError } from "./errors.js";
import type { Layout } from "./tokens.js";

const VERSION = 1;
const HIGHER = "_extra"; // ends the names of the graphs that serve every rate but the lowest

/** `graphs.json`, as far as it is used here. */
export interface Description {
  readonly version: number;
  readonly kind: string;
  readonly analysis_id: string;
  readonly frame_size: number;
  readonly coordinates: number;
  readonly levels: number;
  /** Rising. An export with one rate need not list it. */
  readonly rates?: readonly { coordinates: number; analysis_id: string }[];
  readonly encoder_lookahead: number;
  readonly decoder_lookahead: number;
  readonly fill_lookahead: number;
  readonly most_rounds: number;
  readonly most_owed: number;
  readonly data: readonly string[];
  readonly crc32: Record<string, number>;
  readonly graphs: Record<string, { file: string; reads: string[]; writes: string[] }>;
  readonly state: Record<string, { type: "float32" | "int64" | "bool"; shape: number[] }>;
}

export interface LoadOptions {
  /** Bits a second: one of the codec's `bitrates`. The lowest by default. */
  readonly bitrate?: number;
  /** ONNX Runtime's `ort-wasm-simd-threaded.wasm`. Without it, the runtime looks beside its own script. */
  readonly wasm?: string | URL;
  /** The share of the download that is done, from 0 to 1. */
  readonly onProgress?: (done: number) => void;
}

export type Tensors = Record<string, Tensor>;
/** What a stream carries from call to call. No tensor changes in place, so a shallow copy is a fork. */
export type State = Tensors;

export class Graphs {
  private readonly sessions: Record<string, Promise<InferenceSession>> = {};

  private constructor(
    readonly description: Description,
    private readonly create: (file: string) => Promise<InferenceSession>,
  ) {}

  static async load(folder: string | URL, { wasm, onProgress }: LoadOptions): Promise<Graphs> {
    const base = new URL(String(folder).replace(/\/?$/, "/"), location.href);
    const description = await readDescription(new URL("graphs.json", base));
    const graphs = Object.entries(description.graphs);
    const names = [...description.data, ...graphs.map(([, { file }]) => file)];
    const addresses = names.map((name) => new URL(name, base));
    const files = await download(wasm ? [...addresses, new URL(wasm, location.href)] : addresses, onProgress);
    // With other weights a graph gives wrong tokens, and no error.
    const stranger = names.find((name, index) => CRC32.buf(files[index]) >>> 0 !== description.crc32[name]);
    if (stranger) throw new LilacError(`${stranger} does not match graphs.json; serve the files of one export`);
    if (wasm) env.wasm.wasmBinary = files.pop();
    env.wasm.numThreads ??= 1; // more need headers that few static hosts send

    const externalData = description.data.map((path, index) => ({ path, data: files[index] }));
    return new Graphs(description, (file) => InferenceSession.create(files[names.indexOf(file)], { externalData }));
  }

  /** Which of the graphs that do `step` serves this rate. */
  named(step: string, { coordinates }: Layout): string {
    return coordinates > this.description.coordinates && step + HIGHER in this.description.graphs
      ? step + HIGHER
      : step;
  }

  /** How many tokens a frame has in this rate's graphs. The higher rates share those of the highest. */
  width({ coordinates }: Layout): number {
    const { coordinates: lowest, rates = [] } = this.description;
    return coordinates > lowest ? rates[rates.length - 1].coordinates : lowest;
  }

  /** Makes this rate's graphs ready to run, which takes time and memory that other rates' need not cost. */
  async open(rate: Layout): Promise<void> {
    for (const name in this.description.graphs) await this.session(this.named(name.replace(HIGHER, ""), rate));
  }

  private session(name: string): Promise<InferenceSession> {
    return (this.sessions[name] ??= this.create(this.description.graphs[name].file));
  }

  newState(): State {
    const zeros = Object.entries(this.description.state).map(([name, { type, shape }]) => {
      const size = shape.reduce((a, b) => a * b, 1);
      const data = { float32: Float32Array, int64: BigInt64Array, bool: Uint8Array }[type];
      return [name, new Tensor(type, new data(size), shape)] as const;
    });
    return Object.fromEntries(zeros);
  }

  /** Runs one graph, and moves `state` on. */
  async run(name: string, inputs: Tensors, state: State): Promise<Tensors> {
    const { reads, writes } = this.description.graphs[name];
    const feeds = { ...inputs, ...Object.fromEntries(reads.map((slot) => [`state.${slot}`, state[slot]])) };
    const outputs = await (await this.session(name)).run(feeds);
    for (const slot of writes) state[slot] = outputs[`next.${slot}`];
    return outputs;
  }
}

export function scalar(value: number | boolean): Tensor {
  return new Tensor("int64", [BigInt(value)], []);
}

async function readDescription(address: URL): Promise<Description> {
  const [bytes] = await download([address]);
  let description: Description;
  try {
    description = JSON.parse(new TextDecoder().decode(bytes)) as Description;
  } catch (cause) {
    throw new LilacError(`${address.pathname} is not JSON; serve the folder that \`lilac export\` wrote`, { cause });
  }
  if (description.version !== VERSION || description.kind !== "compact") {
    throw new LilacError(
      `${address.pathname} is not a compact model of version ${VERSION}; export one with this release`,
    );
  }
  return description;
}
