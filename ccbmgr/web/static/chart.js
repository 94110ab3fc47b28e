// A strip chart on a canvas: the last minute of one series, scaled to fit.

export const SPAN_S = 60;
const LEAST_RANGE = 4; // counts per sample; a smaller range would make noise look like a signal
const AXIS_WIDTH = 42;

// `points` are [age in seconds, value or null], oldest first. A null, or a pause longer than
// `maxStep` seconds, breaks the line.
export function drawChart(canvas, points, maxStep) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  const style = getComputedStyle(canvas);
  const x = (age) => width - (age / SPAN_S) * (width - AXIS_WIDTH);

  pen.strokeStyle = style.getPropertyValue("--line");
  for (let age = 0; age <= SPAN_S; age += 10) pen.strokeRect(x(age) - 0.5, -1, 0, height + 2);

  const values = points.map(([, value]) => value).filter((value) => value !== null);
  if (!values.length) return;
  const [lowest, highest] = [Math.min(...values), Math.max(...values)];
  const middle = (lowest + highest) / 2;
  const range = Math.max(highest - lowest, LEAST_RANGE);
  const y = (value) => height / 2 - ((value - middle) / range) * (height - 12);

  pen.font = "11px system-ui, sans-serif";
  pen.fillStyle = style.getPropertyValue("--quiet");
  pen.textAlign = "right";
  pen.textBaseline = "middle";
  for (const edge of [middle - range / 2, middle + range / 2]) {
    pen.fillText(Math.round(edge), AXIS_WIDTH - 5, y(edge));
  }

  pen.strokeStyle = style.color;
  pen.lineWidth = 1.3;
  pen.lineCap = pen.lineJoin = "round";
  pen.beginPath();
  let previousAge = Infinity;
  for (const [age, value] of points) {
    if (value !== null) {
      if (previousAge - age > maxStep) pen.moveTo(x(age), y(value));
      pen.lineTo(x(age), y(value));
    }
    previousAge = value === null ? Infinity : age;
  }
  pen.stroke();
}
