/** Several files at once, with their joint progress. */

import { concat } from "./arrays.js";
import { LilacError } from "./errors.js";

const STALL_SECONDS = 30;

/** Fails once nothing has come for a while, however slow the link is otherwise. */
export async function download(
  addresses: readonly URL[],
  onProgress?: (done: number) => void,
): Promise<Uint8Array<ArrayBuffer>[]> {
  const stop = new AbortController();
  const watch = () =>
    setTimeout(() => stop.abort(new Error(`nothing came for ${STALL_SECONDS} s`)), 1000 * STALL_SECONDS);
  let timer = watch();
  try {
    return await fetchAll(addresses, stop.signal, (done) => {
      clearTimeout(timer);
      timer = watch();
      onProgress?.(done);
    });
  } finally {
    clearTimeout(timer);
    stop.abort(); // the others, if one failed
  }
}

async function fetchAll(addresses: readonly URL[], signal: AbortSignal, onProgress: (done: number) => void) {
  const failed = (address: URL) => (cause: unknown) => {
    const fault: unknown = signal.reason ?? cause;
    const reason = fault instanceof Error ? fault.message : String(fault);
    throw new LilacError(`could not fetch ${address.pathname} (${reason}); check the connection and try again`, {
      cause,
    });
  };
  const responses = await Promise.all(addresses.map((address) => request(address, signal).catch(failed(address))));
  const total = responses.reduce((sum, { size }) => sum + size, 0);
  let received = 0;
  const read = async (body: ReadableStream<Uint8Array>) => {
    const [reader, parts] = [body.getReader(), [] as Uint8Array[]];
    for (let part = await reader.read(); !part.done; part = await reader.read()) {
      parts.push(part.value);
      received += part.value.length;
      onProgress(Math.min(received / total, 1)); // a server that compresses states too small a size, or none
    }
    return concat(Uint8Array, parts);
  };
  return Promise.all(responses.map(({ body }, index) => read(body).catch(failed(addresses[index]))));
}

async function request(address: URL, signal: AbortSignal) {
  const { ok, status, body, headers } = await fetch(address, { cache: "no-cache", signal }); // never a mix of old and new
  if (!ok || !body) throw new Error(`status ${status}`);
  return { body, size: Number(headers.get("Content-Length")) };
}
