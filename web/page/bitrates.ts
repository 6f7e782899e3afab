/** The choice of bitrate, with the size of the clip's file at each. */

import type { Coding } from "./clip.js";
import { element } from "./dom.js";
import * as units from "./units.js";

const group = element("bitrates");

export function listBitrates(codings: readonly Coding[], choose: (bitrate: number) => unknown): void {
  const choices = codings.map(({ rate: { bitrate }, file }) => {
    const choice = element("bitrate", HTMLTemplateElement).content.children[0].cloneNode(true) as HTMLElement;
    const [radio, name, size] = choice.children;
    Object.assign(radio, { value: bitrate, onchange: () => choose(bitrate) });
    name.textContent = units.bitrate(bitrate);
    size.textContent = units.size(file.size);
    return choice;
  });
  group.replaceChildren(...choices);
}

export function markBitrate(bitrate: number): void {
  for (const radio of group.querySelectorAll("input")) radio.checked = Number(radio.value) === bitrate;
}
