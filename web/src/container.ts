/** The `.lilac` file. docs/format.md is the specification. */

import CRC32 from "crc-32";

import { ascii, concat, littleEndian, textAt, viewOf } from "./arrays.js";
import { SAMPLE_RATE } from "./constants.js";
import { compress, expand } from "./entropy.js";
import { LilacError } from "./errors.js";
import { CHUNK_FRAMES, hasPredictor } from "./predictor.js";
import { parseTags, tagBytes } from "./tags.js";
import { type Analysis, checkTokens, type Coded, countFrames, type Layout } from "./tokens.js";

const MAGIC = "LILC";
const VERSION = 2;
const [WHOLE, COMPRESSED, TAGGED] = [1, 2, 4];
const MARK = 0xff;
const FIELDS_SIZE = 19;
const CHECKSUM_SIZE = 4;
const LENGTH_SIZE = 5;
const HEADER_SIZE = FIELDS_SIZE + CHECKSUM_SIZE;
const MOST_SECONDS = 72 * 3600;

export interface WriteOptions {
  /** `false` gives each frame a fixed size. */
  readonly compress?: boolean;
}

export interface ReadOptions {
  /** A longer file is refused before it is unpacked. 72 hours by default. */
  readonly maxSeconds?: number;
}

/** Whether a file starts as a `.lilac` file does. Four bytes are enough. */
export function isLilac(file: Uint8Array | ArrayBuffer): boolean {
  return textAt(asBytes(file), 0, MAGIC.length) === MAGIC;
}

/** The bytes of a `.lilac` file: the very ones that Python writes. */
export function writeLilac(analysis: Analysis, clip: Coded, options: WriteOptions = {}): Uint8Array<ArrayBuffer> {
  const { tokens, samples, whole, tags = {} } = clip;
  const frames = checkTokens(analysis, tokens);
  if (!Number.isInteger(samples) || samples < 0 || countFrames(analysis, samples) !== frames) {
    throw new LilacError(`${samples} samples are not ${frames} frames; pass the clip's length at 24 kHz`);
  }
  const compressed = (options.compress ?? true) && hasPredictor(analysis);
  const text = tagBytes(tags);
  const fields = Uint8Array.of(
    ...ascii(MAGIC),
    VERSION,
    (whole ? WHOLE : 0) | (compressed ? COMPRESSED : 0) | (text.length ? TAGGED : 0),
    ...littleEndian(analysis.frameSize, 2),
    analysis.coordinates,
    ...littleEndian(analysis.levels - 1, 2),
    ...(analysis.analysisId.match(/../g) ?? []).map((pair) => parseInt(pair, 16)),
  );
  const blocks = text.length ? [fields, concat(Uint8Array, [littleEndian(text.length, 2), text])] : [fields];
  const parts = blocks.flatMap((block) => [block, littleEndian(crc(block), CHECKSUM_SIZE)]);
  const { tokenBits, mark, lengthBase } = shapeOf(analysis, fields);
  const step = CHUNK_FRAMES * analysis.coordinates;
  for (let number = 0, last = false; !last; number++) {
    last = (number + 1) * CHUNK_FRAMES > frames;
    const own = tokens.subarray(number * step, (number + 1) * step);
    const length = last ? littleEndian(samples, LENGTH_SIZE, lengthBase) : [];
    const chunk = concat(Uint8Array, [compressed ? compress(analysis, own) : pack(own, tokenBits), length, mark]);
    parts.push(chunk, littleEndian(chunkChecksum(fields, number, last, chunk), CHECKSUM_SIZE));
  }
  return concat(Uint8Array, parts);
}

/** The clip in a `.lilac` file of any version. Any damage is refused, and so is a file of another analysis. */
export function readLilac(analysis: Analysis, file: Uint8Array | ArrayBuffer, options: ReadOptions = {}): Coded {
  const bytes = asBytes(file);
  const fields = readHeader(analysis, bytes);
  const { tags, end } = fields[5] & TAGGED ? readTags(bytes) : { tags: undefined, end: HEADER_SIZE };
  const { payloads, samples } = readChunks(analysis, fields, bytes.subarray(end));
  const { maxSeconds = MOST_SECONDS } = options;
  if (samples > maxSeconds * SAMPLE_RATE) {
    const seconds = Math.ceil(samples / SAMPLE_RATE);
    throw new LilacError(
      `lasts ${seconds} s, over the limit of ${Math.floor(maxSeconds)} s; cut it with \`lilac edit\``,
    );
  }
  const { tokenBits, chunkFrames } = shapeOf(analysis, fields);
  const parts = payloads.map((payload, number) => {
    const frames = Math.min(chunkFrames, countFrames(analysis, samples) - number * chunkFrames);
    if (!(fields[5] & COMPRESSED)) return unpack(payload, tokenBits, frames * analysis.coordinates);
    const tokens = expand(analysis, payload, frames);
    if (!tokens) throw new LilacError("damaged, with a chunk that no encoder writes; encode again");
    return tokens;
  });
  const tokens = concat(Uint8Array, parts);
  checkTokens(analysis, tokens);
  return { tokens, samples, whole: Boolean(fields[5] & WHOLE), ...(tags && { tags }) };
}

