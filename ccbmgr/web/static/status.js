// The live parts of the page: the header, the scan, the set-up, messages, ports and sensors.

import { showAlarms } from "./alarms.js";
import { byId, dateAndTime, element, fill, row } from "./elements.js";

const joined = (parts, separator) => parts.filter(Boolean).join(separator);

// Text that is set again is no longer selected, so set it only when it changes.
function setText(id, text) {
  if (byId(id).textContent !== (text || "")) byId(id).textContent = text || "";
}

// `phrases` are sentences that the web server has made from the status.
export function showStatus({ status, sensors, phrases }) {
  showHeader(status, phrases);
  setText("alarm-count", phrases.alarm_count);
  showAlarms(status.alarms ?? [], phrases.alarms);
  showScan(status, phrases);
  setText("setup", phrases.setup && `Set-up: ${phrases.setup}`);
  fill("reminders", phrases.reminders, (text) => element("p", text));
  showMessages(status.messages);
  showPorts(status, phrases.messages);
  showSensors(sensors);
}

function showHeader(status, phrases) {
  document.title = joined([phrases.alarm_count, status.state, status.status, status.device], " · ");
  setText("device", status.device);
  setText("state", status.state);
  setText("status", status.status);
  byId("status").dataset.level = status.status;
  setText("cautions", phrases.cautions.join(" · "));
  setText("following", phrases.following);
  byId("following").dataset.level = status.following?.reachable === false ? "Warning" : "";
}

function showScan({ scan: current, last_scan: last }, { scan_troubles: troubles, last_ending: ending }) {
  const scan = current ?? last;
  if (current) setText("scan-title", `Scan ${current.number}`);
  else setText("scan-title", last ? `Last scan ${last.number}, ${ending}` : "No scan yet");
  setText("source", scan?.source);
  setText("scan-detail", scan && describeScan(scan));
  setText("scan-troubles", troubles.length && `Troubles: ${troubles.join("; ")}`);
  byId("scan-detail").title = scan?.path ?? "";
  byId("progress").value = current ? (current.rows + current.missing) / current.expected : 0;
}

function describeScan(scan) {
  const parts = [
    scan.project,
    `from ${dateAndTime(scan.start)} UTC`,
    `${scan.rows} of ${scan.expected} rows`,
    `${scan.missing} missing`,
    scan.path?.split("/").at(-1) ?? "no file",
    scan.started_by && `started by ${scan.started_by}`,
  ];
  return joined(parts, " · ");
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

function showPorts({ ports, messages }, troubleNames) {
  const labels = ports.map(({ port, label }) => ({ port, label }));
  fill("ports", labels, ({ port, label }) => {
    const card = byId("port").content.firstElementChild.cloneNode(true);
    card.dataset.port = port;
    card.querySelector(".name").textContent = `Port ${port}`;
    card.querySelector(".label").textContent = label;
    return card;
  });
  for (const [index, card] of [...byId("ports").children].entries()) {
    const { port, tsys_k: tsys } = ports[index];
    const worst = messages.find((message) => message.ports?.includes(port)); // they come worst first
    card.dataset.level = worst?.level ?? "";
    card.querySelector(".trouble").textContent = worst ? troubleNames[worst.id] : "";
    card.querySelector(".tsys").textContent = tsys ? `Tsys ${tsys.toFixed(1)} K` : "";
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
