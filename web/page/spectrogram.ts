/** A mel-scaled spectrogram, for looking at. */

import FFT from "fft.js";

import { SAMPLE_RATE } from "../src/constants.js";
import type { Picture } from "./drawing.js";

const WINDOW = 768; // 32 ms: parts the harmonics of a low voice
const FFT_SIZE = 1024;
const ROWS = 240;
const MEL_BREAK_HZ = 700;
const LEAST_HOP = 80;
const MOST_COLUMNS = 6000;
const RANGE_DB = 68;
const TILT_DB_PER_OCTAVE = 3; // speech falls with frequency, which would hide its consonants

const HANN = new Float32Array(WINDOW).map((_, at) => Math.sin((Math.PI * at) / WINDOW) ** 2);
const ROW_HZ = Array.from(
  { length: ROWS },
  (_, row) => MEL_BREAK_HZ * ((1 + SAMPLE_RATE / 2 / MEL_BREAK_HZ) ** (1 - (row + 0.5) / ROWS) - 1),
);
const ROW_GAINS_DB = ROW_HZ.map((hertz) => TILT_DB_PER_OCTAVE * Math.log2(1 + hertz / MEL_BREAK_HZ));

/** Given the `loudest` of another picture, it is on the same scale, so that the two can be compared. */
export function spectrogram(audio: Float32Array, loudest?: number): Picture {
  const levels = decibels(audio);
  const top = loudest ?? levels.reduce((a, b) => Math.max(a, b), 0);
  const values = new Uint8ClampedArray(levels.map((level) => 255 * (1 + (level - top) / RANGE_DB)));
  return { width: levels.length / ROWS, height: ROWS, values, loudest: top };
}

/** `[rows, columns]`, with the highest frequency first. */
function decibels(audio: Float32Array): Float32Array {
  const columns = Math.min(Math.ceil(audio.length / LEAST_HOP), MOST_COLUMNS);
  const levels = new Float32Array(ROWS * columns);
  const fft = new FFT(FFT_SIZE);
  const [windowed, spectrum] = [new Float64Array(FFT_SIZE), new Float64Array(2 * FFT_SIZE)];
  const power = (bin: number) => spectrum[2 * bin] ** 2 + spectrum[2 * bin + 1] ** 2;
  for (let column = 0; column < columns; column++) {
    const start = Math.round(((column + 0.5) / columns) * audio.length - WINDOW / 2);
    for (let at = 0; at < WINDOW; at++) windowed[at] = HANN[at] * (audio[start + at] || 0);
    fft.realTransform(spectrum, windowed);
    ROW_HZ.forEach((hertz, row) => {
      const place = (hertz / SAMPLE_RATE) * FFT_SIZE;
      const [bin, share] = [Math.floor(place), place % 1];
      const level = 10 * Math.log10((1 - share) * power(bin) + share * power(bin + 1));
      levels[row * columns + column] = level + ROW_GAINS_DB[row];
    });
  }
  return levels;
}
