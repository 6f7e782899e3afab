/** Any recording that the browser can play, as mono samples at 24 kHz. Workers lack the Web Audio API that this needs. */

import { textAt, viewOf } from "./arrays.js";
import { mixChannels } from "./channels.js";
import { SAMPLE_RATE } from "./constants.js";
import { LilacError } from "./errors.js";
import { readLength } from "./lengths.js";
import { type Note, parseNote } from "./note.js";
import { findTags, type Tags } from "./tags.js";
import { parseWav } from "./wav.js";

export interface Recording {
  /** Mono, at 24 kHz. */
  readonly audio: Float32Array;
  /** For `trueLength`. It also has the tags of a WAV or FLAC file. */
  readonly note: Note;
  /** A WAV, FLAC, MP3, Ogg or MP4 file ended too soon. */
  readonly cutShort: boolean;
}

const FLAC_COMMENT = 4;
const FLAC_NAMES: Tags = { track: "tracknumber", comment: "description" };
const PROBE_TIMEOUT_MS = 3000; // a phone or a hidden tab may put off loading media for ever

/** WAV at 24 kHz is read exactly. The browser decodes and resamples the rest. */
export async function readAudio(file: Blob, { maxSeconds = Infinity } = {}): Promise<Recording> {
  const bytes = new Uint8Array(await file.arrayBuffer());
  const wav = parseWav(bytes);
  const note = wav?.note ?? parseNote(flacTags(bytes));
  const stated = wav?.rate ? { seconds: wav.length / wav.rate, cutShort: wav.cutShort } : readLength(bytes);
  if (maxSeconds < Infinity) {
    // This only spares the tab from decoding hours. A browser's figure may be a guess, and an MP3's has padding.
    const seconds = stated.seconds ?? (await probeDuration(file));
    if (seconds > (stated.seconds ? maxSeconds + 0.5 : 3 * maxSeconds)) checkDuration(seconds, maxSeconds);
  }
  const exact = wav && (wav.rate === SAMPLE_RATE || !wav.length);
  const audio = mixChannels(exact ? wav.channels() : await decodeInBrowser(bytes.buffer));
  checkDuration(audio.length / SAMPLE_RATE, maxSeconds);
  const missing = (stated.seconds ?? 0) - audio.length / SAMPLE_RATE;
  return { audio, note, cutShort: stated.cutShort ?? missing > 0.01 };
}

export function checkDuration(seconds: number, maxSeconds: number): void {
  if (seconds > maxSeconds) {
    throw new LilacError(
      `lasts ${Math.ceil(seconds)} s, over the limit of ${Math.floor(maxSeconds)} s; take a part of it, or use the \`lilac\` command`,
    );
  }
}

async function decodeInBrowser(bytes: ArrayBuffer): Promise<Float32Array[]> {
  const buffer = await new OfflineAudioContext(1, 1, SAMPLE_RATE).decodeAudioData(bytes).catch((cause: unknown) => {
    throw new LilacError("not audio that this browser can read; try a WAV, FLAC, MP3 or .lilac file", { cause });
  });
  return Array.from({ length: buffer.numberOfChannels }, (_, channel) => buffer.getChannelData(channel));
}

/** Seconds as the browser's player would show them, or 0. */
async function probeDuration(file: Blob): Promise<number> {
  const address = URL.createObjectURL(file);
  const media = new Audio();
  await new Promise((resolve) => {
    media.onloadedmetadata = media.onerror = resolve;
    setTimeout(resolve, PROBE_TIMEOUT_MS);
    media.preload = "metadata";
    media.src = address;
  });
  const { duration } = media;
  media.removeAttribute("src");
  media.load();
  URL.revokeObjectURL(address);
  return Number.isFinite(duration) ? duration : 0;
}

/** Those of a FLAC file, or none. */
function flacTags(bytes: Uint8Array): Tags {
  if (textAt(bytes, 0, 4) !== "fLaC") return {};
  for (let start = 8, last = false; start <= bytes.length && !last;) {
    const header = viewOf(bytes).getUint32(start - 4);
    const end = start + (header & 0xffffff);
    if (((header >>> 24) & 0x7f) === FLAC_COMMENT) {
      const fields = [...vorbisFields(bytes.subarray(start, end))];
      const valueOf = (key: string) =>
        fields.find((field) => textAt(field, 0, key.length + 1).toLowerCase() === `${key}=`)?.subarray(key.length + 1);
      return findTags((name) => valueOf(name) ?? valueOf(FLAC_NAMES[name] ?? name));
    }
    [start, last] = [end + 4, header >= 2 ** 31];
  }
  return {};
}

/** Each field follows its size. Before them come the vendor's name, likewise, and their count. */
function* vorbisFields(block: Uint8Array) {
  const sizeAt = (at: number) => (at + 4 <= block.length ? viewOf(block).getUint32(at, true) : 0);
  for (let at = sizeAt(0) + 8; at < block.length; at += 4 + sizeAt(at))
    yield block.subarray(at + 4, at + 4 + sizeAt(at));
}
