// The timeline of one frame, and the latency of many.

import { ago, element, fill, ms, place, shape } from "./dom.js";

const OUTCOMES = { done: "used", spare: "not needed", late: "late", lost: "lost", refused: "refused" };

// Round values from 0, no more than `most` steps apart from `top`.
function ticks(top, most) {
  const power = 10 ** Math.floor(Math.log10(top / most));
  const step = power * [1, 2, 5, 10].find((factor) => top / (power * factor) <= most);
  return Array.from({ length: Math.ceil(top / step) + 1 }, (_, index) => Number((index * step).toPrecision(6)));
}

export function drawTimeline(parent, frame, agents) {
  if (!frame) return fill(parent, element("p", "empty", "No frame has run yet. Try a picture."));
  const length = Math.max(frame.latency_ms, 0.001);
  const spansOf = (device) => frame.spans.filter((span) => span.device === device);
  const bar = (span, className, word) => {
    const start = Math.max(span.start, 0);
    const node = place(element("i", `span ${className}`), { left: start / length, width: (span.end - start) / length });
    node.title = `${span.name}: ${ms(Math.max(span.end - span.start, 0))}${word ? `, ${word}` : ""}`;
    return node;
  };
  const lane = (name, contents, result, className = "") =>
    element("div", `lane ${className}`, element("span", "who", name), element("div", "track", ...contents), result);

  const steps = spansOf("gateway").map((span) => bar(span, "step"));
  const lanes = [lane("Steps", steps, element("span", "result soft", `${steps.length}`))];
  const own = spansOf("gateway's own share").map((span) => bar(span, "done", "used"));
  if (own.length) lanes.push(lane("Gateway", own, element("span", "result", `${own.length} used`)));
  for (const { address, state } of agents) {
    const spans = spansOf(address);
    const used = spans.filter((span) => span.outcome === "done").length;
    const missed = frame.stragglers.includes(address);
    const out = !used && (state === "down" || state === "set aside");
    const bars = spans.map((span) => bar(span, span.outcome, OUTCOMES[span.outcome]));
    const why = missed && !out ? "could not take a task" : "not asked";
    const result = out ? `✕ ${state}` : missed ? `▲ late${used ? `, ${used} used` : ""}` : `${used} used`;
    const mood = out ? "bad" : missed ? "warn" : "";
    const contents = bars.length ? bars : [element("span", `absent ${mood}`, why)];
    lanes.push(lane(address, contents, element("span", `result ${mood}`, result), "agent"));
  }
  const marks = ticks(length, parent.clientWidth < 500 ? 4 : 8).filter((value) => value <= length);
  const labels = marks.map((value) => place(element("span", "tick", `${value}`), { left: value / length }));
  fill(parent, ...lanes, lane("", labels, element("span", "result soft", "ms"), "axis"));
}

export function drawLatency(parent, frames, alone) {
  if (!frames.length) return fill(parent, element("p", "empty", "No frame has run yet."));
  const [width, height] = [parent.clientWidth, parent.clientHeight];
  const levels = ticks(1.05 * Math.max(0.001, alone ?? 0, ...frames.map((frame) => frame.ms)), 5);
  const widest = Math.max(...levels.map((value) => `${value}`.length));
  const [left, right, top, bottom] = [34 + 8 * widest, width - 8, 10, height - 24];
  const [oldest, newest] = [frames[0].age, frames.at(-1).age];
  const x = (age) => Math.round(right - ((right - left) * (age - newest)) / (oldest - newest || 1));
  const y = (value) => Math.round(bottom - ((bottom - top) * value) / levels.at(-1));
  const rule = (value, kind) => shape("line", { class: kind, x1: left, x2: right, y1: y(value), y2: y(value) });
  const text = (words, at, level, anchor) => shape("text", { x: at, y: level, "text-anchor": anchor }, words);
  const point = (frame) => {
    const [cx, cy, title] = [x(frame.age), y(frame.ms), shape("title", {}, ms(frame.ms))];
    return frame.fallback
      ? shape("path", { class: "fallback", d: `M${cx} ${cy - 6}l5.5 10h-11z` }, title)
      : shape("circle", { cx, cy, r: frames.length > 60 ? 1.8 : 3 }, title);
  };
  const times = frames.map((frame) => frame.ms);
  const summary = `Latency of ${frames.length} frames, from ${ms(Math.min(...times))} to ${ms(Math.max(...times))}`;
  fill(
    parent,
    shape(
      "svg",
      { width, height, role: "img", "aria-label": summary },
      ...levels.flatMap((value) => [rule(value, "grid"), text(`${value} ms`, left - 8, y(value) + 4, "end")]),
      ...(alone ? [rule(alone, "alone")] : []),
      shape("polyline", { points: frames.map((frame) => `${x(frame.age)},${y(frame.ms)}`).join(" ") }),
      ...frames.map(point),
      text(oldest - newest >= 2 ? ago(oldest) : "", left, height - 4, "start"),
      text(ago(newest), right, height - 4, "end"),
    ),
  );
}
