// The alarms at the top of the page, and the tone that calls someone who is not looking.

import { byId, element, fill } from "./elements.js";

const REPEAT_S = 10;
const [PITCH_HZ, TONE_S, VOLUME] = [880, 0.6, 0.3];

let audio = null; // while the tone is on; a browser allows sound only after a click
let soundedAt = -Infinity;

// `sentences` has one for each alarm.
export function showAlarms(alarms, sentences) {
  const items = alarms.map(({ level }, index) => ({ level, text: sentences[index] }));
  byId("alarm-box").hidden = !items.length;
  fill("alarms", items, ({ level, text }) => element("li", text, { level }));
}

// The tone repeats for as long as there is an alarm, or the page could not tell if there were one.
export function soundIfDue(isLost) {
  const isWanted = isLost || !byId("alarm-box").hidden;
  if (audio && isWanted && audio.currentTime - soundedAt > REPEAT_S) sound();
}

function sound() {
  soundedAt = audio.currentTime;
  const tone = new OscillatorNode(audio, { frequency: PITCH_HZ });
  tone.connect(new GainNode(audio, { gain: VOLUME })).connect(audio.destination);
  tone.start();
  tone.stop(soundedAt + TONE_S);
}

byId("tone").addEventListener("change", ({ target }) => {
  audio?.close();
  audio = target.checked ? new AudioContext() : null;
  if (audio) sound(); // so that the viewer can set the volume
});
