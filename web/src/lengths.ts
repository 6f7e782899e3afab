/** What the framing of a compressed file says of its length. Browsers guess an MP3's, and never tell of a missing end. */

import { textAt, viewOf } from "./arrays.js";

export interface Length {
  /** Where the file gives it exactly. */
  readonly seconds?: number;
  readonly cutShort?: boolean;
}

const MPEG1_KBPS = [0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320];
const MPEG2_KBPS = [0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160];
const MPEG1_HERTZ = [44100, 48000, 32000];

export function readLength(bytes: Uint8Array): Length {
  const body = bytes.subarray(afterId3(bytes, 0));
  if (textAt(body, 0, 4) === "fLaC") return { seconds: flacSeconds(body) };
  if (textAt(body, 0, 4) === "OggS") return { cutShort: overruns(body, oggPageSize) };
  if (textAt(body, 4, 8) === "ftyp") return { cutShort: overruns(body, mp4BoxSize) };
  return mp3Length(body);
}

/** By STREAMINFO, whose count is 0 if the writer could not seek. */
function flacSeconds(bytes: Uint8Array): number | undefined {
  if (bytes.length < 26) return undefined;
  const fields = viewOf(bytes).getBigUint64(18);
  return Number(fields & 0xfffffffffn) / Number(fields >> 44n) || undefined;
}

/** Whether the last of the file's parts runs past its end. `sizeOf` gives 0 for what is not a part. */
function overruns(bytes: Uint8Array, sizeOf: (part: Uint8Array) => number): boolean {
  let at = 0;
  for (let size = 1; size && at < bytes.length; at += size) size = sizeOf(bytes.subarray(at));
  return at > bytes.length;
}

function oggPageSize(page: Uint8Array): number {
  if (textAt(page, 0, 4) !== "OggS") return 0;
  const header = 27 + (page[26] ?? 0);
  return page.subarray(27, header).reduce((size, segment) => size + segment, header);
}

function mp4BoxSize(box: Uint8Array): number {
  const size = /^[a-z]{4}$/.test(textAt(box, 4, 8)) ? viewOf(box).getUint32(0) : 0;
  return size < 8 ? 0 : size; // 0 runs to the end, and 1 has a 64-bit size
}

function mp3Length(bytes: Uint8Array): Length {
  let [at, frames, seconds] = [0, 0, 0];
  for (let frame; (frame = mp3Frame(bytes, at)); at = afterId3(bytes, at + frame.size)) {
    frames++;
    seconds += frame.seconds;
  }
  if (frames < 2 || at < 0.9 * bytes.length) return {}; // no MP3, or a damaged one; the rest may be tags
  const xing = textAt(bytes, 0, 48).search(/Xing|Info/);
  const stated = xing >= 0 && bytes[xing + 7] & 1 ? viewOf(bytes).getUint32(xing + 8) : 0;
  return { seconds, cutShort: at > bytes.length || frames < stated };
}

/** A frame of MPEG 1, 2 or 2.5, layer III. */
function mp3Frame(bytes: Uint8Array, at: number) {
  if (bytes[at] !== 0xff || (bytes[at + 1] & 0xe6) !== 0xe2) return undefined;
  const [version, fields] = [(bytes[at + 1] >> 3) & 3, bytes[at + 2]];
  const hertz = MPEG1_HERTZ[(fields >> 2) & 3] / [4, NaN, 2, 1][version];
  const [samples, kbps] = version === 3 ? [1152, MPEG1_KBPS[fields >> 4]] : [576, MPEG2_KBPS[fields >> 4]];
  const size = Math.floor((125 * kbps * samples) / hertz);
  return size ? { size: size + ((fields >> 1) & 1), seconds: samples / hertz } : undefined;
}

function afterId3(bytes: Uint8Array, at: number): number {
  if (bytes[at] !== 0x49 || textAt(bytes, at, at + 3) !== "ID3") return at;
  return at + 10 + bytes.subarray(at + 6, at + 10).reduce((size, byte) => 128 * size + byte, 0);
}