/** Checks the header, and returns it without its checksum. */
function readHeader(analysis: Analysis, bytes: Uint8Array): Uint8Array {
  const newer = "has a newer format than this reader knows; upgrade lilac-codec";
  if (!isLilac(bytes)) throw new LilacError("not a .lilac file, or damaged at its start; copy or encode it again");
  if (bytes[4] > VERSION) throw new LilacError(newer);
  if (bytes.length < HEADER_SIZE) throw new LilacError("cut short inside its header; copy or encode it again");
  const view = viewOf(bytes);
  const fields = bytes.subarray(0, FIELDS_SIZE);
  if (view.getUint32(FIELDS_SIZE, true) !== crc(fields) || !bytes[4]) throw damaged("its header is damaged");
  if (bytes[5] & ~(bytes[4] === 1 ? WHOLE : WHOLE | COMPRESSED | TAGGED)) throw new LilacError(newer);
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
  if (bytes[5] & COMPRESSED && !hasPredictor(analysis)) throw new LilacError(newer);
  return fields;
}

function readTags(bytes: Uint8Array) {
  const text = HEADER_SIZE + 2;
  const sum = text + bytes[HEADER_SIZE] + 256 * bytes[HEADER_SIZE + 1];
  const end = sum + CHECKSUM_SIZE;
  const isValid = end <= bytes.length && viewOf(bytes).getUint32(sum, true) === crc(bytes.subarray(HEADER_SIZE, sum));
  const tags = isValid && parseTags(bytes.subarray(text, sum));
  if (!tags) throw damaged("cut short or damaged in its tags");
  return { tags, end };
}

/** Tests every checksum. */
function readChunks(analysis: Analysis, fields: Uint8Array, bytes: Uint8Array) {
  const { frameBits, chunkFrames, mark, lengthBase } = shapeOf(analysis, fields);
  const time = (chunks: number) => `${((chunks * chunkFrames * analysis.frameSize) / SAMPLE_RATE).toFixed(1)} s`;
  const payloadEnd = (start: number) =>
    mark.length ? bytes.indexOf(MARK, start) : start + (chunkFrames * frameBits) / 8;
  const isValid = (number: number, last: boolean, start: number, end: number) =>
    viewOf(bytes).getUint32(end, true) === chunkChecksum(fields, number, last, bytes.subarray(start, end));

  const payloads: Uint8Array[] = [];
  const trailer = bytes.length - LENGTH_SIZE - mark.length - CHECKSUM_SIZE;
  let start = 0;
  for (let end = payloadEnd(0); end >= 0 && end + mark.length + CHECKSUM_SIZE <= trailer; end = payloadEnd(start)) {
    if (!isValid(payloads.length, false, start, end + mark.length)) {
      throw damaged(`damaged between ${time(payloads.length)} and ${time(payloads.length + 1)}`);
    }
    payloads.push(bytes.subarray(start, end));
    start = end + mark.length + CHECKSUM_SIZE;
  }
  const digits = bytes.subarray(trailer, trailer + LENGTH_SIZE);
  const samples = digits.reduceRight((total, digit) => total * lengthBase + digit, 0);
  const frames = countFrames(analysis, samples);
  const fits = mark.length
    ? start < trailer && payloadEnd(start) === trailer + LENGTH_SIZE
    : Math.ceil(((frames % chunkFrames) * frameBits) / 8) === trailer - start;
  if (!fits || Math.floor(frames / chunkFrames) !== payloads.length) {
    throw damaged(`cut short or damaged after ${time(payloads.length)}`);
  }
  if (!isValid(payloads.length, true, start, bytes.length - CHECKSUM_SIZE)) {
    throw damaged(`damaged after ${time(payloads.length)}`);
  }
  return { payloads: [...payloads, bytes.subarray(start, trailer)], samples };
}

function asBytes(file: Uint8Array | ArrayBuffer): Uint8Array {
  return file instanceof Uint8Array ? file : new Uint8Array(file);
}

function damaged(fault: string): LilacError {
  return new LilacError(`${fault}; \`lilac repair\` recovers the rest`);
}

function shapeOf({ coordinates, levels }: Layout, fields: Uint8Array) {
  const tokenBits = 32 - Math.clz32(levels - 1);
  const frameBits = tokenBits * coordinates;
  const chunkFrames = fields[4] === 1 ? 8 * Math.ceil(640 / frameBits) : CHUNK_FRAMES;
  const mark = fields[5] & COMPRESSED ? [MARK] : [];
  return { tokenBits, frameBits, chunkFrames, mark, lengthBase: 256 - mark.length };
}

function crc(bytes: Uint8Array): number {
  return CRC32.buf(bytes) >>> 0;
}

function chunkChecksum(fields: Uint8Array, number: number, last: boolean, chunk: Uint8Array): number {
  const covered = concat(Uint8Array, [fields, littleEndian(number, 4), [Number(last)], chunk]);
  covered[5] &= ~TAGGED;
  return crc(covered);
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
