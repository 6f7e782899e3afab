/** The clip on show, and all that can be done with it. */

import { SAMPLE_RATE } from "../src/constants.js";
import { writeLilac } from "../src/container.js";
import { writeWav } from "../src/wav.js";
import { inWorker } from "./client.js";
import { type Clip, frameCount, frameSeconds, type Side } from "./clip.js";
import { resetCycles, toggleCycles } from "./cycles.js";
import { element, onClick, saveFile, setText } from "./dom.js";
import { showFigures } from "./figures.js";
import { Player } from "./player.js";
import { announce, complain, runTask, stopTask } from "./tasks.js";
import { type Span, Timeline } from "./timeline.js";
import * as units from "./units.js";

const SIDES: readonly Side[] = ["original", "decoded"];
const [from, to] = [element("from", HTMLInputElement), element("to", HTMLInputElement)];
const SPAN_HINT = element("span-hint").textContent;

/** Made with the first clip; until then its controls are disabled. */
export class Workspace {
  private span?: Span;
  private clip: Clip;
  private readonly player = new Player(
    () => this.showPosition(),
    (error) => complain("Playing", error),
  );
  private readonly timeline = new Timeline({
    move: (frame, span) => this.move(frame, span),
    keys: {
      " ": () => this.player.toggle(),
      s: () => this.player.play(this.player.side === "decoded" ? "original" : "decoded"),
      delete: () => this.cut(),
      backspace: () => this.cut(),
    },
  });

  constructor(
    private name: string,
    private uncut: Clip,
  ) {
    this.clip = uncut;
    element("workspace", HTMLFieldSetElement).disabled = false;
    for (const side of SIDES) onClick(`play-${side}`, () => this.player.toggle(side));
    onClick("cycle", () => toggleCycles(this.clip.coded.tokens));
    onClick("restore", () => this.restore());
    onClick("save-lilac", () => saveFile(`${this.stem()}.lilac`, this.lilacFile()));
    onClick("save-wav", () => saveFile(`${this.stem()}.decoded.wav`, this.wavFile()));
    from.oninput = to.oninput = () => this.select(this.typedSpan());
    element("cut").onsubmit = (event) => {
      event.preventDefault();
      void this.cut();
    };
    this.open(name, uncut);
  }

  open(name: string, clip: Clip): void {
    [this.name, this.uncut] = [name, clip];
    setText("name", name);
    this.show(clip, `${name} is ready`);
  }

  pause(): void {
    this.player.pause();
  }

  private show(clip: Clip, news: string): void {
    this.clip = clip;
    const { size } = this.lilacFile();
    element("play-original", HTMLButtonElement).disabled = !clip.original;
    element("restore", HTMLButtonElement).disabled = clip === this.uncut;
    this.timeline.show(clip);
    this.player.load({ original: clip.original && wav(writeWav(clip.original.audio)), decoded: this.wavFile() });
    this.move(0);
    showFigures(clip, size);
    resetCycles();
    announce(`${news}: ${units.seconds(clip.coded.samples / SAMPLE_RATE)} in ${units.size(size)}`);
  }

  private showPosition(): void {
    const { position, playing, side: heard } = this.player;
    const duration = this.clip.coded.samples / SAMPLE_RATE;
    this.timeline.showPosition(position, playing);
    setText("clock", `${Math.min(position, duration).toFixed(2)} of ${units.seconds(duration)}`);
    for (const side of SIDES) {
      element(`play-${side}`).setAttribute("aria-pressed", String(playing && side === heard));
      element(`lane-${side}`).classList.toggle("playing", playing && side === heard);
    }
  }

  private move(frame: number, span?: Span): void {
    const step = frameSeconds(this.clip);
    [from.value, to.value] = span ? [span.start, span.end].map((edge) => (edge * step).toFixed(2)) : ["", ""];
    this.select(span);
    if (span) this.player.pause();
    this.player.seek(frame * step);
  }

  private select(span?: Span): void {
    const step = frameSeconds(this.clip);
    const { start, end } = span ?? { start: 0, end: frameCount(this.clip) };
    this.span = span;
    this.timeline.showSpan(span);
    this.player.span = { start: start * step, end: end * step };
    const selected = `${units.count(end - start, "frame")}, from ${(start * step).toFixed(2)} to ${units.seconds(end * step)}`;
    setText("span-hint", span ? `Selected: ${selected}. The other frames keep their tokens.` : SPAN_HINT);
  }

  /** The times go to the nearest frame edges, as in `lilac edit`. The clip's length, as shown, means its end. */
  private typedSpan(): Span | undefined {
    const [step, frames] = [frameSeconds(this.clip), frameCount(this.clip)];
    const length = this.clip.coded.samples / SAMPLE_RATE;
    const [start, end] = [from, to].map(({ valueAsNumber: time }) => {
      if (!(time >= 0 && time <= frames * step + 0.005)) return NaN;
      return time > length - 0.005 ? frames : Math.round(time / step);
    });
    return start < end ? { start, end } : undefined;
  }

  private async cut(): Promise<void> {
    const { clip, span } = this;
    if (!span) {
      const length = units.seconds(clip.coded.samples / SAMPLE_RATE);
      return complain(
        "Cutting",
        `no frame is selected; drag across the pictures, or type two rising times from 0 to ${length}`,
      );
    }
    await runTask("Cutting", async (job) => {
      const shorter = await inWorker("cut", job, clip.coded, clip.original?.audio, span.start, span.end);
      this.show(shorter, `Cut ${units.count(span.end - span.start, "frame")}`);
      this.move(Math.max(span.start - 5, 0)); // half a second before the joint, ready to hear it
    });
  }

  private restore(): void {
    stopTask();
    element("timeline").focus(); // the button is about to be disabled
    this.show(this.uncut, "The cuts are undone");
  }

  private stem(): string {
    return this.name.replace(/(?<=.)(\.decoded)?\.\w+$/, "") + (this.clip === this.uncut ? "" : ".cut");
  }

  private lilacFile(): Blob {
    return new Blob([writeLilac(this.clip.analysis, this.clip.coded)], { type: "application/octet-stream" });
  }

  private wavFile(): Blob {
    return wav(writeWav(this.clip.decoded.audio, this.clip.coded, this.clip.format));
  }
}

function wav(bytes: Uint8Array<ArrayBuffer>): Blob {
  return new Blob([bytes], { type: "audio/wav" });
}
