// The report: its form, summary and tables. The daemon reads the times that are typed in the form,
// so they mean the same as in `ccbmgr report`.

import { byId, dateAndTime, duration, element, fill, plural, ranges, row, unixSeconds } from "./elements.js";
import { drawTimeline } from "./timeline.js";

const OUTCOMES = ["clean", "troubled", "missed"];
const REFRESH_S = 60; // if nothing happens
const LEAST_PAUSE_S = 1;
const PAUSE_FACTOR = 10; // a report that was slow to make is asked for that much less often
const RETRY_S = 3;
const TIMEOUT_S = 30;

const now = () => performance.now() / 1000;
const form = byId("period");

let query = new URLSearchParams(location.search); // in the address, so that a report can be linked to
let news = null; // changes whenever the report would; null while the manager is lost
let latest = { news: null, at: -Infinity, notBefore: 0 }; // the latest request

export function noteStatus(status) {
  if (!status) latest.news = null;
  const messages = status?.messages.map(({ id, level, since, ports }) => [id, level, since, ports]);
  news = status && JSON.stringify([status.last_scan, status.counters.scans_missed, messages]);
}

export function refreshReportIfDue() {
  const outdated = news !== latest.news || now() - latest.at > REFRESH_S;
  if (news && outdated && now() >= latest.notBefore) refresh();
}

async function refresh() {
  const request = (latest = { news, at: now(), notBefore: Infinity });
  const report = await fetch(`report?${query}`, { signal: AbortSignal.timeout(TIMEOUT_S * 1000) })
    .then((response) => response.json())
    .catch(() => ({ error: "the web server does not answer" }));
  if (request !== latest) return; // the form has asked for another meanwhile
  request.notBefore = now() + Math.min(REFRESH_S, Math.max(LEAST_PAUSE_S, PAUSE_FACTOR * (now() - request.at)));
  byId("report-error").textContent = report.error ? `No report: ${report.error}` : "";
  byId("report-body").classList.toggle("outdated", Boolean(report.error));
  if (report.error) {
    request.news = null; // so that it is asked for again
    request.notBefore += RETRY_S;
  } else {
    showReport(report);
  }
}

function showReport(report) {
  byId("report-period").textContent = `${dateAndTime(report.since)} to ${dateAndTime(report.until)} UTC`;
  showSummary(report);
  const timeOf = (scan) => scan.start ?? scan.noticed;
  const scans = [...report.scans];
  for (const scan of report.called_off) {
    scans.splice(scans.findLastIndex((other) => timeOf(other) <= scan.start) + 1, 0, scan);
  }
  fill("report-scans", scans, scanRow);
  fill("report-messages", report.messages, messageRow);
  drawTimeline(byId("timeline"), report, {
    onScan: (scan) => revealRow("report-scans", scans.indexOf(scan)),
    onMessage: (message) => revealRow("report-messages", report.messages.indexOf(message)),
  });
}

function showSummary({ summary, scans, warnings }) {
  const noRepeats = scans.length ? "No scan needs to be repeated" : "No scans are recorded";
  const items = [
    ["Scans", OUTCOMES.map((outcome) => [summary[outcome], outcome])],
    ["Sky time lost", [describeLoss(summary)]],
    ["Repeat", summary.repeat.length ? describeRepeats(summary.repeat) : [noRepeats]],
    ["Manager down", summary.down.length ? summary.down.map(describeDowntime) : ["No down time is recorded"]],
    ["Note", warnings],
  ];
  const countBadge = ([count, outcome]) => element("b", `${count} ${outcome}`, { level: count && outcome });
  fill("summary", items.filter(([, lines]) => lines.length), ([label, lines]) => {
    const description = element("dd", "");
    description.append(...lines.map((line) => (label === "Scans" ? countBadge(line) : element("p", line))));
    return [element("dt", label), description];
  });
}

function describeLoss({ lost_s: lost, unknown_lengths: unknown }) {
  const parts = [lost && duration(lost), unknown && `${unknown} missed ${plural(unknown, "scan")} of unknown length`];
  return parts.filter(Boolean).join(", plus ") || "None";
}

// One line for each project and cause.
function describeRepeats(scans) {
  const groups = new Map();
  for (const { project, cause, number } of scans) {
    const key = JSON.stringify([project, cause]);
    if (!groups.has(key)) groups.set(key, { project, cause, numbers: [] });
    groups.get(key).numbers.push(number);
  }
  return [...groups.values()].map(
    ({ project, cause, numbers }) => `${project} ${plural(numbers.length, "scan")} ${ranges(numbers)}: ${cause}`,
  );
}

function describeDowntime(down) {
  return `${dateAndTime(down.since)} for ${lasted(down)}: ${down.shut_down ? "shut down" : "killed or crashed"}`;
}

function lasted({ since, until }) {
  const seconds = unixSeconds(until) - unixSeconds(since);
  return seconds ? duration(seconds) : "under 1 s";
}

function scanRow(scan) {
  const seconds = (value) => [value === null ? "unknown" : value ? duration(value) : "", { className: "number" }];
  return row(
    [scan.number, { className: "number" }],
    [scan.start ? dateAndTime(scan.start) : "unknown", { className: "time", title: scan.path }],
    [scan.project],
    [scan.source],
    seconds(scan.length_s),
    seconds(scan.lost_s),
    [scan.outcome.replace("_", " "), { level: scan.outcome }],
    [scan.cause || (scan.end === "complete" ? "" : scan.reason || scan.end)],
  );
}

function messageRow(message) {
  return row(
    [dateAndTime(message.since), { className: "time" }],
    [message.until ? lasted(message) : "still standing", { className: "number" }],
    [message.level, { level: message.level }],
    [message.id],
    [message.text, { title: message.first_text && `At first: ${message.first_text}` }],
  );
}

function revealRow(tableId, index) {
  byId(`${tableId}-box`).open = true;
  document.querySelector("tr.chosen")?.classList.remove("chosen");
  const chosen = byId(tableId).children[index];
  chosen.classList.add("chosen");
  chosen.scrollIntoView({ block: "nearest" });
}

for (const input of form.querySelectorAll("input")) input.value = query.get(input.name) ?? "";
form.addEventListener("submit", (event) => {
  event.preventDefault();
  const typed = [...new FormData(form)].map(([name, value]) => [name, value.trim()]);
  query = new URLSearchParams(typed.filter(([, value]) => value));
  history.replaceState(null, "", `?${query}#report`);
  refresh();
});
