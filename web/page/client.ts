/** The page's end of the worker. */

import type { Job, jobs } from "./jobs.js";
import type { Answer, Order } from "./worker.js";

type Jobs = typeof jobs;
type Result<Name extends keyof Jobs> = Awaited<ReturnType<Jobs[Name]>>;
type Arguments<Name extends keyof Jobs> = Parameters<Jobs[Name]> extends [Job, ...infer Rest] ? Rest : never;

const START_MS = 30_000;
const NO_START = "the codec could not start; check the connection and try again, or use a newer browser";

let worker: Worker | undefined;
let lastId = 0;

/** Every job of a worker that fails is told by a "failed" event, and the next job gets a new worker. */
function startWorker(): Worker {
  const started = new Worker(new URL("worker.js", import.meta.url), { type: "module" });
  const fail = (reason: string) => {
    clearTimeout(timer);
    started.terminate();
    if (worker === started) worker = undefined;
    started.dispatchEvent(new CustomEvent("failed", { detail: reason }));
  };
  const timer = setTimeout(fail, START_MS, NO_START); // the download of its script may stall
  started.onerror = () => fail(NO_START);
  started.onmessage = ({ data }: MessageEvent<Answer>) => {
    clearTimeout(timer);
    if ("error" in data && data.fatal) fail(data.error);
  };
  return started;
}

/** Runs one of `jobs` in the worker. Once the job's signal aborts, nothing more is heard of it. */
export async function inWorker<Name extends keyof Jobs>(
  name: Name,
  job: Job,
  ...args: Arguments<Name>
): Promise<Result<Name>> {
  job.signal.throwIfAborted();
  const target = (worker ??= startWorker());
  const send = (order: Order) => target.postMessage(order);
  const id = ++lastId;
  const listening = new AbortController();
  const answered = new Promise((resolve, reject) => {
    const onAnswer = ({ data }: MessageEvent<Answer>) => {
      if (data.id !== id) return;
      if ("progress" in data) job.report(data.progress);
      else if ("error" in data) reject(new Error(data.error));
      else if ("result" in data) resolve(data.result);
    };
    const onFailure = (event: Event) => reject(new Error((event as CustomEvent<string>).detail));
    const onAbort = () => {
      send({ id, stop: true });
      reject(new Error("stopped"));
    };
    target.addEventListener("message", onAnswer, { signal: listening.signal });
    target.addEventListener("failed", onFailure, { signal: listening.signal });
    job.signal.addEventListener("abort", onAbort, { signal: listening.signal });
  });
  send({ id, name, args });
  return (await answered.finally(() => listening.abort())) as Result<Name>;
}
