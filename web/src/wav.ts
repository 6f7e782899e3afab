/** WAV files, sample for sample. A browser's own decoder may scale 16-bit samples by 32,767, and gives no tags. */

import { ascii, concat, littleEndian, textAt, viewOf } from "./arrays.js";
import { SAMPLE_RATE } from "./constants.js";
import { formatNote, type Note, parseNote } from "./note.js";
import { findTags, type Tags } from "./tags.js";

export type SampleFormat = "int16" | "float32";

/** What the header of an uncompressed WAV file says, and a way to its samples. */
export interface Wav {
  readonly rate: number;
  /** Samples in each channel. */
  readonly length: number;
  readonly note: Note;
  /** The file ends before the length that it states. */
  readonly cutShort: boolean;
  channels(): Float32Array[];
}

const PCM = 1;
const FLOAT = 3;
const EXTENSIBLE = 0xfffe;
const UNSET_SIZES = [0, 0x7fffffff, 0xffffffff]; // left by a writer that could not seek
const INFO: Required<Tags> = {
  title: "INAM",
  artist: "IART",
  album: "IPRD",
  date: "ICRD",
  track: "ITRK",
  genre: "IGNR",
  copyright: "ICOP",
  comment: "ICMT",
};
const FFMPEG_TRACK = "IPRT";

const SAMPLE_READERS: Partial<Record<string, (view: DataView, at: number) => number>> = {
  [`${PCM}/8`]: (view, at) => view.getUint8(at) / 2 ** 7 - 1,
  [`${PCM}/16`]: (view, at) => view.getInt16(at, true) / 2 ** 15,
  [`${PCM}/24`]: (view, at) => ((view.getInt8(at + 2) << 16) | view.getUint16(at, true)) / 2 ** 23,
  [`${PCM}/32`]: (view, at) => view.getInt32(at, true) / 2 ** 31,
  [`${FLOAT}/32`]: (view, at) => view.getFloat32(at, true),
  [`${FLOAT}/64`]: (view, at) => view.getFloat64(at, true),
};

/** Undefined for anything but a WAV file of integers or floats. */
export function parseWav(bytes: Uint8Array): Wav | undefined {
  if (textAt(bytes, 0, 4) !== "RIFF" || textAt(bytes, 8, 12) !== "WAVE") return undefined;
  const chunks = [...readChunks(bytes.subarray(12))];
  const form = chunks.find(({ id, body }) => id === "fmt " && body.length >= 16);
  const data = chunks.find(({ id }) => id === "data");
  if (!form || !data) return undefined;

  const fields = viewOf(form.body);
  const [tag, count, stride, bits] = [0, 2, 12, 14].map((at) => fields.getUint16(at, true));
  const coding = tag === EXTENSIBLE && form.body.length >= 26 ? fields.getUint16(24, true) : tag;
  const readSample = SAMPLE_READERS[`${coding}/${bits}`];
  if (!readSample || !count || stride !== (count * bits) / 8) return undefined;

  const info = chunks
    .filter(({ id, body }) => id === "LIST" && textAt(body, 0, 4) === "INFO")
    .flatMap(({ body }) => [...readChunks(body.subarray(4))]);
  const find = (name: keyof Tags) =>
    info.find(({ id }) => INFO[name] === (id === FFMPEG_TRACK ? INFO.track : id))?.body;
  const length = Math.floor(data.body.length / stride);
  const samples = viewOf(data.body);
  return {
    rate: fields.getUint32(4, true),
    length,
    note: parseNote(findTags(find)),
    cutShort: data.cutShort,
    channels: () =>
      Array.from({ length: count }, (_, channel) =>
        new Float32Array(length).map((_, at) => readSample(samples, at * stride + (channel * bits) / 8)),
      ),
  };
}

/** A mono WAV file at 24 kHz. Pass the `Coded` clip as the `note`, and encoding the file gives that clip again. */
export function writeWav(
  audio: Float32Array,
  note: Note = {},
  format: SampleFormat = "int16",
): Uint8Array<ArrayBuffer> {
  const floats = format === "float32";
  const width = floats ? 4 : 2;
  const data = new Uint8Array(audio.length * width);
  const view = viewOf(data);
  audio.forEach((sample, at) => {
    if (floats) view.setFloat32(at * width, sample, true);
    else view.setInt16(at * width, toInt16(sample), true);
  });
  const form = [
    littleEndian(floats ? FLOAT : PCM, 2),
    littleEndian(1, 2),
    littleEndian(SAMPLE_RATE, 4),
    littleEndian(SAMPLE_RATE * width, 4),
    littleEndian(width, 2),
    littleEndian(8 * width, 2),
    floats ? [0, 0] : [],
  ];
  const tags = formatNote(note);
  const info = Object.entries(INFO).flatMap(([name, id]) => {
    const text = tags[name as keyof Tags];
    return text ? [chunk(id, new TextEncoder().encode(`${text}\0`))] : [];
  });
  return chunk(
    "RIFF",
    ascii("WAVE"),
    chunk("fmt ", ...form),
    floats ? chunk("fact", littleEndian(audio.length, 4)) : [],
    info.length ? chunk("LIST", ascii("INFO"), ...info) : [],
    chunk("data", data),
  );
}

/** The samples that a reader of a 16-bit file will get: rounded and clipped. */
export function roundTo16Bits(audio: Float32Array): Float32Array<ArrayBuffer> {
  return audio.map((sample) => toInt16(sample) / 2 ** 15);
}

function toInt16(sample: number): number {
  const scaled = sample * 2 ** 15;
  const rounded = Math.abs(scaled % 1) === 0.5 ? 2 * Math.round(scaled / 2) : Math.round(scaled); // ties as in NumPy
  return Math.min(Math.max(rounded, -(2 ** 15)), 2 ** 15 - 1);
}

function* readChunks(bytes: Uint8Array) {
  for (let start = 8; start <= bytes.length;) {
    const id = textAt(bytes, start - 8, start - 4);
    const stated = viewOf(bytes).getUint32(start - 4, true);
    const size = id === "data" && UNSET_SIZES.includes(stated) ? bytes.length - start : stated;
    if (!/^[ -~]{4}$/.test(id)) return; // padding, or damage
    yield { id, body: bytes.subarray(start, start + size), cutShort: start + size > bytes.length };
    start += size + (size % 2) + 8;
  }
}

function chunk(id: string, ...parts: ArrayLike<number>[]): Uint8Array<ArrayBuffer> {
  const size = parts.reduce((total, part) => total + part.length, 0);
  return concat(Uint8Array, [ascii(id), littleEndian(size, 4), ...parts, size % 2 ? [0] : []]);
}
