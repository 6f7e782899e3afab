/** The microphone. */

import { LilacError } from "../src/errors.js";

const BITS_PER_SECOND = 192_000; // so that the browser's own codec is not what one hears
const TICK_MS = 80;

const FAULTS: Partial<Record<string, string>> = {
  NotAllowedError: "permission was refused; allow it in the browser's settings for this site, or open a file",
  NotFoundError: "none was found; plug one in, or open a file",
};

export interface RecordOptions {
  /** Ends the recording. */
  readonly until: AbortSignal;
  /** `level` is the recent peak, from 0 to 1. */
  readonly onTick: (seconds: number, level: number) => void;
}

export async function record({ until, onTick }: RecordOptions): Promise<Blob> {
  const stream = await openMicrophone();
  const context = new AudioContext();
  let ticker: number | undefined;
  try {
    until.throwIfAborted(); // while the browser was asking
    const analyser = context.createAnalyser();
    context.createMediaStreamSource(stream).connect(analyser);
    const recorder = new MediaRecorder(stream, { audioBitsPerSecond: BITS_PER_SECOND });
    const [recent, start] = [new Float32Array(analyser.fftSize), performance.now()];
    ticker = window.setInterval(() => {
      analyser.getFloatTimeDomainData(recent);
      onTick((performance.now() - start) / 1000, Math.min(Math.max(...recent.map(Math.abs)), 1));
    }, TICK_MS);
    return await new Promise((resolve) => {
      recorder.ondataavailable = ({ data }) => resolve(data); // also when the microphone is unplugged
      until.addEventListener("abort", () => recorder.stop());
      recorder.start();
    });
  } finally {
    clearInterval(ticker);
    stream.getTracks().forEach((track) => track.stop());
    void context.close();
  }
}

async function openMicrophone(): Promise<MediaStream> {
  if (!isSecureContext) throw new LilacError("browsers allow it only over HTTPS or on localhost; open a file instead");
  try {
    return await navigator.mediaDevices.getUserMedia({ audio: { channelCount: 1, echoCancellation: false } });
  } catch (cause) {
    const fault = cause instanceof Error ? FAULTS[cause.name] : undefined;
    throw new LilacError(fault ?? "it could not be opened; close other programs that use it, or open a file", {
      cause,
    });
  }
}
