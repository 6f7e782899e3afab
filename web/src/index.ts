export { readAudio, type Recording } from "./audio.js";
export { type Codec, load } from "./codec.js";
export { isLilac, readLilac, writeLilac } from "./container.js";
export { LilacError } from "./errors.js";
export type { LoadOptions } from "./graphs.js";
export { type Note, trueLength } from "./note.js";
export type { RunOptions, Stream } from "./streams.js";
export { type Analysis, type Coded, countFrames, cut, type Layout, SAMPLE_RATE } from "./tokens.js";
export { roundTo16Bits, type SampleFormat, writeWav } from "./wav.js";
