/** Typed arrays, one after another, in a new array of that `Type`. */
export function concat<T extends Uint8Array | Float32Array>(
  Type: new (length: number) => T,
  parts: readonly ArrayLike<number>[],
): T {
  const joined = new Type(parts.reduce((length, part) => length + part.length, 0));
  let offset = 0;
  for (const part of parts) {
    joined.set(part, offset);
    offset += part.length;
  }
  return joined;
}

export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

/** The bytes from `start` up to `end`, a character each. */
export function textAt(bytes: Uint8Array, start: number, end: number): string {
  return new TextDecoder("latin1").decode(bytes.subarray(start, end));
}

export function ascii(text: string): Uint8Array {
  return new TextEncoder().encode(text);
}

/** An unsigned integer in `size` digits, least significant first. */
export function littleEndian(value: number, size: number, base = 256): number[] {
  return Array.from({ length: size }, (_, place) => Math.floor(value / base ** place) % base);
}
