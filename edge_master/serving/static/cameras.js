// Each camera's live picture and state, and the latest events.

import { byId, element, fill, percent, say } from "./dom.js";
import { ask, request } from "./gateway.js";

const POLL_SECONDS = 0.2;
const PATIENCE_SECONDS = 20;
const STATES = { live: "● good", connecting: "◆ warn", silent: "▲ warn", reconnecting: "▲ warn", failed: "✕ bad", ended: "■ soft" };

const views = new Map(); // by camera name
let watching = false;

// Polls for as long as `wanted` holds. A second call meanwhile does nothing.
export async function watchCameras(wanted) {
  if (watching) return;
  watching = true;
  try {
    while (wanted() && !document.hidden) {
      draw(await ask("cameras", PATIENCE_SECONDS));
      await new Promise((resolve) => setTimeout(resolve, 1000 * POLL_SECONDS));
    }
  } catch {
    // The page's own poll tells of the trouble, and calls again when it is over.
  }
  watching = false;
}

function draw({ cameras, events, mqtt }) {
  const names = cameras.map(({ name }) => name);
  if (JSON.stringify(names) !== JSON.stringify([...views.keys()])) {
    for (const view of views.values()) URL.revokeObjectURL(view.picture.src);
    views.clear();
    for (const name of names) views.set(name, makeView(name));
    byId("cameras").replaceChildren(...[...views.values()].map((view) => view.card));
  }
  for (const camera of cameras) drawCamera(views.get(camera.name), camera);
  fill(byId("events"), ...(events.length ? events.map(eventRow) : [element("li", "empty", "Nothing has appeared yet")]));
  const away = mqtt && `MQTT is away, ${mqtt.waiting} waiting${mqtt.problem ? `: ${mqtt.problem}` : ""}`;
  say(byId("broker"), mqtt ? (mqtt.connected ? "MQTT is connected" : away) : "");
  byId("broker").className = mqtt?.connected ? "soft" : "warn";
}

function makeView(name) {
  const [state, counts, problem] = [element("b"), element("p", "soft counts"), element("p", "warn problem")];
  const picture = Object.assign(element("img"), { alt: `The latest picture of ${name}`, hidden: true });
  const title = element("div", "title", element("h2", "", name), state);
  const card = element("section", "card camera", title, element("div", "screen", picture), counts, problem);
  return { card, state, counts, problem, picture, frame: null, loading: false };
}

function drawCamera(view, camera) {
  const [sign, mood] = STATES[camera.state].split(" ");
  fill(view.state, `${sign} ${camera.state}`);
  view.state.className = mood;
  view.card.classList.toggle("away", camera.state !== "live");
  const objects = Object.entries(camera.counts).map(([label, number]) => `${number} ${label}`);
  fill(view.counts, `${objects.join(", ") || "Nothing in view"} · ${camera.model} · ${camera.fps.toFixed(1)} frames/s`);
  say(view.problem, camera.problem);
  const { top, bottom } = view.card.getBoundingClientRect();
  if (camera.frame !== null && camera.frame !== view.frame && !view.loading && bottom > 0 && top < innerHeight) {
    load(view, camera);
  }
}

// An <img> would send no token, so the picture is fetched. The gateway draws only those that are asked for.
async function load(view, { name, frame }) {
  view.loading = true;
  try {
    const reply = await request(`cameras/${encodeURIComponent(name)}/latest.jpg`, PATIENCE_SECONDS);
    const former = view.picture.src;
    view.picture.src = URL.createObjectURL(await reply.blob());
    [view.frame, view.picture.hidden] = [frame, false];
    URL.revokeObjectURL(former);
  } catch {
    // The next poll tries again.
  }
  view.loading = false;
}

function eventRow({ camera, event, label, score, time }) {
  const what = element("span", "label", element("b", "", label), ` ${event}`, element("span", "soft", ` · ${camera}`));
  const when = element("span", "soft number", new Date(time).toLocaleTimeString());
  what.title = `${label} ${event} at ${camera}, ${percent(score)}, ${new Date(time).toLocaleString()}`;
  return element("li", event, what, when);
}
