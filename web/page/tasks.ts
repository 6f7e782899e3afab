/** One task at a time, with its progress and its failure. A new task stops the one before, so no button need wait. */

import { element, onClick, setText } from "./dom.js";
import type { Job } from "./jobs.js";

const [busy, problem, bar] = [element("busy"), element("problem"), element("progress", HTMLProgressElement)];
let current: AbortController | undefined;
let opener: Element | null = null;

/** `subject` starts the message of a failure. The progress bar appears with the job's first report. */
export async function runTask(subject: string, work: (job: Job) => Promise<void>): Promise<void> {
  stopTask();
  dismiss();
  const { signal } = (current = new AbortController());
  opener = document.activeElement;
  const report: Job["report"] = ({ step, done }) => {
    setText("busy-label", step === "Loading" ? "Loading the codec" : step);
    bar.value = done;
    busy.hidden = false;
  };
  try {
    await work({ signal, report });
  } catch (error) {
    if (!signal.aborted) complain(subject, error);
  } finally {
    if (!signal.aborted) hide(busy);
  }
}

export function stopTask(): void {
  current?.abort();
  hide(busy);
}

export function complain(subject: string, fault: unknown): void {
  const message = fault instanceof Error ? fault.message : String(fault);
  problem.hidden = false;
  setText("problem-text", `${subject}: ${message.replace(/`([^`]*)`/g, "“$1”")}.`);
}

/** For screen readers, which do not see the pictures change. */
export function announce(message: string): void {
  setText("status", message);
}

export function dismiss(): void {
  hide(problem);
  setText("problem-text", "");
}

/** Focus that was on the toast goes back to where the task began. */
function hide(toast: HTMLElement): void {
  if (toast.contains(document.activeElement) && opener instanceof HTMLElement) opener.focus({ preventScroll: true });
  toast.hidden = true;
}

onClick("cancel", stopTask);
onClick("dismiss", dismiss);
addEventListener("keydown", ({ key }) => {
  if (key !== "Escape") return;
  if (problem.hidden) stopTask();
  else dismiss();
});
