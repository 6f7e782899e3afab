/** The three pictures, with a playhead and a selected span, by pointer and by keyboard. */

import { type Clip, frameCount, frameSeconds } from "./clip.js";
import { element, setText } from "./dom.js";
import { drawSpectrogram, drawTokens } from "./drawing.js";
import * as units from "./units.js";

/** Frames from `start` up to `end`. */
export interface Span {
  readonly start: number;
  readonly end: number;
}

export interface TimelineActions {
  /** The user put the playhead on this frame's first edge, and selected the span or nothing. */
  move(frame: number, span?: Span): void;
  /** By `KeyboardEvent.key`, in lower case. */
  readonly keys: Partial<Record<string, () => unknown>>;
}

const DRAG_PIXELS = 5;
const TICK_PIXELS = 64;
const TICK_SECONDS = [0.1, 0.2, 0.5, 1, 2, 5];
const STEPS: Partial<Record<string, number>> = {
  ArrowLeft: -1,
  ArrowDown: -1,
  ArrowRight: 1,
  ArrowUp: 1,
  PageDown: -10,
  PageUp: 10,
  Home: -Infinity,
  End: Infinity,
};

export class Timeline {
  private readonly root = element("timeline");
  private readonly scroller = element("scroller");
  private clip?: Clip;
  private frames = 0;
  private frame = 0;
  private span?: Span;
  /** The end of the span that stays while the other moves. */
  private anchor = 0;
  private press?: { x: number; dragged: boolean };

  constructor(private readonly actions: TimelineActions) {
    new ResizeObserver(() => this.layOut()).observe(this.scroller);
    this.root.onkeydown = (event) => this.onKey(event);
    this.root.onpointerdown = (event) => {
      if (!this.clip || event.button) return;
      this.root.setPointerCapture(event.pointerId);
      this.press = { x: event.clientX, dragged: false };
      this.anchor = Math.round(this.placeOf(event));
    };
    this.root.onpointermove = (event) => {
      if (!this.press) return;
      this.press.dragged ||= Math.abs(event.clientX - this.press.x) > DRAG_PIXELS;
      if (this.press.dragged) this.extendTo(Math.round(this.placeOf(event)));
    };
    this.root.onpointerup = (event) => {
      if (this.press && !this.press.dragged) actions.move(Math.floor(this.placeOf(event)));
    };
    this.root.onlostpointercapture = () => (this.press = undefined);
  }

  show(clip: Clip): void {
    [this.clip, this.frames] = [clip, frameCount(clip)];
    this.root.tabIndex = 0;
    this.root.removeAttribute("aria-disabled");
    this.root.setAttribute("aria-valuemax", String(this.frames));
    this.root.style.setProperty("--frames", String(this.frames));
    element("playhead").hidden = false;
    setText("no-original", "A .lilac file holds only the tokens.");
    element("lane-original").classList.toggle("missing", !clip.original);
    drawSpectrogram(element("original", HTMLCanvasElement), clip.original?.spectrogram);
    drawSpectrogram(element("decoded", HTMLCanvasElement), clip.decoded.spectrogram);
    this.layOut();
  }

  showSpan(span?: Span): void {
    this.span = span;
    const selection = element("selection");
    selection.hidden = !span;
    if (span)
      Object.assign(selection.style, { left: this.share(span.start), width: this.share(span.end - span.start) });
  }

  /** While it is `playing`, screen readers are not told of every step. */
  showPosition(seconds: number, playing: boolean): void {
    if (!this.clip) return;
    const { analysis, coded } = this.clip;
    const place = seconds / frameSeconds(this.clip);
    this.frame = Math.min(Math.floor(place + 1e-3), this.frames); // media clocks round to microseconds
    element("playhead").style.setProperty("--at", this.share(place));

    const shown = Math.min(this.frame, this.frames - 1);
    const tokens = coded.tokens.subarray(shown * analysis.coordinates, (shown + 1) * analysis.coordinates);
    setText("frame-number", `Frame ${shown + 1} in hex`);
    setText(
      "frame-tokens",
      Array.from(tokens, (token) => token.toString(16))
        .join("")
        .replace(/.{4}(?=.)/g, "$& "),
    );
    if (!playing) {
      const selected = this.span ? `, ${units.count(this.span.end - this.span.start, "frame")} selected` : "";
      this.root.setAttribute("aria-valuenow", String(this.frame));
      this.root.setAttribute("aria-valuetext", `${units.seconds(seconds)}${selected}`);
    }

    const x = (place / this.frames) * this.root.clientWidth;
    const { scrollLeft, clientWidth } = this.scroller;
    if (!this.press && (x < scrollLeft || x > scrollLeft + clientWidth))
      this.scroller.scrollLeft = x - clientWidth / 10;
  }

  private onKey(event: KeyboardEvent): void {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const [step, action] = [STEPS[event.key], this.actions.keys[event.key.toLowerCase()]];
    if (step ?? action) event.preventDefault();
    action?.();
    if (!step) return;
    const from = !this.span ? this.frame : this.anchor === this.span.end ? this.span.start : this.span.end;
    const to = this.clamp(from + step);
    if (!event.shiftKey) return this.actions.move(to);
    this.anchor = !this.span ? from : from === this.span.end ? this.span.start : this.span.end;
    this.extendTo(to);
  }

  private extendTo(edge: number): void {
    const span = { start: Math.min(this.anchor, edge), end: Math.max(this.anchor, edge) };
    this.actions.move(edge, span.start < span.end ? span : undefined);
  }

  private layOut(): void {
    if (!this.clip) return;
    drawTokens(element("tokens", HTMLCanvasElement), this.clip.analysis, this.clip.coded.tokens);
    // A finger selects in a clip that fits the screen, and scrolls a longer one.
    this.root.classList.toggle("fits", this.root.clientWidth <= this.scroller.clientWidth);
    const duration = this.frames * frameSeconds(this.clip);
    const step = TICK_SECONDS.find((seconds) => (seconds / duration) * this.root.clientWidth >= TICK_PIXELS) ?? 10;
    const ticks = Array.from({ length: Math.max(Math.round(duration / step), 1) }, (_, index) => {
      const tick = document.createElement("span");
      tick.textContent = `${units.number(index * step, 1)} s`;
      tick.style.left = `${(100 * index * step) / duration}%`;
      return tick;
    });
    element("ruler").replaceChildren(...ticks);
  }

  /** In frames. */
  private placeOf({ clientX }: PointerEvent): number {
    const { left, width } = this.root.getBoundingClientRect();
    return this.clamp(((clientX - left) / width) * this.frames);
  }

  private clamp(place: number): number {
    return Math.min(Math.max(place, 0), this.frames);
  }

  private share(frames: number): string {
    return `${(100 * frames) / this.frames}%`;
  }
}
