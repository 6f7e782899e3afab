/** The tags that a `.lilac` file keeps: text about the recording, on which no token depends. */

import { LilacError } from "./errors.js";

const NAMES = ["title", "artist", "album", "date", "track", "genre", "copyright", "comment"] as const;
const MOST_BYTES = 4096;

/** Each is a user's text, of up to 4,096 bytes in UTF-8: show it with `textContent`, never as markup. */
export type Tags = Partial<Record<(typeof NAMES)[number], string>>;

function fits(text: unknown): boolean {
  const isText = typeof text === "string" && !text.includes("\0") && !/\p{Surrogate}/u.test(text);
  return isText && new TextEncoder().encode(text).length <= MOST_BYTES;
}

/** Empty if no tag has a value. */
export function tagBytes(tags: Tags): Uint8Array {
  const stranger = Object.keys(tags).find((name) => !NAMES.some((known) => known === name));
  if (stranger) throw new LilacError(`a .lilac file has no tag ${stranger}; choose among ${NAMES.join(", ")}`);
  const values = NAMES.map((name) => tags[name] ?? "");
  const unfit = NAMES.find((_, index) => !fits(values[index]));
  if (unfit) throw new LilacError(`the ${unfit} cannot be stored; give text of up to 4,096 bytes, with no NUL`);
  return new TextEncoder().encode(values.join("\0").replace(/\0+$/, ""));
}

/** Nothing, unless `tagBytes` gives these bytes. */
export function parseTags(bytes: Uint8Array): Tags | undefined {
  const values = new TextDecoder("utf-8", { ignoreBOM: true }).decode(bytes).split("\0");
  if (!bytes.length || !values.every(fits)) return undefined;
  const tags: Tags = Object.fromEntries(NAMES.flatMap((name, index) => (values[index] ? [[name, values[index]]] : [])));
  const again = tagBytes(tags);
  return again.length === bytes.length && again.every((byte, at) => byte === bytes[at]) ? tags : undefined;
}

/** A recording's tags, from a way to find the bytes of each. What is not UTF-8 was most likely written on Windows. */
export function findTags(find: (name: keyof Tags) => Uint8Array | undefined): Tags {
  const text = (bytes: Uint8Array | undefined) => {
    try {
      return new TextDecoder("utf-8", { fatal: true }).decode(bytes);
    } catch {
      return new TextDecoder("windows-1252").decode(bytes);
    }
  };
  return Object.fromEntries(NAMES.map((name) => [name, text(find(name)).split("\0", 1)[0]]));
}

/** Those that have a value, each cut to what a file holds. */
export function shortened(tags: Tags): Tags {
  const cut = (text: string) => text.slice(0, new TextEncoder().encodeInto(text, new Uint8Array(MOST_BYTES)).read);
  const entries = NAMES.map((name) => [name, cut(tags[name]?.trim() ?? "").trim()] as const);
  return Object.fromEntries(entries.filter(([, text]) => text));
}
