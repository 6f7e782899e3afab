/** The page's end of the worker. */

import type { Job, jobs } from "./jobs.js";
import type { Answer, Order } from "./worker.js";

type Jobs = typeof jobs;
type Result<Name extends keyof Jobs> = Awaited<ReturnType<Jobs[Name]>>;
type Arguments<Name extends keyof Jobs> = Parameters<Jobs[Name]> extends [Job, ...infer Rest] ? Rest : never;

let worker: Worker | undefined;
let lastId = 0;

/** Runs one of `jobs` in the worker. Once the job's signal aborts, nothing more is heard of it. */
export async function inWorker<Name extends keyof Jobs>(
  name: Name,
  job: Job,
  ...args: Arguments<Name>
): Promise<Result<Name>> {
  job.signal.throwIfAborted();
  const target = (worker ??= new Worker(new URL("worker.js", import.meta.url), { type: "module" }));
  const send = (order: Order) => target.postMessage(order);
  const id = ++lastId;
  const listening = new AbortController();
  const answered = new Promise((resolve, reject) => {
    const onAnswer = ({ data }: MessageEvent<Answer>) => {
      if (data.id !== id) return;
      if ("progress" in data) job.report(data.progress);
      else if ("error" in data) reject(new Error(data.error));
      else resolve(data.result);
    };
    const onCrash = () => {
      target.terminate();
      worker = undefined;
      reject(new Error("the codec could not start; check the connection, or use a newer browser"));
    };
    const onAbort = () => {
      send({ id, stop: true });
      reject(new Error("stopped"));
    };
    target.addEventListener("message", onAnswer, { signal: listening.signal });
    target.addEventListener("error", onCrash, { signal: listening.signal });
    job.signal.addEventListener("abort", onAbort, { signal: listening.signal });
  });
  send({ id, name, args });
  return (await answered.finally(() => listening.abort())) as Result<Name>;
}
