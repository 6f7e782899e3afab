/** Runs the page's jobs, and stops them when told. */

import { type Job, jobs, LoadError, type Progress } from "./jobs.js";

export type Order = { id: number } & ({ name: keyof typeof jobs; args: unknown[] } | { stop: true });
export type Answer = { id: number } & (
  { begun: true } | { progress: Progress } | { result: unknown } | { error: string; fatal: boolean }
);

const running = new Map<number, AbortController>();
const answer = (message: Answer) => postMessage(message);

onmessage = async ({ data: order }: MessageEvent<Order>) => {
  const { id } = order;
  if ("stop" in order) return running.get(id)?.abort();
  answer({ id, begun: true });
  const controller = new AbortController();
  running.set(id, controller);
  const run = jobs[order.name].bind(jobs) as (job: Job, ...args: unknown[]) => Promise<unknown>;
  const job: Job = { signal: controller.signal, report: (progress) => answer({ id, progress }) };
  try {
    answer({ id, result: await run(job, ...order.args) });
  } catch (error) {
    answer({ id, error: error instanceof Error ? error.message : String(error), fatal: error instanceof LoadError });
  } finally {
    running.delete(id);
  }
};
