/** One task at a time, with its progress and its failure. No task ends another of a different kind: the user does. */

import { element, onClick, setText } from "./dom.js";
import type { Job } from "./jobs.js";

export interface Task {
  /** Starts the message of a failure. */
  readonly subject: string;
  /** What another action is told to wait for, such as "the cut". */
  readonly kind: string;
  /** A later choice of the same kind, such as another file, takes its place. */
  readonly replaceable?: boolean;
  /** What Cancel and Escape do, if not simply to abandon the work. */
  readonly stop?: () => void;
}

const [busy, problem, bar] = [element("busy"), element("problem"), element("progress", HTMLProgressElement)];
let current: { task: Task; controller: AbortController } | undefined;
let opener: Element | null = null;
/** The subject of the message on show, and whether it only asks to wait. */
let complaint: { subject: string; passing?: boolean } | undefined;

/** False, with a message, if a task is in the way. */
export function isFree(subject: string, kind?: string): boolean {
  if (!current || (current.task.replaceable && current.task.kind === kind)) return true;
  complain(subject, `wait for ${current.task.kind} to end, or stop it`);
  complaint = { subject, passing: true };
  return false;
}

/** The progress bar appears with the job's first report. */
export async function runTask(task: Task, work: (job: Job) => Promise<void>): Promise<void> {
  if (!isFree(task.subject, task.kind)) return;
  abandon();
  dismiss();
  const controller = new AbortController();
  const { signal } = controller;
  current = { task, controller };
  opener = document.activeElement;
  const report: Job["report"] = ({ step, done }) => {
    if (signal.aborted) return;
    setText("busy-label", step === "Loading" ? "Loading the codec" : step);
    bar.value = done;
    busy.hidden = false;
  };
  try {
    await work({ signal, report });
  } catch (error) {
    if (!signal.aborted) complain(task.subject, error);
  } finally {
    if (!signal.aborted) finish();
  }
}

export function stopTask(): void {
  (current?.task.stop ?? abandon)();
}

export function abandon(): void {
  current?.controller.abort();
  finish();
}

function finish(): void {
  current = undefined;
  hide(busy);
  if (complaint?.passing) dismiss();
}

export function complain(subject: string, fault: unknown): void {
  const message = fault instanceof Error ? fault.message : String(fault);
  complaint = { subject };
  problem.hidden = false;
  setText("problem-text", `${subject}: ${message.replace(/`([^`]*)`/g, "“$1”")}.`);
}

/** For screen readers, which do not see the pictures change. */
export function announce(message: string): void {
  setText("status", message);
}

/** Any message, or only one on this subject. */
export function dismiss(subject?: string): void {
  if (subject && subject !== complaint?.subject) return;
  complaint = undefined;
  hide(problem);
  setText("problem-text", "");
}

/** Focus that was on the toast goes back to where the task began. */
function hide(toast: HTMLElement): void {
  if (toast.contains(document.activeElement) && opener instanceof HTMLElement) opener.focus({ preventScroll: true });
  toast.hidden = true;
}

onClick("cancel", stopTask);
onClick("dismiss", () => dismiss());
addEventListener("keydown", ({ key, repeat }) => {
  if (key !== "Escape" || repeat) return;
  if (problem.hidden) stopTask();
  else dismiss();
});
