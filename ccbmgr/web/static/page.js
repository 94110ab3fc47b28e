// The page's entry point. It holds the stream of events from the web server, and hands each event
// to the part of the page that shows it.

import { soundIfDue } from "./alarms.js";
import { SPAN_S, drawChart } from "./chart.js";
import { byId } from "./elements.js";
import { forgetReport, noteStatus, refreshReportIfDue } from "./report.js";
import { showStatus } from "./status.js";

const SILENCE_S = 4; // the server sends the state every second, so this long means that it is lost
const HIDDEN_POLL_S = 3;
const LOOK_GAP_S = 0.7; // quick looks further apart than this and one integration leave a gap

const now = () => performance.now() / 1000;

let looks = []; // quick looks, oldest first, each with the time `at` which it came
let maxStep = LOOK_GAP_S;
let heardAt = now();
let stream;

function showLost(text) {
  byId("lost").hidden = !text;
  byId("lost").textContent = text ?? "";
  document.body.classList.toggle("lost", Boolean(text));
  soundIfDue(Boolean(text));
  if (!text) return;
  document.title = "LOST · CCB manager";
  forgetReport();
}

function showServerLost() {
  showLost("Lost the web server, so nothing below is current. Trying again.");
}

function showState(state) {
  const { lost, status } = state;
  heardAt = now();
  if (status) {
    maxStep = LOOK_GAP_S + (status.scan?.tint ?? 0);
    showStatus(state);
    noteStatus(status);
  }
  showLost(lost && `Lost the manager, so nothing below is current. Trying again: ${lost}`);
}

function addLooks(fresh) {
  looks.push(...fresh.map((look) => ({ ...look, at: now() - look.age })));
  looks = looks.filter((look) => now() - look.at < SPAN_S);
}

function drawCharts() {
  const time = now();
  const recent = looks.filter((look) => time - look.at < SPAN_S);
  for (const figure of byId("ports").querySelectorAll("figure")) {
    const port = Number(figure.closest(".port").dataset.port);
    const value = (look) => look[figure.dataset.series][look.ports.indexOf(port)] ?? null;
    const points = recent.map((look) => [time - look.at, value(look)]);
    drawChart(figure.querySelector("canvas"), points, maxStep);
    const [age, latest] = points.at(-1) ?? [Infinity, null];
    figure.querySelector("b").textContent = age > maxStep || latest === null ? "–" : latest.toFixed(1);
  }
}

function connect() {
  stream?.close();
  heardAt = now();
  stream = new EventSource("events");
  const on = (name, handle) => stream.addEventListener(name, ({ data }) => handle(JSON.parse(data)));
  on("state", showState);
  on("looks", addLooks);
  on("past", (past) => {
    looks = [];
    addLooks(past);
  });
  stream.onerror = showServerLost;
}

// A browser allows only six connections to one server, and a stream keeps one busy. So a hidden tab
// gives up its stream, or a seventh tab could never load. It polls instead, for its title and tone.
function followVisibility() {
  if (document.hidden) stream?.close();
  else connect();
}

function pollIfHidden() {
  if (!document.hidden) return;
  fetch("state", { signal: AbortSignal.timeout(SILENCE_S * 1000) })
    .then((response) => response.json())
    .then(showState, showServerLost);
}

function tick() {
  if (document.hidden) return;
  byId("clock").textContent = `${new Date().toISOString().slice(11, 19)} UTC`;
  if (now() - heardAt > SILENCE_S) {
    showServerLost();
    connect();
  }
  drawCharts();
  refreshReportIfDue();
}

document.addEventListener("visibilitychange", followVisibility);
followVisibility();
setInterval(tick, 200);
setInterval(pollIfHidden, HIDDEN_POLL_S * 1000);
