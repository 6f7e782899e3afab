/** Several channels to one, by the rule in docs/input.md. */

import { OPPOSED_CORRELATION, SILENT_POWER } from "./constants.js";

/** The mean; but a silent channel does not count in the divisor, and one in opposite phase is inverted. */
export function mixChannels(channels: readonly Float32Array[]): Float32Array {
  if (channels.length === 1) return channels[0];
  const powers = channels.map((channel) => Math.max(covariance(channel, channel), 0));
  const silence = SILENT_POWER * Math.max(...powers);
  const sounding = powers.map((power) => !(power < silence));
  const [first, divisor] = [sounding.indexOf(true), sounding.filter(Boolean).length];
  const mixed = new Float32Array(channels[0].length);
  channels.forEach((channel, index) => {
    const limit = OPPOSED_CORRELATION * Math.sqrt(powers[first] * powers[index]);
    const opposed = powers[index] > 0 && covariance(channels[first], channel) < limit;
    const weight = (opposed ? -1 : 1) / divisor;
    for (let at = 0; at < mixed.length; at++) mixed[at] += weight * channel[at];
  });
  return mixed;
}

function covariance(a: Float32Array, b: Float32Array): number {
  let [sumA, sumB, products] = [0, 0, 0];
  for (let at = 0; at < a.length; at++) {
    sumA += a[at];
    sumB += b[at];
    products += a[at] * b[at];
  }
  return products - (sumA * sumB) / Math.max(a.length, 1);
}
