/** The ways in: the sample, a file, and the microphone. */

import { readAudio } from "../src/audio.js";
import { isLilac } from "../src/container.js";
import { download } from "../src/download.js";
import { LilacError } from "../src/errors.js";
import { inWorker } from "./client.js";
import { type Clip, MAX_FILE_BYTES, MAX_SECONDS } from "./clip.js";
import { resetCycles } from "./cycles.js";
import { element, onClick, onDrop, setText } from "./dom.js";
import type { Job } from "./jobs.js";
import { record } from "./recorder.js";
import { complain, runTask } from "./tasks.js";
import * as units from "./units.js";
import { Workspace } from "./workspace.js";

const SAMPLE = "sample.flac";
let workspace: Workspace | undefined;
let recording: AbortController | undefined;

/** The clip on show stays until the new one is ready. */
async function open(job: Job, name: string, file: Blob): Promise<void> {
  if (!file.size) throw new LilacError("is empty; try another");
  if (file.size > MAX_FILE_BYTES) {
    throw new LilacError(`is over the limit of ${units.size(MAX_FILE_BYTES)}; use the \`lilac\` command`);
  }
  job.report({ step: "Reading", done: 0 });
  const start = await file
    .slice(0, 4)
    .arrayBuffer()
    .catch((cause: unknown) => {
      throw new LilacError("cannot be read; choose a file, not a folder", { cause });
    });
  if (isLilac(new Uint8Array(start)) || /\.lilac$/i.test(name)) return show(name, await inWorker("open", job, file));
  const { audio, note, cutShort } = await readAudio(file, { maxSeconds: MAX_SECONDS });
  show(name, await inWorker("encode", job, audio, note));
  if (cutShort) complain(name, "cut short; it was read as far as it goes");
}

function show(name: string, clip: Clip): void {
  if (workspace) workspace.open(name, clip);
  else workspace = new Workspace(name, clip);
  showReadiness("Codec ready", true);
  element("play-decoded").focus({ preventScroll: true });
  element("stage").scrollIntoView({ block: "nearest" });
}

function openFile(file: File): Promise<void> {
  return runTask(file.name, (job) => open(job, file.name, file));
}

function openSample(): Promise<void> {
  return runTask(SAMPLE, async (job) => {
    const [bytes] = await download([new URL(SAMPLE, location.href)]);
    job.signal.throwIfAborted();
    await open(job, SAMPLE, new Blob([bytes]));
  });
}

async function toggleRecording(): Promise<void> {
  if (recording) return recording.abort();
  const stop = new AbortController();
  const onTick = (seconds: number, level: number) => {
    showRecording(stop, `Stop ${units.minutes(seconds)}`);
    element("record").style.setProperty("--level", String(Math.sqrt(level)));
    if (seconds > MAX_SECONDS - 5) stop.abort(); // a hidden tab ticks only once a second
  };
  workspace?.pause();
  await runTask("Microphone", async (job) => {
    job.signal.addEventListener("abort", () => stop.abort());
    const sound = await record({ until: stop.signal, onTick }).finally(() => showRecording(undefined, "Record"));
    job.signal.throwIfAborted();
    if (!sound.size) throw new LilacError("nothing was recorded; speak for a moment before you stop");
    await open(job, "recording", sound);
  });
}

function showRecording(stop: AbortController | undefined, label: string): void {
  recording = stop;
  setText("record-label", label);
  element("record").classList.toggle("recording", Boolean(stop));
  element("workspace").inert = Boolean(stop); // its tasks would throw the recording away
}

function showReadiness(text: string, ready = false): void {
  setText("readiness", text);
  element("readiness").classList.toggle("ready", ready);
}

const chooser = element("file", HTMLInputElement);
chooser.onchange = () => {
  if (chooser.files?.length) void openFile(chooser.files[0]);
  chooser.value = ""; // so that the same file can be chosen again
};
onClick("open", () => chooser.click());
onClick("sample", openSample);
onClick("record", toggleRecording);
onDrop(element("drop"), openFile);
resetCycles();

inWorker("load", {
  signal: new AbortController().signal,
  report: ({ done }) => showReadiness(`Loading the codec: ${Math.floor(100 * done)}%`),
}).then(
  () => showReadiness("Codec ready", true),
  (error: unknown) => {
    showReadiness("Codec not loaded");
    complain("Loading", error);
  },
);
