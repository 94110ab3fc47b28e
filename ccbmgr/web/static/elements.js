// Helpers that build the page's elements and words.
// All text from the daemon goes in through textContent, so none of it is ever read as markup.

export const byId = (id) => document.getElementById(id);

// `label` stands in for a column's heading, on a screen that is too narrow to have columns.
export function element(tag, text, { level, className, title, label } = {}) {
  const made = document.createElement(tag);
  made.textContent = text;
  if (level) made.dataset.level = level;
  if (className) made.className = className;
  if (label) made.dataset.label = label;
  if (title) made.title = title;
  return made;
}

// Each cell is [text, options for `element`].
export function row(...cells) {
  const made = document.createElement("tr");
  made.append(...cells.map(([text, options]) => element("td", text, options)));
  return made;
}

// Rebuilds a list only when its content has changed, so that selected text stays selected.
const shown = new Map();
export function fill(id, content, build) {
  const key = JSON.stringify(content);
  if (shown.get(id) !== key) byId(id).replaceChildren(...content.flatMap(build));
  shown.set(id, key);
}

// The daemon's times are ISO 8601 in UTC, with no zone suffix.
export const unixSeconds = (iso) => Date.parse(`${iso}Z`) / 1000;
export const dateAndTime = (iso) => iso.replace("T", " ");

export const plural = (count, noun) => (count === 1 ? noun : `${noun}s`);

// [3, 4, 5, 9] gives "3-5, 9".
export function ranges(numbers) {
  const runs = [];
  for (const number of numbers) {
    if (runs.at(-1)?.last === number - 1) runs.at(-1).last = number;
    else runs.push({ first: number, last: number });
  }
  return runs.map(({ first, last }) => (first === last ? first : `${first}-${last}`)).join(", ");
}

// As in "0.25 s", "4 min 10 s" or "2 h 5 min".
export function duration(seconds) {
  if (seconds < 59.5) return `${Number(seconds.toPrecision(3))} s`;
  const whole = Math.round(seconds);
  const [hours, minutes, rest] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60, whole % 60];
  if (hours) return minutes ? `${hours} h ${minutes} min` : `${hours} h`;
  return rest ? `${minutes} min ${rest} s` : `${minutes} min`;
}
