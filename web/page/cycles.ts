/** "Re-encode 100 times": a square for each trip, and the count of tokens that changed. */

import { inWorker } from "./client.js";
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
}

export async function toggleCycles(tokens: Uint8Array): Promise<void> {
  if (running) return stopTask();
  resetCycles();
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
  setRunning(true);
  await runTask("Re-encoding", ({ signal }) => inWorker("cycle", { signal, report }, tokens, CYCLES));
  setRunning(false);
  announce(verdict);
}

function setRunning(now: boolean): void {
  running = now;
  grid.classList.toggle("running", now);
  setText("cycle", now ? "Stop" : `Re-encode ${CYCLES} times`);
}
