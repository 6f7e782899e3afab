/** Plays the original or the decoded audio. They share one position, so that a listener can switch in mid-word. */

import type { Side } from "./clip.js";

export class Player {
  /** The side that plays, or that played last. */
  side: Side = "decoded";
  playing = false;
  /** Playing stops at the end of this span, in seconds, and goes back to its start. */
  span = { start: 0, end: 0 };
  private resting = 0;
  private frameRequest = 0;
  // Media elements, as the Web Audio API is mute on an iPhone whose ringer is off.
  private readonly media = { original: new Audio(), decoded: new Audio() };

  constructor(
    private readonly onChange: () => void,
    private readonly onError: (error: unknown) => void,
  ) {
    for (const media of Object.values(this.media)) {
      media.preload = "auto";
      media.onended = () => this.rest(this.span.start);
      // The system may pause it, as for a call; and a hidden tab gets no animation frames.
      media.onpause = media.ontimeupdate = () => this.follow();
    }
  }

  get position(): number {
    return this.playing ? this.media[this.side].currentTime : this.resting;
  }

  load(files: Partial<Record<Side, Blob>>): void {
    this.rest(0);
    for (const side of ["original", "decoded"] as const) setSource(this.media[side], files[side]);
    this.side = "decoded";
  }

  /** Another decoding of the same clip. If anything is playing, this goes on from its position. */
  replaceDecoded(file: Blob): void {
    const { playing } = this;
    this.pause();
    setSource(this.media.decoded, file);
    this.side = "decoded";
    if (playing) this.play("decoded");
  }

  toggle(side = this.side): void {
    if (this.playing && side === this.side) this.pause();
    else this.play(side);
  }

  play(side: Side): void {
    const media = this.media[side];
    if (!media.src) return;
    const { position, span } = this;
    this.media[this.side].pause();
    [this.side, this.playing] = [side, true];
    media.currentTime = position >= span.start && position < span.end ? position : span.start;
    media.play().catch((error: unknown) => {
      const interrupted = error instanceof DOMException && error.name === "AbortError";
      if (!interrupted) this.onError(error);
    });
    this.follow();
  }

  pause(): void {
    this.rest(this.position);
  }

  seek(seconds: number): void {
    this.resting = seconds;
    if (this.playing) this.media[this.side].currentTime = seconds;
    this.onChange();
  }

  private rest(seconds: number): void {
    this.playing = false;
    this.media[this.side].pause();
    this.seek(seconds);
  }

  private follow(): void {
    cancelAnimationFrame(this.frameRequest);
    if (!this.playing) return;
    if (this.position >= this.span.end) return this.rest(this.span.start);
    if (this.media[this.side].paused) return this.pause();
    this.onChange();
    this.frameRequest = requestAnimationFrame(() => this.follow());
  }
}

function setSource(media: HTMLAudioElement, file?: Blob): void {
  URL.revokeObjectURL(media.src);
  if (file) media.src = URL.createObjectURL(file);
  else media.removeAttribute("src");
}
