// A slider from 0 to 100 that only a deliberate act moves. A browser's own follows a finger that lands on it to scroll.

const SLOP = 8; // px that a finger must move sideways before it slides
const THUMB = 24; // px, as in style.css
const COASTING = 100; // ms; a finger that lands so soon after the page has moved is only stopping it

let flung = false;
let movedAt = -Infinity;
addEventListener("pointercancel", () => (flung = true));
addEventListener("pointerup", () => (flung = false));
addEventListener("scroll", ({ timeStamp }) => flung && (movedAt = timeStamp));

// `read` gives the value, or null if there is none yet; `write` takes one that `read` gave, or a new one.
export function onSlide(slider, read, write) {
  let press = null; // of the main button, or of one finger, which began on this slider
  let touched = false; // a finger stays down after the browser has taken it for scrolling

  function slideTo(x) {
    const { left, width } = slider.getBoundingClientRect();
    write(Math.round(Math.min(Math.max((100 * (x - left - THUMB / 2)) / (width - THUMB), 0), 100)));
    slider.focus({ preventScroll: true });
  }

  slider.onpointerdown = (event) => {
    if (slider.disabled || event.button || !event.isPrimary) return;
    event.preventDefault();
    slider.setPointerCapture(event.pointerId);
    touched = event.pointerType === "touch";
    press = { x: event.clientX, y: event.clientY, before: read(), sliding: event.pointerType === "mouse" };
    press.taps = event.timeStamp - movedAt > COASTING;
    if (press.sliding) slideTo(press.x);
  };
  slider.onpointermove = (event) => {
    if (!press || !event.isPrimary) return;
    press.sliding ||= Math.abs(event.clientX - press.x) > Math.max(SLOP, Math.abs(event.clientY - press.y));
    if (press.sliding) slideTo(event.clientX);
  };
  slider.onpointercancel = () => press?.sliding && write(press.before);
  slider.onpointerup = () => press?.taps && !press.sliding && slideTo(press.x);
  slider.onlostpointercapture = () => (press = null);
  for (const type of ["touchend", "touchcancel", "keydown"]) slider.addEventListener(type, () => (touched = false));
  slider.oninput = () => {
    if (press || touched) slider.value = read() ?? slider.defaultValue;
    else write(slider.valueAsNumber); // by keyboard or screen reader
  };
}
