// The page. Every word from the daemon goes in through textContent, so none is read as markup.

import { SPAN_S, drawChart } from "./chart.js";

const SILENCE_S = 4;
const SCANS_SHOWN = 8;
const END_LEVELS = { complete: "clear", fault: "Fault", aborted: "Warning", recovered: "Warning" };

const byId = (id) => document.getElementById(id);
const troubleName = (id) => (id.startsWith("data.") ? id.slice(5).replace("_", " ") : id);
const now = () => performance.now() / 1000;

let looks = []; // quick looks, oldest first, each with the time `at` which it came
let maxStep = 0.7; // seconds between two looks, past which there is a gap
let heardAt = now();
let source;

function element(tag, text, { level, className, title } = {}) {
  const made = document.createElement(tag);
  made.textContent = text;
  if (level) made.dataset.level = level;
  if (className) made.className = className;
  if (title) made.title = title;
  return made;
}

// Rebuilds a list only when its content has changed, so that selected text stays selected.
const shown = new Map();
function fill(id, content, build) {
  const key = JSON.stringify(content);
  if (shown.get(id) !== key) byId(id).replaceChildren(...content.map(build));
  shown.set(id, key);
}

function row(...cells) {
  const made = document.createElement("tr");
  made.append(...cells.map(([text, options]) => element("td", text, options)));
  return made;
}

function showLost(text) {
  byId("lost").hidden = !text;
  byId("lost").textContent = text ?? "";
  document.body.classList.toggle("lost", Boolean(text));
  if (text) document.title = "LOST · CCB manager";
}

function showState({ lost, status, sensors, scans }) {
  heardAt = now();
  if (status) {
    showHeader(status);
    showScan(status);
    showMessages(status.messages);
    showPorts(status);
    showSensors(sensors);
    showScans(scans);
  }
  showLost(lost && `Lost the manager, so nothing below is current. Trying again: ${lost}`);
}

function showHeader(status) {
  document.title = `${status.state} · ${status.status} · ${status.device}`;
  byId("device").textContent = status.device;
  byId("state").textContent = status.state;
  byId("status").textContent = byId("status").dataset.level = status.status;
  const cautions = [status.simulated && "SIMULATED", status.selftest && "TEST PATTERN"];
  byId("cautions").textContent = cautions.filter(Boolean).join(" · ");
  const { following } = status;
  byId("following").textContent = !following
    ? ""
    : `Following ${following.coordinator}: ${following.reachable ? following.state : "not reachable"}`;
  byId("following").dataset.level = following?.reachable === false ? "Warning" : "";
}

function showScan(status) {
  const scan = status.scan ?? status.last_scan;
  const file = scan?.path?.split("/").at(-1) ?? "no file";
  maxStep = 0.7 + (status.scan?.tint ?? 0);
  byId("scan-title").textContent = !scan
    ? "No scan yet"
    : status.scan
      ? `Scan ${scan.number}`
      : `Last scan ${scan.number}, ${scan.end}`;
  byId("source").textContent = scan?.source ?? "";
  byId("scan-detail").textContent = !scan
    ? ""
    : `${scan.project} · from ${scan.start.replace("T", " ")} UTC · ` +
      `${scan.rows} of ${scan.expected} rows · ${scan.missing} missing · ${file}` +
      (scan.started_by ? ` · started by ${scan.started_by}` : "");
  byId("scan-troubles").textContent = status.scan?.troubles
    ? `Troubles: ${describeTroubles(scan).join("; ")}`
    : "";
  byId("scan-detail").title = scan?.path ?? "";
  byId("progress").value = status.scan ? (scan.rows + scan.missing) / scan.expected : 0;
}

function showMessages(messages) {
  const none = [{ level: "clear", since: "", text: "No messages" }];
  fill("messages", messages.length ? messages : none, ({ level, since, text }) => {
    const item = element("li", "", { level });
    if (since) item.append(element("b", level), element("time", since.slice(11), { className: "quiet" }));
    item.append(text);
    return item;
  });
}

function showPorts({ ports, messages }) {
  const labels = ports.map(({ port, label }) => ({ port, label }));
  fill("ports", labels, ({ port, label }) => {
    const card = byId("port").content.firstElementChild.cloneNode(true);
    card.dataset.port = port;
    card.querySelector(".jack").textContent = `J${port}`;
    card.querySelector(".label").textContent = label;
    return card;
  });
  for (const [at, card] of [...byId("ports").children].entries()) {
    const { tsys_k } = ports[at];
    card.querySelector(".tsys").textContent = tsys_k ? `Tsys ${tsys_k.toFixed(1)} K` : "";
    const worst = messages.find(({ ports }) => ports?.includes(Number(card.dataset.port)));
    card.dataset.level = worst?.level ?? "";
    card.querySelector(".trouble").textContent = worst ? troubleName(worst.id) : "";
  }
}

function showSensors(sensors) {
  fill("sensors", Object.entries(sensors), ([name, { value, unit, status, stale, time }]) =>
    row(
      [name],
      [value === null ? "?" : Number(value.toPrecision(4)), { className: "number", title: time }],
      [unit],
      [stale ? "Error: stale" : status, { level: status }],
    ),
  );
}

function describeTroubles({ troubles = {} }) {
  return Object.entries(troubles).map(
    ([id, ports]) => troubleName(id) + (ports.length ? ` on J${ports.join(", J")}` : ""),
  );
}

function showScans(scans) {
  fill("scans", scans.slice(-SCANS_SHOWN).reverse(), (scan) =>
    row(
      [scan.number, { className: "number" }],
      [scan.start.replace("T", " "), { title: scan.path }],
      [scan.project],
      [scan.source],
      [scan.started_by ?? "", { className: "quiet" }],
      [scan.rows, { className: "number" }],
      [scan.missing, { className: "number", level: scan.missing && "Warning" }],
      [[scan.end, scan.reason, ...describeTroubles(scan)].filter(Boolean).join("; "), { level: scan.troubles && scan.end !== "fault" ? "Warning" : END_LEVELS[scan.end] }],
    ),
  );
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
  source?.close();
  heardAt = now();
  source = new EventSource("events");
  const on = (name, handle) => source.addEventListener(name, ({ data }) => handle(JSON.parse(data)));
  on("state", showState);
  on("looks", addLooks);
  on("past", (past) => {
    looks = [];
    addLooks(past);
  });
  source.onerror = lostServer;
}

function lostServer() {
  showLost("Lost the web server, so nothing below is current. Trying again.");
}

setInterval(() => {
  byId("clock").textContent = `${new Date().toISOString().slice(11, 19)} UTC`;
  if (now() - heardAt > SILENCE_S) {
    lostServer();
    connect();
  }
  if (!document.hidden) drawCharts();
}, 200);
connect();
