// The server knows which trial is next. Until a trial is saved there, its draft is kept in this browser.

import { notify, Refusal, request } from "./connection.js";
import { Player } from "./player.js";
import { onSlide } from "./slider.js";

const LEAST_SECONDS = 3; // that each sound must play before a trial is saved

const $ = (selector) => document.querySelector(selector);
const context = new AudioContext({ sampleRate: 48000 });
if (navigator.audioSession) navigator.audioSession.type = "playback"; // or an iPhone's silent switch would mute it

let state = null; // the server's last word
let trial = null;
let player = null; // once the trial's sounds have come
let draft = null; // `heard` (begun) and `played` (for long enough) count from the reference, sound 0; `scores` from 1
let rows = [];
let touchedAt = 0;
let playedSeconds = [];
let talliedAt = 0;

function loadDraft() {
  const empty = { heard: [], played: [], scores: Array(trial.sounds).fill(null), comment: "", seconds: 0, sent: false };
  try {
    return { ...empty, ...JSON.parse(localStorage.getItem(`trial-${trial.id}`)) };
  } catch {
    return empty; // storage is switched off, so a reload starts this trial again
  }
}

// The next person at this browser must not find it.
function dropDraft({ id }) {
  try {
    localStorage.removeItem(`trial-${id}`);
  } catch {}
}

function change(values) {
  const now = performance.now();
  Object.assign(draft, values);
  draft.seconds += Math.min(now - touchedAt, 60_000) / 1000; // a longer gap is a break
  touchedAt = now;
  try {
    localStorage.setItem(`trial-${trial.id}`, JSON.stringify(draft));
  } catch {}
  draw();
}

async function attempt(step) {
  try {
    await step();
  } catch (error) {
    notify(error instanceof Refusal ? error.message : `This browser cannot run the test (${error.message}).`);
  }
}

function refresh() {
  return attempt(async () => show(await request("GET", "state")));
}

async function show(latest) {
  state = latest;
  if (trial && trial.id === state.trial?.id) return;
  $("#count").textContent = state.total - 1;
  $("#listener").textContent = state.listener?.name || state.listener?.id;
  $("#code").textContent = state.listener?.code;
  $("#trial h1").textContent = state.done ? `Trial ${state.done} of ${state.total - 1}` : "Practice";
  $("#practice").hidden = state.done > 0;
  Object.assign($("progress"), { max: state.total, value: state.done });
  turnTo(state.trial ? "trial" : state.listener ? "end" : "welcome");
  if (trial) await openTrial(trial);
}

function turnTo(screen) {
  player?.pause();
  [trial, player] = [screen === "trial" ? state.trial : null, null];
  for (const section of document.querySelectorAll("section")) section.hidden = section.id !== screen;
  $("#leave").disabled = false;
  $("#who").hidden = screen === "welcome";
  $("#back").hidden = !state.listener;
  $("#back").textContent = `Go back, as ${$("#listener").textContent}`;
  $(`#${screen} h1`).focus();
}

// Whoever used this browser before keeps their session until the next person really starts.
async function start() {
  const { listener, trial: abandoned } = state;
  $("#start").inert = true; // a double click would make two listeners
  await attempt(async () => {
    if (listener) await request("POST", "leave", { trial: abandoned?.id });
    state = await request("POST", "start", { name: $("#name").value });
    if (abandoned) dropDraft(abandoned);
    $("#name").value = "";
    attempt(() => show(state));
  });
  $("#start").inert = false;
}

async function openTrial(opened) {
  [draft, touchedAt] = [loadDraft(), performance.now()];
  playedSeconds = Array(opened.sounds + 1).fill(0);
  rows = draft.scores.map((_, index) => makeRow(index + 1));
  $("#sounds").replaceChildren(...rows.map((row) => row.element));
  $("#comment").value = draft.comment;
  draw();
  if (draft.sent) return send();
  // One at a time: on a slow link, sounds that shared it could all run out of time, again and again.
  const buffers = [];
  while (buffers.length <= opened.sounds) {
    buffers.push(await context.decodeAudioData(await request("GET", `trials/${opened.id}/sounds/${buffers.length}`)));
    if (trial !== opened) return;
  }
  player = new Player(context, buffers, draw);
  player.loop = $("#loop").checked;
  draw();
}

function makeRow(number) {
  const element = $("#sound").content.firstElementChild.cloneNode(true);
  const [button, slider, value] = element.children;
  button.textContent = number;
  button.setAttribute("aria-label", `Play version ${number}`);
  slider.setAttribute("aria-label", `Rating of version ${number}`);
  button.onclick = () => press(number);
  const rate = (score) => {
    change({ scores: draft.scores.map((old, index) => (index + 1 === number ? score : old)) });
    if (player.selected !== number) play(number); // what is being rated is always what is heard
  };
  onSlide(slider, () => draft.scores[number - 1], rate);
  return { element, button, slider, value };
}

function play(number) {
  if (!player || draft.sent || (number && !draft.heard.includes(0))) return false;
  context.resume();
  tally();
  player.play(number);
  change({ heard: [...new Set([...draft.heard, number])] });
  return true;
}

