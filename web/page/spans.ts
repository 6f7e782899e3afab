/** A span that is typed as two times. */

import { type Clip, duration, frameCount, frameSeconds } from "./clip.js";
import type { Span } from "./timeline.js";
import * as units from "./units.js";

/**
 * The span, or else what is wrong with the times. They go to the nearest frame edges, as in `lilac edit`, and the
 * clip's length, as shown, means its end.
 */
export function typedSpan(clip: Clip, from: number, to: number): Span | string {
  const [step, frames, length] = [frameSeconds(clip), frameCount(clip), duration(clip)];
  if (isNaN(from) && isNaN(to)) return "nothing is selected; drag across the pictures, or type two times";
  if (isNaN(from) || isNaN(to)) return `“${isNaN(from) ? "From" : "To"}” needs a time in seconds`;
  const outside = [from, to].find((time) => time < 0 || time > frames * step + 0.005);
  if (outside !== undefined) return `${outside} s is outside the clip; type times from 0 to ${units.seconds(length)}`;
  if (from >= to) return "“To” must be later than “From”";
  const [start, end] = [from, to].map((time) => (time > length - 0.005 ? frames : Math.round(time / step)));
  return start < end ? { start, end } : `the span is shorter than a frame, which lasts ${units.seconds(step)}`;
}
