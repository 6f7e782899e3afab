/** The clip on show, and all that can be done with it. */

import { writeWav } from "../src/wav.js";
import { listBitrates, markBitrate } from "./bitrates.js";
import { inWorker } from "./client.js";
import { type Clip, duration, frameCount, frameSeconds, type Side, type Version } from "./clip.js";
import { isCycling, resetCycles, toggleCycles } from "./cycles.js";
import { element, onClick, onSingleClick, saveFile, setText } from "./dom.js";
import { showFigures } from "./figures.js";
import type { Job } from "./jobs.js";
import { Player } from "./player.js";
import { typedSpan } from "./spans.js";
import { announce, complain, dismiss, isFree, runTask } from "./tasks.js";
import { type Span, Timeline } from "./timeline.js";
import * as units from "./units.js";

const SIDES: readonly Side[] = ["original", "decoded"];
const [from, to] = [element("from", HTMLInputElement), element("to", HTMLInputElement)];
const SPAN_HINT = element("span-hint").textContent;
const CUTTING = { subject: "Cutting", kind: "the cut" };
const versions = new WeakMap<Clip, Map<number, Version>>();

/** The clip at this bitrate, or else at its lowest. Each is decoded when it is first wanted. */
export async function versionOf(job: Job, clip: Clip, bitrate?: number): Promise<Version> {
  const coding = clip.codings.find(({ rate }) => rate.bitrate === bitrate) ?? clip.codings[0];
  const known = versions.get(clip) ?? new Map<number, Version>();
  const version =
    known.get(coding.rate.bitrate) ?? (await inWorker("decode", job, coding, clip.original?.spectrogram.loudest));
  versions.set(clip, known.set(coding.rate.bitrate, version));
  return version;
}

/** Made with the first clip; until then its controls are disabled. */
export class Workspace {
  private span?: Span;
  private clip: Clip;
  private choices = 0;
  /** Clips that the user has as a file. */
  private readonly saved = new WeakSet<Clip>();
  private readonly player = new Player(
    () => this.showPosition(),
    (error) => complain("Playing", error),
  );
  private readonly timeline = new Timeline({
    move: (frame, span) => this.move(frame, span),
    keys: {
      " ": () => this.player.toggle(),
      s: () => this.player.play(this.player.side === "decoded" ? "original" : "decoded"),
      b: () => this.choose(this.clip.codings.find(({ rate }) => rate.bitrate > this.bitrate)?.rate.bitrate),
      delete: () => this.cut(),
      backspace: () => this.cut(),
    },
  });

  constructor(
    private name: string,
    private uncut: Clip,
    private version: Version,
  ) {
    this.clip = uncut;
    element("workspace", HTMLFieldSetElement).disabled = false;
    for (const side of SIDES) onClick(`play-${side}`, () => this.player.toggle(side));
    onSingleClick("cycle", () => toggleCycles(this.version));
    onSingleClick("restore", () => this.restore());
    onSingleClick("save-lilac", () => this.save("lilac", this.version.file));
    onSingleClick("save-wav", () => this.save("decoded.wav", this.wavFile()));
    from.oninput = to.oninput = () => {
      const span = this.typedSpan();
      this.select(typeof span === "string" ? undefined : span);
    };
    element("cut").onsubmit = (event) => {
      event.preventDefault();
      void this.cut();
    };
  }

  get bitrate(): number {
    return this.version.rate.bitrate;
  }

  /** What the user has made here, and would lose with this clip. */
  get unsaved(): string | undefined {
    if (this.saved.has(this.clip)) return undefined;
    return this.saved.has(this.uncut) ? "your cuts" : "your recording";
  }

  open(name: string, clip: Clip, version: Version, recorded: boolean): void {
    [this.name, this.uncut] = [name, clip];
    if (!recorded) this.saved.add(clip);
    setText("name", name);
    this.show(clip, version, `${name} is ready`);
  }

  pause(): void {
    this.player.pause();
  }

  private show(clip: Clip, version: Version, news: string): void {
    this.clip = clip;
    element("play-original", HTMLButtonElement).disabled = !clip.original;
    element("restore", HTMLButtonElement).disabled = clip === this.uncut;
    listBitrates(clip.codings, (bitrate) => this.choose(bitrate));
    this.timeline.show(clip, version);
    this.showVersion(version, news);
    this.player.load({ original: clip.original && wav(writeWav(clip.original.audio)), decoded: this.wavFile() });
    this.move(0);
    resetCycles();
  }

  private showVersion(version: Version, news: string): void {
    this.version = version;
    markBitrate(this.bitrate);
    showFigures(this.clip, version);
    announce(`${news}: ${units.seconds(duration(this.clip))} in ${units.size(version.file.size)}`);
  }

  /** What is playing goes on meanwhile, and the span stays. */
  private async choose(bitrate?: number): Promise<void> {
    const choice = ++this.choices;
    await runTask({ subject: "Decoding", kind: "the decoding", replaceable: true }, async (job) => {
      const version = await versionOf(job, this.clip, bitrate);
      this.timeline.show(this.clip, version);
      this.showVersion(version, units.bitrate(version.rate.bitrate));
      this.player.replaceDecoded(this.wavFile());
    });
    if (choice === this.choices) markBitrate(this.bitrate); // also if it was refused or stopped
  }

  private showPosition(): void {
    const { position, playing, side: heard } = this.player;
    const length = duration(this.clip);
    this.timeline.showPosition(position, playing);
    setText("clock", `${Math.min(position, length).toFixed(2)} of ${units.seconds(length)}`);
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
    dismiss(CUTTING.subject);
  }

  private typedSpan(): Span | string {
    return typedSpan(this.clip, from.valueAsNumber, to.valueAsNumber);
  }

  private async cut(): Promise<void> {
    const span = this.span ?? this.typedSpan();
    if (typeof span === "string") return complain(CUTTING.subject, span);
    await runTask(CUTTING, async (job) => {
      const { codings, original } = this.clip;
      const shorter = await inWorker("cut", job, codings[codings.length - 1], original?.audio, span.start, span.end);
      const version = await versionOf(job, shorter, this.bitrate);
      this.show(shorter, version, `Cut ${units.count(span.end - span.start, "frame")}`);
      this.move(Math.max(span.start - 5, 0)); // half a second before the joint, ready to hear it
    });
  }

  private restore(): Promise<void> {
    return runTask({ subject: "Undoing", kind: CUTTING.kind }, async (job) => {
      const version = await versionOf(job, this.uncut, this.bitrate);
      element("timeline").focus(); // the button is about to be disabled
      this.show(this.uncut, version, "The cuts are undone");
    });
  }

  private save(suffix: string, file: Blob): void {
    if (!isCycling() && !isFree("Saving")) return; // every other task is about to change what would be saved
    const stem = this.name.replace(/(?<=.)(\.\d+bps)?(\.decoded)?\.\w+$/, "");
    const higher = this.bitrate > this.clip.codings[0].rate.bitrate;
    const parts = [stem, this.clip !== this.uncut && "cut", higher && `${this.bitrate}bps`, suffix];
    saveFile(parts.filter(Boolean).join("."), file);
    this.saved.add(this.clip);
  }

  private wavFile(): Blob {
    return wav(writeWav(this.version.decoded.audio, this.version.coded, this.version.format));
  }
}

function wav(bytes: Uint8Array<ArrayBuffer>): Blob {
  return new Blob([bytes], { type: "audio/wav" });
}
