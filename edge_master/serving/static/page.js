// Polls the gateway, and draws what it says.

import { watchCameras } from "./cameras.js";
import { drawLatency, drawTimeline } from "./charts.js";
import { ago, byId, bytes, count, element, fill, ms, percent, say } from "./dom.js";
import { ask, hasToken, useToken } from "./gateway.js";
import { forgetPicture, takePictures } from "./picture.js";

const POLL_SECONDS = 1;
const PATIENCE_SECONDS = 8;
const STATES = { up: "● good", late: "▲ warn", unsteady: "◆ warn", down: "✕ bad", "set aside": "■ bad" };
// The lowest bits of an agent's `throttled`, which tell of the present.
const THROTTLING = ["low voltage", "too hot"];

const main = document.querySelector("main");
let [status, heard, chosen, timer, polls] = [null, null, "", 0, 0];

async function poll() {
  clearTimeout(timer);
  const turn = ++polls;
  const answer = await ask(`status?model=${encodeURIComponent(chosen)}`, PATIENCE_SECONDS).catch((error) => error);
  if (turn !== polls) return;
  const failed = answer instanceof Error;
  const locked = failed && answer.status === 401;
  const since = heard ? ` What you see is from ${heard.toLocaleTimeString()}.` : "";
  say(byId("trouble"), failed && !locked ? `No status: ${answer.message}.${since} Trying again…` : "");
  main.classList.toggle("stale", failed);
  byId("login").hidden = !locked;
  if (locked) {
    main.hidden = true;
    byId("wrong").hidden = !hasToken();
    return byId("token").select();
  }
  if (!document.hidden) timer = setTimeout(poll, 1000 * POLL_SECONDS);
  if (failed) return;
  [status, heard, main.hidden] = [answer, new Date(), false];
  draw();
  watchCameras(() => status.cameras && !main.hidden);
}

const note = () => (status.emulated ? " (emulated)" : "");
const cell = (className, ...children) => element("td", className, ...children);

// `title` stands in for the column's heading on a narrow screen.
function figure(title, value, format) {
  const node = value === undefined ? cell("number missing", "–") : cell("number", format(value));
  node.dataset.title = title;
  return node;
}

function draw() {
  const { agents, model } = status;
  const { frames = [], last, plan } = model ?? {};
  drawHeader();
  say(byId("caveats"), status.caveats.join(" · "));
  [byId("watched").hidden, byId("sample").hidden] = [!status.cameras, status.cameras || !model];
  drawTotals(frames, plan);
  fill(byId("agents"), ...agents.map(agentRow));
  fill(byId("readings"), status.simulated ? "Simulated, so the readings are of the gateway's machine" : "");

  drawTimeline(byId("timeline"), last, agents);
  const traffic = last && `${bytes(last.bytes_sent)} out, ${bytes(last.bytes_received)} back`;
  fill(byId("last"), last ? `${ms(last.latency_ms)}${note()} · ${traffic} · ${ago(frames.at(-1).age)}` : "");

  drawLatency(byId("latency"), frames, plan?.alone_ms);
  byId("alone").hidden = !plan?.alone_ms;
  fill(byId("span"), frames.length ? `${count(frames.length, "frame")}${note()}` : "");

  fill(byId("plan"), ...(plan?.steps ?? []).map(stepRow));
  byId("steps").hidden = !plan;
  fill(byId("planned"), plan ? planInWords(plan) : model ? "The gateway works alone until it has a plan" : "");
}

function drawHeader() {
  const { models, model, figures, emulated } = status;
  if (model?.name !== chosen) forgetPicture();
  chosen = model?.name ?? "";
  document.title = chosen ? `${chosen} · FCDCC` : "FCDCC";
  say(byId("name"), models.length > 1 ? "" : chosen || "No model is served yet");
  const choice = byId("models");
  fill(choice, ...models.map((name) => new Option(name, name)));
  [choice.value, choice.hidden] = [chosen, models.length < 2];
  say(byId("figures"), `Times: ${figures}`);
  byId("figures").classList.toggle("emulated", emulated);
}

function drawTotals(frames, plan) {
  const { agents, model } = status;
  const times = frames.map((frame) => frame.ms).sort((a, b) => a - b);
  const median = times[Math.floor(times.length / 2)];
  const others = Object.keys(STATES)
    .slice(1)
    .map((state) => [agents.filter((agent) => agent.state === state).length, state])
    .filter(([number]) => number)
    .map((pair) => pair.join(" "));
  const well = agents.filter((agent) => agent.state === "up").length;
  const worst = times.length ? [`worst ${ms(times.at(-1))}`] : [];
  const alone = plan?.alone_ms ? [`gateway alone ${ms(plan.alone_ms)}`] : [];
  const total = (title, value, detail) =>
    element("div", "card", element("dt", "", title), element("dd", "figure", value), element("dd", "soft", detail));
  fill(
    byId("totals"),
    total(`Median latency${note()}`, times.length ? ms(median) : "–", [...worst, ...alone].join("; ")),
    total("Healthy agents", `${well} of ${agents.length}`, others.join(", ") || (well ? "all well" : "the gateway works alone")),
    total("Done by agents", model?.last ? percent(model.last.remote_share) : "–", "of the last frame's arithmetic"),
    total("Frames under way", `${model?.pending ?? 0}`, `${model?.refused ?? 0} refused by a full queue`),
  );
}

function agentRow(agent) {
  const [sign, mood] = STATES[agent.state].split(" ");
  const throttling = THROTTLING.filter((_, bit) => (agent.throttled >> bit) & 1).join(", ");
  const remarks = [element("span", "soft", agent.note), element("span", "warn", throttling)];
  const host = status.simulated ? "" : agent.host;
  return element(
    "tr",
    "",
    cell("agent-name", element("span", "who", agent.address), element("span", "soft host", host)),
    cell("state", element("b", mood, `${sign} ${agent.state}`)),
    cell("remark", ...remarks.filter((remark) => remark.textContent)),
    figure("CPU", agent.cpu_percent, (value) => percent(value / 100)),
    figure("free", agent.memory_available, bytes),
    figure("at", agent.temperature, (value) => `${Math.round(value)} °C`),
  );
}

function stepRow(step) {
  return element(
    "tr",
    "",
    cell("number soft", `${step.step}`),
    cell("", element("span", `kind ${step.kind}`, step.kind)),
    cell("layers", step.name),
    cell("split", ...(step.split ? [step.split] : [])),
    figure("predicted", step.predicted_ms, ms),
    cell("soft why", step.why),
  );
}

function planInWords({ steps, predicted_ms: predicted, overlapped }) {
  const kinds = [...new Set(steps.map((step) => step.kind))];
  const counts = kinds.map((kind) => `${steps.filter((step) => step.kind === kind).length} ${kind}`).join(", ");
  if (!predicted) return counts;
  return `${counts} · predicted ${ms(predicted)} ${overlapped ? "between frames" : "a frame"}${note()}`;
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  useToken(byId("token").value);
  byId("token").value = "";
  poll();
});
byId("models").addEventListener("change", ({ target }) => {
  chosen = target.value;
  forgetPicture();
  poll();
});
document.addEventListener("visibilitychange", () => !document.hidden && byId("login").hidden && poll());
addEventListener("resize", () => !main.hidden && draw());
takePictures(() => ({ name: main.hidden ? "" : chosen, note: status ? note() : "" }), poll);
poll();
