/** The ways in: the sample, a file, and the microphone. */

import { readAudio } from "../src/audio.js";
import { isLilac } from "../src/container.js";
import { download } from "../src/download.js";
import { LilacError } from "../src/errors.js";
import { inWorker } from "./client.js";
import { MAX_FILE_BYTES, MAX_SECONDS } from "./clip.js";
import { resetCycles } from "./cycles.js";
import { element, onClick, onDrop, onSingleClick, setText } from "./dom.js";
import type { Job } from "./jobs.js";
import { record } from "./recorder.js";
import { abandon, complain, dismiss, isFree, runTask } from "./tasks.js";
import * as units from "./units.js";
import { versionOf, Workspace } from "./workspace.js";

const SAMPLE = "sample.flac";
const RECORDING = { subject: "Microphone", kind: "the recording" };
let workspace: Workspace | undefined;
/** Ends the recording, while the microphone is on. */
let recording: AbortController | undefined;
/** A recording that is not on show yet. It is kept if its encoding fails or is cancelled. */
let unopened: Blob | undefined;

/** The clip on show stays until the new one is ready. Gives what is wrong with a file that opens all the same. */
async function open(job: Job, name: string, file: Blob): Promise<string | undefined> {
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
  const holdsTokens = isLilac(new Uint8Array(start)) || /\.lilac$/i.test(name);
  const sound = holdsTokens ? undefined : await readAudio(file, { maxSeconds: MAX_SECONDS });
  const clip = await (sound ? inWorker("encode", job, sound.audio, sound.note) : inWorker("open", job, file));
  // Tokens open at their own bitrate, and a recording at the one that was last chosen.
  const version = await versionOf(job, clip, sound ? workspace?.bitrate : clip.codings.at(-1)?.rate.bitrate);
  (workspace ??= new Workspace(name, clip, version)).open(name, clip, version, file === unopened);
  showReadiness("Codec ready", "ready");
  element("play-decoded").focus({ preventScroll: true });
  element("stage").scrollIntoView({ block: "nearest" });
  return sound?.cutShort ? "cut short; it was read as far as it goes" : undefined;
}

/** Asks first, if that would lose something that the user made. */
function mayReplace(subject: string, kind: string, lost = workspace?.unsaved): boolean {
  return isFree(subject, kind) && (!lost || confirm(`You have not saved ${lost}. Go on all the same?`));
}

async function openFrom(name: string, get: (job: Job) => Promise<Blob> | Blob, remark?: string): Promise<void> {
  const task = { subject: name, kind: "the loading", replaceable: true };
  if (!mayReplace(name, task.kind)) return;
  await runTask(task, async (job) => {
    const remarks = [await open(job, name, await get(job)), remark].filter(Boolean);
    if (remarks.length) complain(name, remarks.join("; "));
  });
}

function openFiles([file, ...others]: File[]): Promise<void> {
  const remark = `the page takes one file at a time, and left out ${units.count(others.length, "other")}`;
  return openFrom(file.name, () => file, others.length ? remark : undefined);
}

function openSample(): Promise<void> {
  return openFrom(SAMPLE, async () => new Blob(await download([new URL(SAMPLE, location.href)])));
}

async function toggleRecording(): Promise<void> {
  if (recording) return recording.abort();
  if (!mayReplace(RECORDING.subject, RECORDING.kind, unopened && "your last recording")) return;
  const stop = new AbortController();
  const onTick = (seconds: number, level: number) => {
    showRecording(stop, `Stop ${units.minutes(seconds)}`);
    element("record").style.setProperty("--level", String(Math.sqrt(level)));
    if (seconds > MAX_SECONDS - 5) stop.abort(); // a hidden tab ticks only once a second
  };
  workspace?.pause();
  await runTask({ ...RECORDING, stop: () => (recording ? recording.abort() : abandon()) }, async (job) => {
    job.signal.addEventListener("abort", () => stop.abort());
    const sound = await record({ until: stop.signal, onTick }).finally(() => showRecording(undefined, "Record"));
    if (!sound.size) throw new LilacError("nothing was recorded; speak for a moment before you stop");
    await openRecording(job, (unopened = sound));
  });
}

async function reopenRecording(): Promise<void> {
  const sound = unopened;
  if (sound && mayReplace(RECORDING.subject, RECORDING.kind))
    await runTask(RECORDING, (job) => openRecording(job, sound));
}

async function openRecording(job: Job, sound: Blob): Promise<void> {
  element("reopen").hidden = true;
  try {
    await open(job, "recording", sound);
    unopened = undefined;
  } finally {
    element("reopen").hidden = !unopened;
  }
}

function showRecording(stop: AbortController | undefined, label: string): void {
  recording = stop;
  setText("record-label", label);
  element("record").classList.toggle("recording", Boolean(stop));
  element("workspace").inert = Boolean(stop); // or the microphone would hear it play
}

function showReadiness(text: string, state?: "ready" | "failed"): void {
  setText("readiness", text);
  element("readiness").classList.toggle("ready", state === "ready");
  element("reload").hidden = state !== "failed";
}

async function loadCodec(): Promise<void> {
  showReadiness("Loading the codec");
  dismiss("Loading");
  try {
    await inWorker("load", {
      signal: new AbortController().signal,
      report: ({ done }) => showReadiness(`Loading the codec: ${Math.floor(100 * done)}%`),
    });
    showReadiness("Codec ready", "ready");
  } catch (error) {
    showReadiness("Codec not loaded", "failed");
    complain("Loading", error);
  }
}

const chooser = element("file", HTMLInputElement);
chooser.onchange = () => {
  if (chooser.files?.length) void openFiles([...chooser.files]);
  chooser.value = ""; // so that the same file can be chosen again
};
onClick("open", () => chooser.click());
onSingleClick("sample", openSample);
onSingleClick("record", toggleRecording);
onSingleClick("reopen", reopenRecording);
onClick("reload", loadCodec);
onDrop(element("drop"), openFiles);
addEventListener("beforeunload", (event) => (recording ?? unopened ?? workspace?.unsaved) && event.preventDefault());
resetCycles();
void loadCodec();
