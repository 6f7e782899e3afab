/** Several files at once, with their joint progress. */

import { concat } from "./arrays.js";
import { LilacError } from "./errors.js";

export async function download(
  addresses: readonly URL[],
  onProgress?: (done: number) => void,
): Promise<Uint8Array<ArrayBuffer>[]> {
  const failed = (address: URL) => (cause: unknown) => {
    const reason = cause instanceof Error ? cause.message : String(cause);
    throw new LilacError(`could not fetch ${address.pathname} (${reason}); check the connection and try again`, {
      cause,
    });
  };
  const responses = await Promise.all(addresses.map((address) => request(address).catch(failed(address))));
  const total = responses.reduce((sum, { size }) => sum + size, 0);
  let received = 0;
  const read = async (body: ReadableStream<Uint8Array>) => {
    const [reader, parts] = [body.getReader(), [] as Uint8Array[]];
    for (let part = await reader.read(); !part.done; part = await reader.read()) {
      parts.push(part.value);
      received += part.value.length;
      onProgress?.(Math.min(received / total, 1)); // a server that compresses states too small a size, or none
    }
    return concat(Uint8Array, parts);
  };
  return Promise.all(responses.map(({ body }, index) => read(body).catch(failed(addresses[index]))));
}

async function request(address: URL) {
  const { ok, status, body, headers } = await fetch(address, { cache: "no-cache" }); // never a mix of old and new
  if (!ok || !body) throw new Error(`status ${status}`);
  return { body, size: Number(headers.get("Content-Length")) };
}
