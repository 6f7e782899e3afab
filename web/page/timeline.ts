/** The three pictures, with a playhead and a selected span, by pointer and by keyboard. */

import { type Clip, frameCount, frameSeconds, type Version } from "./clip.js";
import { element, setText } from "./dom.js";
import { drawSpectrogram, drawTokens } from "./drawing.js";
import { onGestures } from "./gestures.js";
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
  private shown?: { clip: Clip; version: Version };
  private frames = 0;
  private frame = 0;
  private span?: Span;
  /** The end of the span that stays while the other moves. */
  private anchor = 0;
  /** Where the playhead was last drawn while playing, in pixels. */
  private playedTo?: number;
  private readonly isPressed = onGestures(this.root, {
    tap: (x) => this.shown && this.actions.move(Math.floor(this.placeOf(x))),
    drag: (start, end, begins) => {
      if (!this.shown) return;
      const held = begins && start === end; // which selects the frame under the finger, to show that it took
      if (begins)
        this.anchor = held
          ? Math.min(Math.floor(this.placeOf(start)), this.frames - 1)
          : Math.round(this.placeOf(start));
      this.extendTo(held ? this.anchor + 1 : Math.round(this.placeOf(end)));
    },
    fits: () => this.root.classList.contains("fits"),
  });

  constructor(private readonly actions: TimelineActions) {
    new ResizeObserver(() => this.layOut()).observe(this.scroller);
    this.root.onkeydown = (event) => this.onKey(event);
  }

  show(clip: Clip, version: Version): void {
    [this.shown, this.frames] = [{ clip, version }, frameCount(clip)];
    this.root.tabIndex = 0;
    this.root.removeAttribute("aria-disabled");
    this.root.setAttribute("aria-valuemax", String(this.frames));
    this.root.style.setProperty("--frames", String(this.frames));
    element("playhead").hidden = false;
    setText("no-original", "A .lilac file holds only the tokens.");
    element("lane-original").classList.toggle("missing", !clip.original);
    drawSpectrogram(element("original", HTMLCanvasElement), clip.original?.spectrogram);
    drawSpectrogram(element("decoded", HTMLCanvasElement), version.decoded.spectrogram);
    setText("token-count", String(version.rate.coordinates));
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
    if (!this.shown) return;
    const { rate, coded } = this.shown.version;
    const place = seconds / frameSeconds(this.shown.clip);
    this.frame = Math.min(Math.floor(place + 1e-3), this.frames); // media clocks round to microseconds
    element("playhead").style.setProperty("--at", this.share(place));

    const shown = Math.min(this.frame, this.frames - 1);
    const tokens = coded.tokens.subarray(shown * rate.coordinates, (shown + 1) * rate.coordinates);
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
    const inSight = (at: number) => at >= scrollLeft && at <= scrollLeft + clientWidth;
    const scrolledAway = playing && this.playedTo !== undefined && !inSight(this.playedTo); // by the user
    if (!inSight(x) && !scrolledAway && !this.isPressed()) this.scroller.scrollLeft = x - clientWidth / 10;
    this.playedTo = playing ? x : undefined;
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
    if (!this.shown) return;
    const { clip, version } = this.shown;
    drawTokens(element("tokens", HTMLCanvasElement), version.rate, version.coded.tokens);
    this.root.classList.toggle("fits", this.root.clientWidth <= this.scroller.clientWidth);
    const duration = this.frames * frameSeconds(clip);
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
  private placeOf(clientX: number): number {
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
