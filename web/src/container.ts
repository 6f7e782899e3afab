/** The `.lilac` file. docs/format.md is the specification. */

import CRC32 from "crc-32";

import { ascii, concat, littleEndian, textAt, viewOf } from "./arrays.js";
import { SAMPLE_RATE } from "./constants.js";
import { LilacError } from "./errors.js";
import { type Analysis, checkTokens, type Coded, countFrames, type Layout } from "./tokens.js";

const MAGIC = "LILC";
const VERSION = 1;
const WHOLE = 0x01;
const CHUNK_BYTES = 640;
const FIELDS_SIZE = 19;
const CHECKSUM_SIZE = 4;
const LENGTH_SIZE = 5;
const HEADER_SIZE = FIELDS_SIZE + CHECKSUM_SIZE;
const TRAILER_SIZE = LENGTH_SIZE + CHECKSUM_SIZE;

/** Whether a file starts as a `.lilac` file does. Four bytes are enough. */
export function isLilac(bytes: Uint8Array): boolean {
  return textAt(bytes, 0, MAGIC.length) === MAGIC;
}

/** The bytes of a `.lilac` file: the very ones that Python writes. */
export function writeLilac(analysis: Analysis, { tokens, samples, whole }: Coded): Uint8Array<ArrayBuffer> {
  const frames = checkTokens(analysis, tokens);
  if (!Number.isInteger(samples) || samples < 0 || countFrames(analysis, samples) !== frames) {
    throw new LilacError(`${samples} samples are not ${frames} frames; pass the clip's length at 24 kHz`);
  }
  const fields = Uint8Array.of(
    ...ascii(MAGIC),
    VERSION,
    whole ? WHOLE : 0,
    ...littleEndian(analysis.frameSize, 2),
    analysis.coordinates,
    ...littleEndian(analysis.levels - 1, 2),
    ...(analysis.analysisId.match(/../g) ?? []).map((pair) => parseInt(pair, 16)),
  );
  const { tokenBits, chunkSize, chunkFrames } = sizes(analysis);
  const payload = pack(tokens, tokenBits);
  const parts: ArrayLike<number>[] = [fields, littleEndian(crc(fields), CHECKSUM_SIZE)];
  for (let number = 0, last = false; !last; number++) {
    last = (number + 1) * chunkFrames > frames;
    const length = last ? littleEndian(samples, LENGTH_SIZE) : [];
    const chunk = concat(Uint8Array, [payload.subarray(number * chunkSize, (number + 1) * chunkSize), length]);
    parts.push(chunk, littleEndian(chunkChecksum(fields, number, last, chunk), CHECKSUM_SIZE));
  }
  return concat(Uint8Array, parts);
}

/** The clip in a `.lilac` file. Any damage is refused, and so is a file of another analysis. */
export function readLilac(analysis: Analysis, bytes: Uint8Array): Coded {
  const fields = readHeader(analysis, bytes);
  const { tokenBits, frameBits, chunkSize, chunkFrames } = sizes(analysis);
  const time = (chunks: number) => `${((chunks * chunkFrames * analysis.frameSize) / SAMPLE_RATE).toFixed(1)} s`;
  const isSound = (number: number, last: boolean, start: number, end: number) =>
    viewOf(bytes).getUint32(end, true) === chunkChecksum(fields, number, last, bytes.subarray(start, end));

  const parts: Uint8Array[] = [];
  let start = HEADER_SIZE;
  for (; bytes.length - start >= chunkSize + CHECKSUM_SIZE + TRAILER_SIZE; start += chunkSize + CHECKSUM_SIZE) {
    if (!isSound(parts.length, false, start, start + chunkSize)) {
      throw damaged(`damaged between ${time(parts.length)} and ${time(parts.length + 1)}`);
    }
    parts.push(bytes.subarray(start, start + chunkSize));
  }
  const end = bytes.length - TRAILER_SIZE;
  const samples = bytes.subarray(end, end + LENGTH_SIZE).reduceRight((total, byte) => total * 256 + byte, 0);
  const frames = countFrames(analysis, samples);
  const fits =
    Math.floor(frames / chunkFrames) === parts.length &&
    Math.ceil(((frames % chunkFrames) * frameBits) / 8) === end - start;
  if (!fits) throw damaged(`cut short or damaged after ${time(parts.length)}`);
  if (!isSound(parts.length, true, start, end + LENGTH_SIZE)) throw damaged(`damaged after ${time(parts.length)}`);

  const payload = concat(Uint8Array, [...parts, bytes.subarray(start, end)]);
  const tokens = unpack(payload, tokenBits, frames * analysis.coordinates);
  checkTokens(analysis, tokens);
  return { tokens, samples, whole: Boolean(fields[5] & WHOLE) };
}

