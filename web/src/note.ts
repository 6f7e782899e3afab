/** The comment that decoded audio carries, so that encoding it again gives the same file. It holds no tokens. */

import { countFrames, type Layout } from "./tokens.js";

export interface Note {
  /** The true length at 24 kHz. */
  readonly samples?: number;
  readonly whole?: boolean;
}

export function parseNote(comment: string): Note {
  const found = /\blilac_samples=([0-9]{1,13})\b/.exec(comment);
  return { samples: found ? Number(found[1]) : undefined, whole: /\blilac_whole=1\b/.test(comment) };
}

export function formatNote({ samples, whole }: Note): string {
  return [samples !== undefined && `lilac_samples=${samples}`, whole && "lilac_whole=1"].filter(Boolean).join(" ");
}

/** The noted length if audio of `samples` is just its frames, which an edited file is not; else `samples`. */
export function trueLength(layout: Layout, samples: number, note: Note): number {
  const noted = note.samples ?? samples;
  return countFrames(layout, noted) * layout.frameSize === samples ? noted : samples;
}
