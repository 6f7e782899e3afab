/** Taps and drags along a picture. A finger that scrolls it, or the page, is neither. */

export interface Gestures {
  /** All take the pointer's `clientX`. */
  tap(x: number): void;
  /** `end` is `start` when a finger has only been held. */
  drag(start: number, end: number, begins: boolean): void;
  /** Whether a finger's sideways swipe is a drag, as it is when there is nothing to scroll. */
  fits(): boolean;
}

const SLOP_PIXELS = { mouse: 5, finger: 16 };
const HOLD_MS = 500;

/** Gives a function that tells whether a pointer is down. */
export function onGestures(target: HTMLElement, gestures: Gestures): () => boolean {
  let press: { x: number; y: number; finger: boolean; dragging: boolean } | undefined;
  let tapped = false;
  let hold: number | undefined;

  function dragTo(x: number): void {
    if (!press) return;
    gestures.drag(press.x, x, !press.dragging);
    press.dragging = true;
  }

  target.onpointerdown = (event) => {
    clearTimeout(hold);
    if (event.button || !event.isPrimary) return;
    target.setPointerCapture(event.pointerId);
    press = { x: event.clientX, y: event.clientY, finger: event.pointerType !== "mouse", dragging: false };
    if (press.finger) hold = setTimeout(dragTo, HOLD_MS, press.x);
  };
  target.onpointermove = ({ clientX, clientY, isPrimary }) => {
    if (!press || !isPrimary) return;
    const [across, down] = [Math.abs(clientX - press.x), Math.abs(clientY - press.y)];
    if (!press.dragging && Math.max(across, down) <= SLOP_PIXELS[press.finger ? "finger" : "mouse"]) return;
    clearTimeout(hold);
    if (press.dragging || (across > down && (!press.finger || gestures.fits()))) dragTo(clientX);
  };
  target.onpointerup = () => (tapped = press?.dragging === false);
  target.onlostpointercapture = () => {
    clearTimeout(hold);
    press = undefined;
  };
  // Browsers send no click for a touch that only stops a scroll.
  target.onclick = ({ clientX }) => {
    if (tapped) gestures.tap(clientX);
    tapped = false;
  };
  // A held finger must neither scroll nor open a menu.
  target.addEventListener("touchmove", (event) => press?.dragging && event.preventDefault(), { passive: false });
  target.addEventListener("contextmenu", (event) => press?.finger && event.preventDefault());
  return () => press !== undefined;
}
