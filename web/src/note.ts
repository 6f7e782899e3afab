/** The tags and the comment that decoded audio carries, so that encoding it again gives the same file. */

import { shortened, type Tags } from "./tags.js";
import { countFrames, type Layout } from "./tokens.js";

/** It holds no tokens. */
export interface Note {
  /** The true length at 24 kHz. */
  readonly samples?: number;
  readonly whole?: boolean;
  readonly tags?: Tags;
}

const SAMPLES = /\blilac_samples=([0-9]{1,13})\b/;
const WHOLE = /\blilac_whole=1\b/;
const NOTED = new RegExp(`${SAMPLES.source}|${WHOLE.source}`, "g");

/** From the tags of a recording. */
export function parseNote({ comment = "", ...others }: Tags): Note {
  const found = SAMPLES.exec(comment);
  const tags = shortened({ ...others, comment: comment.replace(NOTED, "") });
  return { samples: found ? Number(found[1]) : undefined, whole: WHOLE.test(comment), tags };
}

/** The tags of decoded audio. The note follows the recording's own comment, on a line of its own. */
export function formatNote({ samples, whole, tags }: Note): Tags {
  const words = [samples !== undefined && `lilac_samples=${samples}`, whole && "lilac_whole=1"].filter(Boolean);
  return { ...tags, comment: `${(tags?.comment ?? "").replace(NOTED, "").trim()}\n${words.join(" ")}`.trim() };
}

/** The noted length if audio of `samples` is just its frames, which an edited file is not; else `samples`. */
export function trueLength(layout: Layout, samples: number, note: Note): number {
  const noted = note.samples ?? samples;
  return countFrames(layout, noted) * layout.frameSize === samples ? noted : samples;
}
