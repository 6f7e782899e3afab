/** The four figures under the pictures. */

import { SAMPLE_RATE } from "../src/constants.js";
import { type Clip, frameCount, type Version } from "./clip.js";
import { setText } from "./dom.js";
import * as units from "./units.js";

export function showFigures(clip: Clip, version: Version): void {
  const { samples, tokens } = version.coded;
  const [encoding, decoding, fileBytes] = [clip.encodingSeconds, version.decodingSeconds, version.file.size];
  const kept = tokens.length - version.lost;
  const taken = (encoding ?? 0) + decoding;
  const show = (id: string, figure: string, detail: string) => {
    setText(id, figure);
    setText(`${id}-detail`, detail);
  };
  show("size", units.size(fileBytes), `for ${units.count(frameCount(clip), "frame")}`);
  show("ratio", `${units.number((2 * samples) / fileBytes)}×`, `${units.size(2 * samples)} at 16 bits`);
  show(
    "kept",
    `${Math.floor((1000 * kept) / tokens.length) / 10}%`,
    `${units.number(kept)} of ${units.number(tokens.length)}, re-encoded from ${version.format === "int16" ? "16 bits" : "floats"}`,
  );
  show(
    "speed",
    `${units.number(samples / SAMPLE_RATE / taken, 1)}× real time`,
    `${units.seconds(taken)} to ${encoding === undefined ? "decode" : "encode and decode"}`,
  );
}
