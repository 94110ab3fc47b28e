// The report: its form, summary and tables. The daemon reads the times that are typed in the form,
// so they mean the same as in `ccbmgr report`.

import { byId, dateAndTime, duration, element, fill, plural, ranges, row, unixSeconds } from "./elements.js";
import { drawTimeline } from "./timeline.js";

const OUTCOMES = ["clean", "troubled", "missed"];
const REFRESH_S = 60; // if nothing happens
const LEAST_PAUSE_S = 1;
const PAUSE_FACTOR = 10; // a report that was slow to make is asked for that much less often
const RETRY_S = 3;
const CHANGES_SHOWN = 3;
const NEVER_ASKED = { news: null, at: -Infinity, notBefore: 0 };

const now = () => performance.now() / 1000;
const form = byId("period");

let query = new URLSearchParams(location.search); // in the address, so that a report can be linked to
let news = null; // changes whenever the report would; null while the manager is lost
let latest = NEVER_ASKED; // the latest request

export function noteStatus(status) {
  const messages = status.messages.map(({ id, level, since, ports }) => [id, level, since, ports]);
  news = JSON.stringify([status.last_scan, status.counters.scans_missed, messages]);
}

// The report stays grey until the live view is back, and is then asked for at once.
export function forgetReport() {
  latest.controller?.abort();
  [latest, news] = [NEVER_ASKED, null];
  showOutdated(true);
}

export function refreshReportIfDue() {
  const outdated = news !== latest.news || now() - latest.at > REFRESH_S;
  if (news && outdated && now() >= latest.notBefore) refresh();
}

function showOutdated(outdated) {
  byId("report-body").classList.toggle("outdated", outdated);
}

async function refresh() {
  latest.controller?.abort();
  const request = (latest = { news, at: now(), notBefore: Infinity, controller: new AbortController() });
  const report = await fetchReport(request.controller.signal);
  if (request !== latest) return; // it was given up meanwhile
  byId("report-error").textContent = report.error ? `No report: ${report.error}` : "";
  showOutdated(Boolean(report.error));
  if (report.error) {
    request.news = null; // so that it is asked for again
    request.notBefore = now() + RETRY_S;
  } else {
    request.notBefore = now() + Math.min(REFRESH_S, Math.max(LEAST_PAUSE_S, PAUSE_FACTOR * (now() - request.at)));
    showReport(report);
  }
}

// Adds `madeAt`, in Unix seconds. It is by the server's clock, because the viewer's may be wrong.
async function fetchReport(signal) {
  try {
    const response = await fetch(`report?${query}`, { signal });
    const endOfThatSecond = Date.parse(response.headers.get("Date")) / 1000 + 1;
    return { ...(await response.json()), madeAt: endOfThatSecond };
  } catch {
    return { error: "the web server does not answer" };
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
  const messages = [...report.messages].reverse();
  fill("report-scans", scans.reverse(), scanRow);
  fill("report-messages", messages, messageRow);
  const clicks = {
    onScan: (scan) => revealRow("report-scans", scans.indexOf(scan)),
    onMessage: (message) => revealRow("report-messages", messages.indexOf(message)),
  };
  window.onresize = () => drawTimeline(byId("timeline"), report, clicks); // its ticks depend on the width
  window.onresize();
}

function showSummary({ summary, scans, warnings, actions }) {
  const noRepeats = scans.length ? "No scan needs to be repeated" : "No scans are recorded";
  const items = [
    ["Scans", OUTCOMES.map((outcome) => [summary[outcome], outcome])],
    ["Sky time lost", [describeLoss(summary)]],
    ["Repeat", summary.repeat.length ? describeRepeats(summary.repeat) : [noRepeats]],
    ["Manager down", summary.down.length ? summary.down.map(describeDowntime) : ["No down time is recorded"]],
    ["Other outages", describeOutages(summary.outages ?? [])], // an older daemon gives neither
    ["Set-up", describeChanges(actions ?? [])],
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

// One line for each obstacle, with the words of its latest outage.
function describeOutages(outages) {
  return [...new Set(outages.map(({ obstacle }) => obstacle))].map((obstacle) => {
    const group = outages.filter((outage) => outage.obstacle === obstacle);
    const total = duration(group.reduce((sum, outage) => sum + outage.length_s, 0));
    const often = group.length > 1 ? `${group.length} times from ` : "";
    const length = group.at(-1).until ? `for ${total}` : "not over yet";
    return `${often}${dateAndTime(group[0].since)}, ${length}: ${group.at(-1).text}`;
  });
}

function describeChanges(actions) {
  const lines = actions.map(({ time, text, by }) => `${dateAndTime(time)}: ${text}, by ${by}`).reverse();
  const more = lines.length - CHANGES_SHOWN;
  return more > 1 ? [...lines.slice(0, CHANGES_SHOWN), `and ${more} more, which \`ccbmgr report\` lists`] : lines;
}

function lasted({ since, until }) {
  const seconds = unixSeconds(until) - unixSeconds(since);
  return seconds ? duration(seconds) : "under 1 s";
}

function scanRow(scan) {
  const seconds = (value, label) => [value === null ? "unknown" : value ? duration(value) : "", { className: "number", label }];
  return row(
    [scan.number, { className: "number", label: "Scan" }],
    [scan.start ? dateAndTime(scan.start) : "start unknown", { className: "time", title: scan.path }],
    [scan.project],
    [scan.source],
    [scan.started_by ?? "", { className: "quiet", label: "by" }],
    seconds(scan.length_s, "length"),
    seconds(scan.lost_s, "lost"),
    [scan.outcome.replace("_", " "), { level: scan.outcome }],
    [notesOn(scan).join(", "), { level: "Warning" }],
    [scan.cause || (scan.end === "complete" ? "" : scan.reason || scan.end)],
  );
}

function notesOn({ marks, parts, selftest }) {
  const notes = marks ?? (selftest ? ["test pattern"] : []); // an older daemon gives no marks
  return parts?.length > 1 ? [...notes, `${parts.length} files`] : notes;
}

function messageRow(message) {
  return row(
    [dateAndTime(message.since), { className: "time" }],
    [message.until ? lasted(message) : "still standing", { className: "number" }],
    [message.level, { level: message.level }],
    [message.id],
    [message.first_text ? `${message.first_text} Later: ${message.text}` : message.text],
  );
}

function revealRow(tableId, index) {
  byId(`${tableId}-box`).open = true;
  document.querySelector("tr.chosen")?.classList.remove("chosen");
  const chosen = byId(tableId).children[index];
  chosen.classList.add("chosen");
  chosen.scrollIntoView({ block: "center" }); // at the top, the table's header would cover it
}

for (const input of form.querySelectorAll("input")) input.value = query.get(input.name) ?? "";
form.addEventListener("submit", (event) => {
  event.preventDefault();
  const typed = [...new FormData(form)].map(([name, value]) => [name, value.trim()]);
  query = new URLSearchParams(typed.filter(([, value]) => value));
  history.replaceState(null, "", `?${query}#report`);
  showOutdated(true);
  refresh();
});
