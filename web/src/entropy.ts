/** The payload of a compressed chunk, through a range coder in base 255. docs/format.md is the specification. */

import { CHUNK_FRAMES, LEVELS, Predictor } from "./predictor.js";
import type { Analysis } from "./tokens.js";

const BASE = 255;
const DIGITS = 6;
// Multiplied out, since `**` need not be exact. All numbers stay under 2 ** 53.
const POWERS = [1];
while (POWERS.length <= DIGITS) POWERS.push(POWERS[POWERS.length - 1] * BASE);
const [NARROWEST, FIRST_DIGIT, WINDOW] = POWERS.slice(4);

const [PREDICTED, PLAIN, END, START] = [0, 1, 2, 3];
/** The cumulative frequencies of a frame's kind, by the kind before it. */
const KINDS = { [START]: [0, 3839, 4095, 4096], [PREDICTED]: [0, 4094, 4095, 4096], [PLAIN]: [0, 15, 4095, 4096] };
const EVEN = Array.from({ length: LEVELS + 1 }, (_, level) => level);

/** An interval that each symbol narrows. A decoder narrows it as the encoder did, and so writes the same bytes. */
class Coder {
  written: number[] = [];
  frames = 0;
  kind = START;
  private low = 0;
  private width = WINDOW;
  private lastFrame = { start: 0, low: 0, width: WINDOW };

  copy(): Coder {
    return Object.assign(new Coder(), this, { written: [...this.written] });
  }

  encode(symbol: number, edges: readonly number[]): number {
    const unit = Math.floor(this.width / edges[edges.length - 1]);
    this.low += unit * edges[symbol];
    this.width = unit * (edges[symbol + 1] - edges[symbol]);
    if (this.width < NARROWEST) this.settle();
    return symbol;
  }

  /** Any bytes give some symbol. */
  decode(payload: Uint8Array, edges: readonly number[]): number {
    const unit = Math.floor(this.width / edges[edges.length - 1]);
    const offset = windowAt(payload, this.written.length) - this.low;
    let symbol = 0;
    while (symbol < edges.length - 2 && unit * edges[symbol + 1] <= offset) symbol++;
    return this.encode(symbol, edges);
  }

  /** A live reader is never more than a frame behind: if the bytes do not yet tell the last frame, they must. */
  endFrame(): void {
    this.settle();
    if (this.kind !== END) this.frames++;
    const { start, low, width } = this.lastFrame;
    const value = windowAt(this.written, start);
    const isTold = low <= value && value + POWERS[Math.max(0, start + DIGITS - this.written.length)] <= low + width;
    if (this.isOver || !isTold) this.flush();
    this.lastFrame = { start: this.written.length, low: this.low, width: this.width };
  }

  get isOver(): boolean {
    return this.frames === CHUNK_FRAMES || this.kind === END;
  }

  /** Writes the bytes that no later symbol can change. */
  private settle(): void {
    for (;;) {
      const rest = this.low % FIRST_DIGIT;
      const beyond = rest + this.width - FIRST_DIGIT;
      if (beyond <= 0) {
        this.written.push((this.low - rest) / FIRST_DIGIT);
        [this.low, this.width] = [rest * BASE, this.width * BASE];
      } else if (this.width >= NARROWEST) return;
      else if (2 * beyond > this.width) [this.low, this.width] = [this.low + this.width - beyond, beyond];
      else this.width -= beyond;
    }
  }

  /** Writes the fewest bytes that tell all the symbols so far, whatever follows them, and starts afresh. */
  private flush(): void {
    let unknown = DIGITS;
    const cells = () => Math.ceil(this.low / POWERS[unknown]);
    while ((cells() + 1) * POWERS[unknown] > this.low + this.width) unknown--;
    for (let place = DIGITS - unknown - 1; place >= 0; place--) {
      this.written.push(Math.floor(cells() / POWERS[place]) % BASE);
    }
    [this.low, this.width] = [0, WINDOW];
  }
}

function windowAt(bytes: ArrayLike<number>, start: number): number {
  let value = 0;
  for (let at = start; at < start + DIGITS; at++) value = value * BASE + (at < bytes.length ? bytes[at] : 0);
  return value;
}

/** The payload of a chunk with these tokens, frame after frame. */
export function compress(analysis: Analysis, tokens: Uint8Array): Uint8Array {
  const { coordinates } = analysis;
  const predictor = new Predictor(analysis);
  let coder = new Coder();
  const withFrame = (kind: number, encodeTokens?: (next: Coder) => void) => {
    const next = coder.copy();
    next.kind = next.encode(kind, KINDS[coder.kind]);
    encodeTokens?.(next);
    next.endFrame();
    return next;
  };
  for (let at = 0; at < tokens.length; at += coordinates) {
    const frame = Uint8Array.from(tokens.subarray(at, at + coordinates));
    const predicted = withFrame(PREDICTED, (next) => {
      predictor.predict(frame, (index, edges) => next.encode(frame[index], edges));
    });
    coder =
      2 * predicted.written.length < at + coordinates
        ? predicted
        : withFrame(PLAIN, (next) => {
            for (const token of frame) next.encode(token, EVEN);
          });
    predictor.hear(frame);
  }
  return Uint8Array.from((coder.isOver ? coder : withFrame(END)).written);
}

/** The tokens of a payload of so many frames, unless its bytes are not those of its frames. */
export function expand(analysis: Analysis, payload: Uint8Array, frames: number): Uint8Array | undefined {
  const { coordinates } = analysis;
  const [coder, predictor, tokens] = [new Coder(), new Predictor(analysis), new Uint8Array(CHUNK_FRAMES * coordinates)];
  while (!coder.isOver) {
    const frame = tokens.subarray(coder.frames * coordinates, (coder.frames + 1) * coordinates);
    coder.kind = coder.decode(payload, KINDS[coder.kind]);
    if (coder.kind === PREDICTED) predictor.predict(frame, (_, edges) => coder.decode(payload, edges));
    if (coder.kind === PLAIN) frame.set(frame.map(() => coder.decode(payload, EVEN)));
    predictor.hear(frame);
    coder.endFrame();
  }
  const { written } = coder;
  const fits = written.length === payload.length && written.every((byte, at) => byte === payload[at]);
  return fits && coder.frames === frames ? tokens.subarray(0, frames * coordinates) : undefined;
}
