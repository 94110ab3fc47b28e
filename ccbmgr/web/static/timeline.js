// The timeline of a report: one lane for the scans, one for down time, and one for each message.

import { dateAndTime, element, unixSeconds } from "./elements.js";

const LEVELS = ["Fatal", "Fault", "Error", "Warning", "Notice", "Info"];
const MESSAGE_LANES = 6; // if there are more ids than this, the least serious share the last lane
const [MINUTE, HOUR, DAY] = [60, 3600, 86400];
const TICK_STEPS_S = [10, 30, MINUTE, 300, 600, 1800, HOUR, 2 * HOUR, 6 * HOUR, DAY, 7 * DAY, 30 * DAY, 365 * DAY];
const TICK_WIDTH_PX = 90;

// `onScan` and `onMessage` are called with the entry whose bar is clicked.
export function drawTimeline(container, report, { onScan, onMessage }) {
  const end = Math.min(unixSeconds(report.until), report.madeAt); // the period may not be over yet
  const span = ({ since, until }) => ({ from: unixSeconds(since), to: until ? unixSeconds(until) : end });
  const downBar = (down) => ({ ...span(down), title: `Down from ${dateAndTime(down.since)} UTC` });
  const messageBar = (message) => ({
    ...span(message),
    level: message.level,
    title: `${dateAndTime(message.since)} UTC: ${message.text}`,
    onClick: () => onMessage(message),
  });
  const lanes = [
    { name: "Scans", className: "scans", bars: report.scans.map((scan) => scanBar(scan, onScan)) },
    { name: "Manager down", bars: report.summary.down.map(downBar) },
    ...groupMessages(report.messages).map(([name, messages]) => ({ name, bars: messages.map(messageBar) })),
  ].filter(({ bars }) => bars.length);
  if (!lanes.length) return container.replaceChildren();

  // Leave out the empty start of the period, so that a night fills the width.
  const earliest = Math.min(end - MINUTE, ...lanes.flatMap(({ bars }) => bars.map((bar) => bar.from)));
  const start = Math.min(end - 1, Math.max(unixSeconds(report.since), earliest));
  const percent = (time) => (100 * (Math.min(Math.max(time, start), end) - start)) / (end - start);

  const rows = lanes.flatMap(({ name, className = "", bars }) => {
    const lane = element("div", "", { className: `lane ${className}` });
    lane.append(...bars.map((bar) => barElement(bar, percent)));
    return [element("span", name, { className: "lane-name", title: name }), lane];
  });
  const maxTicks = Math.max(2, container.clientWidth / TICK_WIDTH_PX - 2);
  container.replaceChildren(...rows, element("span", "UTC", { className: "lane-name" }), axis(start, end, maxTicks, percent));
}

function scanBar(scan, onScan) {
  const from = unixSeconds(scan.start ?? scan.noticed);
  // A scan that ended early is drawn for as long as it ran, and for the time that it lost.
  const length = scan.rows * scan.tint + (scan.selftest && scan.rows ? 0 : scan.lost_s);
  const facts = [`${scan.project} scan ${scan.number}`, scan.source, scan.outcome, scan.cause];
  const title = facts.filter(Boolean).join(" · ");
  return { from, to: scan.start ? from + length : from, level: scan.outcome, title, onClick: () => onScan(scan) };
}

// Gives [lane name, messages], the most serious first.
function groupMessages(messages) {
  const worstFirst = [...messages].sort((a, b) => LEVELS.indexOf(a.level) - LEVELS.indexOf(b.level));
  const ids = [...new Set(worstFirst.map(({ id }) => id))];
  const ownLanes = ids.length > MESSAGE_LANES ? ids.slice(0, MESSAGE_LANES - 1) : ids;
  return [
    ...ownLanes.map((id) => [id, messages.filter((message) => message.id === id)]),
    ["Other messages", messages.filter(({ id }) => !ownLanes.includes(id))],
  ];
}

function barElement({ from, to, level, title, onClick }, percent) {
  const bar = element("span", "", { className: "bar", level, title });
  bar.style.left = `min(${percent(from)}%, 100% - 3px)`;
  bar.style.width = `calc(${percent(to) - percent(from)}% - 1px)`; // a gap between adjacent scans
  if (onClick) bar.addEventListener("click", onClick);
  return bar;
}

function axis(start, end, maxTicks, percent) {
  const step = TICK_STEPS_S.find((each) => (end - start) / each <= maxTicks) ?? (end - start) / maxTicks;
  const lastTick = end - (0.7 * (end - start)) / maxTicks; // a later one has no room for its label
  const lane = element("div", "", { className: "lane axis" });
  for (let time = Math.ceil(start / step) * step; time < lastTick; time += step) {
    const iso = new Date(time * 1000).toISOString();
    const showsDate = step >= DAY || time % DAY === 0;
    const tick = element("span", showsDate ? iso.slice(0, 10) : iso.slice(11, step < MINUTE ? 19 : 16), { className: "tick" });
    tick.style.left = `${percent(time)}%`;
    lane.append(tick);
  }
  return lane;
}