/** Checks the header, and returns the part that every checksum covers. */
function readHeader(analysis: Analysis, bytes: Uint8Array): Uint8Array {
  const newer = "has a newer format than this reader knows; upgrade lilac-codec";
  if (!isLilac(bytes)) throw new LilacError("not a .lilac file, or damaged at its start; copy or encode it again");
  if (bytes[4] > VERSION) throw new LilacError(newer);
  if (bytes.length < HEADER_SIZE) throw new LilacError("cut short inside its header; copy or encode it again");
  const view = viewOf(bytes);
  const fields = bytes.subarray(0, FIELDS_SIZE);
  if (view.getUint32(FIELDS_SIZE, true) !== crc(fields) || !bytes[4]) throw damaged("its header is damaged");
  if (bytes[5] & ~WHOLE) throw new LilacError(newer);
  const id = view.getBigUint64(11).toString(16).padStart(16, "0");
  const sameLayout =
    view.getUint16(6, true) === analysis.frameSize &&
    bytes[8] === analysis.coordinates &&
    view.getUint16(9, true) === analysis.levels - 1;
  if (id !== analysis.analysisId || !sameLayout) {
    throw new LilacError(
      `made by another model (analysis ${id}, not ${analysis.analysisId}); decode it with \`lilac decode --model\``,
    );
  }
  return fields;
}

function damaged(fault: string): LilacError {
  return new LilacError(`${fault}; \`lilac decode --salvage\` recovers the rest`);
}

function sizes({ coordinates, levels }: Layout) {
  const tokenBits = 32 - Math.clz32(levels - 1);
  const frameBits = tokenBits * coordinates;
  const chunkFrames = 8 * Math.ceil(CHUNK_BYTES / frameBits);
  return { tokenBits, frameBits, chunkFrames, chunkSize: (chunkFrames * frameBits) / 8 };
}

function crc(bytes: Uint8Array): number {
  return CRC32.buf(bytes) >>> 0;
}

function chunkChecksum(fields: Uint8Array, number: number, last: boolean, chunk: Uint8Array): number {
  return crc(concat(Uint8Array, [fields, littleEndian(number, 4), [Number(last)], chunk]));
}

function pack(tokens: Uint8Array, width: number): Uint8Array {
  const bytes = new Uint8Array(Math.ceil((tokens.length * width) / 8));
  for (let bit = 0; bit < tokens.length * width; bit++) {
    bytes[bit >> 3] |= bitAt(tokens, width, bit) << (7 - (bit % 8));
  }
  return bytes;
}

function unpack(bytes: Uint8Array, width: number, count: number): Uint8Array {
  const tokens = new Uint8Array(count);
  for (let bit = 0; bit < count * width; bit++) {
    tokens[Math.floor(bit / width)] |= bitAt(bytes, 8, bit) << (width - 1 - (bit % width));
  }
  return tokens;
}

/** One bit of a row of `width`-bit values, each with its most significant bit first. */
function bitAt(values: Uint8Array, width: number, bit: number): number {
  return (values[Math.floor(bit / width)] >> (width - 1 - (bit % width))) & 1;
}
