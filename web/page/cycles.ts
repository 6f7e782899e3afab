/** "Re-encode 100 times": a square for each trip, and the count of tokens that changed. */

import { inWorker } from "./client.js";
import type { Coding } from "./clip.js";
import { element, setText } from "./dom.js";
import type { Job } from "./jobs.js";
import { announce, runTask, stopTask } from "./tasks.js";
import * as units from "./units.js";

const CYCLES = 100;
const grid = element("cycles");
let running = false;

export function resetCycles(): void {
  grid.replaceChildren(...Array.from({ length: CYCLES }, () => document.createElement("i")));
  grid.setAttribute("aria-valuenow", "0");
  setText("verdict", "");
  setText("cycles-rate", "");
}

export function isCycling(): boolean {
  return running;
}

export async function toggleCycles({ rate, coded: { tokens } }: Coding): Promise<void> {
  if (running) return stopTask();
  let verdict = "";
  const report: Job["report"] = ({ done, changed }) => {
    if (changed === undefined) return;
    const trips = Math.round(done * CYCLES);
    grid.children[trips - 1].className = changed ? "changed" : "same";
    grid.setAttribute("aria-valuenow", String(trips));
    verdict = `${units.count(trips, "trip")}: ${units.number(changed)} of ${units.count(tokens.length, "token")} changed`;
    setText("verdict", verdict);
    element("verdict").classList.toggle("changed", changed > 0);
  };
  await runTask({ subject: "Re-encoding", kind: "the re-encoding" }, async ({ signal }) => {
    resetCycles();
    setText("cycles-rate", `at ${units.bitrate(rate.bitrate)}`);
    setRunning(true);
    try {
      await inWorker("cycle", { signal, report }, rate.bitrate, tokens, CYCLES);
    } finally {
      setRunning(false);
      announce(verdict);
    }
  });
}

function setRunning(now: boolean): void {
  running = now;
  grid.classList.toggle("running", now);
  setText("cycle", now ? "Stop" : `Re-encode ${CYCLES} times`);
}
