/** Spectrograms and tokens on a canvas. */

import type { Layout } from "../src/tokens.js";

/** Brightness from 0 to 255, row after row. */
export interface Picture {
  readonly width: number;
  readonly height: number;
  readonly values: Uint8ClampedArray;
  /** The level, in dB, that is drawn brightest. */
  readonly loudest: number;
}

const WIDEST_CANVAS = 16000; // browsers leave a much wider one blank
const SOUND_COLOURS = palette(["#0b0714", "#22114a", "#55239a", "#9a46c8", "#e07bc4", "#ffc2ad", "#fff8e6"]);
const TOKEN_COLOURS = palette(["#221a4d", "#3d3596", "#6c62d6", "#a69cf5", "#e6ddff"]);

export function drawSpectrogram(canvas: HTMLCanvasElement, picture?: Picture): void {
  const { width, height, values } = picture ?? { width: 1, height: 1, values: [0] };
  const pixels = new Uint32Array(values.length).map((_, at) => SOUND_COLOURS[values[at]]);
  resized(canvas, width, height).putImageData(new ImageData(new Uint8ClampedArray(pixels.buffer), width), 0, 0);
}

/** A column of cells for each frame, on the screen's own pixels so that their edges are sharp. */
export function drawTokens(canvas: HTMLCanvasElement, { coordinates, levels }: Layout, tokens: Uint8Array): void {
  const width = Math.min(Math.round(canvas.clientWidth * devicePixelRatio), WIDEST_CANVAS);
  const height = Math.round(canvas.clientHeight * devicePixelRatio);
  const context = resized(canvas, width, height);
  const [cellWidth, cellHeight] = [(width * coordinates) / tokens.length, height / coordinates];
  const channels = new Uint8Array(TOKEN_COLOURS.buffer);
  const styles = Array.from({ length: levels }, (_, token) => {
    const at = 4 * Math.round((255 * token) / (levels - 1));
    return `rgb(${channels.subarray(at, at + 3).join()})`;
  });
  const side = (index: number, size: number) => {
    const start = Math.round(index * size);
    return [start, Math.max(Math.round((index + 1) * size) - start - 1, 1)];
  };
  tokens.forEach((token, at) => {
    const [x, across] = side(Math.floor(at / coordinates), cellWidth);
    const [y, down] = side(at % coordinates, cellHeight);
    context.fillStyle = styles[token];
    context.fillRect(x, y, across, down);
  });
}

/** 256 opaque pixels that run evenly through the colours. */
function palette(colours: readonly string[]): Uint32Array {
  const stops = colours.map((colour) => [...[1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16)), 255]);
  const bytes = new Uint8ClampedArray(4 * 256).map((_, at) => {
    const place = (Math.floor(at / 4) / 255) * (stops.length - 1);
    const [from, to] = [stops[Math.floor(place)][at % 4], stops[Math.ceil(place)][at % 4]];
    return from + (to - from) * (place % 1);
  });
  return new Uint32Array(bytes.buffer);
}

function resized(canvas: HTMLCanvasElement, width: number, height: number): CanvasRenderingContext2D {
  const context = Object.assign(canvas, { width, height }).getContext("2d");
  if (!context) throw new Error("this browser cannot draw on a canvas");
  return context;
}