// By the audio clock, which stands still while a browser makes no sound.
function tally() {
  const elapsed = context.currentTime - talliedAt;
  talliedAt += elapsed;
  if (!player?.playing || draft.played.includes(player.selected)) return;
  playedSeconds[player.selected] += elapsed;
  if (sharePlayed(player.selected) < 1) drawPlayed();
  else change({ played: [...draft.played, player.selected] });
}

function sharePlayed(number) {
  if (draft.played.includes(number)) return 1;
  return player ? playedSeconds[number] / Math.min(LEAST_SECONDS, 0.9 * player.duration) : 0;
}

function choose(number) {
  if (number <= rows.length && play(number)) rows[number - 1]?.slider.focus();
}

// A sound's button also stops it.
function press(number) {
  if (player.playing && player.selected === number) togglePause();
  else choose(number);
}

function togglePause() {
  if (!player?.playing) return play(player?.selected);
  player.pause();
  draw();
}

// What stands between the listener and the next trial; nothing once all is rated.
function obstacle() {
  if (draft.sent) return "Saving…";
  if (!player) return "Loading the sounds…";
  if (!draft.heard.includes(0)) return "Play the reference first.";
  const left = draft.scores.flatMap((score, index) => (score === null ? [index + 1] : []));
  if (left.length) return `Still to hear and rate: ${left.join(", ")}`;
  const brief = [...playedSeconds.keys()].filter((number) => !draft.played.includes(number));
  return brief.length ? `Listen longer to: ${brief.map((number) => number || "the reference").join(", ")}` : "";
}

function drawPlayed() {
  const buttons = [$("#reference"), ...rows.map((row) => row.button)];
  buttons.forEach((button, number) => button.style.setProperty("--played", sharePlayed(number)));
}

function draw() {
  const ready = player && !draft.sent;
  const sounding = player?.playing ? player.selected : null;
  $("#reference").disabled = $("#pause").disabled = $("#position").disabled = !ready;
  $("#reference").textContent = player ? "Reference" : "Loading…";
  $("#reference").setAttribute("aria-pressed", sounding === 0);
  $("#pause").textContent = player?.playing ? "Pause" : "Play";
  rows.forEach(({ button, slider, value }, index) => {
    const score = draft.scores[index];
    button.disabled = !ready || !draft.heard.includes(0);
    button.setAttribute("aria-pressed", sounding === index + 1);
    slider.disabled = !ready || !draft.heard.includes(index + 1);
    slider.value = score ?? 50;
    slider.classList.toggle("unrated", score === null);
    slider.setAttribute("aria-valuetext", score ?? "not rated");
    value.textContent = score ?? "–";
  });
  drawPlayed();
  $("#comment").disabled = $("#leave").disabled = draft.sent;
  $("#next").setAttribute("aria-disabled", obstacle() !== "");
  if ($("#hint").textContent !== obstacle()) $("#hint").textContent = obstacle();
}

function submit() {
  if (obstacle()) return;
  notify("");
  player.pause();
  change({ sent: true });
  attempt(send);
}

async function send() {
  const [sent, { scores, comment, seconds }] = [trial, draft];
  const body = { scores, comment, seconds: Math.round(seconds) };
  let latest;
  try {
    latest = await request("PUT", `trials/${sent.id}`, body);
  } catch (error) {
    notify(error.message);
    latest = await request("GET", "state");
  }
  if (latest.trial?.id === sent.id) {
    change({ sent: false }); // it was refused, and is still to do
    return openTrial(sent);
  }
  dropDraft(sent);
  return show(latest);
}

function percentPlayed() {
  return player ? (100 * player.position) / player.duration : 0;
}

function onKey(event) {
  if (!trial || event.target === $("#comment") || event.ctrlKey || event.metaKey || event.altKey) return;
  const key = event.code.match(/^Digit(\d)$/)?.[1] ?? event.key.toLowerCase(); // some layouts shift their digits
  const ownsKey = event.target.matches("button, [type=checkbox]");
  if (/^\d$/.test(key)) choose(Number(key));
  else if (key === "r") choose(0);
  else if (key === "n") choose(((rows.findIndex((row) => row.slider === event.target) + 1) % rows.length) + 1);
  else if (key === "l") $("#loop").click();
  else if (key === " " && !ownsKey) togglePause();
  else if (key === "enter" && !ownsKey) submit();
  else return;
  event.preventDefault();
}

$("#start").onsubmit = (event) => {
  event.preventDefault();
  start();
};
$("#leave").onclick = () => turnTo("welcome");
$("#back").onclick = refresh;
$("#reference").onclick = () => press(0);
$("#pause").onclick = togglePause;
$("#loop").onchange = () => player && (player.loop = $("#loop").checked);
onSlide($("#position"), percentPlayed, (percent) => (player.position = (player.duration * percent) / 100));
$("#comment").oninput = () => change({ comment: $("#comment").value });
$("#next").onclick = submit;
addEventListener("keydown", onKey);
setInterval(() => {
  tally();
  $("#position").value = percentPlayed();
}, 50);

// Another tab has changed this trial's draft, or has saved it.
addEventListener("storage", ({ key, newValue }) => {
  if (key !== `trial-${trial?.id}`) return;
  if (newValue === null) return refresh();
  draft = { ...loadDraft(), sent: draft.sent };
  $("#comment").value = draft.comment;
  draw();
});

refresh();
