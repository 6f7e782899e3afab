/** A fault in what the caller gave. The message names the cause and the remedy. */
export class LilacError extends Error {
  override name = "LilacError";
}
